"""Running a Python file that the user names on the command line. No scenario file or run folder ever leads here."""

import contextlib
import sys
from pathlib import Path
from types import ModuleType

from flexloop.errors import InputError


def read_source(option: str, path: str | Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{option}: cannot read {path}: {getattr(error, 'strerror', error)}.") from None


def new_module(name: str, path: Path) -> ModuleType:
    """An empty one for the file to run in. It can be imported by its name, and may import its neighbours."""
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    with contextlib.suppress(OSError):
        if path.parent.is_dir() and str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
    return module
