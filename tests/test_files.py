"""Windows refuses to replace a file that is open. Here that refusal is put on."""

from pathlib import Path

import pytest

import flexloop
from flexloop import files
from tests.support.processes import assert_same_results


def refuse(monkeypatch, name, times):
    original, refusals = Path.replace, iter(range(times))

    def replace(self, target):
        if target.name == name and target.exists() and next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        return original(self, target)

    monkeypatch.setattr(Path, "replace", replace)


def test_open_file_is_waited_for_and_else_left_whole(tmp_path, monkeypatch):
    def write(text):
        with files.replacing(tmp_path / "a") as draft:
            draft.write_text(text)

    monkeypatch.setattr(files, "_WAITS_S", (0, 0))
    refuse(monkeypatch, "a", 5)
    write("first")
    with pytest.raises(PermissionError):
        write("second")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["first"]
    write("third")
    assert (tmp_path / "a").read_text() == "third"


def test_run_outlasts_someone_who_holds_its_summary_open(busy, tmp_path, monkeypatch):
    refuse(monkeypatch, "summary.json", 5)
    assert_same_results(flexloop.run(busy[0], tmp_path), busy[1])
