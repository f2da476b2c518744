"""The points of SunSpec's information models that flexloop uses, and the ways in which they set P and Q."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from flexloop.simulators.modbus.settings import Register

MARKER, END = [0x5375, 0x6E53], 0xFFFF  # "SunS", and the id after the last model
BASES = 40000, 0, 50000
_NOT_IMPLEMENTED = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}
_MAX_EXPONENT = 10


class Point(NamedTuple):
    """Offsets count from the model's id. Its value is its register × 10 to the power of the one at `factor`."""

    model: int
    offset: int
    type: Any = "uint16"
    factor: int | None = None

    @property
    def span(self) -> range:
        """The offsets of the point and its scale factor, which some inverters change with the value."""
        offsets = [*Register(address=self.offset, type=self.type).addresses, self.factor or self.offset]
        return range(min(offsets), max(offsets) + 1)

    def register(self, words: Sequence[int], first: int = 0) -> Register | None:
        """From the words of its `span`, in a model that starts at `first`. None if the point is not implemented."""
        start, own = self.span.start, Register(address=first + self.offset, type=self.type)
        exponent = 0 if self.factor is None else (words[self.factor - start] + 2**15) % 2**16 - 2**15
        raw = own.value(words[self.offset - start :][: len(own.addresses)])
        if abs(exponent) > _MAX_EXPONENT or raw == _NOT_IMPLEMENTED.get(self.type) or not math.isfinite(raw):
            return None
        return own.model_copy(update={"scale": 10.0**exponent})

    def value(self, words: Sequence[int]) -> float | None:
        own = self.register(words)
        return own.value(words[self.offset - self.span.start :][: len(own.addresses)]) if own else None


class Control(NamedTuple):
    """The last four are offsets in the model of `point`."""

    name: str
    point: Point
    unit: Literal["absolute", "% of W", "% of var"]
    enable: int
    timer: int  # of the reversion, in seconds
    enable_after: int | None = None  # whether it stays enabled when the timer has run out
    mode: tuple[int, int] | None = None  # with the code that selects this point

    @property
    def timer_point(self) -> Point:
        return Point(self.point.model, self.timer, "uint32" if self.point.model == 704 else "uint16")


# In each list, the first that is implemented counts. Generation and its overexcited Q are positive.
MEASURED = [
    (Point(701, 10, "int16", 116), Point(701, 12, "int16", 119)),
    *((Point(model, 14, "int16", 15), Point(model, 20, "int16", 21)) for model in (103, 102, 101)),
    *((Point(model, 22, "float32"), Point(model, 28, "float32")) for model in (113, 112, 111)),
]
# What a percentage is of: the setting, or else the rating.
BASE = {
    "% of W": [Point(702, 26, factor=45), Point(702, 2, factor=45), Point(121, 2, factor=22), Point(120, 3, factor=4)],
    "% of var": [
        Point(702, 32, factor=48),
        Point(702, 8, factor=48),
        Point(121, 8, "int16", 27),
        Point(120, 7, "int16", 11),
    ],
}
P_LIMITS = [
    Control("WMaxLimPct", Point(704, 15, factor=54), "% of W", 14, 18, 17),
    Control("WMaxLimPct", Point(123, 5, factor=23), "% of W", 9, 7),
]
P_SETPOINTS = [
    Control("WSet", Point(704, 24, "int32", 55), "absolute", 22, 31, 30, (23, 1)),
    Control("WSetPct", Point(704, 28, "int16", 56), "% of W", 22, 31, 30, (23, 0)),
]
Q_SETPOINTS = [
    Control("VarSet", Point(704, 38, "int32", 57), "absolute", 35, 45, 44, (36, 4)),
    Control("VarSetPct", Point(704, 42, "int16", 58), "% of var", 35, 45, 44, (36, 1)),
    Control("VarSetPct", Point(704, 42, "int16", 58), "% of W", 35, 45, 44, (36, 0)),
    Control("VArWMaxPct", Point(123, 15, "int16", 25), "% of W", 22, 19, None, (21, 1)),
    Control("VArMaxPct", Point(123, 16, "int16", 25), "% of var", 22, 19, None, (21, 2)),
]
