"""One linear program over several intervals, which batteries couple. docs/storage.md states its equations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.moves import Moves
from flexloop.dispatch.problem import Problem
from flexloop.dispatch.program import Program, solve_adding_rows
from flexloop.dispatch.security import Contingencies
from flexloop.grid.powerflow import Flow

_NEAR = 10.0  # tolerances; a later interval's outages that are further from every limit are left out
# A later interval gets only its worst limits. With outages, the rest would take several times as long to find.
_LATER_PASSES, _LATER_ROWS = 2, 16
# The future is less sure than the present. So later curtailment counts up to this share less, and a battery's later
# move that much more: it makes room and fills up as early as that helps.
_TILT, _HALF_TILT_AFTER = 0.1, 16
_RETURN = 1.2  # what energy that is owed at the end costs, against the price of making it up within the horizon


@dataclass(frozen=True)
class Stage:
    """One interval, linearised at a state. Its last resources are the reliefs, and then the batteries.

    A relief is what a DSO need no longer curtail for its own limits when its batteries charge.
    """

    problem: Problem
    injection: Complexes
    flow: Flow


@dataclass(frozen=True)
class Coupling:
    """Of the batteries, in MW at their HV buses. Arrays have a column for each, and may have a row for each stage."""

    hours: float
    holds_energy: Ints  # positions among the batteries
    spare_mwh: Floats
    room_mwh: Floats
    owed_mwh: Floats
    efficiency: Floats
    kept: Floats  # the share of its energy that it keeps over an interval
    ramped: Ints
    fall_mw: Floats  # from the stage before; the first row does not count
    rise_mw: Floats
    relief: Floats  # by stage, relief and battery: MW for each MW of its move

    @property
    def count(self) -> int:
        return len(self.efficiency)


class Trajectory(NamedTuple):
    injections: list[Complexes]  # by stage
    marginal: Complexes | None  # of the first, as in `Plan`; they count what stored energy is worth later


def plan_ahead(stages: Sequence[Stage], coupling: Coupling, model: Model, deadline: float) -> Trajectory:
    """The least cost of all stages together."""
    model.clear()
    unit, intervals = max(one.problem.resources.highest_price for one in stages), []
    for t, stage in enumerate(stages):
        problem = _weighted(stage.problem, coupling.count, _TILT * t / (t + _HALF_TILT_AFTER), unit * (1 + _TILT))
        outages = Contingencies(problem, stage.flow, stage.injection, _NEAR if t else np.inf)
        outages.rows.at_once = _LATER_ROWS if t else outages.rows.at_once
        box = problem.resources.low, problem.resources.high
        intervals.append(Program(problem, model).add(stage.flow, stage.injection, *box, outages))
    moves = [one.base.moves for one in intervals]
    more = np.array([one.fall[0, -coupling.count :] for one in moves])
    less = np.array([one.rise[0, -coupling.count :] for one in moves])
    discharged = np.array([one.injection.real[-coupling.count :] > 0 for one in stages])
    above, below = _keep_energy(model, more, less, coupling, discharged)
    _price_what_is_owed(model, above, below, coupling, moves[-1])
    _keep_ramps(model, more, less, coupling)
    _keep_relief(model, moves, more, less, coupling)
    lazy = [*intervals[0].lazy, *(_for_a_few_passes(add) for one in intervals[1:] for add in one.lazy)]
    values = solve_adding_rows(model, lazy, deadline)
    marginal = moves[0].nodal.prices(model.row_duals, stages[0].flow.network.size) * moves[0].resources.highest_price
    return Trajectory([one.injection(values) for one in moves], None if model.timed_out else marginal)


def _for_a_few_passes(add_broken: Callable[[Floats], bool]) -> Callable[[Floats], bool]:
    passes = iter(range(_LATER_PASSES))
    return lambda values: next(passes, None) is not None and add_broken(values)


def _weighted(problem: Problem, batteries: int, tilt: float, unit: float) -> Problem:
    resources = problem.resources
    weight = np.where(np.arange(len(resources.node)) < len(resources.node) - batteries, 1 - tilt, 1 + tilt)
    weighted = replace(resources, price=resources.price * weight, fall_price=resources.fall * weight, least_unit=unit)
    return replace(problem, resources=weighted)


def _keep_energy(model: Model, more: Ints, less: Ints, coupling: Coupling, discharged: Bools) -> tuple[Ints, Ints]:
    """Follows each battery's energy beyond its schedule twice, from above and from below. Gives both at the end.

    The one from below has the true losses. The one from above is linear in the net move, so that nothing is gained by
    charging and discharging at once, or in turns. Its slope is the true one where the last solution `discharged`.
    """
    own = coupling.holds_energy
    efficiency, kept, hours = coupling.efficiency[own], coupling.kept[own], coupling.hours
    more, less, count = more[:, own], less[:, own], len(more) * len(own)
    slope = np.where(discharged[:, own], 1 / efficiency, efficiency)
    above = model.add_columns(np.zeros(count), -np.inf, coupling.room_mwh[: len(more), own].ravel()).reshape(more.shape)
    below = model.add_columns(np.zeros(count), -coupling.spare_mwh[: len(more), own].ravel(), np.inf).reshape(
        more.shape
    )
    start = model.add_columns(np.zeros(len(own)), 0.0, 0.0)
    for energy, gained, lost in ((above, slope, slope), (below, efficiency, 1 / efficiency)):
        columns = np.stack([energy, np.vstack([start, energy[:-1]]), more, less], axis=-1)
        factors = np.stack(np.broadcast_arrays(np.ones(more.shape), -kept, -hours * gained, hours * lost), axis=-1)
        model.add_rows(columns.reshape(-1, 4), factors.reshape(-1, 4), 0.0, 0.0)
    return above[-1], below[-1]


def _price_what_is_owed(model: Model, above: Ints, below: Ints, coupling: Coupling, last: Moves) -> None:
    """So a battery goes back to its owner's energy when the grid allows, and the horizon's end is no free lunch."""
    own, resources = coupling.holds_energy, last.resources
    per_mwh = _RETURN / (coupling.efficiency[own] * coupling.hours * resources.highest_price)
    for energy, price, side in ((above, resources.price.real, 1.0), (below, resources.fall, -1.0)):
        off = model.add_columns(per_mwh * price[-coupling.count :][own], 0.0, np.inf)
        factors = np.tile([side, -1.0], (len(own), 1))
        model.add_rows(np.column_stack([energy, off]), factors, -np.inf, side * coupling.owed_mwh[own])


def _keep_ramps(model: Model, more: Ints, less: Ints, coupling: Coupling) -> None:
    own, later = coupling.ramped, slice(1, len(more))
    columns = np.stack([more[1:, own], less[1:, own], more[:-1, own], less[:-1, own]], axis=-1).reshape(-1, 4)
    factors = np.tile([1.0, -1.0, -1.0, 1.0], (len(columns), 1))
    model.add_rows(columns, factors, -coupling.fall_mw[later, own].ravel(), coupling.rise_mw[later, own].ravel())


def _keep_relief(model: Model, moves: Sequence[Moves], more: Ints, less: Ints, coupling: Coupling) -> None:
    """relief <= Σ share × move, over the DSO's batteries."""
    first = -coupling.count - coupling.relief.shape[1]
    for t, (one, shares) in enumerate(zip(moves, coupling.relief, strict=False)):
        used = shares.any(axis=1)
        own = one.rise[0, first : -coupling.count][used, None], [1.0]
        model.add_rows(np.append(more[t], less[t]), np.hstack([-shares, shares])[used], -np.inf, 0.0, own)
