"""A bounded dual simplex for LPs with many boxed columns and few rows.

    minimise c · x   subject to   low <= x <= high,   row_low <= A x <= row_high

It starts with no rows, every column at its cheaper bound, and takes rows one at a time. Variable `columns + r` is
the value of row r. The condensed tableau T gives the basic variables from the others: x_B = T x_N. The ratio test
flips as many columns to their other bound as help, so one pivot does the work of many.
"""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.regions.kernel.jit import compiled, inlined, plain, shared

FEASIBILITY = 1e-8
SMALLEST_PIVOT = 1e-11
# A bisection on a logarithmic scale. It only saves time: whatever it leaves is partitioned.
_TYPICAL_RATIO, _RATIO_SPREAD, _BRACKETINGS = 1e-2, 300.0, 6
# Rows are padded with zeros to what a vector loop takes at a time, and start on a cache line.
_STRIDE, _CACHE_LINE = 16, 64
ROWS, _COLUMNS, _WIDTH, _MOVED = range(4)


class Simplex(NamedTuple):
    shape: Ints  # how much is in use, by ROWS, _COLUMNS, _WIDTH (the columns with their padding) and _MOVED
    tableau: Floats
    cost: Floats  # of the nonbasic variables, reduced; like `at` and `far`, by tableau column
    at: Floats  # the bound at which each is
    far: Floats  # its other bound
    nonbasic: Ints
    moved: Ints  # the tableau columns that took part in a pivot; all others hold the variable of their number
    value: Floats  # of the basic variables; like `low` and `high`, by tableau row
    low: Floats
    high: Floats
    basic: Ints
    ratio: Floats  # scratch space of the ratio test
    gain: Floats
    candidate: Ints


def allocate(rows: int, columns: int) -> Simplex:
    by_column, by_row = _aligned(5, columns), np.empty((3, rows))
    return Simplex(
        shape=np.zeros(4, np.int64),
        tableau=_aligned(rows, columns),
        cost=by_column[0],
        at=by_column[1],
        far=by_column[2],
        nonbasic=np.empty(columns, np.uint32),
        moved=np.empty(columns, np.uint32),
        value=by_row[0],
        low=by_row[1],
        high=by_row[2],
        basic=np.empty(rows, np.uint32),
        ratio=by_column[3],
        gain=by_column[4],
        candidate=np.empty(_padded(columns), np.uint32),
    )


@shared
def _padded(columns: int) -> int:
    return columns + -columns % _STRIDE


def _aligned(rows: int, columns: int) -> Floats:
    width = _padded(columns)
    memory = np.empty(rows * width + _CACHE_LINE // 8)
    return memory[-memory.ctypes.data % _CACHE_LINE // 8 :][: rows * width].reshape(rows, width)


@inlined
def start(lp: Simplex, columns: int, cost: Floats, low: Floats, high: Floats) -> None:
    width = _padded(columns)
    lp.shape[ROWS], lp.shape[_COLUMNS], lp.shape[_WIDTH], lp.shape[_MOVED] = 0, columns, width, 0
    for j in range(columns, width):
        lp.cost[j] = lp.at[j] = lp.far[j] = 0.0
    for j in range(columns):
        lp.nonbasic[j], lp.cost[j] = j, cost[j]
        lp.at[j] = low[j] if cost[j] >= 0 else high[j]
        lp.far[j] = high[j] if cost[j] >= 0 else low[j]


@compiled
def add_row(lp: Simplex, coefficients: Floats, low: float, high: float) -> None:
    rows, columns, width = lp.shape[ROWS], lp.shape[_COLUMNS], lp.shape[_WIDTH]
    row = lp.tableau[rows]
    for j in range(columns):
        row[j] = coefficients[j]
    for j in range(columns, width):
        row[j] = 0.0
    for j in lp.moved[: lp.shape[_MOVED]]:
        row[j] = coefficients[lp.nonbasic[j]] if lp.nonbasic[j] < columns else 0.0
    for r in range(rows):
        if lp.basic[r] < columns:
            _add_multiple(row, lp.tableau[r], coefficients[lp.basic[r]], width)
    lp.value[rows], lp.low[rows], lp.high[rows] = dot(row, lp.at, width), low, high
    lp.basic[rows] = columns + rows
    lp.shape[ROWS] = rows + 1


@compiled
def solve(lp: Simplex, give: float) -> bool:
    """Pivots until every row holds, those with one side to within `give`. False if the LP is infeasible, or cycles."""
    for _ in range(50 + 20 * lp.shape[ROWS]):
        leaving, shortfall, steepest = plain(-1), 0.0, 0.0
        for r in range(lp.shape[ROWS]):
            outside = max(lp.low[r] - lp.value[r], lp.value[r] - lp.high[r])
            if outside > FEASIBILITY + (give if lp.low[r] == -np.inf else 0.0):
                slope = outside * outside / (1e-12 + dot(lp.tableau[r], lp.tableau[r], lp.shape[_WIDTH]))
                if slope > steepest:
                    leaving, shortfall, steepest = r, outside, slope
        if leaving < 0:
            return True
        rising = lp.value[leaving] < lp.low[leaving]
        entering = _ratio_test(lp, leaving, 1.0 if rising else -1.0, shortfall)
        if entering < 0:
            return False
        _pivot(lp, leaving, entering, rising)
    return False


@inlined
def solution(lp: Simplex, x: Floats, prices: Floats) -> None:
    """Writes out the columns' values, and how fast the cost grows as each row is tightened."""
    rows, columns = lp.shape[ROWS], lp.shape[_COLUMNS]
    for j in range(columns):
        x[j] = lp.at[j]
    for r in range(rows):
        prices[r] = 0.0
        if lp.basic[r] < columns:
            x[lp.basic[r]] = lp.value[r]
    for j in lp.moved[: lp.shape[_MOVED]]:
        if lp.nonbasic[j] < columns:
            x[lp.nonbasic[j]] = lp.at[j]
        else:
            prices[lp.nonbasic[j] - columns] = abs(lp.cost[j])


@inlined
def dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total


@inlined
def _add_multiple(target: Floats, source: Floats, factor: float, count: int) -> None:
    if factor != 0:  # as it is between feeders behind different transformers
        for j in range(count):
            target[j] += factor * source[j]


@inlined
def _ratio_test(lp: Simplex, leaving: int, direction: float, shortfall: float) -> int:
    """Flips the columns that mend the row most cheaply, and returns the one that need not go all the way.

    That is a weighted median, found by partitioning instead of sorting.
    """
    row, columns = lp.tableau[leaving], lp.shape[_WIDTH]
    for j in range(columns):
        gain, ratio = direction * row[j] * (lp.far[j] - lp.at[j]), abs(lp.cost[j] / row[j])
        helps = (gain > 0) & (abs(row[j]) > SMALLEST_PIVOT)
        lp.ratio[j], lp.gain[j] = (ratio if helps else np.inf), (gain if helps else 0.0)
    floor, ceiling, shortfall = _bracket(lp, shortfall)
    count = np.uint64(0)
    for j in range(columns):
        lp.candidate[count] = j
        count += np.uint64((lp.ratio[j] >= floor) & (lp.ratio[j] < ceiling))
    for j in range(columns if floor > 0 else 0):
        at, far, flips = lp.at[j], lp.far[j], lp.ratio[j] < floor
        lp.at[j], lp.far[j] = (far if flips else at), (at if flips else far)
    for k in range(count):
        lp.ratio[k], lp.gain[k] = lp.ratio[lp.candidate[k]], lp.gain[lp.candidate[k]]
    first, last = plain(0), plain(int(count))
    while first < last:
        _swap(lp, (first + last) // 2, last - 1)
        threshold, middle, cheaper = lp.ratio[last - 1], first, 0.0
        for k in range(first, last - 1):
            below = lp.ratio[k] < threshold
            cheaper += lp.gain[k] if below else 0.0
            _swap(lp, k, middle)
            middle += below
        _swap(lp, middle, last - 1)
        if cheaper >= shortfall:
            last = middle
        elif cheaper + lp.gain[middle] >= shortfall - FEASIBILITY:
            for k in range(middle):
                j = lp.candidate[k]
                lp.at[j], lp.far[j] = lp.far[j], lp.at[j]
            return int(lp.candidate[middle])
        else:
            shortfall -= cheaper + lp.gain[middle]
            first = middle + 1
    return -1


@inlined
def _bracket(lp: Simplex, shortfall: float) -> tuple[float, float, float]:
    """Two ratios with the weighted median between them, and the shortfall left after flipping all below the first.

    These passes have no branches and run several columns at a time, which partitioning cannot.
    """
    floor, ceiling, gained = 0.0, np.inf, 0.0
    trial, factor = _TYPICAL_RATIO, _RATIO_SPREAD
    for _ in range(_BRACKETINGS):
        below = 0.0
        for j in range(lp.shape[_WIDTH]):
            below += lp.gain[j] if lp.ratio[j] < trial else 0.0
        if below >= shortfall - FEASIBILITY:
            ceiling, trial = trial, trial / factor
        else:
            floor, gained, trial = trial, below, trial * factor
        factor **= 0.5
    return floor, ceiling, shortfall - gained


@inlined
def _swap(lp: Simplex, a: int, b: int) -> None:
    i, k = np.uint64(a), np.uint64(b)  # unsigned, which spares the checks for negative indices
    lp.ratio[i], lp.ratio[k] = lp.ratio[k], lp.ratio[i]
    lp.gain[i], lp.gain[k] = lp.gain[k], lp.gain[i]
    lp.candidate[i], lp.candidate[k] = lp.candidate[k], lp.candidate[i]


@inlined
def _note_moved(lp: Simplex, column: int) -> None:
    count = lp.shape[_MOVED]
    for j in lp.moved[:count]:
        if j == column:
            return
    lp.moved[count], lp.shape[_MOVED] = column, count + 1


@inlined
def _pivot(lp: Simplex, leaving: int, entering: int, rising: bool) -> None:
    rows, columns = lp.shape[ROWS], lp.shape[_WIDTH]
    _note_moved(lp, entering)
    row = lp.tableau[leaving]
    inverse = 1 / row[entering]
    for j in range(columns):
        row[j] *= -inverse
    row[entering] = inverse
    low, high = lp.low[leaving], lp.high[leaving]
    lp.low[leaving] = min(lp.at[entering], lp.far[entering])
    lp.high[leaving] = max(lp.at[entering], lp.far[entering])
    lp.at[entering], lp.far[entering] = (low, high) if rising else (high, low)
    lp.basic[leaving], lp.nonbasic[entering] = lp.nonbasic[entering], lp.basic[leaving]
    factor, lp.cost[entering] = lp.cost[entering], 0.0
    _add_multiple(lp.cost, row, factor, columns)
    for r in range(rows):
        other = lp.tableau[r]
        if r != leaving:
            factor, other[entering] = other[entering], 0.0
            _add_multiple(other, row, factor, columns)
        lp.value[r] = dot(other, lp.at, columns)
