"""A piece of equipment, whatever link it is reached by."""

import math
from dataclasses import dataclass
from typing import Protocol

from flexloop.physical.equipment import Command

_MOVED_MVA, _MOVED_PU = 1e-3, 1e-4  # less is not worth another question


@dataclass(frozen=True)
class Rating:
    low: complex
    high: complex
    max_s_mva: float = math.inf

    def clamp(self, power: complex) -> complex:
        """P comes first."""
        p = _within(_within(power.real, self.low.real, self.high.real), -self.max_s_mva, self.max_s_mva)
        reach = math.sqrt(self.max_s_mva**2 - p**2)
        return complex(p, _within(_within(power.imag, self.low.imag, self.high.imag), -reach, reach))


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


class Link(Protocol):
    """One question is open at a time. Powers are the equipment's own."""

    sequence: int  # of the last question

    @property
    def answers_voltage(self) -> bool:
        """Whether another voltage alone can get another answer."""

    def ask(self, vm_pu: float, setpoint: complex) -> None: ...

    async def answer(self) -> complex | None:
        """None if there was none in time."""

    def tell(self, vm_pu: float, setpoint: complex) -> None:
        """The last setpoint, which is to stand."""

    def costs(self) -> dict[str, int]:
        """The counts of timeouts and dropped frames since the last call."""


class Device:
    """Every setpoint to equipment passes here. A MW of the equipment stands for `scale` MW in the grid."""

    def __init__(self, link: Link, rating: Rating, safe: complex, scale: float = 1.0) -> None:
        self.link, self._rating, self._safe, self._scale = link, rating, safe, scale
        self.measured: complex | None = None
        self._vm_pu, self._setpoint, self.silent = 1.0, 0j, False

    def ask(self, vm_pu: float, setpoint: complex) -> None:
        self._vm_pu, self._setpoint = vm_pu, self._rating.clamp(setpoint)
        self.link.ask(vm_pu, self._setpoint / self._scale)

    async def collect(self) -> None:
        """Takes the answer. Without one the last value holds."""
        answer = await self.link.answer()
        self.silent = answer is None
        self.measured = self.measured if answer is None else answer * self._scale

    def has_news(self, command: Command) -> bool:
        """Whether a further question for the same state could change the answer."""
        if abs(self._rating.clamp(complex(*command.setpoint)) - self._setpoint) > _MOVED_MVA:
            return True
        return self.link.answers_voltage and not self.silent and abs(command.vm_pu - self._vm_pu) > _MOVED_PU

    def end(self) -> None:
        self.link.tell(self._vm_pu, self._safe / self._scale)
