"""Steering a grid's units to a goal within its limits, by successive linear programs.

Each round linearises at the present AC state, solves an LP, moves there and runs the power flow, until the linear
model has told the truth. Limits enter the LP as they are found to be broken, and stay while they bind. They are
elastic, through one variable for the worst excess, so a grid that cannot keep them ends at its least bad point.
"""

from typing import NamedTuple

import numpy as np

from flexloop._arrays import Complexes, Floats, Ints
from flexloop.regions.kernel import fleet as units
from flexloop.regions.kernel import flow, simplex
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit, State
from flexloop.regions.kernel.jit import compiled, plain
from flexloop.regions.kernel.simplex import Simplex

UNSOLVED = 1e9  # the excess of a state without a power flow solution
MAX_ROUNDS = 40
_ELASTIC = 5  # LP columns before those of x: the worst excess, and the misses of two targets on either side
_EXCESS_PRICE = 1e5
_WIDE = 1e6
_GROW = 1.6
_SHRINK = 0.35  # of a variable's move limit, when it turns round
KEPT, _SUSPECTS = range(2)
_Q_EFFORT = 1e-3  # price of a Mvar away from the reference, against 1 for a MW


class Goal(NamedTuple):
    """What to do with the draw s. Along `axis` and across it (j axis), s is held at `target` for `price` per MVA."""

    vm: float
    axis: complex
    target: complex  # in the axis's frame
    price: complex  # real part along, imaginary part across; 0 leaves that component free
    push: bool  # go as far as possible along the axis; otherwise stay as near as possible to the reference
    margin: float  # how far inside the limits to aim, in tolerances
    slack: float  # the excess that is accepted
    accuracy: float  # in MVA
    # Short cuts when pushing, in MVA beyond the target: stop if the first LP promises less, or at a point that has it.
    futile: float = -np.inf
    enough: float = np.inf


class Work(NamedTuple):
    """All memory that steering needs. Rows 0 and 1 of `gradient` are P and Q; the rest belong to the kept limits."""

    state: State
    lp: Simplex
    x: Floats
    reference: Floats
    best: Floats
    q: Floats
    slope: Floats
    step: Floats
    last_step: Floats
    radius: Floats
    cost: Floats
    low: Floats
    high: Floats
    row: Floats
    columns: Floats
    prices: Floats
    excess: Floats
    forecast: Complexes
    mixed: Complexes
    gradient: Complexes
    along: Floats  # the draw's gradient by x along the goal's axis
    across: Floats
    gauge: Ints
    weight: Complexes  # a kept limit is Re(weight × gauge) <= bound
    bound: Floats
    suspect: Ints  # gauges that have been broken
    filled: Ints  # how many limits are kept, and how many suspects there are
    doubt: Floats  # the largest excess that the forecast has wrongly claimed, for currents and for voltages
    tally: Ints  # so far: goals, rounds, LP rows, and limits found. The benchmark reports them.


def allocate(circuit: Circuit, fleet: Fleet) -> Work:
    nodes, variables, gauges = len(circuit.no_load), len(fleet.low), len(circuit.ceiling)
    limits, columns = min(2 * gauges + 8, 64 + nodes // 3), _ELASTIC + 2 * variables
    state = State(*np.zeros((5, nodes), np.complex128))
    state.voltage[:] = circuit.no_load
    x, reference, best, slope, step, last_step, radius, along, across = np.zeros((9, variables))
    cost, low, high, row, values = np.zeros((5, columns))
    return Work(
        state=state,
        lp=simplex.allocate(limits + 2, columns),
        x=x,
        reference=reference,
        best=best,
        q=np.zeros(len(fleet.node)),
        slope=slope,
        step=step,
        last_step=last_step,
        radius=radius,
        cost=cost,
        low=low,
        high=high,
        row=row,
        columns=values,
        prices=np.zeros(limits + 2),
        excess=np.zeros(gauges),
        forecast=np.zeros(nodes, np.complex128),
        mixed=np.zeros(nodes, np.complex128),
        gradient=np.zeros((limits + 2, nodes), np.complex128),
        along=along,
        across=across,
        gauge=np.zeros(limits, np.int64),
        weight=np.zeros(limits, np.complex128),
        bound=np.zeros(limits),
        suspect=np.zeros(gauges, np.int64),
        filled=np.zeros(2, np.int64),
        doubt=np.zeros(2),
        tally=np.zeros(4, np.int64),
    )


@compiled
def copy(source: Floats, target: Floats) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@compiled
def evaluate(circuit: Circuit, fleet: Fleet, work: Work, vm: float, tolerance: float) -> float:
    """Runs the power flow at `work.x`, and returns the worst excess over a limit, in tolerances."""
    units.inject(fleet, work.x, work.q, work.state.injection)
    if not flow.power_flow(circuit, work.state, vm, tolerance):
        return UNSOLVED
    return flow.read_excess(circuit, work.state.voltage, work.excess)


@compiled
def flow_tolerance(goal: Goal) -> float:
    return 2e-4 * (goal.margin + goal.slack)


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
        if not _plan(circuit, fleet, work, goal, before):
            break
        count = len(work.x)
        planned = before + complex(
            simplex.dot(work.along, work.step, count), simplex.dot(work.across, work.step, count)
        )
        if attempt == 0 and (planned - goal.target).real < goal.futile:
            _drop_idle_limits(work, goal)
            return excess
        unfinished = units.opened(fleet, work.slope, work.step) + _held_back(fleet, work, goal)
        excess = _move(circuit, fleet, work, goal, attempt)
        if excess >= UNSOLVED:
            break
        error = _model_error(circuit, work, goal, planned) + unfinished
        _drop_idle_limits(work, goal)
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
    merit = _EXCESS_PRICE * max(excess - goal.slack, 0.0)
    merit += goal.price.real * max(abs(miss.real) - goal.accuracy, 0.0)
    merit += goal.price.imag * max(abs(miss.imag) - _leeway(goal), 0.0)
    if goal.push:
        return merit - s.real
    for k in range(len(work.q)):
        merit += abs(work.x[k] - work.reference[k])
    return merit


@compiled
def _is_on_line(goal: Goal, s: complex) -> bool:
    return abs((s - goal.target).imag) <= _leeway(goal)


@compiled
def _leeway(goal: Goal) -> float:
    """A probe of the outline only has to land near its line."""
    return 20 * goal.accuracy if goal.push else goal.accuracy


@compiled
def _plan(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal, s: complex) -> bool:
    """Linearises, and solves the LP into `work.step`. `s` is the present draw in the goal's frame."""
    _linearise_draw(circuit, fleet, work, goal)
    _start_lp(fleet, work, goal)
    for side in range(2):
        price, gap = (goal.price.imag, (goal.target - s).imag) if side else (goal.price.real, (goal.target - s).real)
        if price > 0:
            copy(work.across if side else work.along, work.row[_ELASTIC:])
            gap += _finish_row(work, goal)
            work.row[1 + 2 * side], work.row[2 + 2 * side] = 1.0, -1.0
            simplex.add_row(work.lp, work.row, gap, gap)
    for slot in range(work.filled[KEPT]):
        _add_limit(circuit, fleet, work, goal, slot, plain(1))
    work.doubt[0] = work.doubt[1] = -np.inf
    while simplex.solve(work.lp):
        _read_step(work, goal)
        if not _find_broken_limit(circuit, fleet, work, goal):
            work.tally[2] += work.lp.shape[0]
            return True
        _add_limit(circuit, fleet, work, goal, work.filled[KEPT] - 1, plain(2))
        row, g = work.lp.shape[0] - 1, work.gauge[work.filled[KEPT] - 1]
        # After a long step the forecast errs alike for all buses. One false alarm shows by how much.
        if work.lp.value[row] <= work.lp.high[row]:
            work.doubt[int(g < circuit.voltage_gauges)] = _forecast_excess(circuit, work, g)
    return False


@compiled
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


@compiled
def _start_lp(fleet: Fleet, work: Work, goal: Goal) -> None:
    """Pushing has a column per variable, its step. Otherwise there are two: how far above and below the reference."""
    count, m = len(work.x), len(fleet.node)
    for j in range(_ELASTIC):
        work.low[j], work.high[j] = 0.0, _WIDE
        work.cost[j] = _EXCESS_PRICE if j == 0 else goal.price.real if j < 3 else goal.price.imag
    cost, low, high = work.cost[_ELASTIC:], work.low[_ELASTIC:], work.high[_ELASTIC:]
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
    simplex.start(work.lp, _ELASTIC + (count if goal.push else 2 * count), work.cost, work.low, work.high)


@compiled
def _finish_row(work: Work, goal: Goal) -> float:
    """Spreads a gradient by x over the LP's columns. Returns what the row's value is when x does not move."""
    count, row, standstill = len(work.x), work.row[_ELASTIC:], 0.0
    for j in range(_ELASTIC):
        work.row[j] = 0.0
    if not goal.push:
        for j in range(count):
            row[count + j] = row[j]
            standstill += row[j] * (work.x[j] - work.reference[j])
    return standstill


@compiled
def _read_step(work: Work, goal: Goal) -> None:
    simplex.solution(work.lp, work.columns, work.prices)
    count, columns = len(work.x), work.columns[_ELASTIC:]
    for j in range(count):
        work.step[j] = columns[j] if goal.push else work.reference[j] + columns[j] + columns[count + j] - work.x[j]


@compiled
def _add_limit(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal, slot: int, refinements: int) -> None:
    """A voltage is linearised along its present phase. A current keeps the tangent at which it was found too large."""
    g = work.gauge[slot]
    value = flow.read_gauge(circuit, work.state.voltage, g)
    if g < circuit.voltage_gauges:
        work.weight[slot] = value.conjugate() * (np.sign(work.bound[slot]) / flow.squared(value) ** 0.5)
    for _ in range(refinements):
        flow.refine_gradient(circuit, work.state, g, work.weight[slot], work.gradient[2 + slot])
    units.chain(fleet, work.slope, work.gradient[2 + slot], work.row[_ELASTIC:])
    room = work.bound[slot] - goal.margin - (work.weight[slot] * value).real + _finish_row(work, goal)
    work.row[0] = -1.0
    simplex.add_row(work.lp, work.row, -np.inf, room)


@compiled
def _find_broken_limit(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal) -> bool:
    """Forecasts the voltages after the step, and keeps the most broken limit that the LP does not have yet.

    The few gauges that have been broken before are tried first.
    """
    slot, suspects = work.filled[KEPT], work.filled[_SUSPECTS]
    if slot == len(work.gauge):
        return False
    _forecast(circuit, fleet, work)
    g, worst = plain(-1), work.columns[0] - 0.5 * goal.margin + 0.5 * goal.slack
    for other in work.suspect[:suspects]:
        excess = _forecast_excess(circuit, work, other)
        if excess > worst and _needs_row(circuit, work, goal, other, excess):
            g, worst = other, excess
    if g < 0 and flow.read_excess(circuit, work.forecast, work.excess) > worst:
        for other in range(len(work.excess)):
            if work.excess[other] > worst and _needs_row(circuit, work, goal, other, work.excess[other]):
                g, worst = other, work.excess[other]
        if g >= 0 and suspects < len(work.suspect):
            work.suspect[suspects], work.filled[_SUSPECTS] = g, suspects + 1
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


@compiled
def _is_high(circuit: Circuit, g: int, magnitude: float) -> bool:
    return bool(2 * magnitude > circuit.floor[g] + circuit.ceiling[g])


@compiled
def _forecast_excess(circuit: Circuit, work: Work, g: int) -> float:
    magnitude = flow.squared(flow.read_gauge(circuit, work.forecast, g)) ** 0.5
    return float(max(magnitude - circuit.ceiling[g], circuit.floor[g] - magnitude))


@compiled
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


@compiled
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


@compiled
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


@compiled
def _has_missed(work: Work) -> bool:
    return bool(work.columns[1] + work.columns[2] + work.columns[3] + work.columns[4] > 0)


@compiled
def _target_rows(goal: Goal) -> int:
    return int(goal.price.real > 0) + int(goal.price.imag > 0)


@compiled
def _model_error(circuit: Circuit, work: Work, goal: Goal, planned: complex) -> float:
    """What the last step's linearisation cost, in MVA: the draw's error, and the room left at limits that bound."""
    error = flow.draw(circuit, work.state) * goal.axis.conjugate() - planned
    total = abs(error.real) if goal.push or goal.price.real > 0 else 0.0
    if goal.price.imag > 0:
        total += abs(error.imag) * goal.accuracy / _leeway(goal)
    first, missed = _target_rows(goal), _has_missed(work)
    # Where the LP paid for an excess or a miss, its prices are in those terms.
    unit = _EXCESS_PRICE if work.columns[0] > 0 else max(goal.price.real, goal.price.imag, 1.0) if missed else 1.0
    for slot in range(work.filled[KEPT]):
        if work.prices[first + slot] > 0:
            value = (work.weight[slot] * flow.read_gauge(circuit, work.state.voltage, work.gauge[slot])).real
            total += work.prices[first + slot] / unit * max(work.bound[slot] - goal.margin + work.columns[0] - value, 0)
    return total


@compiled
def _drop_idle_limits(work: Work, goal: Goal) -> None:
    first, kept = _target_rows(goal), 0
    for slot in range(work.filled[KEPT]):
        if work.prices[first + slot] > 0:
            if kept != slot:
                work.gauge[kept], work.weight[kept] = work.gauge[slot], work.weight[slot]
                work.bound[kept] = work.bound[slot]
                for i in range(len(work.forecast)):
                    work.gradient[2 + kept, i] = work.gradient[2 + slot, i]
            kept += 1
    work.filled[KEPT] = kept
