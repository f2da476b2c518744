"""One round's LP: the best step from the present state, by the linear model."""

import numpy as np

from flexloop.regions.kernel import fleet as units
from flexloop.regions.kernel import flow, simplex
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit
from flexloop.regions.kernel.jit import inlined, merged, plain
from flexloop.regions.kernel.limits import add_limit, find_broken_limit, forecast_excess
from flexloop.regions.kernel.work import (
    ELASTIC,
    EXCESS_PRICE,
    KEPT,
    Goal,
    Work,
    copy,
    finish_row,
)

_WIDE = 1e6
_Q_EFFORT = 1e-3  # price of a Mvar away from the reference, against 1 for a MW


@merged
def plan(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal, s: complex) -> bool:
    """Linearises, and solves the LP into `work.step`. `s` is the present draw in the goal's frame."""
    _linearise_draw(circuit, fleet, work, goal)
    _start_lp(fleet, work, goal)
    for side in range(2):
        price, gap = (goal.price.imag, (goal.target - s).imag) if side else (goal.price.real, (goal.target - s).real)
        if price > 0:
            copy(work.across if side else work.along, work.row[ELASTIC:])
            gap += finish_row(work, goal)
            work.row[1 + 2 * side], work.row[2 + 2 * side] = 1.0, -1.0
            simplex.add_row(work.lp, work.row, gap, gap)
    for slot in range(work.filled[KEPT]):
        add_limit(circuit, fleet, work, goal, slot, plain(1))
    work.doubt[0] = work.doubt[1] = -np.inf
    while simplex.solve(work.lp, 0.4 * goal.margin):
        _read_step(work, goal)
        if not find_broken_limit(circuit, fleet, work, goal):
            work.tally[2] += work.lp.shape[simplex.ROWS]
            return True
        add_limit(circuit, fleet, work, goal, work.filled[KEPT] - 1, plain(2))
        row, g = work.lp.shape[simplex.ROWS] - 1, work.gauge[work.filled[KEPT] - 1]
        # After a long step the forecast errs alike for all buses. One false alarm shows by how much.
        if work.lp.value[row] <= work.lp.high[row]:
            work.doubt[int(g < circuit.voltage_gauges)] = forecast_excess(circuit, work, g)
    return False


@inlined
def _linearise_draw(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal) -> None:
    units.q_slopes(fleet, work.x, work.radius, work.slope)
    by_p, by_q = work.gradient[0], work.gradient[1]
    for _ in range(1 if by_p[-1] != 0 else 3):
        flow.refine_gradient(circuit, work.state, plain(-1), goal.vm + 0j, by_p)
        flow.refine_gradient(circuit, work.state, plain(-1), goal.vm * 1j, by_q)
    for side in range(2):
        axis = goal.axis * 1j if side else goal.axis
        for i in range(len(by_p)):
            work.mixed[i] = axis.real * by_p[i] + axis.imag * by_q[i]
        units.chain(fleet, work.slope, work.mixed, work.across if side else work.along)


@inlined
def _start_lp(fleet: Fleet, work: Work, goal: Goal) -> None:
    """Pushing has a column per variable, its step. Otherwise there are two: how far above and below the reference."""
    count, m = len(work.x), len(fleet.node)
    for j in range(ELASTIC):
        work.low[j], work.high[j] = 0.0, _WIDE
        work.cost[j] = EXCESS_PRICE if j == 0 else goal.price.real if j < 3 else goal.price.imag
    cost, low, high = work.cost[ELASTIC:], work.low[ELASTIC:], work.high[ELASTIC:]
    for j in range(count):
        cost[j] = -work.along[j]
        low[j] = max(fleet.low[j] - work.x[j], -work.radius[j])
        high[j] = min(fleet.high[j] - work.x[j], work.radius[j])
    if not goal.push:
        for j in range(count):
            offset = work.x[j] - work.reference[j]
            cost[j] = 1.0 if j < m else _Q_EFFORT * work.slope[j]
            cost[count + j], low[count + j], high[count + j] = (
                -cost[j],
                min(low[j] + offset, 0),
                min(high[j] + offset, 0),
            )
            low[j], high[j] = max(low[j] + offset, 0), max(high[j] + offset, 0)
    simplex.start(work.lp, ELASTIC + (count if goal.push else 2 * count), work.cost, work.low, work.high)


@inlined
def _read_step(work: Work, goal: Goal) -> None:
    simplex.solution(work.lp, work.columns, work.prices)
    count, columns = len(work.x), work.columns[ELASTIC:]
    for j in range(count):
        work.step[j] = columns[j]
    if not goal.push:
        for j in range(count):
            work.step[j] += work.reference[j] + columns[count + j] - work.x[j]
