"""One linear program over several intervals, which virtual storages couple.

A battery's move in draw is d = d+ - d-. With the interval's length h, the efficiency e, and the share k that
self-discharge leaves, two variables bound its energy beyond the schedule:

    a[t] = k a[t-1] + h e d[t]               <= room[t]
    b[t] = k b[t-1] + h (e d+[t] - d-[t] / e) >= -spare[t]

`a` is linear in the net move, so charging and discharging at once gains nothing.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError, solve_adding_rows
from flexloop.dispatch.marginal import Marginal
from flexloop.dispatch.problem import Problem
from flexloop.dispatch.program import Program
from flexloop.dispatch.security import Contingencies
from flexloop.grid.prices import UnitPrices

# A later interval gets only its worst limits. With outages, the rest would take several times as long to find.
_LATER_PASSES, _LATER_ROWS = 2, 16
# The future is less sure than the present. So later curtailment counts up to this share less, and a storage's later
# move that much more: it makes room and fills up as early as that helps.
_TILT = 0.1


@dataclass(frozen=True)
class Storages:
    """The virtual storages, in MW at their HV buses. Arrays have a column for each, and may have a row for each period.

    A move is a draw beyond the schedule. A relief is what a DSO need no longer curtail for its own limits when its
    storages charge.
    """

    hours: float
    owner: Ints  # the DSO or plant, as a position among the present interval's resources
    q_per_mw: Floats  # of a move
    less_mw: Floats
    more_mw: Floats
    less_price: Floats
    more_price: Floats
    holds_energy: Ints  # positions among the storages
    spare_mwh: Floats
    room_mwh: Floats
    owed_mwh: Floats
    efficiency: Floats
    kept: Floats  # the share of its energy that it keeps over an interval
    ramped: Ints
    fall_mw: Floats  # from the period before; the first row does not count
    rise_mw: Floats
    relieved: Ints  # owners; the next two have a column for each
    curtailed_mw: Floats
    curtailed_price: Floats
    relief: Floats  # by period, relieved owner and storage: MW for each MW of its move


class Period(NamedTuple):
    """An interval's problem with further resources, at these positions."""

    problem: Problem
    reliefs: Ints
    storages: Ints

    @classmethod
    def of(cls, problem: Problem, t: int, storages: Storages, owner_node: Ints) -> "Period":
        """It starts where the problem does, with the storages on their schedule."""
        tilt, resources = _TILT * t / (t + len(storages.less_mw)), problem.resources
        resources = replace(resources, prices=resources.prices.times(1 - tilt))
        most, price = storages.curtailed_mw[t] * storages.relief[t].any(axis=1), storages.curtailed_price[t]
        saved = UnitPrices(-price, price, 0 * price).times(1 - tilt)
        resources, reliefs = resources.with_boxes(owner_node[storages.relieved], 0j * most, most + 0j, saved)
        paid = UnitPrices(storages.less_price, storages.more_price, 0 * storages.less_price).times(1 + tilt)
        low, high = -storages.more_mw[t] + 0j, storages.less_mw[t] + 0j
        resources, own = resources.with_boxes(owner_node[storages.owner], low, high, paid)
        injection = np.append(problem.injection, np.zeros(len(reliefs) + len(own), np.complex128))
        return cls(replace(problem, resources=resources, injection=injection), reliefs, own)


def plan_ahead(
    periods: Sequence[Period], storages: Storages, model: Model, deadline: float
) -> tuple[Complexes, Marginal]:
    """The first period's injections and marginal prices, at the least cost of all together.

    The program ends before a period for which no state of the grid is found.
    """
    model.clear()
    unit, intervals = max(one.problem.resources.highest_price for one in periods), []
    for t, (problem, _, _) in enumerate(periods):
        if time.perf_counter() > deadline:
            raise SolverTimeoutError("The time ran out while the horizon was being built.")
        if not (start := problem.solvable()):
            break
        problem = replace(problem, resources=(resources := replace(problem.resources, least_unit=unit)))
        outages = Contingencies(problem, *start, at_least=0) if t else Contingencies(problem, *start)
        outages.rows.at_once = _LATER_ROWS if t else outages.rows.at_once
        if t and periods[0].problem.point:
            outages.start_like(periods[0].problem, *start)
        own = None if t else problem.controls and problem.controls.back_from(start[1].setting)
        program = Program(problem, model)
        intervals.append(program.add(*start, resources.low, resources.high, own, outages, is_later=t > 0))
    if not (planned := list(zip((one.base.moves for one in intervals), periods, strict=False))):
        raise SolverError("The power flow does not converge.")
    more = np.array([moves.fall[0, period.storages] for moves, period in planned])
    less = np.array([moves.rise[0, period.storages] for moves, period in planned])
    _price_what_is_owed(model, *_keep_energy(model, more, less, storages), storages, unit)
    _keep_ramps(model, more, less, storages)
    _keep_relief(model, np.array([moves.rise[0, period.reliefs] for moves, period in planned]), more, less, storages)
    lazy = [*intervals[0].lazy, *(_for_a_few_passes(add) for one in intervals[1:] for add in one.lazy)]
    values = solve_adding_rows(model, lazy, deadline)
    if model.timed_out:
        raise SolverTimeoutError("The time ran out before the horizon was solved.")
    return intervals[0].base.moves.injection(values), intervals[0].marginal(model, values)


def _for_a_few_passes(add_broken: Callable[[Floats], bool]) -> Callable[[Floats], bool]:
    passes = iter(range(_LATER_PASSES))
    return lambda values: next(passes, None) is not None and add_broken(values)


def _keep_energy(model: Model, more: Ints, less: Ints, storages: Storages) -> tuple[Ints, Ints]:
    """Follows each storage's energy beyond its schedule twice, from above and from below. Gives both at the end.

    The one from below has the true losses. The one from above is linear in the net move, so that nothing is gained by
    charging and discharging at once, or in turns. It is true for charging, and overrates what discharging leaves.
    """
    own = storages.holds_energy
    efficiency, kept, hours = storages.efficiency[own], storages.kept[own], storages.hours
    more, less, count = more[:, own], less[:, own], len(more) * len(own)
    above = model.add_columns(np.zeros(count), -np.inf, storages.room_mwh[: len(more), own].ravel()).reshape(more.shape)
    below = model.add_columns(np.zeros(count), -storages.spare_mwh[: len(more), own].ravel(), np.inf).reshape(
        more.shape
    )
    start = model.add_columns(np.zeros(len(own)), 0.0, 0.0)
    for energy, gained, lost in ((above, efficiency, efficiency), (below, efficiency, 1 / efficiency)):
        columns = np.stack([energy, np.vstack([start, energy[:-1]]), more, less], axis=-1)
        factors = np.stack(np.broadcast_arrays(np.ones(more.shape), -kept, -hours * gained, hours * lost), axis=-1)
        model.add_rows(columns.reshape(-1, 4), factors.reshape(-1, 4), 0.0, 0.0)
    return above[-1], below[-1]


def _price_what_is_owed(model: Model, above: Ints, below: Ints, storages: Storages, unit: float) -> None:
    """Dearer than any move within the horizon, so a storage goes back to its owner's energy when the grid allows."""
    own = storages.holds_energy
    per_mwh = (1 + 2 * _TILT) / (storages.efficiency[own] * storages.hours * unit)
    for energy, price, side in ((above, storages.less_price, 1.0), (below, storages.more_price, -1.0)):
        off = model.add_columns(per_mwh * price[own], 0.0, np.inf)
        factors = np.tile([side, -1.0], (len(own), 1))
        model.add_rows(np.column_stack([energy, off]), factors, -np.inf, side * storages.owed_mwh[own])


def _keep_ramps(model: Model, more: Ints, less: Ints, storages: Storages) -> None:
    own, later = storages.ramped, slice(1, len(more))
    columns = np.stack([more[1:, own], less[1:, own], more[:-1, own], less[:-1, own]], axis=-1).reshape(-1, 4)
    factors = np.tile([1.0, -1.0, -1.0, 1.0], (len(columns), 1))
    model.add_rows(columns, factors, -storages.fall_mw[later, own].ravel(), storages.rise_mw[later, own].ravel())


def _keep_relief(model: Model, reliefs: Ints, more: Ints, less: Ints, storages: Storages) -> None:
    """relief <= Σ share × move, over the DSO's storages."""
    for t, shares in enumerate(storages.relief[: len(more)]):
        used = shares.any(axis=1)
        own = reliefs[t, used, None], [1.0]
        model.add_rows(np.append(more[t], less[t]), np.hstack([-shares, shares])[used], -np.inf, 0.0, own)
