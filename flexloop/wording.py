"""Helpers for messages to users."""

import re
from collections.abc import Iterable

WARNING = "Warning: "  # a note that begins so puts the results in doubt, and goes into the report's head
_LISTED = 5
# Control characters but for tab and newline, and those that turn the direction of writing.
_STEERING = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def some(items: Iterable[object]) -> str:
    """The first few, and how many more there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")


def printable(text: str) -> str:
    """With what would steer a terminal spelt out, as in Python's strings."""
    return _STEERING.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
