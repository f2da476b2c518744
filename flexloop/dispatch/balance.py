"""The linearised power flow as rows, and the marginal prices that are their duals."""

from dataclasses import replace

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.highs import Linear, Model

CAP = 10.0  # times the highest price; where a limit cannot be kept, the duals show its penalty


def keep_balance(model: Model, case: Case, needed: Bools) -> tuple[Ints, Linear]:
    """J [Δδ; Δv] = [Δp; Δq]. Slacks and gens make up the rest.

    Gives the rows, and how much more is made up. Like `needed`, which says where that matters, both have each node's P
    and Q in turn.
    """
    flow, is_balanced = case.flow, case.flow.is_balanced
    place = np.flatnonzero(needed & ~is_balanced)
    columns = model.add_columns(np.zeros(len(place)), -np.inf, np.inf, model.family() + place, basic=True)
    made_up = Linear(place, columns, np.ones(len(place)), np.zeros(len(needed)))
    if len(nodes := np.flatnonzero(weight := flow.network.slack_weight)):
        total = model.add_columns(np.zeros(1), -np.inf, np.inf, basic=True)
        made_up = made_up.plus(2 * nodes, total.repeat(len(nodes)), weight[nodes])
    row, column, value, constant = case.mismatch.plus(made_up.row, made_up.column, -made_up.value)
    if not flow.is_solved:
        constant = constant + flow.made_up.view(np.float64) * is_balanced
    is_equation = is_balanced | needed
    counts, play = is_equation[row], np.where(is_equation, 0, np.inf)
    rows = model.add(Linear(row[counts], column[counts], value[counts], constant), -play, play, basic=~is_equation)
    if flow.regulation:
        regulating, factors = flow.regulation.conditions()
        vm_pu = case.vm_pu(regulating)
        row, entry = np.nonzero(factors)
        linear = Linear(row, vm_pu.column[entry], factors[row, entry] * vm_pu.value[entry], np.zeros(len(factors)))
        model.add(linear, 0.0, 0.0, basic=False)
    return rows, made_up


def marginal_prices(case: Case, duals: Floats) -> Complexes:
    """By node: what a MW (real) and a Mvar (imaginary) more of draw would save in an hour."""
    resources = case.moves.resources
    # The steepest planes of a cost function are no price, and only stand for the region's edge.
    usual = replace(resources, bids={}, least_unit=max((one.price.real for one in resources.bids.values()), default=0))
    saved = resources.highest_price * duals * case.flow.voltage_dependence.view(np.float64)
    cap = max(CAP * usual.highest_price, resources.highest_price)
    return np.clip(saved, -cap, cap).view(np.complex128)
