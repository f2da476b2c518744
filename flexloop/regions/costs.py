"""What it costs an MV grid to draw P and Q at a voltage V.

The least cost is nearly convex, and made of flat pieces: one for each price in the units' merit order, and more where
the grid's limits bind. Its corners are where the grid would go if it were paid for what it draws. They and the traced
boundaries are states with a known cost, and their lower convex hull is the cost function.
"""

from collections.abc import Sequence

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.grid.prices import UnitPrices
from flexloop.regions.envelope import envelope
from flexloop.regions.mv_solver import Boundary, MvSolver

_SPACING_PU = 0.031  # between the voltages at which corners are sought
_MAX_STEPS = 5  # of the merit order, in each direction
_SMALL_STEP = 2e-3  # share of the cost by which a chord may pass over a corner
_Q_PER_P = np.array([-0.3, 0.0, 0.3])  # what is paid for a Mvar, against a MW
_STEEPEST = 4.0  # times the highest price
_ACCURACY = 2e-3  # of the region's size
_NEGLIGIBLE = 2e-5  # share of the cost of crossing the region at the lowest price


def cost_planes(solver: MvSolver, boundaries: Sequence[Boundary], vm_pu: float, gains: Sequence[float]) -> Floats:
    """From boundaries in the order of their voltages. Taps can turn V into any voltage between the `gains` times V."""
    assert solver.prices
    size = max(
        float(np.ptp(np.concatenate([one.points for one in boundaries]).view(np.float64).reshape(-1, 2), axis=0).max()),
        1e-3,
    )
    traced = [(one.points, np.full(len(one.points), one.vm_pu), one.x) for one in boundaries]
    found = _corners(solver, boundaries, vm_pu, _ACCURACY * size)
    draw, vm, x = map(np.concatenate, zip(*traced, *found, strict=True))
    points = np.column_stack([draw.real, draw.imag, vm, solver.prices.cost(solver.moves(x)).sum(axis=1)])
    swept = np.vstack([points / [1, 1, gain, 1] for gain in gains])
    weights = solver.weights
    planes = envelope(swept, vm_pu, _STEEPEST * weights.unit, _NEGLIGIBLE * size * weights.unit / weights.spread)
    return planes if len(planes) else np.zeros((1, 4))


def _corners(
    solver: MvSolver, boundaries: Sequence[Boundary], vm_pu: float, accuracy: float
) -> list[tuple[Complexes, Floats, Floats]]:
    """Their draws, voltages and variables. Those at the expected voltage are the start for the others."""
    assert solver.prices
    levels = [one.vm_pu for one in boundaries]
    middle = min(max(vm_pu, levels[0]), levels[-1])
    sides = [
        np.linspace(middle, end, int(np.ceil(abs(end - middle) / _SPACING_PU)) + 1)[1:]
        for end in (levels[0], levels[-1])
    ]
    others, worth = np.concatenate(sides), _payments(solver, solver.prices)
    first = solver.respond(worth, np.full(len(worth), middle), solver.baseline, accuracy)
    worth = np.append(np.tile(worth, len(others)), np.zeros(len(levels)))
    starts = np.vstack([first.x] * len(others) + [solver.baseline] * len(levels))
    rest = solver.respond(worth, np.append(others.repeat(len(first.vm)), levels), starts, accuracy)
    return [(one.draw[kept], one.vm[kept], one.x[kept]) for one in (first, rest) for kept in [one.excess <= 1]]


def _payments(solver: MvSolver, prices: UnitPrices) -> Complexes:
    """Per MW and Mvar drawn: nothing, enough for Q alone, and each step of the merit order."""
    rise_mw, fall_mw = solver.reach_mw
    steps = np.append(_steps(prices.fall, fall_mw), -_steps(prices.rise, rise_mw))
    for_q = 2 * prices.q.max(initial=0) + 0.02 * solver.weights.unit / solver.weights.spread
    return np.concatenate(
        [[0, 1j * for_q, -1j * for_q], (steps[:, None] + 1j * np.outer(np.abs(steps), _Q_PER_P)).ravel()]
    )


def _steps(price: Floats, reach_mw: Floats) -> Floats:
    """A payment below the cheapest unit's price, and one between the two prices at each corner that matters most."""
    levels, level = np.unique(price[reach_mw > 0], return_inverse=True)
    if not len(levels):
        return levels
    mw = np.bincount(level, reach_mw[reach_mw > 0])
    total, cost = np.append(0, mw.cumsum()), np.append(0, (mw * levels).cumsum())
    corners = [0, len(levels)]
    while len(corners) <= _MAX_STEPS:
        gap = (np.interp(total, total[corners], cost[corners]) - cost) / (cost + 0.02 * total[-1] * levels[0])
        if gap.max() < _SMALL_STEP:
            break
        corners = sorted([*corners, int(gap.argmax())])
    between = np.concatenate([[0.7 * levels[0]], np.sqrt(levels[1:] * levels[:-1]), [1.4 * levels[-1]]])
    return np.asarray(between[corners])
