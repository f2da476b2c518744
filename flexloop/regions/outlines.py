"""The boundaries of slices, with the points on them that the cost function needs."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from flexloop.arrays import Floats
from flexloop.regions.kernel import plane
from flexloop.regions.mv_solver import ACCURACY_MVA, Boundary, MvSolver, Point

_MW_PER_MVAR = 0.016  # the steepest slope of the losses that is traced
_HALVINGS = 3
_SAG_MW = 2 * ACCURACY_MVA  # by which the losses may lie below a chord


def outlines(solver: MvSolver, inside: Sequence[Point]) -> list[Boundary]:
    """The slices through points that keep the limits."""
    boundaries = solver.boundaries(inside)
    return [_with_least_losses(solver, one) for one in boundaries] if solver.weights.losses else boundaries


def with_baseline(boundary: Boundary, baseline: Point) -> Boundary:
    """A chord of the edge without curtailment mostly cuts the baseline off, and doing nothing would seem to cost."""
    return boundary if baseline.excess > 0 else _with_point(boundary, baseline.draw, baseline.x)


def _with_least_losses(solver: MvSolver, boundary: Boundary) -> Boundary:
    """The edge without curtailment bends by the losses. Where they have a price, the TSO weighs Q by that bend."""
    assert solver.prices
    q_mvar: dict[float, float] = {}
    slopes = [-_MW_PER_MVAR, _MW_PER_MVAR]
    for _ in range(1 + _HALVINGS):
        worth = 1j * solver.prices.losses * np.array(slopes)
        found = solver.respond(worth, np.full(len(worth), boundary.vm_pu), solver.baseline, ACCURACY_MVA)
        for k in np.flatnonzero(found.excess <= 0).tolist():
            boundary = _with_point(boundary, found.draw.item(k), found.x[k])
        q_mvar |= zip(slopes, found.draw.imag.tolist(), strict=True)
        # A parabola sags by an eighth of the product of a chord's length and the change of its slope.
        slopes = [(a + b) / 2 for a, b in pairwise(sorted(q_mvar)) if (b - a) * (q_mvar[b] - q_mvar[a]) > 8 * _SAG_MW]
        if not slopes:
            break
    return boundary


def _with_point(boundary: Boundary, draw: complex, x: Floats) -> Boundary:
    if not (k := plane.corner_for(boundary.points, draw, ACCURACY_MVA)):
        return boundary
    points = np.concatenate([boundary.points[:k], [draw], boundary.points[k:]])
    return Boundary(boundary.vm_pu, points, np.concatenate([boundary.x[:k], [x], boundary.x[k:]]))
