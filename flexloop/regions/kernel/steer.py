"""Steering a grid's units to a goal within its limits, by successive linear programs.

Each round linearises at the present AC state, solves an LP, moves there and runs the power flow, until the linear
model has told the truth. The limits are elastic, through one variable for the worst excess, so a grid that cannot keep
them ends at its least bad point.
"""

import numpy as np

from flexloop.regions.kernel import fleet as units
from flexloop.regions.kernel import flow, simplex
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit
from flexloop.regions.kernel.jit import compiled, inlined
from flexloop.regions.kernel.limits import drop_idle_limits
from flexloop.regions.kernel.planning import plan
from flexloop.regions.kernel.work import (
    EXCESS_PRICE,
    KEPT,
    UNSOLVED,
    Goal,
    Work,
    copy,
    evaluate,
    flow_tolerance,
    target_rows,
)

MAX_ROUNDS = 40
_GROW = 1.6  # of the move limit of a unit on a circle
_WINDFALL = 0.2  # weight of getting further than planned: losses then help, and the corner that the LP chose is right
_SHRINK = 0.35  # of a variable's move limit, when it turns round


@compiled
def steer(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal, excess: float) -> float:
    """Moves `work.x`, just evaluated with the given excess, to the goal. Returns the excess there."""
    work.tally[0] += 1
    if excess >= UNSOLVED:
        excess = _retreat(circuit, fleet, work, goal)
    if excess >= UNSOLVED:
        return excess
    for j in range(len(work.x)):
        work.radius[j], work.last_step[j] = fleet.high[j] - fleet.low[j], 0.0
    for k in fleet.shaped:
        work.radius[k] *= 0.4 if fleet.max_s[k] < np.inf else 1.0
    least = _merit(circuit, work, goal, excess)
    copy(work.x, work.best)
    for attempt in range(MAX_ROUNDS):
        work.tally[1] += 1
        before = flow.draw(circuit, work.state) * goal.axis.conjugate()
        if excess <= goal.slack and (before - goal.target).real >= goal.enough and _is_on_line(goal, before):
            return excess
        if not plan(circuit, fleet, work, goal, before):
            break
        count = len(work.x)
        planned = before + complex(
            simplex.dot(work.along, work.step, count), simplex.dot(work.across, work.step, count)
        )
        if attempt == 0 and (planned - goal.target).real < goal.futile:
            drop_idle_limits(work, goal)
            return excess
        unfinished = units.opened(fleet, work.slope, work.step) + _held_back(fleet, work, goal)
        excess = _move(circuit, fleet, work, goal, attempt)
        if excess >= UNSOLVED:
            break
        error = _model_error(circuit, work, goal, planned) + unfinished
        drop_idle_limits(work, goal)
        if excess <= goal.slack + max(work.columns[0] - goal.margin, 0.0) * 1.01 and error <= goal.accuracy:
            return excess
        merit = _merit(circuit, work, goal, excess)
        if merit < least:
            least = merit
            copy(work.x, work.best)
    copy(work.best, work.x)
    return evaluate(circuit, fleet, work, goal.vm, flow_tolerance(goal))


@compiled
def _retreat(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal) -> float:
    """Looks for any state that has a power flow: every unit as idle as it can be, and then halfway up its range."""
    m, excess = len(fleet.node), UNSOLVED
    for share in (0.0, 0.5):
        if excess >= UNSOLVED:
            for k in range(m):
                idle = min(max(0.0, fleet.low[k]), fleet.high[k])
                work.x[k], work.x[m + k] = idle + share * (fleet.high[k] - idle), 0.5 * fleet.high[m + k]
            excess = evaluate(circuit, fleet, work, goal.vm, flow_tolerance(goal))
    return excess


@compiled
def _merit(circuit: Circuit, work: Work, goal: Goal, excess: float) -> float:
    """The LP's objective, measured in the AC state."""
    s = flow.draw(circuit, work.state) * goal.axis.conjugate()
    miss = s - goal.target
    merit = EXCESS_PRICE * max(excess - goal.slack, 0.0)
    merit += goal.price.real * max(abs(miss.real) - goal.accuracy, 0.0)
    merit += goal.price.imag * max(abs(miss.imag) - _leeway(goal), 0.0)
    if goal.push:
        return merit - s.real
    for k in range(len(work.q)):
        merit += abs(work.x[k] - work.reference[k])
    return merit


@inlined
def _is_on_line(goal: Goal, s: complex) -> bool:
    return abs((s - goal.target).imag) <= _leeway(goal)


@inlined
def _leeway(goal: Goal) -> float:
    """A probe of the outline only has to land near its line."""
    return 20 * goal.accuracy if goal.push else goal.accuracy


@compiled
def _move(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal, attempt: int) -> float:
    """Takes the step, or as much of it as has a power flow, and reins in the variables that swing to and fro."""
    for k in fleet.shaped:
        # On a circle the optimum is no corner, and the LP would load one unit after the other.
        if fleet.max_s[k] < np.inf:
            work.radius[k] *= _GROW if abs(work.step[k]) > 0.99 * work.radius[k] else 1 / _GROW
    least = 0.2 if attempt < 3 else 0.0
    for j in range(len(work.x)):
        step = work.step[j]
        work.x[j] = min(max(work.x[j] + step, fleet.low[j]), fleet.high[j])
        swings = (step * work.last_step[j] < 0) & (
            abs(step) > max(least * work.radius[j], 0.3 * abs(work.last_step[j]))
        )
        work.radius[j] = _SHRINK * abs(step) if swings else work.radius[j]
        work.last_step[j] = step if abs(step) > 1e-9 else work.last_step[j]
    for i in range(len(work.forecast)):
        work.state.voltage[i] = work.forecast[i]
    excess = evaluate(circuit, fleet, work, goal.vm, flow_tolerance(goal))
    for _ in range(8):
        if excess >= UNSOLVED:
            for j in range(len(work.x)):
                work.step[j] *= 0.5
                work.x[j] -= work.step[j]
                work.radius[j] *= 0.5
            excess = evaluate(circuit, fleet, work, goal.vm, flow_tolerance(goal))
    return excess


@inlined
def _held_back(fleet: Fleet, work: Work, goal: Goal) -> float:
    """How far units on a circle have moved the draw while their move limits kept them from going further."""
    total = 0.0
    if goal.push or _has_missed(work):
        for k in fleet.shaped:
            if (
                fleet.max_s[k] < np.inf
                and abs(work.step[k]) > 0.99 * work.radius[k]
                and work.step[k] * work.last_step[k] >= 0
            ):
                total += abs(work.along[k] * work.step[k])
    return total


@inlined
def _has_missed(work: Work) -> bool:
    return bool(work.columns[1] + work.columns[2] + work.columns[3] + work.columns[4] > 0)


@inlined
def _model_error(circuit: Circuit, work: Work, goal: Goal, planned: complex) -> float:
    """What the last step's linearisation cost, in MVA: the draw's error, and the room left at limits that bound."""
    error = flow.draw(circuit, work.state) * goal.axis.conjugate() - planned
    total = abs(error.real) if goal.push or goal.price.real > 0 else 0.0
    if goal.push and error.real > 0:
        total *= _WINDFALL
    if goal.price.imag > 0:
        total += abs(error.imag) * goal.accuracy / _leeway(goal)
    first, missed = target_rows(goal), _has_missed(work)
    # Where the LP paid for an excess or a miss, its prices are in those terms.
    unit = EXCESS_PRICE if work.columns[0] > 0 else max(goal.price.real, goal.price.imag, 1.0) if missed else 1.0
    for slot in range(work.filled[KEPT]):
        if work.prices[first + slot] > 0:
            value = (work.weight[slot] * flow.read_gauge(circuit, work.state.voltage, work.gauge[slot])).real
            total += work.prices[first + slot] / unit * max(work.bound[slot] - goal.margin + work.columns[0] - value, 0)
    return total
