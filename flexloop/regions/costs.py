"""What it costs an MV grid to draw P and Q at a voltage V.

The least cost is nearly convex, and made of flat pieces: one for each price in the units' merit order, and more where
the grid's limits bind. Its corners are where the grid would go if it were paid for what it draws. They and the traced
boundaries are states with a known cost, and their lower convex hull is the cost function.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from flexloop.arrays import Complexes, Floats
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.regions.envelope import envelope, size_of
from flexloop.regions.mv_solver import ALLOWANCE, Boundary, MvSolver, Point

_MAX_STEPS = 6  # of the merit order, in each direction
_SMALL_STEP = 5e-3  # share of the cost by which a chord may pass over a corner
_Q_PER_P = 0.3  # what is paid for a Mvar, against a MW, to find a corner's ends
_CHEAP_Q = 0.02  # of the lowest price of a MW
_STEEPEST = 4.0  # times the highest price
_ACCURACY = 4e-3  # of the region's size
_NEGLIGIBLE = 2e-5  # share of the cost of crossing the region at the lowest price

_States = tuple[Complexes, Floats, Floats]  # draws, voltages and the kernel's variables


def cost_planes(
    solver: MvSolver, boundaries: Sequence[Boundary], baselines: Sequence[Point], own: Point, gains: Sequence[float]
) -> tuple[Floats, float]:
    """From boundaries in the order of their voltages, and the baseline at each of those.

    The planes give the cost above its least, which comes with them. That counts from the baseline at the `own`
    voltage, and is below 0 where losses can be saved. Taps can multiply V by anything between the `gains`.
    """
    assert solver.prices
    size, weights = size_of(np.concatenate([one.points for one in boundaries])), solver.weights
    traced = [(one.points, np.full(len(one.points), one.vm_pu), one.x) for one in boundaries]
    states = *traced, *_corners(solver, baselines, _ACCURACY * size), *map(_as_states, _free(solver, baselines))
    draw, vm, x = map(np.concatenate, zip(*states, strict=True))
    cost, least = solver.prices.cost(solver.moves(x)).sum(axis=1), 0.0
    if price := solver.prices.losses:
        lost_mw = solver.losses_mw(x, vm, draw)
        own_draw, own_vm, own_x = _as_states(own)
        cost += price * (lost_mw - (solver.losses_mw(own_x, own_vm, own_draw) if own.solved else lost_mw.min()))
        least = min(float(cost.min()), 0.0)
    points = np.column_stack([draw.real, draw.imag, vm, cost - least])
    points[:, 1] *= not solver.q_follows_p
    swept = np.vstack([points / [1, 1, gain, 1] for gain in gains])
    planes = envelope(swept, _STEEPEST * weights.unit, _NEGLIGIBLE * size * weights.unit / weights.spread)
    return planes if len(planes) else np.zeros((1, 4)), least


def _as_states(point: Point) -> _States:
    return np.array([point.draw]), np.array([point.vm_pu]), point.x[None]


def _free(solver: MvSolver, baselines: Sequence[Point]) -> Iterator[Point]:
    """The baselines that keep the limits, and those at the voltages between at which they cease to."""
    known = {one.vm_pu: one for one in baselines}

    def at(vm_pu: float) -> Point:
        if vm_pu not in known:
            known[vm_pu] = solver.solve(solver.baseline, vm_pu)
        return known[vm_pu]

    yield from (one for one in baselines if one.feasible)
    for low, high in pairwise(baselines):
        if low.feasible != high.feasible:
            last = at(
                brentq(lambda v: at(v).excess - ALLOWANCE, low.vm_pu, high.vm_pu, xtol=0.1 * VOLTAGE_TOLERANCE_PU)
            )
            if last.solved:
                yield last


def _corners(solver: MvSolver, baselines: Sequence[Point], accuracy: float) -> list[_States]:
    """Those at the middle voltage are the start for the others, which are fewer."""
    levels, middle = np.array([one.vm_pu for one in baselines]), len(baselines) // 2
    others, broken = np.delete(levels, middle), levels[[not one.feasible for one in baselines]]
    everywhere, once = _payments(solver)
    worth = np.append(everywhere, once)
    near = solver.respond(worth, np.full(len(worth), levels[middle]), solver.baseline, accuracy)
    distinct = list(dict(zip((near.draw / (5 * accuracy)).round(), range(len(everywhere)), strict=False)).values())
    worth = np.append(np.tile(everywhere[distinct], len(others)), np.zeros(len(broken)))
    starts = np.vstack([near.x[:0], *[near.x[distinct]] * len(others), *[solver.baseline] * len(broken)])
    far = solver.respond(worth, np.append(others.repeat(len(distinct)), broken), starts, 2 * accuracy)
    kept = ((one, one.excess <= ALLOWANCE) for one in (near, far))
    return [(one.draw[within], one.vm[within], one.x[within]) for one, within in kept]


def _payments(solver: MvSolver) -> tuple[Complexes, Complexes]:
    """Per MW and Mvar drawn. The first are tried at all voltages, and the others only at the middle one."""
    prices = solver.prices
    assert prices
    lowest, q_price = solver.weights.unit / solver.weights.spread, prices.q.max(initial=0)
    for_q = 1j * (1.1 * q_price + _CHEAP_Q * lowest)  # enough for all Q that takes no P
    if (q_is_cheap := q_price <= _CHEAP_Q * lowest) and solver.weights.spread == 1:
        return np.array([for_q, -for_q]), np.empty(0, np.complex128)  # all other corners lie on the boundary
    rise_mw, fall_mw = solver.reach_mw
    more, less = _steps(prices.fall, fall_mw), -_steps(prices.rise, rise_mw)
    steps = np.append(more, less)
    absorbing = for_q + np.append(0, steps + 1j * _Q_PER_P * np.abs(steps))
    if solver.capability.is_shaped.any():  # Q's payment keeps units from going off, so such a corner has four ends
        absorbing = np.append(absorbing, for_q + steps)
    if not q_is_cheap:  # the cost then has a valley along P
        return np.concatenate([absorbing, absorbing.conj(), steps]), np.empty(0, np.complex128)
    return np.append(absorbing, absorbing.conj()), np.concatenate([more[:2], less[:2]], dtype=np.complex128)


def _steps(price: Floats, reach_mw: Floats) -> Floats:
    """Payments per MW: one below all prices, one above, and one between the two at each corner that matters most."""
    if not (able := reach_mw > 0).any():
        return np.empty(0)
    levels, level = np.unique(price[able], return_inverse=True)
    mw = np.bincount(level, reach_mw[able])
    total, cost = np.append(0, mw.cumsum()), np.append(0, (mw * levels).cumsum())
    corners, scale = [0, len(levels)], cost + 0.02 * total[-1] * levels[0]
    while len(corners) <= _MAX_STEPS:
        gap = (np.interp(total, total[corners], cost[corners]) - cost) / scale
        if gap[worst := int(gap.argmax())] < _SMALL_STEP:
            break
        corners = sorted([*corners, worst])
    between = np.concatenate([[0.7 * levels[0]], np.sqrt(levels[1:] * levels[:-1]), [1.4 * levels[-1]]])
    return np.asarray(between[corners])
