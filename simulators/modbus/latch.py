"""Finding out whether an inverter takes a new value only as its control is switched on.

Switching a control off and on again frees the power for a moment, so it is done only where it is needed or harmless.
"""

import math
import time
from collections.abc import Callable

_NOISE = 0.02  # of the rating
_POLL_S = 0.05


class Latch:
    """Of one control. Powers are in W or var, and `measure` gives None if the inverter does not tell."""

    def __init__(self, measure: Callable[[], float | None], reaction_s: float, *, is_limit: bool) -> None:
        self._measure, self._reaction_s, self._is_limit = measure, reaction_s, is_limit
        self.is_latched: bool | None = None  # None until a step in the setpoint has shown it
        self.previous: float | None = None  # the value that was set last

    def power_before(self, wanted: float) -> float | None:
        """It is measured only while there is something to find out."""
        return self._measure() if self._is_open(wanted) else None

    def _is_open(self, wanted: float) -> bool:
        return self.is_latched is None and wanted != self.previous

    def needs_switching(self, before: float | None, wanted: float, rating: float) -> bool:
        """After `wanted` was written to a control that was on already."""
        if not self._is_open(wanted):
            return bool(self.is_latched)
        if before is None:
            return True
        noise, step = _NOISE * rating, wanted - before
        if abs(step) <= 2 * noise:  # too small to be seen, and harmless unless the previous value holds the power
            return self.previous is None or abs(before - self.previous) > noise
        if self._is_limit and step > 0 and before < (self.previous or 0) - noise:
            return True  # no limit holds it back, so there is no power to free
        is_released = self._is_limit and step > 0  # it may have nothing more to give
        if self._moves(before, noise if is_released else step / 2):
            self.is_latched = False
            return False
        self.is_latched = None if is_released else True
        return True

    def _moves(self, before: float, distance: float) -> bool:
        deadline = time.monotonic() + self._reaction_s
        while True:
            power = self._measure()
            if power is not None and (power - before) * math.copysign(1, distance) >= abs(distance):
                return True
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_S)
