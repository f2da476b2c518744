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
        self._course: dict[int, Floats] = {}  # the delivered P and Q, from each time on

    def enter(
        self, time_ms: int, asked: Complexes | complex, delivered: Complexes | complex, cost_per_h: Floats | float
    ) -> None:
        rates = np.reshape(
            [asked.real, delivered.real, asked.imag, delivered.imag, cost_per_h], (len(_COLUMNS) - 1, -1)
        )
        self._integral.enter(time_ms, rates)
        self._course[time_ms] = rates[[1, 3]]

    def take(self, time_ms: int) -> dict[str, Any]:
        """The `rows` of the run's `settlement` table up to a time, and the course of the delivered powers."""
        columns, course, self._course = self._integral.take(time_ms).tolist(), self._course, {}
        rows = [dict(zip(_COLUMNS, row, strict=True)) for row in zip(self._parties, *columns, strict=True)]
        return {"rows": rows, "time_ms": list(course), "powers": [one.tolist() for one in course.values()]}


def asked_by(setpoint: Setpoint | None, baseline: complex) -> complex:
    """With P left free, only what the batteries are to do is asked."""
    if setpoint is None:
        return 0j
    if setpoint.clusters:
        return complex(*np.sum(setpoint.clusters, axis=0))
    p_mw = sum(setpoint.batteries_mw.values()) if setpoint.p_mw is None else setpoint.p_mw - baseline.real
    return complex(p_mw, 0.0 if setpoint.q_mvar is None else setpoint.q_mvar - baseline.imag)
