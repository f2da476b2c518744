"""The linear program at one AC state (eq. 26 of the paper). docs/explanation/dispatch.md states its equations.

A family of constraints is a function of the model, blocks of variables and a case. A family with many rows adds only
those that have been needed, and returns a function that adds the rows which a solution breaks, if there are any.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.balance import keep_balance, marginal_prices
from flexloop.dispatch.case import Case, add_state
from flexloop.dispatch.cells import choose_pieces
from flexloop.dispatch.controls import add_steps
from flexloop.dispatch.costs import price_bids, price_losses
from flexloop.dispatch.curative import BindingCures
from flexloop.dispatch.grid_limits import BROKEN, CaseLimits, LimitRows, keep_grid_limits
from flexloop.dispatch.halfspaces import HalfspaceRows, keep_in_halfspaces, link_voltages
from flexloop.dispatch.highs import Basis, Linear, Model, SolverError, solve_adding_rows
from flexloop.dispatch.limits import OperatingPoint
from flexloop.dispatch.machines import MachineBounds, keep_machine_bounds, machine_powers, price_redispatch
from flexloop.dispatch.marginal import Marginal
from flexloop.dispatch.moves import add_moves, lift_move_limits
from flexloop.dispatch.problem import OwnControls, Problem
from flexloop.dispatch.security import Contingencies, keep_secure

_NEGLIGIBLE_MW = 1e-4


@dataclass(frozen=True)
class Solution:
    """What the linear model predicts."""

    injection: Complexes
    setting: Floats  # of the TSO's own controls
    predicted: Floats  # each monitored quantity's magnitude
    binding: Bools
    voltage: Complexes
    machines: Floats  # their P and Q, as far as these have bounds or a cost
    losses_mw: float  # if they have a price
    objective: float  # on the scale of a plan's cost
    values: Floats  # of all columns


@dataclass(frozen=True)
class Interval:
    """One interval's part of a model."""

    base: Case
    balance: Ints  # rows
    binaries: Ints
    machines: Linear
    losses: Ints
    lazy: list[Callable[[Floats], bool]]
    cures: BindingCures | None
    limits: list[CaseLimits]
    bounds: MachineBounds | None

    def marginal(self, model: Model, values: Floats) -> Marginal:
        duals, unit, bounds = model.row_duals, self.base.moves.resources.highest_price, self.bounds
        by_cures = self.cures.savings(duals).view(np.float64) if self.cures else 0.0
        excess = np.concatenate(
            [*(one.allowed(values) for one in self.limits), values[bounds.excess] if bounds else []]
        )
        return Marginal(
            by_node=marginal_prices(self.base, duals[self.balance] + by_cures),
            limits=[price for one in self.limits for price in one.shadow_prices(values, unit)],
            machines=bounds.savings(duals, unit) if bounds else {},
            is_penalised=bool((excess > BROKEN).any()),
        )


class Program:
    """Solves a problem at one state after another, and remembers from each which rows it needed, and its basis."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self._problem, self._model = problem, model
        self._halfspaces, self._limits = HalfspaceRows(problem.resources), LimitRows()
        self._last: tuple[Interval, Floats, bool] | None = None  # with its values, and whether moves were limited
        self._basis: Basis | None = None
        network = problem.topology.network
        self._made_up_matters = np.zeros(2 * network.size, np.bool_)
        machine, axis = np.nonzero(watched_machines(problem))
        self._made_up_matters[2 * network.machines.node[machine] + axis] = True

    def add(
        self,
        injection: Complexes,
        point: OperatingPoint,
        low: Complexes,
        high: Complexes,
        own: OwnControls | None,
        contingencies: Contingencies | None,
        cures: BindingCures | None = None,
        *,
        is_later: bool = False,
    ) -> Interval:
        """Without `own`, the TSO's controls stay where they are at the point.

        The Q of an interval that `is_later` is never ordered. So its losses are linear, which halves a horizon's time.
        """
        problem, model = self._problem, self._model
        moves = add_moves(model, problem.resources, low, high)
        steps = add_steps(model, own, point.setting, problem.resources.highest_price)
        floor, ceiling = problem.limits.bounds[:, 0]
        base = Case(point.flow, injection, moves, floor, ceiling, steps, add_state(model, point.flow, steps))
        balance, machines = keep_balance(model, base, self._made_up_matters)
        bounds = None
        if orders := problem.resources.orders:
            machines = machine_powers(base, orders, machines)
            bounds = keep_machine_bounds(model, base, orders, machines, problem.limits.machine_bias)
        if costs := problem.resources.redispatch:
            price_redispatch(model, base, machines, costs.powers(injection, point.machines))
        vm = link_voltages(model, base)
        price_bids(model, moves, vm)
        losses = price_losses(model, base, problem.loss_price, bend=not is_later)
        binaries = choose_pieces(model, moves, vm)
        in_regions = keep_in_halfspaces(model, base, vm, self._halfspaces)
        cases = [keep_grid_limits(model, base, self._limits)]
        if contingencies:
            cases.append(keep_secure(model, base, contingencies, problem.outage_penalty))
        lazy = [in_regions, *(add_broken for add_broken, _ in cases), *(cures.add(model, base) if cures else ())]
        limits = [*(one for _, one in cases), *(cures.limits if cures else ())]
        return Interval(base, balance, binaries, machines, losses, lazy, cures, limits, bounds)

    def solve(
        self,
        injection: Complexes,
        point: OperatingPoint,
        low: Complexes,
        high: Complexes,
        own: OwnControls | None,
        contingencies: Contingencies | None,
        deadline: float,
        cutoff: float = np.inf,
        cures: BindingCures | None = None,
    ) -> Solution:
        """Taps and shunts are rounded to whole steps, unless the objective is above the `cutoff` even without."""
        model, resources, self._last = self._model, self._problem.resources, None
        model.clear(self._basis)
        interval, unit = self.add(injection, point, low, high, own, contingencies, cures), resources.highest_price
        base, binaries, lazy, steps = interval.base, interval.binaries, interval.lazy, interval.base.steps
        values = solve_adding_rows(model, lazy, deadline)
        self._basis = model.basis(values)
        if steps and steps.own.controls.stepped[steps.free].any() and unit * model.objective <= cutoff:
            values = steps.make_whole(model, values, lambda: solve_adding_rows(model, lazy, deadline))
        if len(binaries):  # the relaxation has found most rows, at a fraction of the price
            model.make_integer(binaries, _NEGLIGIBLE_MW * resources.lowest_price.real / unit)
            values = solve_adding_rows(model, lazy, deadline)
        self._last = interval, values, bool((low != resources.low).any() or (high != resources.high).any())
        return Solution(
            injection=base.moves.injection(values),
            setting=steps.setting(values) if steps else point.setting,
            predicted=(predicted := np.abs(base.predict(values))),
            binding=np.minimum(base.ceiling - predicted, predicted - base.floor) < BROKEN,
            voltage=point.flow.voltage * np.exp(base.relative(values)),
            machines=interval.machines.at(values).reshape(-1, 2)[: len(point.machines)],
            losses_mw=float(values[interval.losses].sum()),
            objective=unit * model.objective,
            values=values,
        )

    def marginal(self, deadline: float) -> Marginal | None:
        """Right after a solution. None if time runs out.

        A MILP keeps its pieces. Move limits are lifted: a unit that they hold back lets a dearer one set the price.
        """
        if not self._last or self._model.timed_out:
            return None
        model, (interval, values, limited) = self._model, self._last
        moves = interval.base.moves
        try:
            if len(interval.binaries):
                model.fix_integers(interval.binaries, values[interval.binaries])
            if limited or len(interval.binaries):
                lift_move_limits(model, moves)
                values = solve_adding_rows(model, interval.lazy, deadline)
        except SolverError:
            return None
        return None if model.timed_out else interval.marginal(model, values)


def watched_machines(problem: Problem) -> Bools:
    """Which P and Q have a bound or a cost."""
    if not problem.resources.orders:
        return np.empty((0, 2), np.bool_)
    watched = problem.topology.network.machines.is_bounded.copy()
    if costs := problem.resources.redispatch:
        watched[costs.machine[costs.machine >= 0], costs.curves.axis[costs.machine >= 0]] = True
    return watched
