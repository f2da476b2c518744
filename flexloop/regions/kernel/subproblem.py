"""One iteration's LP: the best step from the present state, by the linear model.

    minimise   cost(step) + EXCESS_PRICE e + price · |miss|
    so that    draw + ∇draw · step + miss = target, in each component that has a price
               the working set's limits hold to within e >= 0
               x + step is within its bounds, and step within the move limits

When maximising, the cost is -∇draw · step along the axis. Otherwise it is the price of x + step's distance from the
reference, for which each variable is split into two columns: its part above the reference, and its part below.
The losses add their price.
"""

from flexloop.regions.kernel import limits, simplex
from flexloop.regions.kernel.chords import as_rectangles, choose_chords, note_worth
from flexloop.regions.kernel.jit import inlined, merged, plain
from flexloop.regions.kernel.matrix import open_run
from flexloop.regions.kernel.powerflow import read_slopes
from flexloop.regions.kernel.secants import draw_secants
from flexloop.regions.kernel.sensitivities import Feeders, refine_in_feeders, refine_in_grid
from flexloop.regions.kernel.units import FlexibleUnits, chain_rule
from flexloop.regions.kernel.vectors import add_multiple, clear
from flexloop.regions.kernel.workspace import ELASTIC, EXCESS_PRICE, Model, Objective, Workspace, write_run

_WIDE = 1e6


@merged
def solve(
    model: Model, feeders: Feeders, work: Workspace, objective: Objective, draw: complex, is_first_step: bool
) -> bool:
    """Linearises, and solves the LP into the iterate's step. `draw` is the present one, in the axis's frame."""
    read_slopes(model.followers, work.state)
    for _ in range(model.circuit.rounds * (1 if work.linear.primed[0] else 3)):
        _refine_gradients(model, feeders, work, objective.vm)
    work.linear.primed[0] = 1
    if is_first_step:
        as_rectangles(model.units, work.linear)
    needs_prices = is_first_step and objective.maximise and len(model.units.shaped) > 0
    for left in range(1 + needs_prices, 0, -1):
        if needs_prices and left == 1:
            choose_chords(model.units, work.iterate, work.linear, not objective.maximise)
        elif is_first_step and left == 1:
            draw_secants(model.units, work.iterate, work.linear, is_first_step)
        _linearise(model.units, feeders, work, objective.axis)
        for k in model.units.shaped[: len(model.units.shaped) * (left - 1)]:
            note_worth(work.linear, k, work.linear.by_variable[0, 2 * k], work.linear.by_variable[0, 2 * k + 1])
    _add_columns(model.units, work, objective)
    _add_targets(work, objective, objective.target - draw)
    rows, is_first = plain(0), True
    while is_first or rows < work.limits.size[0]:
        for slot in range(rows, work.limits.size[0]):
            limits.add_row(model, feeders, work, objective, slot, 1 if is_first else 2)
        if is_first:
            simplex.choose_basis(work.lp)
        pivots = simplex.solve(work.lp, 0.4 * objective.margin)
        if pivots == simplex.FAILED:
            return False
        if pivots == 0 and not is_first:
            break
        rows, is_first = work.limits.size[0], False
        _read_step(work, objective)
        limits.find_violated(model, feeders, work, objective)
    _read_worth(model.units, work, objective)
    return True


@inlined
def _read_worth(units: FlexibleUnits, work: Workspace, objective: Objective) -> None:
    """From the reduced costs, without the units' own prices."""
    cost, linear = work.lp.nonbasic.cost[ELASTIC:], work.linear
    for k in units.shaped:
        if objective.maximise:
            note_worth(linear, k, -cost[2 * k], -cost[2 * k + 1])
        else:
            by_u = linear.slope[2 * k + 1] * units.rise[2 * k + 1] - cost[4 * k + 2]
            note_worth(linear, k, units.rise[2 * k] - cost[4 * k], by_u)


@inlined
def _refine_gradients(model: Model, feeders: Feeders, work: Workspace, vm: float) -> None:
    """P = Re(vm I) and Q = Re(j vm I), with I the current from the slack; Im v = Re(-j v)."""
    circuit, state, by_node, entries = model.circuit, work.state, work.linear.by_node, work.linear.form_entry
    for k in range(2):
        weight = complex(0.0, vm) if k else complex(vm, 0.0)
        for e in range(len(circuit.slack_node)):
            entries[e] = weight * circuit.slack_admittance[e]
        span = plain(0), feeders.at_slack
        refine_in_feeders(
            feeders, circuit.inverse_diagonal, state, span, (circuit.slack_node, entries), by_node[k], circuit.damping
        )
        by_node[k, -1] = -weight * state.current_per_power[-1]  # units at the slack relieve it directly
    for k in range(2, len(by_node)):
        refine_in_grid(circuit, state, feeders.first_node[-2] + k // 2 - 1, -1j if k % 2 else 1 + 0j, by_node[k])


@inlined
def _linearise(units: FlexibleUnits, feeders: Feeders, work: Workspace, axis: complex) -> None:
    """Turns the gradients by node into those by variable."""
    slope, by_node, by_variable = work.linear.slope, work.linear.by_node, work.linear.by_variable
    count = len(units.node)
    for k in range(2, len(by_node)):
        chain_rule(units.node, slope, by_node[k], by_variable[k], plain(0), count)
    for k in range(2):
        clear(by_variable[k], plain(0), 2 * count)
        for first, last in ((plain(0), units.first[feeders.at_slack]), (units.first[-1], count)):
            chain_rule(units.node, slope, by_node[k], by_variable[k], first, last)
        for part in range(2, len(by_node)):
            coupling = by_node[k, feeders.first_node[-2] + part // 2 - 1]
            factor = -coupling.imag if part % 2 else coupling.real
            add_multiple(by_variable[k], by_variable[part], factor, plain(0), 2 * count)
    along, across = by_variable[0], by_variable[1]
    for j in range(2 * count):
        p, q = along[j], across[j]
        along[j], across[j] = axis.real * p + axis.imag * q, axis.real * q - axis.imag * p


@inlined
def _add_columns(units: FlexibleUnits, work: Workspace, objective: Objective) -> None:
    lp, linear, x, move_limit = work.lp, work.linear, work.iterate.x, work.iterate.move_limit
    split = not objective.maximise
    simplex.start(lp, ELASTIC + (1 + split) * len(x))
    for j in range(ELASTIC):
        lp.low[j], lp.high[j] = 0.0, _WIDE
        lp.objective[j] = EXCESS_PRICE if j == 0 else objective.price.real if j < 3 else objective.price.imag
    cost, low, high, along = lp.objective[ELASTIC:], lp.low[ELASTIC:], lp.high[ELASTIC:], linear.by_variable[0]
    for j in range(len(x)):
        cost[j] = -along[j]
        low[j], high[j] = max(linear.low[j] - x[j], -move_limit[j]), min(linear.high[j] - x[j], move_limit[j])
    for j in range(split * len(x) - 1, -1, -1):  # downward, as the pairs overwrite the columns above
        offset, least, most = x[j] - work.iterate.reference[j], low[j], high[j]
        above, below = max(offset, 0.0), min(offset, 0.0)
        size = linear.slope[j] if j % 2 else 1.0
        lost = objective.losses * (along[j] + (j % 2 == 0))  # what is injected, and does not lower the draw
        cost[2 * j], cost[2 * j + 1] = lost + size * units.rise[j], lost - size * units.fall[j]
        low[2 * j], high[2 * j] = max(least + offset, 0.0) - above, max(most + offset, 0.0) - above
        low[2 * j + 1], high[2 * j + 1] = min(least + offset, 0.0) - below, min(most + offset, 0.0) - below
    open_run(lp.matrix, plain(0), plain(0), plain(1))
    lp.matrix.runs[0, 0] = 1.0
    for k in range(2, len(linear.by_variable)):
        write_run(lp.matrix, k - 1, linear.by_variable[k], plain(0), len(x), split)


@inlined
def _add_targets(work: Workspace, objective: Objective, gap: complex) -> None:
    lp = work.lp
    for k in range(2):
        price, value = (objective.price.imag, gap.imag) if k else (objective.price.real, gap.real)
        if price > 0:
            run = len(lp.matrix.weights) + lp.size[simplex.ROWS]
            write_run(lp.matrix, run, work.linear.by_variable[k], plain(0), len(work.iterate.x), not objective.maximise)
            open_run(lp.matrix, run, plain(0), lp.size[simplex.COLUMNS])
            values = lp.matrix.runs[run]
            clear(values, plain(0), plain(ELASTIC))
            values[1 + 2 * k], values[2 + 2 * k] = 1.0, -1.0
            simplex.add_row(lp, value, value)


@inlined
def _read_step(work: Workspace, objective: Objective) -> None:
    step, columns = work.iterate.step, work.lp.x[ELASTIC:]
    if objective.maximise:
        for j in range(len(step)):
            step[j] = columns[j]
    else:
        for j in range(len(step)):
            step[j] = columns[2 * j] + columns[2 * j + 1]
