"""Gathering problems, so that a user hears of them all at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from flexloop.errors import InputError

_MOST = 100


class Problems:
    def __init__(self) -> None:
        self.found: list[str] = []

    @contextmanager
    def collect(self, prefix: str = "") -> Iterator[None]:
        """An InputError ends the block, and is kept for later."""
        try:
            yield
        except InputError as error:
            self.found += [prefix + problem for problem in error.problems]

    def stop(self) -> None:
        """Raises what has been found, if anything."""
        if len(self.found) > _MOST + 1:
            raise InputError(*self.found[:_MOST], f"There are {len(self.found) - _MOST} more problems.")
        if self.found:
            raise InputError(*self.found)
