"""The LP's rows for voltages and currents: added as they are found to be broken, and kept while they bind."""

import numpy as np

from flexloop.regions.kernel import fleet as units
from flexloop.regions.kernel import flow, simplex
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit
from flexloop.regions.kernel.jit import compiled, inlined, plain
from flexloop.regions.kernel.work import (
    ELASTIC,
    KEPT,
    SUSPECTS,
    Goal,
    Work,
    finish_row,
    target_rows,
)


@compiled
def add_limit(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal, slot: int, refinements: int) -> None:
    """A voltage is linearised along its present phase. A current keeps the tangent at which it was found too large."""
    g = work.gauge[slot]
    value = flow.read_gauge(circuit, work.state.voltage, g)
    if g < circuit.voltage_gauges:
        work.weight[slot] = value.conjugate() * (np.sign(work.bound[slot]) / flow.squared(value) ** 0.5)
    for _ in range(refinements):
        flow.refine_gradient(circuit, work.state, g, work.weight[slot], work.gradient[2 + slot])
    units.chain(fleet, work.slope, work.gradient[2 + slot], work.row[ELASTIC:])
    room = work.bound[slot] - goal.margin - (work.weight[slot] * value).real + finish_row(work, goal)
    work.row[0] = -1.0
    simplex.add_row(work.lp, work.row, -np.inf, room)


@inlined
def find_broken_limit(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal) -> bool:
    """Forecasts the voltages after the step, and keeps the most broken limit that the LP does not have yet.

    The few gauges that have been broken before are tried first.
    """
    slot, suspects = work.filled[KEPT], work.filled[SUSPECTS]
    if slot == len(work.gauge):
        return False
    _forecast(circuit, fleet, work)
    g, worst = plain(-1), work.columns[0] - 0.5 * goal.margin + 0.5 * goal.slack
    for other in work.suspect[:suspects]:
        square = _forecast_square(circuit, work, other)  # spares most suspects the root
        if square > (circuit.ceiling[other] + worst) ** 2 or square < max(circuit.floor[other] - worst, 0.0) ** 2:
            excess = forecast_excess(circuit, work, other)
            if _needs_row(circuit, work, goal, other, excess):
                g, worst = plain(other), excess
    if g < 0 and flow.read_excess(circuit, work.forecast, work.excess) > worst:
        for other in range(len(work.excess)):
            if work.excess[other] > worst and _needs_row(circuit, work, goal, other, work.excess[other]):
                g, worst = other, work.excess[other]
        if g >= 0 and suspects < len(work.suspect):
            work.suspect[suspects], work.filled[SUSPECTS] = g, suspects + 1
    if g < 0:
        return False
    value = flow.read_gauge(circuit, work.forecast, g)
    magnitude = flow.squared(value) ** 0.5
    work.gauge[slot], work.weight[slot] = g, value.conjugate() * (1 / magnitude)
    work.bound[slot] = circuit.ceiling[g] if _is_high(circuit, g, magnitude) else -circuit.floor[g]
    for i in range(len(work.forecast)):
        work.gradient[2 + slot, i] = 0
    work.filled[KEPT] = slot + 1
    work.tally[3] += 1
    return True


@inlined
def _forecast_square(circuit: Circuit, work: Work, g: int) -> float:
    if g < circuit.voltage_gauges:
        return float(circuit.near[g].real ** 2 * flow.squared(work.forecast[circuit.near_node[g]]))
    return flow.squared(flow.read_gauge(circuit, work.forecast, g))


@inlined
def forecast_excess(circuit: Circuit, work: Work, g: int) -> float:
    magnitude = _forecast_square(circuit, work, g) ** 0.5
    return float(max(magnitude - circuit.ceiling[g], circuit.floor[g] - magnitude))


@compiled
def drop_idle_limits(work: Work, goal: Goal) -> None:
    first, kept = target_rows(goal), 0
    for slot in range(work.filled[KEPT]):
        if work.prices[first + slot] > 0:
            if kept != slot:
                work.gauge[kept], work.weight[kept] = work.gauge[slot], work.weight[slot]
                work.bound[kept] = work.bound[slot]
                for i in range(len(work.forecast)):
                    work.gradient[2 + kept, i] = work.gradient[2 + slot, i]
            kept += 1
    work.filled[KEPT] = kept


@inlined
def _is_high(circuit: Circuit, g: int, magnitude: float) -> bool:
    return bool(2 * magnitude > circuit.floor[g] + circuit.ceiling[g])


@inlined
def _needs_row(circuit: Circuit, work: Work, goal: Goal, g: int, excess: float) -> bool:
    """A voltage needs one row per side. A current needs another tangent when its phase has moved on."""
    if excess <= work.doubt[int(g < circuit.voltage_gauges)]:
        return False
    for slot in range(work.filled[KEPT]):
        if work.gauge[slot] == g:
            value = flow.read_gauge(circuit, work.forecast, g)
            magnitude = flow.squared(value) ** 0.5
            if g < circuit.voltage_gauges:
                if (work.bound[slot] > 0) == _is_high(circuit, g, magnitude):
                    return False
            elif magnitude - (work.weight[slot] * value).real < 0.25 * (goal.margin + goal.slack):
                return False
    return True


@inlined
def _forecast(circuit: Circuit, fleet: Fleet, work: Work) -> None:
    """The voltages after the step, if the currents of all else stayed as they are."""
    m, forecast = len(fleet.node), work.forecast
    for i in range(len(forecast)):
        forecast[i] = 0
    for k in range(m):
        q = work.slope[k] * work.step[k] + work.slope[m + k] * work.step[m + k]
        forecast[fleet.node[k]] += complex(work.step[k], -q)
    for i in range(len(forecast)):
        forecast[i] *= work.state.current_per_power[i]
    flow.solve_linear(circuit.lower, circuit.inverse_diagonal, circuit.upper, forecast)
    for i in range(len(forecast)):
        forecast[i] += work.state.voltage[i]
