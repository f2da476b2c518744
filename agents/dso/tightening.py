"""What a DSO adds to a region that rests on forecasts: how wrong its baseline may be, and margins for its Q."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from flexloop.agents.messages import MAX_MVA, Offer, Outline, Spread
from flexloop.arrays import Bools, Floats, Ints
from flexloop.grid.forecasts import Uncertainty
from flexloop.grid.units import Capability, Units
from flexloop.regions.mv_solver import ACCURACY_MVA, MvSolver

_MOST_GIVEN_UP = 0.8  # of the Q that the forecast offers to one side


class RegionTightening:
    """For one forecast. `solver` makes the DSO's model at its present taps."""

    def __init__(
        self, solver: Callable[[Capability], MvSolver], units: Units, forecast: Capability, errors: Uncertainty
    ) -> None:
        self._solver, self._units, self._forecast, self._errors = solver, units, forecast, errors
        self._expected = solver(forecast)
        self._deviation = np.hypot(errors.common, errors.own) * (self._expected.grid.network.unit_node >= 0)

    def spreads(self, vm_pu: float) -> list[Spread]:
        """Summed by factor, so that they show no unit. The DSO's care of its own limits is part of their effect."""
        errors, units, found = self._errors, self._units, []
        group = 2 * errors.factor + (units.controllable & units.is_sgen)
        before = self._kept(self._expected, vm_pu)
        for number in np.unique(group[self._deviation > 0]).tolist():
            own = (group == number) & (self._deviation > 0)
            trial_mw = self._deviation * own * units.sign
            effect = (self._kept(self._with(trial_mw), vm_pu) - before) / trial_mw.sum()
            found.append(spread_of(errors, own, effect if effect == effect else -units.sign[own][0], bool(number % 2)))
        return found

    def narrowed(self, offer: Offer, risk: float) -> Offer:
        """The region without the Q that errors within the risk would take from it."""
        if not (offer.baseline and offer.halfspaces and self._deviation.any()):
            return offer
        errors, live = self._errors, self._deviation > 0
        total_mw = np.linalg.norm(np.append(np.bincount(errors.factor, errors.common * live), errors.own[live]))
        pattern = ndtri(1 - risk) * total_mw / self._deviation.sum() * self._deviation * self._units.sign
        others = [self._with(np.clip(way * pattern, -errors.down, errors.up)) for way in (-1, 1)]
        beyond = 2 * max(abs(q_mvar) for one in offer.slices for _, q_mvar in one.boundary)
        for side in (-1, 1):
            expected, *reach = (
                side * one.deliver(None, side * beyond, offer.baseline.vm_pu).draw.imag
                for one in (self._expected, *others)
            )
            lost = np.minimum(expected - np.min(reach), _MOST_GIVEN_UP * (expected - side * offer.baseline.q_mvar))
            if lost > ACCURACY_MVA:
                offer = _with_less_q(offer, side, float(lost))
        return offer

    def _with(self, error_mw: Floats) -> MvSolver:
        """A bound at which a unit runs moves with it."""
        forecast, units = self._forecast, self._units
        change = error_mw * self._errors.direction * units.sign
        baseline, fixed_q = forecast.baseline + change, forecast.low.imag == forecast.high.imag
        low, high = (
            np.where(bound.real == forecast.baseline.real, baseline.real, outer(bound.real, baseline.real))
            + 1j * np.where(fixed_q, baseline.imag, bound.imag)
            for bound, outer in ((forecast.low, np.minimum), (forecast.high, np.maximum))
        )
        return self._solver(replace(forecast, baseline=baseline, low=low, high=high))

    @staticmethod
    def _kept(solver: MvSolver, vm_pu: float) -> complex:
        return solver.restore_feasibility(solver.baseline, vm_pu).draw


def spread_of(errors: Uncertainty, units: Bools | Ints, effect: complex, curtailable: bool) -> Spread:
    """Of some units with one factor, as one."""
    down, up = (min(float(room[units].sum()), MAX_MVA) for room in (errors.down, errors.up))
    return Spread(
        factor=errors.factors[errors.factor[units][0]],
        common_mw=errors.common[units].sum(),
        own_mw=float(np.linalg.norm(errors.own[units])),
        room_mw=(down, up),
        effect=(effect.real, effect.imag),
        curtailable=curtailable,
    )


def _with_less_q(offer: Offer, side: int, lost_mvar: float) -> Offer:
    """Each slice ends so much earlier on one side, but not before the baseline's Q."""
    assert offer.baseline
    slices = [one for one in offer.slices if one.boundary]
    vm_pu, ends = np.array([(one.vm_pu, max(side * q for _, q in one.boundary)) for one in slices]).T
    caps = np.maximum(ends - lost_mvar, np.minimum(ends, side * offer.baseline.q_mvar))
    slopes = [(b - a) / (high - low) for (low, a), (high, b) in pairwise(zip(vm_pu, caps, strict=True))] or [0.0]
    rows = [(0.0, float(side), -float(slope), float((caps - slope * vm_pu).max())) for slope in slopes]
    outlines = [_clipped(one, side, cap) for one, cap in zip(slices, caps.tolist(), strict=True)]
    return offer.model_copy(update={"halfspaces": [*offer.halfspaces, *rows], "slices": outlines})


def _clipped(outline: Outline, side: int, cap: float) -> Outline:
    points = []
    for (p, q), (next_p, next_q) in pairwise([*outline.boundary, outline.boundary[0]]):
        over, next_over = side * q - cap, side * next_q - cap
        if over <= 0:
            points.append((p, q))
        if over * next_over < 0:
            points.append((p + (next_p - p) * over / (over - next_over), side * cap))
    return Outline(vm_pu=outline.vm_pu, boundary=points or outline.boundary)
