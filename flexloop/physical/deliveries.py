"""What each party was asked for, what it delivered and what that cost, as exact sums over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flexloop.agents.messages import Setpoint
from flexloop.arrays import Complexes, Floats

_COLUMNS = ("party", "asked_mwh", "delivered_mwh", "asked_mvarh", "delivered_mvarh", "cost")


class Deliveries:
    """Powers count from the baseline, and more draw or less injection is positive."""

    def __init__(self, parties: Sequence[str]) -> None:
        self._parties, self._since_ms = parties, 0
        self._rates, self._sums = np.zeros((2, 3, len(parties)), np.complex128)

    def enter(
        self, time_ms: int, asked: Complexes | complex, delivered: Complexes | complex, cost_per_h: Floats | float
    ) -> None:
        """A new state begins."""
        self._run(time_ms)
        self._rates[0], self._rates[1], self._rates[2] = asked, delivered, cost_per_h

    def _run(self, time_ms: int) -> None:
        if time_ms != self._since_ms:
            self._sums += self._rates * ((time_ms - self._since_ms) / 3.6e6)
            self._since_ms = time_ms

    def restart(self, time_ms: int) -> None:
        self._since_ms, self._sums = time_ms, np.zeros_like(self._sums)

    def take(self, time_ms: int) -> list[dict[str, Any]]:
        """Rows of the run's `settlement` table with the sums up to a time, from which they begin anew."""
        self._run(time_ms)
        columns = [*self._sums[:2].real.tolist(), *self._sums[:2].imag.tolist(), self._sums[2].real.tolist()]
        self.restart(time_ms)
        return [dict(zip(_COLUMNS, row, strict=True)) for row in zip(self._parties, *columns, strict=True)]


def asked_by(setpoint: Setpoint | None, baseline: complex) -> complex:
    """With P left free, only what the batteries are to do is asked."""
    if setpoint is None:
        return 0j
    p_mw = sum(setpoint.batteries_mw.values()) if setpoint.p_mw is None else setpoint.p_mw - baseline.real
    return complex(p_mw, 0.0 if setpoint.q_mvar is None else setpoint.q_mvar - baseline.imag)
