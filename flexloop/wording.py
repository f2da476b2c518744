"""Helpers for messages to users."""

from collections.abc import Iterable

_LISTED = 5


def some(items: Iterable[object]) -> str:
    """The first few, and how many more there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
