"""The blocks of a UCTE-DEF file, and the fixed columns of their records."""

import math
import re
from dataclasses import dataclass

from flexloop.errors import InputError

_ELEMENT = {"node 1": (0, 8), "node 2": (9, 17), "order code": (18, 19)}
_FIELDS = {
    "N": {
        "node": (0, 8),
        "status": (22, 23),
        "type": (24, 25),
        "voltage": (26, 32),
        "P load": (33, 40),
        "Q load": (41, 48),
        "P generation": (49, 56),
        "Q generation": (57, 64),
        "minimum P": (65, 72),
        "maximum P": (73, 80),
        "minimum Q": (81, 88),
        "maximum Q": (89, 96),
    },
    "L": _ELEMENT
    | {"status": (20, 21), "R": (22, 28), "X": (29, 35), "B": (36, 44), "current limit": (45, 51), "name": (52, 64)},
    "T": _ELEMENT
    | {"status": (20, 21), "voltage 1": (22, 27), "voltage 2": (28, 33), "power": (34, 39)}
    | {"R": (40, 46), "X": (47, 53), "B": (54, 62), "G": (63, 69), "current limit": (70, 76), "name": (77, 89)},
    "R": _ELEMENT
    | {"phase step": (20, 25), "phase taps": (26, 28), "phase tap": (29, 32), "voltage": (33, 38)}
    | {"angle step": (39, 44), "theta": (45, 50), "angle taps": (51, 53), "angle tap": (54, 57), "type": (64, 68)},
    "TT": {},
    "C": {},
    "E": {},
}


@dataclass(frozen=True)
class Record:
    block: str
    line_number: int
    line: str

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.line_number}: {problem}")

    def text(self, field: str) -> str:
        first, last = _FIELDS[self.block][field]
        return self.line[first:last].strip()

    def number(self, field: str, default: float | None = math.nan) -> float:
        """Without a default, the field must not be blank."""
        if not (text := self.text(field)) and default is not None:
            return default
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?", text):
            raise self.error(f"{field} is {repr(text) if text else 'blank'}, and must be a number.")
        return float(text)

    def whole_number(self, field: str) -> int:
        if not re.fullmatch(r"[+-]?\d+\.?0*", text := self.text(field)):
            raise self.error(f"{field} is {text!r}, and must be a whole number.")
        return int(float(text))

    def require_columns(self) -> None:
        """A value that has slipped would be read as another number."""
        for field, (first, last) in _FIELDS[self.block].items():
            if field != "name" and self.line[last : last + 1].strip():
                raise self.error(f"{field} must stand in columns {first + 1} to {last}, with spaces around it.")


def read_blocks(text: str) -> dict[str, list[Record]]:
    """By their letters, as "N" for ##N. Any text before the first is a comment."""
    blocks: dict[str, list[Record]] = {block: [] for block in _FIELDS}
    block = "C"
    for number, line in enumerate(text.split("\n"), 1):
        record = Record(block, number, line.rstrip())
        if header := re.match(r"\s*##([A-Z]*)", line.upper()):
            if header[1] in blocks:
                block = header[1]
            elif header[1].startswith("Z"):  # a country's nodes, also after a comment
                block = "N"
            elif block not in ("N", "C"):  # some exporters head a country by its code alone
                raise record.error(f"UCTE-DEF has no block {line.strip()[:20]}.")
        elif record.line:
            record.require_columns()
            blocks[block].append(record)
    if not blocks["N"]:
        raise InputError("this is no UCTE-DEF file, as it has no line ##N with nodes below it.")
    return blocks
