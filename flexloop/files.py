"""Putting files in place whole, also on Windows, where a file that is open cannot be replaced."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Virus scanners, indexers and readers let go within moments. Elsewhere, a refusal is final.
_WAITS_S = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0) if sys.platform == "win32" else ()


def move(source: Path, target: Path) -> None:
    """A file takes the place of another; a folder needs a free name."""
    for wait_s in _WAITS_S:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(wait_s)
    source.replace(target)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a path to write to, which then takes `path`'s place in one step, so no reader sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        yield draft
        sync(draft)
        move(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def sync(file: Path) -> None:
    """Until then a power cut can empty it, and a full disk need not have shown."""
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())
