"""Iterating an exchange with other simulators until their answers are what the power flow took them to be."""

from collections.abc import Mapping

import numpy as np

from flexloop.physical.relaxation import Relaxation

MAX_ROUNDS = 40  # of questions for one state
SAME_MVA = 1e-6

_CLOSE = 1e-3  # of the largest value that a power has had in the exchange


class Settling:
    """The exchange about one state. Each round, the grids settle with some powers and the simulators answer."""

    def __init__(self) -> None:
        self.rounds = 0
        self.has_settled = True
        self._largest: dict[str, float] = {}
        self._relaxation = Relaxation()

    def following(self, assumed: Mapping[str, complex], answers: Mapping[str, complex]) -> dict[str, complex]:
        """The powers to try next. There are none once they have settled, or when the rounds are used up."""
        self.rounds += 1
        if is_first := answers.keys() != self._largest.keys():
            self._largest, self._relaxation = dict.fromkeys(answers, 0.0), Relaxation()
        names = list(self._largest)
        tried, answered = (np.array([one[name] for name in names], np.complex128) for one in (assumed, answers))
        largest = np.maximum(list(self._largest.values()), np.abs([tried, answered]).max(axis=0))
        self._largest = dict(zip(names, largest.tolist(), strict=True))
        gap = answered - tried
        tolerance = SAME_MVA if is_first else np.maximum(_CLOSE * largest, SAME_MVA)
        self.has_settled = bool((np.abs(gap) <= tolerance).all())
        if self.has_settled or self.rounds >= MAX_ROUNDS:
            return {}
        share = self._relaxation.share(gap.view(np.float64))
        return dict(zip(names, (answered - (1 - share) * gap).tolist(), strict=True))
