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
from flexloop.dispatch.halfspaces import HalfspaceRows, keep_in_halfspaces, link_voltages
from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import BROKEN, LimitRows, keep_grid_limits
from flexloop.dispatch.moves import add_moves
from flexloop.dispatch.problem import Problem
from flexloop.grid.powerflow import Flow

_MAX_PASSES = 50


@dataclass(frozen=True)
class Solution:
    injection: Complexes
    forecast: Floats  # each monitored quantity's magnitude, by the linear model
    binding: Ints
    timed_out: bool


class Program:
    """Solves a problem at one state after another, and remembers from each which rows it needed."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self._problem, self._model = problem, model
        self._halfspaces, self._limits = HalfspaceRows(problem.resources), LimitRows()

    def solve(self, flow: Flow, injection: Complexes, low: Complexes, high: Complexes, deadline: float) -> Solution:
        problem, model = self._problem, self._model
        model.clear()

        moves = add_moves(model, problem.resources, low, high)
        base = Case(flow, injection, moves, problem.floor, problem.ceiling)
        vm = link_voltages(model, base)
        binaries = choose_pieces(model, moves, vm)
        lazy = [
            keep_in_halfspaces(model, base, vm, self._halfspaces),
            keep_grid_limits(model, base, self._limits),
        ]

        values = _solve_adding_rows(model, lazy, deadline)
        if len(binaries):  # the relaxation has found most rows, at a fraction of the price
            model.make_integer(binaries)
            values = _solve_adding_rows(model, lazy, deadline)
        forecast = np.abs(base.forecast(values))
        room = np.minimum(base.ceiling - forecast, forecast - base.floor)
        return Solution(moves.injection(values), forecast, np.flatnonzero(room < BROKEN), model.timed_out)


def _solve_adding_rows(model: Model, lazy: Sequence[Callable[[Floats], bool]], deadline: float) -> Floats:
    for _ in range(_MAX_PASSES):
        values = model.solve(deadline - time.perf_counter())
        added = [add_broken(values) for add_broken in lazy]
        if model.timed_out or not any(added):
            break
    return values
