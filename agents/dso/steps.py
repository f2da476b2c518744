"""A region as a few steps along P and along Q, each at one price. Powers are injections."""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.resources import Bid
from flexloop.grid.opf_costs import LEAST_SHARE
from flexloop.regions.clusters import grouped
from flexloop.regions.mv_solver import ACCURACY_MVA

_SAMPLES = 32  # of the cost, along each way
_STEPS = 3  # at most, for each way
_MW_PER_MVAR = 0.05  # above what Q adds to the losses, and below what it takes from an inverter's P
_LEVEL = 1e-9  # a smaller coefficient counts as 0
P, Q = 0, 1


class Steps(NamedTuple):
    sizes: Complexes  # real for P, and imaginary for Q
    price: Complexes


class Section:
    """A bid at one voltage: a convex polygon, with its cost."""

    def __init__(self, bid: Bid, vm_pu: float) -> None:
        a_p, a_q, a_v, b = bid.constraints.T
        box = [(1, 0, bid.high.real), (-1, 0, -bid.low.real), (0, 1, bid.high.imag), (0, -1, -bid.low.imag)]
        rows = np.vstack([np.column_stack([a_p, a_q, b - a_v * vm_pu]), box])
        self._rows, self._bid, self._vm_pu = rows[np.abs(rows[:, :2]).max(axis=1) > _LEVEL], bid, vm_pu
        self.extents = np.array([self._extent(axis) for axis in (P, Q)])

    @property
    def is_empty(self) -> bool:
        return bool((self.extents[:, 0] > self.extents[:, 1]).any())

    def _extent(self, axis: int) -> tuple[float, float]:
        """The least and the most on one axis, by Fourier-Motzkin elimination of the other."""
        other = self._rows[:, 1 - axis]
        above, below = (self._rows[side] / np.abs(other[side, None]) for side in (other > _LEVEL, other < -_LEVEL))
        rows = np.vstack([(above[:, None] + below).reshape(-1, 3), self._rows[np.abs(other) <= _LEVEL]])
        slope, bound = rows[:, axis], rows[:, 2]
        return (bound[slope < -_LEVEL] / slope[slope < -_LEVEL]).max(), (
            bound[slope > _LEVEL] / slope[slope > _LEVEL]
        ).min()

    def across(self, axis: int, values: Floats, wanted: float) -> Floats:
        """At these values of one axis: what is nearest to the wanted value of the other."""
        other = self._rows[:, 1 - axis]
        room = self._rows[:, 2] - np.outer(values, self._rows[:, axis])
        least = (room[:, other < -_LEVEL] / other[other < -_LEVEL]).max(axis=1)
        most = (room[:, other > _LEVEL] / other[other > _LEVEL]).min(axis=1)
        return np.asarray(np.minimum(np.maximum(wanted, least), most))

    def reach(self, present: complex) -> Floats:
        """The extents from a point: Q as far as it goes at that P, and P as far as it is worth the Q it takes.

        The polygon ends in a tip, as Q adds to the losses. Its last kW would take all choice of Q.
        """
        values = np.linspace(self.extents[P, 0], self.extents[P, 1], _SAMPLES**2)
        lost = _MW_PER_MVAR * np.abs(self.across(P, values, present.imag) - present.imag)
        p_mw = [values[(way * values - lost).argmax()] for way in (-1, 1)]
        here = np.clip([present.real], *self.extents[P])
        return np.array([p_mw, np.sort([self.across(P, here, end).item() for end in (-np.inf, np.inf)])])

    def _costs(self, axis: int, values: Floats, other: float) -> Floats:
        point = [values, self.across(axis, values, other)][:: 1 - 2 * axis]
        points = np.column_stack(np.broadcast_arrays(*point, self._vm_pu, 1.0))
        return np.asarray((points @ self._bid.costs.T).max(axis=1, initial=0))

    def released(self) -> complex:
        """Where the DSO goes without an order: to its baseline, or as near as its own limits allow."""
        baseline = self._bid.baseline
        if self._bid.left_alone(self._vm_pu) == baseline:
            return baseline
        values = np.linspace(self.extents[P, 0], self.extents[P, 1], _SAMPLES**2)
        best = values[[self._costs(P, values, baseline.imag).argmin()]]
        return complex(best.item(), self.across(P, best, baseline.imag).item())

    def steps(self, base: complex, present: complex, extents: Floats) -> Steps:
        """From `base` to the `extents`. Each axis has the other where it is at `present`, or as near as it can be."""
        sizes, prices = [], []
        for axis, unit in ((P, 1), (Q, 1j)):
            start, other = (base / unit).real, (present.imag, present.real)[axis]
            for end, way in zip(extents[axis], (-1, 1), strict=True):
                if way * (end - start) > ACCURACY_MVA:
                    size, price = self._way(axis, start, end, other)
                    sizes.append(unit * size)
                    prices.append(unit * price)
        return Steps(*(np.concatenate([[], *parts], dtype=np.complex128) for parts in (sizes, prices)))

    def _way(self, axis: int, start: float, end: float, other: float) -> tuple[Floats, Floats]:
        """The base may lie just outside the polygon, where the cost says nothing."""
        values = np.linspace(np.clip(start, *self.extents[axis]), end, _SAMPLES + 1)
        width = max(abs(values[1] - values[0]), _LEVEL)
        least = LEAST_SHARE * (self._bid.price.real, self._bid.price.imag)[axis] + _LEVEL
        slopes = np.sort(np.maximum(np.diff(self._costs(axis, values, other)) / width, least))
        step = grouped(np.zeros(_SAMPLES, np.int64), np.log(slopes)[:, None], np.ones(_SAMPLES), _STEPS)
        count, price = np.bincount(step), np.bincount(step, slopes) / np.bincount(step)
        order = np.argsort(price)
        return count[order] * (end - start) / _SAMPLES, price[order]
