"""The move limits of successive linear programs."""

from dataclasses import replace

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.problem import OwnControls, Problem

_SHRINK, _GROW, _NARROW = 0.5, 2.0, 0.3
# From a plan that stands, gens go no further at first: in pu, and as a share of their range.
_FIRST_PU, _FIRST_SHARE = 0.002, 0.05


class TrustRegion:
    """A move limit for each P and Q. It shrinks for those that swing to and fro, and grows for those it holds back."""

    def __init__(self, low: Complexes, high: Complexes, radius: Floats | None = None) -> None:
        self._low, self._high, self._radius = low, high, np.full(2 * len(low), np.inf) if radius is None else radius
        self._last, self._longest = np.zeros((2, 2 * len(low)))  # of its steps

    def around(self, injection: Complexes) -> tuple[Complexes, Complexes]:
        centre = injection.view(np.float64)
        low, high = self._low.view(np.float64), self._high.view(np.float64)
        corners = np.clip([centre - self._radius, centre + self._radius], low, high).view(np.complex128)
        return corners[0], corners[1]

    def record(self, move: Complexes) -> bool:
        """Says whether any was held back."""
        step = move.view(np.float64)
        is_held = np.abs(step) > 0.99 * self._radius
        self._radius[is_held & (step * self._last > 0)] *= _GROW
        swings = (step * self._last < 0) & (np.abs(step) > 0.2 * np.minimum(self._radius, np.abs(self._last)))
        self._radius[swings] = _SHRINK * np.abs(step[swings])
        self._longest = np.maximum(self._longest, np.abs(step))
        if is_held.any():  # one that has swung early would otherwise hold back all that have to move with it
            usual = np.median(self._radius[is_held] / self._longest[is_held])
            self._radius = np.maximum(self._radius, _SHRINK * usual * self._longest)
        self._last = np.where(np.abs(step) > 1e-6, step, self._last)
        return bool(is_held.any())

    def narrow(self, move: Complexes) -> None:
        if move.any():
            self._radius = _NARROW * np.minimum(self._radius, np.abs(move).max())


class TrustRegions:
    """One for the resources, and one for the voltage setpoints. It holds taps and shunts where they are."""

    def __init__(self, problem: Problem, setting: Floats) -> None:
        self._own, resources = (own := problem.controls), problem.resources
        bounds = np.where(own.controls.stepped, setting, [own.low, own.high]) if own else np.empty((2, 0))
        powers, settings = np.full(2 * len(resources.low), np.inf), np.full(2 * bounds.shape[1], np.inf)
        if resources.orders and (problem.injection != resources.baseline).any():
            gens = resources.orders.resource[resources.orders.resource >= 0]
            span_mw = (resources.high - resources.low).real[gens]
            powers[2 * gens], settings[:] = _FIRST_SHARE * np.where(span_mw > 0, span_mw, np.inf), _FIRST_PU
        self._powers = TrustRegion(resources.low, resources.high, powers)
        self._settings = TrustRegion(bounds[0] + 0j, bounds[1] + 0j, settings)

    def around(self, injection: Complexes, setting: Floats) -> tuple[Complexes, Complexes, OwnControls | None]:
        low, high = self._settings.around(setting.astype(np.complex128))
        return *self._powers.around(injection), self._own and replace(self._own, low=low.real, high=high.real)

    def record(self, move: Complexes, change: Floats) -> bool:
        return self._powers.record(move) | self._settings.record(change.astype(np.complex128))

    def narrow(self, move: Complexes, change: Floats) -> None:
        self._powers.narrow(move)
        self._settings.narrow(change.astype(np.complex128))
