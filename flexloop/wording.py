"""Helpers for messages to users."""

from collections.abc import Iterable

WARNING = "Warning: "  # a note that begins so puts the results in doubt, and goes into the report's head
_LISTED = 5


def some(items: Iterable[object]) -> str:
    """The first few, and how many more there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
