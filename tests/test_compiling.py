"""An install that cannot be written to. Files stand where numba would make its folders, as root may write anywhere."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import flexloop

PROGRAM = """from flexloop import compiling
def twice(x): return 2 * x
print(compiling.cached(twice)(21), *compiling.notes)
"""


@pytest.mark.parametrize("mode", [None, 0o777], ids=["private", "open to others"])
def test_compiled_code_goes_to_a_private_folder_or_nowhere(tmp_path, mode):
    (tmp_path / "program.py").write_text(PROGRAM)
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    folder = tmp_path / f"flexloop-{os.getuid()}"
    if mode:
        folder.mkdir()
        folder.chmod(mode)
    env = {
        "HOME": str(tmp_path / "home"),
        "TMPDIR": str(tmp_path),
        "PYTHONPATH": str(Path(flexloop.__file__).parents[1]),
    }
    said = subprocess.run([sys.executable, tmp_path / "program.py"], env=env, capture_output=True, text=True).stdout
    assert said.startswith("42 Neither")
    assert ("is not kept" if mode else f"goes to {folder}") in said
    assert any(folder.rglob("*.nbc")) == (not mode)
