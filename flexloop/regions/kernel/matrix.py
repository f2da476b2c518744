"""An LP's constraint matrix as A = S + Wᵀ C: each row is one short run of entries, plus a mix of a few common rows.

That is the shape of a grid's limits, whose rows cover one feeder and meet in the busbar voltages. A product with A
then costs the runs and the common rows, and not rows × columns.
"""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.regions.kernel.jit import inlined, plain, shared
from flexloop.regions.kernel.scratch import table
from flexloop.regions.kernel.vectors import add_multiple, clear, dot

# Vectors are padded with zeros to what a vector loop takes at a time, and start on a cache line.
STRIDE, _CACHE_LINE = 16, 64


class Matrix(NamedTuple):
    runs: Floats  # the rows of C, and then those of S, each valid from `first` up to `last`
    first: Ints
    last: Ints
    weights: Floats  # W: by common row, and then by row of A


@shared
def padded(count: int) -> int:
    return count + -count % STRIDE


def aligned(rows: int, columns: int, shared_as: str | None = None) -> Floats:
    size = rows * (width := padded(columns)) + _CACHE_LINE // 8
    memory = table(shared_as, 1, size, np.float64)[0] if shared_as else np.zeros(size)
    return memory[-memory.ctypes.data % _CACHE_LINE // 8 :][: rows * width].reshape(rows, width)


def allocate(common: int, rows: int, columns: int) -> Matrix:
    first, last = np.zeros((2, common + rows), np.int64)
    return Matrix(aligned(common + rows, columns + STRIDE, "runs"), first, last, aligned(common, rows))


@inlined
def open_run(matrix: Matrix, run: int, first: int, last: int) -> None:
    """Pads a run that the caller fills in from `first` up to `last`."""
    start = first - first % 4
    matrix.first[run], matrix.last[run] = start, start + padded(last - start) * (last > first)
    clear(matrix.runs[run], start, first)
    clear(matrix.runs[run], last, matrix.last[run])


@inlined
def _run_entry(matrix: Matrix, run: int, column: int) -> float:
    return float(matrix.runs[run, column]) if matrix.first[run] <= column < matrix.last[run] else 0.0


@inlined
def entry(matrix: Matrix, row: int, column: int) -> float:
    common = len(matrix.weights)
    total = _run_entry(matrix, common + row, column)
    for c in range(common):
        total += matrix.weights[c, row] * _run_entry(matrix, c, column)
    return total


@inlined
def read_column(matrix: Matrix, rows: int, column: int, out: Floats) -> None:
    common = len(matrix.weights)
    for r in range(rows):
        out[r] = _run_entry(matrix, common + r, column)
    for c in range(common):
        add_multiple(out, matrix.weights[c], _run_entry(matrix, c, column), plain(0), padded(rows))


@inlined
def multiply(matrix: Matrix, rows: int, x: Floats, out: Floats) -> None:
    """Writes A x."""
    runs, first, last, weights = matrix
    for r in range(rows):
        run = len(weights) + r
        out[r] = dot(runs[run], x, first[run], last[run])
    for c in range(len(weights)):
        add_multiple(out, weights[c], dot(runs[c], x, first[c], last[c]), plain(0), padded(rows))


@inlined
def add_combination(matrix: Matrix, rows: int, y: Floats, out: Floats) -> None:
    """Adds Aᵀ y."""
    runs, first, last, weights = matrix
    for run in range(len(weights) + rows):
        factor = dot(weights[run], y, plain(0), padded(rows)) if run < len(weights) else y[run - len(weights)]
        add_multiple(out, runs[run], factor, first[run], last[run])
