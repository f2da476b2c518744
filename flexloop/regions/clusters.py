"""The moves of a DSO's units, in a few clusters that act alike on its terminals and limits, and cost alike."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.prices import UnitPrices
from flexloop.grid.units import Capability

_LEAST_MVA = 1e-4
_MARGINAL = 10.0  # times the weight of others. A unit that is moved part of the way is where the next plan will differ.
_LEAST_Q_PRICE = 1e-3  # of the cheapest MW


@dataclass(frozen=True)
class Clusters:
    """Each is a move of some units from their baseline, one way and in fixed shares. Powers are injections.

    A unit's range is cut where it stands, so the present state takes some clusters in full and the others not at all.
    """

    unit: Ints  # the next two have an entry for each of these
    cluster: Ints
    share: Floats
    size: Complexes  # by cluster, like the rest: real for P, and imaginary for Q
    taken: Bools
    price: Floats

    @classmethod
    def of(
        cls, capability: Capability, present: Complexes, prices: UnitPrices, part: Ints, effects: Complexes, count: int
    ) -> "Clusters":
        """`effects` has a row for each unit: ∂/∂p + j ∂/∂q of what matters. A unit of the `part` -1 does not move."""
        unit, size, taken, kind = _pieces(capability, present, part >= 0)
        is_q, amount = size.imag != 0, np.abs(size)
        price = np.where(is_q, prices.q[unit], np.where(size.real > 0, prices.rise[unit], prices.fall[unit]))
        ranked = np.maximum(price, _LEAST_Q_PRICE * prices.fall.min(initial=np.inf, where=prices.fall > 0))
        features = np.where(is_q[:, None], effects.imag[unit], effects.real[unit]) / ranked[:, None]
        _, way, pieces = np.unique(4 * unit + kind // 2, return_inverse=True, return_counts=True)
        weight, kind = amount * np.where(pieces[way] > 1, _MARGINAL, 1), kind + 8 * part[unit]
        cluster = np.empty(len(unit), np.int64)
        cluster[~is_q] = grouped(kind[~is_q], features[~is_q], weight[~is_q], count)
        cluster[is_q] = grouped(kind[is_q], features[is_q], weight[is_q], count) + cluster[~is_q].max(initial=-1) + 1
        total, first = np.bincount(cluster, amount), np.unique(cluster, return_index=True)[1]
        share = amount / total[cluster]
        mean_price = np.bincount(cluster, share * price).astype(np.float64)
        return cls(unit, cluster, share, total * (size / amount)[first], taken[first], mean_price)

    def shares(self, units: int) -> Floats:
        """A row for each unit, and a column for each cluster."""
        table = np.zeros((units, len(self.size)))
        table[self.unit, self.cluster] = self.share
        return table


def _pieces(capability: Capability, present: Complexes, live: Bools) -> tuple[Ints, Complexes, Bools, Ints]:
    """The unit, the size, whether it is taken, and one of eight kinds. Q has the range that the present P leaves it."""
    low, high = (
        end.real + 1j * capability.clip(present.real + 1j * end.imag).imag for end in (capability.low, capability.high)
    )
    sizes = []
    for axis in (1, 1j):
        least, most, now = (((one - capability.baseline) / axis).real for one in (low, high, present))
        now = np.where(most > least, now, 0)
        down, up = np.minimum(now, 0), np.maximum(now, 0)
        sizes += [axis * one for one in (down, np.minimum(least - down, 0), up, np.maximum(most - up, 0))]
    table = np.array(sizes, np.complex128)
    kind, unit = np.nonzero((np.abs(table) > _LEAST_MVA) & live)
    return unit, table[kind, unit], kind % 2 == 0, kind


class _Cut(NamedTuple):
    gain: float  # by which it lowers the weighted sum of squares
    members: Ints  # sorted along the cut's axis
    at: int


def grouped(kind: Ints, features: Floats, weight: Floats, count: int) -> Ints:
    """A group for each row, by principal direction divisive partitioning. Kinds stay apart, even beyond `count`.

    Unlike k-means it needs no seed, so the groups do not depend on how the rows are numbered.
    """
    cuts = [_best_cut(np.flatnonzero(kind == one), features, weight) for one in np.unique(kind)]
    least = 1e-12 * float(weight @ (features**2).sum(axis=1))
    while 0 < len(cuts) < count and (best := max(cuts, key=lambda cut: cut.gain)).gain > least:
        cuts = [cut for cut in cuts if cut is not best]
        cuts += [_best_cut(half, features, weight) for half in np.split(best.members, [best.at])]
    group = np.empty(len(kind), np.int64)
    for number, cut in enumerate(cuts):
        group[cut.members] = number
    return group


def _best_cut(members: Ints, features: Floats, weight: Floats) -> _Cut:
    if len(members) < 2:
        return _Cut(0.0, members, 0)
    own = weight[members]
    centred = features[members] - own @ features[members] / own.sum()
    order = np.argsort(centred @ np.linalg.eigh(centred.T * own @ centred)[1][:, -1], kind="stable")
    moment, mass = (own[:, None] * centred)[order].cumsum(axis=0)[:-1], own[order].cumsum()[:-1]
    gain = (moment**2).sum(axis=1) * (1 / mass + 1 / own[order][::-1].cumsum()[-2::-1])
    return _Cut(float(gain.max()), members[order], int(gain.argmax()) + 1)
