"""The LP's rows for voltages and currents: added as they are found to be violated, and kept while they bind.

A voltage's magnitude is linearised along its present phase. A current's limit is a circle, which gets a tangent
wherever the current is predicted to leave it. With e the worst excess, a row reads

    Re(weight × quantity) + gradient · step - e <= bound - margin
"""

import numpy as np

from flexloop.regions.kernel import simplex
from flexloop.regions.kernel.jit import inlined, plain, unsigned
from flexloop.regions.kernel.powerflow import is_power, phasor, read_excess
from flexloop.regions.kernel.sensitivities import Feeders, follow_prediction, predict_voltages, refine_in_feeders
from flexloop.regions.kernel.units import chain_rule
from flexloop.regions.kernel.vectors import clear, dot, squared
from flexloop.regions.kernel.workspace import Model, Objective, Workspace, target_rows, write_run


@inlined
def add_row(model: Model, feeders: Feeders, work: Workspace, objective: Objective, slot: int, refinements: int) -> None:
    monitored, limits, linear, lp = model.monitored, work.limits, work.linear, work.lp
    quantity, gradient, row = limits.quantity[slot], limits.gradient[slot], lp.size[simplex.ROWS]
    value, branch = phasor(monitored, work.state.voltage, quantity), quantity - len(gradient)
    if branch < 0:
        limits.weight[slot] = value.conjugate() * (np.sign(limits.bound[slot]) / squared(value) ** 0.5)
    weight, nodes, entries = limits.weight[slot], linear.form_node, linear.form_entry
    if branch < 0:
        nodes[0], nodes[1], entries[0], entries[1] = quantity, quantity, weight * monitored.per_pu, 0.0
    else:
        nodes[0], nodes[1] = monitored.near_node[branch], monitored.far_node[branch]
        entries[0], entries[1] = weight * monitored.near[branch], weight * monitored.far[branch]
        if is_power(monitored, branch):
            at_end = work.state.voltage[monitored.power_node[branch]]
            entries[0], entries[1] = abs(at_end) * entries[0], abs(at_end) * entries[1]
            entries[int(nodes[0] != monitored.power_node[branch])] += (weight * value).real / at_end
    feeder = feeders.feeder[quantity]
    for _ in range(refinements * model.circuit.rounds):
        refine_in_feeders(
            feeders,
            model.circuit.inverse_diagonal,
            work.state,
            (feeder, feeder + 1),
            (nodes, entries),
            gradient,
            model.circuit.damping,
        )
    first, last, weights = model.units.first[feeder], model.units.first[feeder + 1], lp.matrix.weights
    chain_rule(model.units.node, linear.slope, gradient, linear.row, first, last)
    write_run(lp.matrix, len(weights) + row, linear.row, 2 * first, 2 * last, not objective.maximise)
    weights[0, row] = -1.0
    for b in range(len(weights) // 2):
        coupling = gradient[feeders.first_node[-2] + b]
        weights[1 + 2 * b, row], weights[2 + 2 * b, row] = coupling.real, -coupling.imag
    simplex.add_row(lp, -np.inf, limits.bound[slot] - objective.margin - (weight * value).real)


@inlined
def find_violated(model: Model, feeders: Feeders, work: Workspace, objective: Objective) -> None:
    """Predicts the state after the step, and takes each zone's most violated limit into the working set."""
    monitored, limits, predicted, excess = model.monitored, work.limits, work.linear.predicted, work.state.excess
    _predict(model, feeders, work)
    read_excess(monitored, predicted, work.state.voltage, excess)
    accepted = work.lp.x[0] - 0.5 * objective.margin + 0.5 * objective.allowance
    for zone in range(feeders.zones):
        limits.worst[zone] = -1
    for k in range(len(excess)):
        if excess[k] > accepted:
            rival = limits.worst[feeders.zone[k]]
            if rival < 0 or excess[k] > excess[unsigned(rival)]:
                limits.worst[feeders.zone[k]] = k
    for quantity in limits.worst:
        slot = limits.size[0]
        if quantity >= 0 and slot < len(limits.quantity):
            value = phasor(monitored, predicted, quantity)
            magnitude, floor, ceiling = squared(value) ** 0.5, monitored.floor[quantity], monitored.ceiling[quantity]
            limits.quantity[slot], limits.weight[slot] = quantity, value.conjugate() * (1 / magnitude)
            limits.bound[slot] = ceiling if 2 * magnitude > floor + ceiling else -floor
            if _is_new(work, objective, slot, magnitude):
                feeder = feeders.feeder[quantity]
                clear(limits.gradient[slot], feeders.first_node[feeder], feeders.first_node[feeder + 1])
                limits.size[0] = slot + 1


@inlined
def _is_new(work: Workspace, objective: Objective, slot: int, magnitude: float) -> bool:
    """A voltage needs one row per side. A current needs another tangent when its phase has moved on."""
    limits = work.limits
    for other in range(slot):
        if limits.quantity[other] == limits.quantity[slot] and limits.bound[other] == limits.bound[slot]:
            gap = magnitude * (1 - (limits.weight[other] * limits.weight[slot].conjugate()).real)
            if limits.quantity[slot] < len(work.state.voltage) or gap < 0.25 * (objective.margin + objective.allowance):
                return False
    return True


@inlined
def _predict(model: Model, feeders: Feeders, work: Workspace) -> None:
    node, linear, step, change = model.units.node, work.linear, work.iterate.step, work.state.scratch
    busbars = feeders.first_node[-2]
    clear(change, plain(0), len(change))
    for k in range(model.units.first[-2]):
        p, u = unsigned(2 * k), unsigned(2 * k + 1)
        change[node[k]] += complex(step[p], -linear.slope[p] * step[p] - linear.slope[u] * step[u])
    for k in range(2, len(linear.by_variable)):
        part = dot(linear.by_variable[k], step, plain(0), len(step))
        change[busbars + k // 2 - 1] += complex(0.0, part) if k % 2 else complex(part, 0.0)
    clear(work.state.slope[1], plain(0), len(work.state.follower))
    for left in range(model.circuit.rounds, 0, -1):
        predict_voltages(model.circuit, feeders, work.state, change, linear.predicted)
        if left > 1:
            follow_prediction(work.state, change, linear.predicted, busbars, model.circuit.damping)


@inlined
def drop_idle(feeders: Feeders, work: Workspace, objective: Objective) -> None:
    """Keeps the limits that bound in the last LP."""
    limits, first, kept = work.limits, target_rows(objective), 0
    for slot in range(limits.size[0]):
        if simplex.price(work.lp, first + slot) != 0:
            feeder = feeders.feeder[limits.quantity[slot]]
            limits.quantity[kept], limits.weight[kept] = limits.quantity[slot], limits.weight[slot]
            limits.bound[kept] = limits.bound[slot]
            source, target = limits.gradient[slot], limits.gradient[kept]
            for i in range(unsigned(feeders.first_node[feeder]), unsigned(feeders.first_node[feeder + (kept < slot)])):
                target[i] = source[i]
            kept += 1
    limits.size[0] = kept
