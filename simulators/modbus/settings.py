"""The scenario's table for a device on Modbus TCP, and how numbers lie in its registers."""

import math
import struct
from collections.abc import Sequence
from itertools import combinations
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexloop.settings import Settings

WRITTEN, READ = ("p_set_mw", "q_set_mvar", "vm_pu"), ("p_mw", "q_mvar")


def as_bytes(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)


def as_words(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


class Register(Settings):
    """Where a value lies. It is its register × `scale`."""

    address: int = Field(ge=0, le=0xFFFF)
    """Counted from 0, as on the wire. A manual's 40001 or 400001 is mostly 0."""
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
    """A setpoint is rounded towards 0, and cut to the type's range."""
    scale: float = 1.0
    """MW, Mvar or pu for a 1 in the register. A negative one turns the sign."""
    word_order: Literal["big", "little"] = "big"
    """The high word comes first, or the low one."""
    table: Literal["holding", "input"] = "holding"
    """Input registers can only be read."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if not 1e-30 < abs(self.scale) < 1e30:
            raise ValueError(f"scale cannot be {self.scale:g}")
        if self.addresses.stop > 0x10000:
            raise ValueError(f"a {self.type} at {self.address} would end beyond the last address, 65535")
        return self

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + np.dtype(self.type).itemsize // 2)

    def holds(self, value: float) -> bool:
        low, high = self._range
        return low <= value / self.scale <= high

    def words(self, value: float) -> list[int]:
        """Rounded towards 0, so that a value within a rating stays within it."""
        low, high = self._range
        raw = min(max(value / self.scale, low), high)
        if self._dtype.kind != "f":
            raw = math.trunc(round(raw, 6))  # the division may have fallen just short of a whole number
        return self._ordered(as_words(np.array([raw], self._dtype).tobytes()))

    def value(self, words: Sequence[int]) -> float | None:
        """None if the words stand for "no value"."""
        low, high = self._range
        raw: float = np.frombuffer(as_bytes(self._ordered(words)), self._dtype).item()
        return raw * self.scale if low <= raw <= high else None

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.dtype(self.type).newbyteorder(">")

    @property
    def _range(self) -> tuple[float, float]:
        """Devices say "no value" by a type's highest number, by a signed type's lowest, or by NaN."""
        if self._dtype.kind == "f":
            highest = math.nextafter(float(np.finfo(self._dtype).max), 0)
        else:
            highest = np.iinfo(self._dtype).max - 1
        return 0 if self._dtype.kind == "u" else -highest, highest

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "big" else reversed(words))


class Modbus(Settings):
    """A device on Modbus TCP, in place of `publish` and `subscribe`. Give its registers, or `sunspec = true`."""

    host: str = Field(default="127.0.0.1", pattern=r"^[A-Za-z0-9_.:%-]+$", max_length=253)
    """Its name or IP address."""
    port: int = Field(default=502, ge=1, le=0xFFFF)
    """Its TCP port."""
    device_id: int = Field(default=1, ge=0, le=255)
    """Also called the unit or slave id."""
    sunspec: bool = False
    """True: the registers are found from the inverter's SunSpec models, of the 100 or the 700 series."""
    revert_s: int = Field(default=60, ge=1, le=0xFFFE)
    """With `sunspec`: the inverter drops a setpoint after this time. The run renews it three times as often."""
    settle_s: float = Field(default=0.0, ge=0, le=3600)
    """Wall time between writing a setpoint and reading the power. It does not count against `timeout_s`."""
    p_set_mw: Register | None = None
    """The setpoint of P."""
    q_set_mvar: Register | None = None
    """The setpoint of Q, if it takes one."""
    vm_pu: Register | None = None
    """The simulated voltage at its bus, if it takes that."""
    p_mw: Register | None = None
    """The measured P."""
    q_mvar: Register | None = None
    """The measured Q. Without it, Q is taken to be the last setpoint that the device took, or else 0."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        given = self.registers
        if given if self.sunspec else not (self.p_set_mw and self.p_mw):
            raise ValueError("give either sunspec = true, or at least the registers p_set_mw and p_mw")
        if fixed := [name for name in WRITTEN if name in given and given[name].table == "input"]:
            raise ValueError(f"{fixed[0]} is written, so it cannot be an input register")
        for (a, one), (b, other) in combinations(given.items(), 2):
            is_read_back = a in WRITTEN and b in READ and one.addresses == other.addresses
            if one.table == other.table and set(one.addresses) & set(other.addresses) and not is_read_back:
                raise ValueError(f"{a} and {b} overlap; a value of 32 bits takes two addresses")
        return self

    @property
    def registers(self) -> dict[str, Register]:
        return {name: one for name in (*WRITTEN, *READ) if (one := getattr(self, name))}

    @property
    def place(self) -> str:
        return f"{self.host}:{self.port}, device {self.device_id}"
