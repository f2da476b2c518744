"""What each party was asked for, what it delivered and what that cost, as exact sums over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flexloop.agents.messages import Setpoint
from flexloop.arrays import Complexes, Floats
from flexloop.physical.meter import Integral

_COLUMNS = ("party", "asked_mwh", "delivered_mwh", "asked_mvarh", "delivered_mvarh", "cost")


class Deliveries:
    """Powers count from the baseline, and more draw or less injection is positive."""

    def __init__(self, parties: Sequence[str]) -> None:
        self._parties, self._integral = parties, Integral(len(_COLUMNS) - 1, len(parties))

    def enter(
        self, time_ms: int, asked: Complexes | complex, delivered: Complexes | complex, cost_per_h: Floats | float
    ) -> None:
        self._integral.enter(time_ms, np.array([asked.real, delivered.real, asked.imag, delivered.imag, cost_per_h]))

    def take(self, time_ms: int) -> list[dict[str, Any]]:
        """Rows of the run's `settlement` table with the sums up to a time, from which they begin anew."""
        columns = self._integral.take(time_ms).tolist()
        return [dict(zip(_COLUMNS, row, strict=True)) for row in zip(self._parties, *columns, strict=True)]


def asked_by(setpoint: Setpoint | None, baseline: complex) -> complex:
    """With P left free, only what the batteries are to do is asked."""
    if setpoint is None:
        return 0j
    p_mw = sum(setpoint.batteries_mw.values()) if setpoint.p_mw is None else setpoint.p_mw - baseline.real
    return complex(p_mw, 0.0 if setpoint.q_mvar is None else setpoint.q_mvar - baseline.imag)
