"""The costs that are no price for a move: the cost functions of bids, and the losses."""

import numpy as np

from flexloop.arrays import Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.highs import Model
from flexloop.dispatch.moves import Moves
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU


def price_bids(model: Model, moves: Moves, vm: Ints) -> None:
    """Each costs t >= 0, with t >= c_p p + c_q q + c_v v + c_0 for each of its planes."""
    resources = moves.resources
    if not resources.bids:
        return
    owners, planes = np.array(list(resources.bids)), [bid.costs for bid in resources.bids.values()]
    paid, own_vm = model.add_columns(np.ones(len(owners)), 0.0, np.inf), vm[resources.with_region.searchsorted(owners)]
    columns = np.column_stack([*moves.rise[:, owners], *moves.fall[:, owners], own_vm, paid])
    place = np.repeat(np.arange(len(owners)), [len(rows) for rows in planes])
    (c_p, c_q, c_v, c_0), baseline = np.vstack(planes).T / resources.highest_price, resources.baseline[owners[place]]
    coefficients = np.array([c_p, c_q, -c_p, -c_q, c_v * VOLTAGE_TOLERANCE_PU, -np.ones(len(place))]).T
    model.add_rows(columns[place], coefficients, -np.inf, -(c_0 + c_p * baseline.real + c_q * baseline.imag + c_v))


def price_losses(model: Model, case: Case, price: float) -> Ints:
    """l = l₀ + ∂l/∂x (x - x₀), at the cost price · l. Gives the column of l, if the losses have a price."""
    if not price:
        return np.empty(0, np.int32)
    losses = model.add_columns(np.array([price / case.moves.resources.highest_price]), -np.inf, np.inf, basic=True)
    model.add(case.losses_mw(), 0.0, 0.0, (losses[:, None], [-1.0]), basic=False)
    return losses
