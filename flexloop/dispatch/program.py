"""The linear program at one AC state (eq. 26 of the paper). docs/dispatch.md states its equations.

A family of constraints is a function of the model, blocks of variables and a case. A family with many rows adds only
those that have been needed, and returns a function that adds the rows which a solution breaks, if there are any.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.cells import choose_pieces
from flexloop.dispatch.controls import add_steps
from flexloop.dispatch.costs import price_regions
from flexloop.dispatch.gens import keep_gen_q, price_redispatch
from flexloop.dispatch.halfspaces import HalfspaceRows, keep_in_halfspaces, link_voltages
from flexloop.dispatch.highs import Model, SolverError
from flexloop.dispatch.limits import BROKEN, LimitRows, keep_grid_limits
from flexloop.dispatch.moves import add_moves, lift_move_limits
from flexloop.dispatch.problem import Q_TOLERANCE_MVAR, OwnControls, Problem
from flexloop.dispatch.security import Contingencies, keep_secure
from flexloop.grid.powerflow import Flow

_MAX_PASSES = 50
_NEGLIGIBLE_MW = 1e-4


@dataclass(frozen=True)
class Solution:
    injection: Complexes
    forecast: Floats  # each monitored quantity's magnitude, by the linear model
    binding: Ints
    timed_out: bool
    setting: Floats  # of the TSO's own controls
    q_excess: Floats  # of the gens at each node, in tolerances
    objective: float


@dataclass(frozen=True)
class Interval:
    """One interval's part of a model."""

    base: Case
    binaries: Ints
    beyond_q: Ints
    lazy: list[Callable[[Floats], bool]]


class Program:
    """Solves a problem at one state after another, and remembers from each which rows it needed."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self._problem, self._model = problem, model
        self._halfspaces, self._limits = HalfspaceRows(problem.resources), LimitRows()
        self._last: tuple[Interval, Floats, bool] | None = None  # with its values, and whether moves were limited

    def add(
        self,
        flow: Flow,
        injection: Complexes,
        low: Complexes,
        high: Complexes,
        contingencies: Contingencies | None = None,
        own: OwnControls | None = None,
    ) -> Interval:
        """Without `own`, the TSO's controls stay where they are in `flow`."""
        problem, model = self._problem, self._model
        moves = add_moves(model, problem.resources, low, high)
        price_redispatch(model, moves)
        steps = add_steps(model, own, problem.resources.highest_price)
        base = Case(flow, injection, moves, problem.floor, problem.ceiling, steps)
        vm = link_voltages(model, base)
        price_regions(model, moves, vm)
        binaries = choose_pieces(model, moves, vm)
        beyond_q = keep_gen_q(model, base, problem.controls)
        lazy = [
            keep_in_halfspaces(model, base, vm, self._halfspaces),
            keep_grid_limits(model, base, self._limits),
        ]
        if contingencies:
            lazy.append(keep_secure(model, base, contingencies, problem.outage_penalty))
        return Interval(base, binaries, beyond_q, lazy)

    def solve(
        self,
        flow: Flow,
        injection: Complexes,
        low: Complexes,
        high: Complexes,
        deadline: float,
        contingencies: Contingencies | None = None,
        own: OwnControls | None = None,
    ) -> Solution:
        problem, model = self._problem, self._model
        model.clear()
        self._last, resources = None, problem.resources
        interval = self.add(flow, injection, low, high, contingencies, own)
        base, binaries, lazy = interval.base, interval.binaries, interval.lazy
        moves, steps = base.moves, base.steps
        values = solve_adding_rows(model, lazy, deadline)
        if steps and steps.own.controls.stepped[steps.free].any() and model.objective <= steps.own.cutoff:
            values = steps.make_whole(model, values, lambda: solve_adding_rows(model, lazy, deadline))
        if len(binaries):  # the relaxation has found most rows, at a fraction of the price
            model.make_integer(binaries, _NEGLIGIBLE_MW * resources.lowest_price / resources.highest_price)
            values = solve_adding_rows(model, lazy, deadline)
        self._last = interval, values, bool((low != resources.low).any() or (high != resources.high).any())
        forecast = np.abs(base.forecast(values))
        setting = steps.setting(values) if steps else (own or problem).setting
        binding = np.flatnonzero(np.minimum(base.ceiling - forecast, forecast - base.floor) < BROKEN)
        q_excess = values[interval.beyond_q].sum(axis=1) / Q_TOLERANCE_MVAR
        return Solution(moves.injection(values), forecast, binding, model.timed_out, setting, q_excess, model.objective)

    def marginal(self, deadline: float) -> Complexes | None:
        """By node, right after a solution: what one more MW or Mvar drawn would save. None if time runs out.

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
                solve_adding_rows(model, interval.lazy, deadline)
        except SolverError:
            return None
        prices = moves.nodal.prices(model.row_duals, interval.base.flow.network.size)
        return None if model.timed_out else prices * moves.resources.highest_price


def solve_adding_rows(model: Model, lazy: Sequence[Callable[[Floats], bool]], deadline: float) -> Floats:
    for _ in range(_MAX_PASSES):
        values = model.solve(deadline - time.perf_counter())
        added = [add_broken(values) for add_broken in lazy]
        if model.timed_out or not any(added):
            break
    return values
