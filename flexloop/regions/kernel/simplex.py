"""A revised, bounded dual simplex for LPs with many boxed columns and few rows.

    minimise c · x   subject to   A x - s = 0,   low <= (x, s) <= high

Variable `columns + r` is s_r, the value of row r. With B the basic columns of (A, -I), it keeps G = -B⁻¹, so that the
basic variables are G (A x_N - s_N). Rows may be added between solves. An LP starts from as much of the last one's
basis as is dual feasible, and the row that leaves is chosen by dual steepest edge.
"""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.regions.kernel import matrix, ratio_test
from flexloop.regions.kernel.jit import compiled, inlined, plain
from flexloop.regions.kernel.matrix import STRIDE, Matrix, aligned, padded
from flexloop.regions.kernel.ratio_test import FEASIBILITY, Nonbasic
from flexloop.regions.kernel.vectors import add_multiple, clear, dot

FAILED = -1
ROWS, COLUMNS, _REMEMBERED = range(3)
_SMALLEST_WARM_PIVOT = 1e-4


class Simplex(NamedTuple):
    size: Ints  # by ROWS, COLUMNS and _REMEMBERED
    objective: Floats  # like `low`, `high` and `x` by variable
    low: Floats
    high: Floats
    x: Floats
    matrix: Matrix
    nonbasic: Nonbasic
    inverse: Floats  # G
    basic: Ints  # the variable of each row of G
    value: Floats  # of those
    remembered: Ints  # the columns that were basic in the last LP
    column: Floats  # of the tableau, for the variable that enters
    by_row: Floats  # scratch space


def allocate(common: int, rows: int, columns: int) -> Simplex:
    objective, low, high, x, cost, at, far, row, ratio, gain = aligned(10, columns + rows + STRIDE)
    basic, remembered = np.zeros((2, rows), np.int64)
    value, column, by_row = aligned(3, rows)
    return Simplex(
        size=np.zeros(3, np.int64),
        objective=objective,
        low=low,
        high=high,
        x=x,
        matrix=matrix.allocate(common, rows, columns),
        nonbasic=Nonbasic(cost, at, far, row, ratio, gain, np.zeros(len(x), np.uint32)),
        inverse=aligned(rows, rows, "inverse"),
        basic=basic,
        value=value,
        remembered=remembered,
        column=column,
        by_row=by_row,
    )


@inlined
def forget_basis(lp: Simplex) -> None:
    lp.size[ROWS] = 0


@inlined
def start(lp: Simplex, columns: int) -> None:
    """Begins an LP without rows. The caller writes its columns' objective and bounds, and the matrix's common rows."""
    count = 0
    for i in range(lp.size[ROWS]):
        if lp.basic[i] < columns:
            lp.remembered[count] = lp.basic[i]
            count += 1
    lp.size[ROWS], lp.size[COLUMNS], lp.size[_REMEMBERED] = 0, columns, count
    for j in range(columns, columns + len(lp.basic) + STRIDE):
        lp.objective[j] = lp.nonbasic.cost[j] = lp.nonbasic.at[j] = lp.nonbasic.far[j] = 0.0
    clear(lp.by_row, plain(0), len(lp.by_row))
    for c in range(len(lp.matrix.weights)):
        clear(lp.matrix.weights[c], plain(0), len(lp.by_row))


@compiled
def add_row(lp: Simplex, low: float, high: float) -> None:
    """Takes on the matrix's next row, which the caller has written, with its value as a basic variable."""
    rows, columns = lp.size[ROWS], lp.size[COLUMNS]
    new, width = lp.inverse[rows], padded(rows + 1)
    clear(new, plain(0), width)
    for i in range(rows):
        clear(lp.inverse[i], padded(rows), width)
        if lp.basic[i] < columns:
            add_multiple(new, lp.inverse[i], matrix.entry(lp.matrix, rows, lp.basic[i]), plain(0), width)
    new[rows], lp.basic[rows] = 1.0, columns + rows
    lp.low[columns + rows], lp.high[columns + rows] = low, high
    lp.size[ROWS] = rows + 1


@compiled
def choose_basis(lp: Simplex) -> None:
    """Once the first rows are in: makes the last LP's basic columns basic again, where that is dual feasible."""
    rows, columns, nonbasic = lp.size[ROWS], lp.size[COLUMNS], lp.nonbasic
    for k in range(lp.size[_REMEMBERED]):
        _read_column(lp, lp.remembered[k])
        leaving, largest = plain(-1), _SMALLEST_WARM_PIVOT
        for i in range(rows):
            if lp.basic[i] >= columns and abs(lp.column[i]) > largest:
                leaving, largest = i, abs(lp.column[i])
        if leaving >= 0:
            _exchange(lp, leaving, lp.remembered[k])
    while _release_a_row(lp):
        pass
    _read_row(lp, lp.value)
    for j in range(columns + rows):
        nonbasic.cost[j] = cost = lp.objective[j] + nonbasic.row[j]
        low, high = lp.low[j], lp.high[j]
        rests_low = (cost >= 0) & (low > -np.inf)
        nonbasic.at[j], nonbasic.far[j] = (low if rests_low else high), (high if rests_low else low)
    for i in range(rows):
        nonbasic.cost[lp.basic[i]] = nonbasic.at[lp.basic[i]] = nonbasic.far[lp.basic[i]] = 0.0


@inlined
def _release_a_row(lp: Simplex) -> bool:
    """Writes the rows' multipliers c_B G to `value`. If that of a one-sided row has the wrong sign, makes it basic."""
    rows, columns, multiplier = lp.size[ROWS], lp.size[COLUMNS], lp.value
    clear(multiplier, plain(0), padded(rows))
    for i in range(rows):
        add_multiple(multiplier, lp.inverse[i], lp.objective[lp.basic[i]], plain(0), padded(rows))
    row, least = plain(-1), 0.0
    for r in range(rows):
        if multiplier[r] < least and lp.low[columns + r] == -np.inf:
            row, least = r, multiplier[r]
    if row < 0:
        return False
    _read_column(lp, columns + row)
    leaving, largest = plain(0), -1.0
    for i in range(rows):
        if lp.basic[i] < columns:
            share = lp.column[i] * lp.column[i] / dot(lp.inverse[i], lp.inverse[i], plain(0), padded(rows))
            if not share <= largest:
                leaving, largest = i, share
    _exchange(lp, leaving, columns + row)
    return True


@compiled
def solve(lp: Simplex, give: float) -> int:
    """Pivots until every row holds, those with one side to within `give`, and writes `x`.

    Returns the number of pivots, or FAILED if the LP is infeasible or cycles.
    """
    rows, nonbasic = lp.size[ROWS], lp.nonbasic
    width = padded(lp.size[COLUMNS] + rows)
    for pivots in range(50 + 20 * rows):
        leaving, miss = _choose_leaving(lp, give)
        if leaving < 0:
            for j in range(width):
                lp.x[j] = nonbasic.at[j]
            for i in range(rows):
                lp.x[lp.basic[i]] = lp.value[i]
            return pivots
        _read_row(lp, lp.inverse[leaving])
        entering = ratio_test.entering(nonbasic, width, 1.0 if miss < 0 else -1.0, abs(miss))
        if entering < 0:
            break
        add_multiple(nonbasic.cost, nonbasic.row, -nonbasic.cost[entering] / nonbasic.row[entering], plain(0), width)
        left = lp.basic[leaving]
        nonbasic.at[left], nonbasic.far[left] = (
            (lp.low[left], lp.high[left]) if miss < 0 else (lp.high[left], lp.low[left])
        )
        nonbasic.cost[entering] = nonbasic.at[entering] = nonbasic.far[entering] = 0.0
        _read_column(lp, entering)
        _exchange(lp, leaving, entering)
    return FAILED


@inlined
def price(lp: Simplex, row: int) -> float:
    """How fast the least cost grows with the value at which a row is held; 0 for a row that does not bind."""
    return float(lp.nonbasic.cost[lp.size[COLUMNS] + row])


@inlined
def _choose_leaving(lp: Simplex, give: float) -> tuple[int, float]:
    """Writes the basic variables' values. Returns the row of G to leave, and how far its variable is over its bound."""
    rows, columns = lp.size[ROWS], lp.size[COLUMNS]
    matrix.multiply(lp.matrix, rows, lp.nonbasic.at, lp.by_row)
    for r in range(rows):
        lp.by_row[r] -= lp.nonbasic.at[columns + r]
    leaving, miss, steepest = plain(-1), 0.0, 0.0
    for i in range(rows):
        lp.value[i] = value = dot(lp.inverse[i], lp.by_row, plain(0), padded(rows))
        low, high = lp.low[lp.basic[i]], lp.high[lp.basic[i]]
        outside = value - min(max(value, low), high)
        if abs(outside) > FEASIBILITY + (give if low == -np.inf else 0.0):
            slope = outside * outside / dot(lp.inverse[i], lp.inverse[i], plain(0), padded(rows))
            if slope > steepest:
                leaving, miss, steepest = i, outside, slope
    return leaving, miss


@inlined
def _read_row(lp: Simplex, y: Floats) -> None:
    """Writes yᵀ (A, -I)."""
    rows, columns, row = lp.size[ROWS], lp.size[COLUMNS], lp.nonbasic.row
    clear(row, plain(0), padded(columns + rows))
    matrix.add_combination(lp.matrix, rows, y, row)
    for r in range(rows):
        row[columns + r] = -y[r]


@inlined
def _read_column(lp: Simplex, variable: int) -> None:
    """Writes G times the variable's column of (A, -I)."""
    rows, row = lp.size[ROWS], variable - lp.size[COLUMNS]
    if row < 0:
        matrix.read_column(lp.matrix, rows, variable, lp.by_row)
    for i in range(rows):
        lp.column[i] = dot(lp.inverse[i], lp.by_row, plain(0), padded(rows)) if row < 0 else -lp.inverse[i, row]


@inlined
def _exchange(lp: Simplex, leaving: int, entering: int) -> None:
    """Updates G for a variable that enters the basis, whose column has just been read."""
    rows, row = lp.size[ROWS], entering - lp.size[COLUMNS]
    pivot_row, factor = lp.inverse[leaving], -1 / lp.column[leaving]
    for r in range(padded(rows)):
        pivot_row[r] *= factor
    for i in range(rows):
        if i != leaving:
            add_multiple(lp.inverse[i], pivot_row, lp.column[i], plain(0), padded(rows))
        if row >= 0:  # exactly, so that a row which does not bind costs nothing and has no price
            lp.inverse[i, row] = i == leaving
    lp.basic[leaving] = entering
