"""The two ways in which flexloop fails."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from flexloop.wording import printable


class InputError(ValueError):
    """A grid, profile or scenario cannot be used. Raised before anything runs; `problems` lists the reasons."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return printable("\n".join(self.problems))


class RunError(RuntimeError):
    """A run broke off."""

    def __str__(self) -> str:
        return printable(super().__str__())


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    except InputError as error:  # the readers and the page call it that, but by now the work has begun
        raise RunError(str(error)) from error
