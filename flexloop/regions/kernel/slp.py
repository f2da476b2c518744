"""The AC optimal power flow of an MV grid, by successive linear programming (SLP) with move limits.

Each iteration linearises at the present AC state, solves an LP, moves there and runs the power flow, until the linear
model's error is small. The limits are elastic, through one variable for the worst excess, so a grid that cannot keep
them ends at its least bad point.
"""

import numpy as np

from flexloop.regions.kernel import limits, powerflow, simplex, subproblem
from flexloop.regions.kernel.chords import choose_chords
from flexloop.regions.kernel.jit import compiled, inlined, plain
from flexloop.regions.kernel.secants import GROW, draw_secants
from flexloop.regions.kernel.sensitivities import Feeders
from flexloop.regions.kernel.units import FlexibleUnits
from flexloop.regions.kernel.vectors import copy, dot
from flexloop.regions.kernel.workspace import (
    EXCESS_PRICE,
    UNSOLVED,
    Iterate,
    Model,
    Objective,
    Workspace,
    evaluate,
    flow_tolerance,
    target_rows,
)

MAX_ITERATIONS = 40
_SAVING = 0.3  # of the accuracy; while a step saves more losses, the search goes on
_SHRINK = 0.35  # of a variable's move limit, when it turns round
# Within this excess, and this many times the accuracy, the move limits close to a share of each range.
_NEAR_EXCESS, _NEAR_ERROR, _POLISH = 20.0, 5.0, 0.2
_OVERSHOOT = 0.2  # weight of getting further than planned: losses then help, and the vertex that the LP chose is right


@compiled
def optimise(model: Model, feeders: Feeders, work: Workspace, objective: Objective, excess: float) -> float:
    """Moves the iterate, just evaluated with the given excess, to a local optimum. Returns the excess there."""
    iterate, state, to_frame = work.iterate, work.state, objective.axis.conjugate()
    for share in (0.0, 0.5):
        if excess >= UNSOLVED:
            _restart(model.units, iterate, share)
            excess = evaluate(model, state, iterate.x, objective.vm, flow_tolerance(objective))
    if excess >= UNSOLVED:
        return excess
    _open_move_limits(model.units, iterate)
    simplex.forget_basis(work.lp)  # that of another objective saves no pivots
    draw, least = powerflow.draw(model.circuit, state) * to_frame, np.inf
    may_polish, is_polishing = objective.maximise, False
    for iteration in range(MAX_ITERATIONS + 1):
        if _suffices(objective, draw, excess):
            return excess
        merit = _merit(model, work, objective, draw, excess)
        if merit < least or iteration == 0:
            least = merit
            copy(iterate.x, iterate.best)
        if iteration == MAX_ITERATIONS or not subproblem.solve(model, feeders, work, objective, draw, iteration == 0):
            break
        along, across, count = work.linear.by_variable[0], work.linear.by_variable[1], len(iterate.x)
        planned = draw + complex(dot(along, iterate.step, plain(0), count), dot(across, iterate.step, plain(0), count))
        done = iteration == 0 and (planned - objective.target).real < objective.cutoff
        if not done:
            is_far = work.lp.x[0] > 0 or (planned - draw).real > 2 * _NEAR_ERROR * objective.accuracy
            excess = _move(model, work, objective, iteration)
            if excess >= UNSOLVED:
                break
            draw = powerflow.draw(model.circuit, state) * to_frame
            error = _model_error(model, work, objective, draw - planned)
            foreseen = max(work.lp.x[0] - objective.margin, 0.0) * 1.01
            done = excess <= objective.allowance + foreseen and error <= objective.accuracy
            done = done and (
                objective.losses == 0
                or abs(least - _merit(model, work, objective, draw, excess))
                <= _SAVING * objective.losses * objective.accuracy
            )
            is_near = error <= _NEAR_ERROR * objective.accuracy and excess <= _NEAR_EXCESS
            if is_polishing and is_far:  # the closed limits may not reach far enough
                done = is_polishing = False
                _open_move_limits(model.units, iterate)
            elif may_polish and is_near and work.lp.x[0] == 0:
                may_polish, is_polishing = False, True
                _close_move_limits(model.units, iterate)
        limits.drop_idle(feeders, work, objective)
        if done and _falls_short(model.units, work, objective) and _merit(model, work, objective, draw, excess) > least:
            break
        if done:
            return excess
    work.limits.size[0] = 0
    copy(iterate.best, iterate.x)
    return evaluate(model, state, iterate.x, objective.vm, flow_tolerance(objective))


@inlined
def _restart(units: FlexibleUnits, iterate: Iterate, share: float) -> None:
    """Where there is no power flow solution: puts every unit a share of the way from its idlest P to its highest."""
    for j in range(0, len(iterate.x), 2):
        idle = min(max(0.0, units.low[j]), units.high[j])
        iterate.x[j], iterate.x[j + 1] = idle + share * (units.high[j] - idle), 0.5 * units.high[j + 1]


@inlined
def _open_move_limits(units: FlexibleUnits, iterate: Iterate) -> None:
    for j in range(len(iterate.x)):
        iterate.move_limit[j], iterate.last_step[j] = units.high[j] - units.low[j], 0.0


@inlined
def _close_move_limits(units: FlexibleUnits, iterate: Iterate) -> None:
    """Near the optimum, units whose merits almost tie would swap from bound to bound, and cause a new error."""
    for j in range(len(iterate.x)):
        iterate.move_limit[j] = min(iterate.move_limit[j], _POLISH * (units.high[j] - units.low[j]))


@inlined
def _suffices(objective: Objective, draw: complex, excess: float) -> bool:
    miss = draw - objective.target
    return excess <= objective.allowance and miss.real >= objective.enough and abs(miss.imag) <= _leeway(objective)


@inlined
def _merit(model: Model, work: Workspace, objective: Objective, draw: complex, excess: float) -> float:
    """The LP's objective, measured in the AC state."""
    units, iterate, miss = model.units, work.iterate, draw - objective.target
    merit = EXCESS_PRICE * max(excess - objective.allowance, 0.0)
    merit += objective.price.real * max(abs(miss.real) - objective.accuracy, 0.0)
    merit += objective.price.imag * max(abs(miss.imag) - _leeway(objective), 0.0)
    if objective.maximise:
        return merit - draw.real
    if objective.losses > 0:
        merit += objective.losses * powerflow.losses(model.circuit, work.state)
    for j in range(len(iterate.x)):
        offset, size = iterate.x[j] - iterate.reference[j], units.max_q[j // 2] - units.min_q[j // 2] if j % 2 else 1.0
        merit += size * max(units.rise[j] * offset, -units.fall[j] * offset)
    return merit


@inlined
def _dearest_move(units: FlexibleUnits, iterate: Iterate) -> float:
    """The highest price that is being paid, and at least that of the cheapest P."""
    paid, cheapest = 0.0, 1.0
    for j in range(len(iterate.x)):
        offset = iterate.x[j] - iterate.reference[j]
        paid = max(paid, units.rise[j] if offset > 1e-9 else units.fall[j] if offset < -1e-9 else 0.0)
        cheapest = min(cheapest, 1.0 if j % 2 else min(units.rise[j], units.fall[j]))
    return max(paid, cheapest)


@inlined
def _leeway(objective: Objective) -> float:
    """A probe of the boundary only has to land near its line."""
    return 20 * objective.accuracy if objective.maximise else objective.accuracy


@inlined
def _move(model: Model, work: Workspace, objective: Objective, iteration: int) -> float:
    """Takes the step, or as much of it as has a power flow, and reins in the variables that oscillate."""
    units, iterate = model.units, work.iterate
    x, step, last_step, move_limit = iterate.x, iterate.step, iterate.last_step, iterate.move_limit
    least, may_grow = 0.2 if iteration < 3 else 0.0, objective.losses > 0 or _falls_short(units, work, objective)
    for j in range(len(x)):
        now, before = step[j], last_step[j]
        x[j] = min(max(x[j] + now, units.low[j]), units.high[j])
        oscillates = (now * before < 0) & (abs(now) > max(least * move_limit[j], 0.3 * abs(before)))
        is_held = may_grow and now * before > 0 and abs(now) > 0.99 * move_limit[j]
        move_limit[j] = _SHRINK * abs(now) if oscillates else move_limit[j] * (GROW if is_held else 1.0)
        last_step[j] = now if abs(now) > 1e-9 else before
    copy(work.linear.predicted, work.state.voltage)
    for _ in range(9):
        excess = evaluate(model, work.state, x, objective.vm, flow_tolerance(objective))
        if excess < UNSOLVED:
            return excess
        for j in range(len(x)):
            step[j] *= 0.5
            x[j] -= step[j]
            move_limit[j] *= 0.5
    return UNSOLVED


@inlined
def _has_missed(work: Workspace) -> bool:
    return bool(work.lp.x[1] + work.lp.x[2] + work.lp.x[3] + work.lp.x[4] > 0)


@inlined
def _falls_short(units: FlexibleUnits, work: Workspace, objective: Objective) -> bool:
    """Shapes make units swing more, so that their move limits may close before the target is met."""
    return len(units.shaped) > 0 and not objective.maximise and _has_missed(work)


@inlined
def _held_back(units: FlexibleUnits, work: Workspace, objective: Objective) -> float:
    """How far the draw was moved by variables that would have gone further."""
    iterate, gradient, total = work.iterate, work.linear.by_variable, 0.0
    for j in range(len(iterate.x) * _falls_short(units, work, objective)):
        if abs(iterate.step[j]) * GROW > 0.99 * iterate.move_limit[j]:
            total += (abs(gradient[0, j]) + abs(gradient[1, j])) * abs(iterate.step[j])
    return total


@inlined
def _model_error(model: Model, work: Workspace, objective: Objective, error: complex) -> float:
    """What the last step's linearisation cost, in MVA: the draw's error, the room left at limits that bound, and what
    shaped units could yet gain."""
    total = abs(error.real) if objective.maximise or objective.price.real + objective.losses > 0 else 0.0
    if objective.maximise and error.real > 0:
        total *= _OVERSHOOT
    if objective.price.imag > 0:
        total += abs(error.imag) * objective.accuracy / _leeway(objective)
    kept, first, excess = work.limits, target_rows(objective), work.lp.x[0]
    # Where the LP paid for an excess or a miss, its prices are in those terms.
    unit = 1.0 if objective.maximise else _dearest_move(model.units, work.iterate)
    if _has_missed(work):
        unit = max(objective.price.real, objective.price.imag, unit)
    if objective.maximise or excess > 0 or _has_missed(work):
        gain = choose_chords(model.units, work.iterate, work.linear, not objective.maximise)
        total += gain / (EXCESS_PRICE if excess > 0 else unit) + _held_back(model.units, work, objective)
    else:
        draw_secants(model.units, work.iterate, work.linear, is_first_step=False)
    for slot in range(kept.size[0]):
        price = abs(simplex.price(work.lp, first + slot)) / (EXCESS_PRICE if excess > 0 else unit)
        if price > 0:
            value = (
                kept.weight[slot] * powerflow.phasor(model.monitored, work.state.voltage, kept.quantity[slot])
            ).real
            total += price * max(kept.bound[slot] - objective.margin + excess - value, 0.0)
    return total
