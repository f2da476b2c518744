"""The linearised power flow as rows, and the marginal prices that are their duals."""

from dataclasses import replace

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.highs import Linear, Model
from flexloop.dispatch.problem import LIMIT_PENALTY, Q_TOLERANCE_MVAR, OwnControls

CAP = 10.0  # times the highest price; where a limit cannot be kept, the duals show its penalty


def keep_balance(model: Model, case: Case, own: OwnControls | None) -> tuple[Ints, Ints]:
    """J [Δδ; Δv] = [Δp; Δq]. Slacks and gens make up the rest, and the Q of controlled gens has soft limits.

    Gives the rows, and the columns of those gens' excess.
    """
    flow, mismatch, is_equation = case.flow, case.mismatch, case.flow.unknown.view(np.float64) > 0
    nodes, q_range = (own.sensitivities.gen_node, own.q_range) if own else (np.empty(0, np.int64), np.empty((2, 0)))
    excess = model.add_columns(np.full(2 * len(nodes), LIMIT_PENALTY / Q_TOLERANCE_MVAR), 0.0, np.inf).reshape(-1, 2)
    low, high = bounds = np.where(is_equation, 0, [[-np.inf], [np.inf]])
    if (holds := flow.holds_voltage[nodes]).any():
        bounds[:, at := 2 * nodes[holds] + 1] = (q_range - flow.gen_q_mvar()[nodes])[:, holds]
        mismatch = mismatch.plus(at.repeat(2), excess[holds], np.tile([1.0, -1.0], len(at)))
    counts = (np.isfinite(low) | np.isfinite(high))[mismatch.row]
    mismatch = Linear(mismatch.row[counts], mismatch.column[counts], mismatch.value[counts], mismatch.constant)
    rows = model.add(mismatch, low, high, basic=~is_equation)
    if flow.regulation:
        nodes, factors = flow.regulation.conditions()
        vm_pu = case.vm_pu(nodes)
        row, entry = np.nonzero(factors)
        linear = Linear(row, vm_pu.column[entry], factors[row, entry] * vm_pu.value[entry], np.zeros(len(factors)))
        model.add(linear, 0.0, 0.0, basic=False)
    return rows, excess


def marginal_prices(case: Case, duals: Floats) -> Complexes:
    """By node: what a MW (real) and a Mvar (imaginary) more of draw would save in an hour."""
    resources = case.moves.resources
    # The steepest planes of a cost function are no price, and only stand for the region's edge.
    usual = replace(resources, bids={}, least_unit=max((one.price.real for one in resources.bids.values()), default=0))
    saved = resources.highest_price * duals * case.flow.voltage_dependence.view(np.float64)
    cap = max(CAP * usual.highest_price, resources.highest_price)
    return np.clip(saved, -cap, cap).view(np.complex128)
