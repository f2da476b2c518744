"""LU factors of sparse matrices that have a real 2 × 2 block wherever an admittance matrix has an entry.

The order of the pivots and the fill-in are worked out once, so that a factorisation is arithmetic alone. A block is
stored as its two columns, and a column or a node's part of a vector as a complex number. The factors are
A = (D + L) D⁻¹ (D + U), with D⁻¹ stored in place of the diagonal.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numba
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from flexloop.arrays import Complexes, Ints
from flexloop.compiling import cached

_Function = TypeVar("_Function", bound=Callable[..., object])

_MAX_MULTIPLIER = 1e5  # beyond this a pivot is too small for its column, and too many digits are lost


class SingularError(ArithmeticError):
    """The matrix has no inverse."""


def compiled(function: _Function) -> _Function:
    """Cached on disk. Such a function allocates nothing, and calls none from another file, as the cache is by file."""
    options = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": {"contract"}}
    return cached(function, **options)


class Pattern:
    """Where the blocks of a matrix and of its factors lie: the diagonal by node, then U by pivot, then L likewise."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.size = size = matrix.shape[0]
        self.order, later = _elimination(matrix)
        self.start, self.neighbour = later.indptr.astype(np.int64), self.order[later.indices]
        degree = np.diff(self.start)
        pivot = np.repeat(self.order, degree)
        self.row = np.concatenate([np.arange(size), pivot, self.neighbour])
        self.column = np.concatenate([np.arange(size), self.neighbour, pivot])
        self._sorted = np.argsort(self.row * size + self.column)
        self._keys = (self.row * size + self.column)[self._sorted]
        self.mirror = self.slots(self.column, self.row)
        # Eliminating a pivot updates the block of each pair of its neighbours.
        step = np.repeat(np.arange(size), degree**2)
        pair = np.divmod(np.arange(len(step)) - np.searchsorted(step, step), degree[step])
        self.updated = self.slots(*(self.neighbour[self.start[step] + k] for k in pair))

    def slots(self, rows: Ints, columns: Ints) -> Ints:
        return np.asarray(self._sorted[np.searchsorted(self._keys, rows.astype(np.int64) * self.size + columns)])

    def empty(self) -> Complexes:
        return np.empty((len(self.row), 2), np.complex128)


class Factors:
    """Raises SingularError. Where the fixed order meets too small a pivot, SuperLU chooses its own for this matrix."""

    def __init__(self, pattern: Pattern, blocks: Complexes) -> None:
        self._pattern, self._blocks = pattern, blocks.copy()
        stable = _factorise(pattern.order, pattern.start, pattern.updated, self._blocks)
        self._pivoted = None if stable else _with_pivoting(pattern, blocks)

    def solve(self, right: Complexes, *, transposed: bool = False) -> Complexes:
        """A⁻¹ b or A⁻ᵀ b, for a vector b or for each row b of a matrix."""
        pattern, rows = self._pattern, np.array(right, np.complex128, order="C", ndmin=2)
        if self._pivoted:
            solved = self._pivoted.solve(rows.view(np.float64).T, trans="T" if transposed else "N")
            rows = np.ascontiguousarray(solved.T).view(np.complex128)
        else:
            blocks = self._transposed if transposed else self._blocks
            _substitute(pattern.order, pattern.start, pattern.neighbour, blocks, rows)
        return rows.reshape(right.shape)

    @cached_property
    def _transposed(self) -> Complexes:
        mirrored = self._blocks.view(np.float64)[self._pattern.mirror]
        return np.ascontiguousarray(mirrored[:, [0, 2, 1, 3]]).view(np.complex128)


def _elimination(matrix: sp.csr_array) -> tuple[Ints, sp.csc_array]:
    """The nodes in minimum-degree order, and for each step the later steps that are its neighbours by then.

    Both come from factorising the graph's Laplacian, in which no fill-in cancels.
    """
    links = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    links = links + links.T
    laplacian = sp.csc_array(sp.diags_array(links.sum(axis=1) + 1e-9) - links)
    factors = splu(laplacian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factors.perm_c).astype(np.int64), sp.tril(factors.L, -1, format="csc")


def _with_pivoting(pattern: Pattern, blocks: Complexes) -> SuperLU:
    if not np.isfinite(blocks).all():
        raise SingularError
    rows, columns = 2 * pattern.row[:, None] + [0, 1, 0, 1], 2 * pattern.column[:, None] + [0, 0, 1, 1]
    try:
        return splu(sp.csc_array((blocks.view(np.float64).ravel(), (rows.ravel(), columns.ravel()))))
    except RuntimeError as error:
        raise SingularError from error


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, fastmath={"contract"})  # type: ignore[untyped-decorator]
def _times(left: complex, right: complex, x: complex) -> complex:
    """The block with these columns, times x."""
    return complex(left.real * x.real + right.real * x.imag, left.imag * x.real + right.imag * x.imag)


@compiled
def _factorise(order: Ints, start: Ints, updated: Ints, blocks: Complexes) -> bool:
    """In place. Says whether every pivot was large enough."""
    upper = len(order)
    lower, count = upper + start[upper], 0
    for step in range(upper):
        node, first, last = order[step], start[step], start[step + 1]
        a, b = blocks[node, 0], blocks[node, 1]
        scale = 1 / (a.real * b.imag - b.real * a.imag)
        if not abs(scale) < np.inf:
            return False
        a, b = complex(b.imag * scale, -a.imag * scale), complex(-b.real * scale, a.real * scale)
        blocks[node, 0], blocks[node, 1] = a, b
        for i in range(lower + first, lower + last):
            c, d = _times(blocks[i, 0], blocks[i, 1], a), _times(blocks[i, 0], blocks[i, 1], b)
            if not abs(c.real) + abs(c.imag) + abs(d.real) + abs(d.imag) < _MAX_MULTIPLIER:
                return False
            for j in range(upper + first, upper + last):
                blocks[updated[count], 0] -= _times(c, d, blocks[j, 0])
                blocks[updated[count], 1] -= _times(c, d, blocks[j, 1])
                count += 1
    return True


@compiled
def _substitute(order: Ints, start: Ints, neighbour: Ints, blocks: Complexes, rows: Complexes) -> None:
    """Forward and back, in place."""
    upper = len(order)
    lower = upper + start[upper]
    for r in range(len(rows)):
        for step in range(upper):
            node = order[step]
            x = _times(blocks[node, 0], blocks[node, 1], rows[r, node])
            for k in range(start[step], start[step + 1]):
                rows[r, neighbour[k]] -= _times(blocks[lower + k, 0], blocks[lower + k, 1], x)
        for back in range(upper):
            step = upper - 1 - back
            node = order[step]
            x = rows[r, node]
            for k in range(start[step], start[step + 1]):
                x -= _times(blocks[upper + k, 0], blocks[upper + k, 1], rows[r, neighbour[k]])
            rows[r, node] = _times(blocks[node, 0], blocks[node, 1], x)
