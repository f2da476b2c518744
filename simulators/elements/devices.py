"""A piece of equipment, whatever link it is reached by."""

import cmath
import math
from dataclasses import dataclass
from typing import Protocol

from flexloop.agents.messages import MAX_MVA
from flexloop.physical.equipment import Command
from flexloop.simulators.bridge.faults import Faults

_MOVED_MVA, _MOVED_PU = 1e-3, 1e-4  # less is not worth another question


@dataclass(frozen=True)
class Rating:
    low: complex
    high: complex
    max_s_mva: float = math.inf
    credible_mva: float = MAX_MVA  # a larger measurement is a fault

    @property
    def reach_mva(self) -> float:
        """The largest P or Q that a setpoint can have."""
        return max(abs(self.low.real), abs(self.low.imag), abs(self.high.real), abs(self.high.imag))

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
    faults: Faults

    @property
    def answers_voltage(self) -> bool:
        """Whether another voltage alone can get another answer."""

    def ask(self, vm_pu: float, setpoint: complex) -> None: ...

    async def answer(self) -> complex | None:
        """None if there was none in time."""

    def tell(self, vm_pu: float, setpoint: complex) -> None:
        """The last setpoint, which is to stand."""

    def doubt(self) -> str | None:
        """Why the last setpoint does not count as acknowledged yet. The link goes on trying while this is called."""

    def costs(self) -> dict[str, int]:
        """The counts of timeouts and dropped frames since the last call."""


class Device:
    """Every setpoint to equipment passes here. A MW of the equipment stands for `scale` MW in the grid."""

    def __init__(self, link: Link, rating: Rating, safe: complex, end_timeout_s: float, scale: float = 1.0) -> None:
        self.link, self._rating, self._safe, self._scale = link, rating, safe, scale
        self.end_timeout_s = end_timeout_s
        self.measured: complex | None = None
        self._vm_pu, self._setpoint, self.silent = 1.0, 0j, False

    def ask(self, vm_pu: float, setpoint: complex) -> None:
        """A grid without a solution may give NaN, which would pass any clamp."""
        self._vm_pu = vm_pu if math.isfinite(vm_pu) else 0.0
        self._setpoint = self._safe if cmath.isnan(setpoint) else self._rating.clamp(setpoint)
        self.link.ask(self._vm_pu, self._setpoint / self._scale)

    async def collect(self) -> None:
        """Takes the answer. Without one the last value holds."""
        answer = await self.link.answer()
        power = None if answer is None else answer * self._scale
        if power is not None and not abs(power) <= self._rating.credible_mva:
            reason = f"dropped a power of {power.real:g} MW and {power.imag:g} Mvar, far beyond its rating"
            self.link.faults.count_dropped("absurd power", reason)
            power = None
        self.silent = power is None
        self.measured = self.measured if power is None else power

    def has_news(self, command: Command) -> bool:
        """Whether a further question for the same state could change the answer."""
        if abs(self._rating.clamp(complex(*command.setpoint)) - self._setpoint) > _MOVED_MVA:
            return True
        return self.link.answers_voltage and not self.silent and abs(command.vm_pu - self._vm_pu) > _MOVED_PU

    def end(self) -> None:
        self.link.tell(self._vm_pu, self._safe / self._scale)
