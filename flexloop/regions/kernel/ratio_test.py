"""The bound-flipping ratio test of the dual simplex: it takes as many variables to their other bound as help."""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.regions.kernel.jit import inlined, plain, unsigned

FEASIBILITY = 1e-8
_SMALLEST_PIVOT = 1e-9
_UNBOUNDED = 1e30  # the gain of a variable without a far bound; unlike infinity, 0 times it is 0
# A bisection on a logarithmic scale. It only saves time: whatever it leaves is partitioned.
_TYPICAL_RATIO, _RATIO_SPREAD, _BRACKETINGS = 1e-2, 300.0, 6


class Nonbasic(NamedTuple):
    """By variable. A basic one has 0 for `at` and `far`, and so takes no part."""

    cost: Floats  # reduced
    at: Floats  # the bound at which it is
    far: Floats  # its other bound
    row: Floats  # of the tableau, for the variable that leaves
    ratio: Floats  # scratch space, like the two below
    gain: Floats
    candidate: Ints


@inlined
def entering(nonbasic: Nonbasic, width: int, direction: float, shortfall: float) -> int:
    """Flips the variables that make up the shortfall most cheaply, and returns the one that need not go all the way.

    That is the median of |cost / row|, weighted by what each flip gains. It is -1 if all flips together fall short.
    """
    cost, at, far, row, ratio, gain, candidate = nonbasic
    for j in range(width):
        gained, price = direction * row[j] * (far[j] - at[j]), abs(cost[j] / row[j])
        helps = (gained > 0) & (abs(row[j]) > _SMALLEST_PIVOT)
        ratio[j], gain[j] = (price if helps else np.inf), (min(gained, _UNBOUNDED) if helps else 0.0)
    floor, ceiling, shortfall = _bracket(ratio, gain, width, shortfall)
    for j in range(width):
        # With one comparison for both, the compiler would use masked stores, which are slow.
        here, there, flips, stays = at[j], far[j], ratio[j] < floor, ratio[j] >= floor
        at[j], far[j], candidate[j] = (
            (there if flips else here),
            (there if stays else here),
            stays & (ratio[j] < ceiling),
        )
    count = unsigned(0)
    for j in range(width):
        is_candidate, candidate[count] = candidate[j], j
        count += unsigned(is_candidate)
    for k in range(count):
        ratio[k], gain[k] = ratio[candidate[k]], gain[candidate[k]]
    median = _select(nonbasic, plain(count), shortfall)
    for k in range(median):
        j = candidate[k]
        at[j], far[j] = far[j], at[j]
    return plain(candidate[median]) if median >= 0 else -1


@inlined
def _bracket(ratio: Floats, gain: Floats, width: int, shortfall: float) -> tuple[float, float, float]:
    """Two ratios with the weighted median between them, and the shortfall left after flipping all below the first.

    These passes have no branches and run several variables at a time, which partitioning cannot.
    """
    floor, ceiling, gained = 0.0, np.inf, 0.0
    trial, factor = _TYPICAL_RATIO, _RATIO_SPREAD
    for _ in range(_BRACKETINGS):
        below = 0.0
        for j in range(width):
            gain_j = gain[j]
            below += gain_j if ratio[j] < trial else 0.0
        if below >= shortfall - FEASIBILITY:
            ceiling, trial = trial, trial / factor
        else:
            floor, gained, trial = trial, below, trial * factor
        factor **= 0.5
    return floor, ceiling, shortfall - gained


@inlined
def _select(nonbasic: Nonbasic, count: int, shortfall: float) -> int:
    """Quickselect: puts the cheaper candidates before the weighted median, and returns its place."""
    first, last = plain(0), count
    while first < last:
        _swap(nonbasic, (first + last) // 2, last - 1)
        threshold, middle, cheaper = nonbasic.ratio[last - 1], first, 0.0
        for k in range(first, last - 1):
            below = nonbasic.ratio[unsigned(k)] < threshold
            cheaper += nonbasic.gain[unsigned(k)] * below
            _swap(nonbasic, k, middle)
            middle += below
        _swap(nonbasic, middle, last - 1)
        if cheaper >= shortfall:
            last = middle
        elif cheaper + nonbasic.gain[middle] >= shortfall - FEASIBILITY:
            return middle
        else:
            shortfall -= cheaper + nonbasic.gain[middle]
            first = middle + 1
    return -1


@inlined
def _swap(nonbasic: Nonbasic, a: int, b: int) -> None:
    i, k, ratio, gain, candidate = unsigned(a), unsigned(b), nonbasic.ratio, nonbasic.gain, nonbasic.candidate
    ratio[i], ratio[k] = ratio[k], ratio[i]
    gain[i], gain[k] = gain[k], gain[i]
    candidate[i], candidate[k] = candidate[k], candidate[i]
