"""VILLASnode's JSON format: a frame is an array of samples."""

import time
from collections.abc import Iterable
from typing import Annotated, Any, NotRequired

from pydantic import Field, TypeAdapter
from typing_extensions import TypedDict  # pydantic refuses that of Python 3.11

from flexloop.agents.messages import MAX_MVA

MAX_BYTES = 64 << 10

_Value = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-MAX_MVA, le=MAX_MVA)]
_Sequence = Annotated[int, Field(strict=True, ge=0, lt=2**64)]


class _Measured(TypedDict):
    sequence: NotRequired[_Sequence]
    data: tuple[_Value, _Value]


class _Wanted(TypedDict):
    sequence: _Sequence
    data: tuple[_Value, _Value, _Value]


_MEASURED: TypeAdapter[list[_Measured]] = TypeAdapter(Annotated[list[_Measured], Field(min_length=1)])
_WANTED: TypeAdapter[list[_Wanted]] = TypeAdapter(Annotated[list[_Wanted], Field(min_length=1)])


def write(sequence: int, data: Iterable[Any], valid_s: float | None = None) -> bytes:
    """Each value is written as a float, since VILLASnode refuses 1 for 1.0. It skips a key that it does not know."""
    seconds, nanoseconds = divmod(time.time_ns(), 10**9)
    values = ", ".join([repr(float(value)) for value in data])
    fields = f'"ts": {{"origin": [{seconds}, {nanoseconds}]}}, "sequence": {sequence}, "data": [{values}]'
    if valid_s is not None:
        fields += f', "valid_s": {float(valid_s)}'
    return f"[{{{fields}}}]".encode()


def read_measured(frame: bytes) -> list[tuple[int | None, complex]]:
    """A device's samples, as P + jQ."""
    return [(sample.get("sequence"), complex(*sample["data"])) for sample in _MEASURED.validate_json(frame)]


def read_setpoint(frame: bytes) -> tuple[int, complex]:
    """For a device: the sequence and the setpoint of a frame's last sample."""
    sample = _WANTED.validate_json(frame)[-1]
    return sample["sequence"], complex(*sample["data"][1:])
