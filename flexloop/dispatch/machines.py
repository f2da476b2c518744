"""The rows and columns for what gens and slacks give: their bounds, and the cost curves of all plants."""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.highs import NO_PRICE, Linear, Model
from flexloop.dispatch.plants import Orders
from flexloop.dispatch.problem import LIMIT_PENALTY
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT
from flexloop.grid.machines import Machines
from flexloop.grid.opf_costs import WAYS
from flexloop.grid.shadow_prices import NOTCH

_TOLERANCE = LOADING_TOLERANCE_PERCENT / 100  # of a machine's larger bound
_CORNERS = np.append(0.0, 2.0 ** np.arange(-10, 1))  # of a parabola's chords: shares of its range, from the last point


class MachineBounds(NamedTuple):
    machines: Machines
    place: Ints  # in their P and Q in turn
    rows: Ints
    excess: Ints  # columns

    def savings(self, duals: Floats, unit: float) -> dict[str, float]:
        """Per hour, of a notch more for those of each machine's bounds that bind."""
        notch = NOTCH / _TOLERANCE * self.machines.tolerance.ravel()[self.place]
        priced = np.where(np.abs(duals[self.rows]) > NO_PRICE, np.abs(duals[self.rows]), 0)
        saved = np.bincount(self.place // 2, unit * priced * notch)
        return {self.machines.names[k]: float(saved[k]) for k in np.flatnonzero(saved)}


def machine_powers(case: Case, orders: Orders, made_up: Linear) -> Linear:
    """Each machine's P and Q in turn. `made_up` has the change at each node, likewise."""
    machines, moves = case.flow.network.machines, case.moves
    place = (2 * machines.node[:, None] + np.arange(2)).ravel()
    shared = made_up.rows(place).times(machines.share.ravel())
    row = np.flatnonzero(orders.resource >= 0)
    columns = np.append(moves.rise[0, orders.resource[row]], moves.fall[0, orders.resource[row]])
    linear = shared.plus(np.tile(2 * row, 2), columns, np.repeat([1.0, -1.0], len(row)))
    return linear._replace(constant=machines.power(orders.at(moves.resources.baseline), case.flow.made_up).ravel())


def keep_machine_bounds(
    model: Model, case: Case, orders: Orders, powers: Linear, bias: Floats | float
) -> MachineBounds:
    """low - excess <= power <= high + excess, with a penalty on the excess."""
    machines, resources = case.flow.network.machines, case.moves.resources
    present = machines.power(orders.at(case.injection), case.flow.made_up)
    floor, ceiling = (one - bias for one in machines.bounds(orders.at(resources.baseline), present))
    least, most = orders.at(resources.low), orders.at(resources.high)
    may_break = (machines.share != 0) | ((orders.resource >= 0)[:, None] & ((least < floor) | (most > ceiling)))
    may_break[:, 1] &= case.flow.holds_voltage[machines.node]
    rows = np.flatnonzero(may_break & machines.is_bounded)
    penalty, keys = (
        (LIMIT_PENALTY / machines.tolerance.ravel()[rows]).repeat(2),
        (2 * rows[:, None] + np.arange(2)).ravel(),
    )
    excess = model.add_columns(penalty, 0.0, np.inf, model.family() + keys).reshape(-1, 2)
    added = model.add(
        powers.rows(rows), floor.ravel()[rows], ceiling.ravel()[rows], (excess, [1.0, -1.0]), model.family() + rows
    )
    return MachineBounds(machines, rows, added, excess.ravel())


def price_redispatch(model: Model, case: Case, machines: Linear, present: Floats) -> None:
    """Each curve as chords, which fill up in order. They are shortest near the `present` power."""
    moves, costs = case.moves, case.moves.resources.redispatch
    assert costs
    curves, (low, high) = costs.curves, costs.schedule + WAYS * costs.reach
    around = np.outer(np.append(-_CORNERS, _CORNERS), (high - low) * (curves.square > 0)) + present
    around[:, curves.square == 0] = costs.schedule[curves.square == 0]
    corners = np.sort(np.clip(np.vstack([low, high, costs.schedule, curves.knots.T, around]), low, high), axis=0)
    width, rise = np.diff(corners, axis=0), np.diff(costs.costs(corners), axis=0)
    chord, curve = np.nonzero(width > 1e-6)
    price = rise[chord, curve] / width[chord, curve] / moves.resources.highest_price
    columns = model.add_columns(price, 0.0, width[chord, curve], model.family() + chord * len(curves) + curve)
    model.offset += costs.costs(low).sum() / moves.resources.highest_price
    linear = _powers(case, machines, curves.axis).plus(curve, columns, -np.ones(len(columns)))
    # A slack may have to go beyond any reach, at the price of its last chord.
    steepest = np.abs([curves.slopes(low)[0], curves.slopes(high)[1]]) + costs.surcharge
    beyond = model.add_columns(steepest.T.ravel() / moves.resources.highest_price, 0.0, np.inf).reshape(-1, 2)
    model.add(linear, low, low, (beyond, [1.0, -1.0]), basic=False)


def _powers(case: Case, machines: Linear, axis: Ints) -> Linear:
    moves, costs = case.moves, case.moves.resources.redispatch
    assert costs
    is_machine, (row,) = costs.machine >= 0, np.nonzero(costs.machine < 0)
    linear = machines.rows(np.where(is_machine, 2 * costs.machine + axis, -1))
    own = axis[row], costs.resource[row]
    linear.constant[row] = moves.resources.baseline.view(np.float64).reshape(-1, 2)[own[::-1]]
    return linear.plus(np.tile(row, 2), np.append(moves.rise[own], moves.fall[own]), np.repeat([1.0, -1.0], len(row)))
