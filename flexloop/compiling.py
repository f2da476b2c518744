"""Where compiled code is kept. By itself, numba tries only the package's folder and the user's cache."""

import contextlib
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., object])
_NO_PLACE = "Neither flexloop's own folder nor the user's cache can be written, so compiled code {}. {}"
_CURE = "The variable NUMBA_CACHE_DIR names a place for it."

notes: dict[str, None] = {}  # for the user, each once


def cached(function: _Function, **options: Any) -> _Function:
    """Compiled when it is first called, and kept on disk if that is possible."""
    with contextlib.suppress(RuntimeError):
        return cast(_Function, numba.njit(cache=True, **options)(function))
    with contextlib.suppress(RuntimeError, OSError):
        # numba sets its configuration anew from the environment whenever that changes.
        numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = str(folder := _private_folder())
        function = numba.njit(cache=True, **options)(function)
        notes[_NO_PLACE.format(f"goes to {folder}", _CURE)] = None
        return function
    notes[_NO_PLACE.format("is not kept, and each run takes a minute to start", _CURE)] = None
    return cast(_Function, numba.njit(**options)(function))


def _private_folder() -> Path:
    """numba runs what it finds there, so no one else may be able to write to it."""
    user = os.getuid() if hasattr(os, "getuid") else 0  # on Windows, each user has a temporary folder
    (folder := Path(tempfile.gettempdir(), f"flexloop-{user}")).mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != user or (os.name == "posix" and found.st_mode & 0o022):
        raise PermissionError(folder)
    return folder
