"""The costs that are no price for a move: the cost functions of bids, and the losses."""

import numpy as np

from flexloop.arrays import Ints
from flexloop.dispatch.case import UNIT, Case
from flexloop.dispatch.highs import Linear, Model
from flexloop.dispatch.moves import Moves
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.sensitivities import paid_losses_mw

_UNSEEN = 2e-2  # of the losses: what the free changes of all branches add up to
_LEAST_MW = 1e-3
_CHORD = 8.0  # times the free change: where the price of more meets the parabola again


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


def price_losses(model: Model, case: Case, price: float, *, bend: bool) -> Ints:
    """l = l₀ + ∂l/∂x (x - x₀), at the cost price · l. Gives the column of l, if the losses have a price."""
    if not price:
        return np.empty(0, np.int32)
    losses = model.add_columns(np.array([price / case.moves.resources.highest_price]), -np.inf, np.inf, basic=True)
    model.add(case.losses_mw(), 0.0, 0.0, (losses[:, None], [-1.0]), basic=False)
    if bend:
        _price_bend(model, case, price / case.moves.resources.highest_price)
    return losses


def _price_bend(model: Model, case: Case, price: float) -> None:
    """A branch also loses g (Δv - Δw)² for a change of its ends' voltages v and w. Here a small one is free.

    Without this, each program would take every Q and voltage setpoint as far as it may.
    """
    links, vm_pu = case.flow.network.links, np.abs(case.flow.voltage)
    conductance = -(links.stamp[:, 1] * np.exp(-1j * np.angle(links.ratio))).real * vm_pu[links.ends].prod(axis=1)
    if not (count := len(own := np.flatnonzero((links.branch >= 0) & (conductance > 0)))):
        return
    first_mw = _UNSEEN * max(paid_losses_mw(case.flow), _LEAST_MW) / count
    beyond = model.add_columns(np.full(2 * count, price * first_mw * (1 + _CHORD)), 0.0, np.inf)
    scale = np.outer(UNIT * np.sqrt(conductance[own] / first_mw), [1, -1])
    across = Linear(
        np.arange(count).repeat(2), case.state[2 * links.ends[own] + 1].ravel(), scale.ravel(), np.zeros(count)
    )
    model.add(across, -1.0, 1.0, (beyond.reshape(count, 2), [-1.0, 1.0]))
