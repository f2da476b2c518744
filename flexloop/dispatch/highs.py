"""A HiGHS model that takes arrays, and whose every status is checked."""

from typing import Any

import highspy
import numpy as np

from flexloop.arrays import Floats, Ints

_AUTOMATIC, _DANTZIG = -1, 0  # HiGHS's codes for pricing rules


class SolverError(RuntimeError):
    """HiGHS refused a call, or found no solution."""


class SolverTimeoutError(SolverError):
    """The time ran out before HiGHS had any solution."""


class Model:
    def __init__(self) -> None:
        self._highs = highspy.Highs()
        # `threads` is left alone: the pool is shared by the whole process, and a second value is an error.
        self.set(output_flag=False, mip_rel_gap=1e-3)
        self.columns = 0
        self.timed_out = self._integer = False

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"set {name}")

    def clear(self) -> None:
        _check(self._highs.clearModel(), "clear the model")
        # Presolve would throw away the basis between the passes of an LP. A pass takes too few steps to repay the
        # weights of steepest-edge pricing.
        self.set(presolve="off", simplex_dual_edge_weight_strategy=_DANTZIG)
        self._integer = False
        self.columns = 0

    def add_columns(self, cost: Floats, low: Floats | float, high: Floats | float) -> Ints:
        count, none = len(cost), np.empty(0, np.int32)
        _check(self._highs.addCols(count, cost, _all(low, count), _all(high, count), 0, none, none, np.empty(0)), "add")
        self.columns += count
        return np.arange(self.columns - count, self.columns, dtype=np.int32)

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        _check(self._highs.changeColsCost(len(columns), columns, cost), "set costs")

    def fix(self, column: int, value: float) -> None:
        _check(self._highs.changeColBounds(column, value, value), "fix a column")

    def set_bounds(self, columns: Ints, low: Floats, high: Floats) -> None:
        _check(self._highs.changeColsBounds(len(columns), columns, low, high), "set bounds")

    @property
    def objective(self) -> float:
        return float(self._highs.getObjectiveValue())

    @property
    def rows(self) -> int:
        return int(self._highs.getNumRow())

    @property
    def row_duals(self) -> Floats:
        """Of an LP: how fast the objective grows with each row's bound."""
        return np.array(self._highs.getSolution().row_dual)

    def make_integer(self, columns: Ints, negligible: float = 1e-4) -> None:
        """The search ends within 0.1 % of the optimum, or within a `negligible` cost of it."""
        _check(
            self._highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8)), "set integers"
        )
        self.set(presolve="on", simplex_dual_edge_weight_strategy=_AUTOMATIC, mip_abs_gap=negligible)
        self._integer = True

    def fix_integers(self, columns: Ints, values: Floats) -> None:
        """Leaves an LP, which has duals."""
        _check(self._highs.changeColsIntegrality(len(columns), columns, np.zeros(len(columns), np.uint8)), "relax")
        self.set_bounds(columns, values.round(), values.round())
        self._integer = False

    def add_rows(
        self,
        columns: Ints,
        values: Floats,
        low: Floats | float,
        high: Floats | float,
        own: tuple[Ints, list[float]] | None = None,
    ) -> None:
        """Row r has `values[r]` in `columns[r]`, or in `columns` if that is one list. HiGHS drops the zeros.

        `own` gives each row further columns of its own, with factors that are the same for all rows.
        """
        count, shared = values.shape
        if not count:
            return
        width = shared + (len(own[1]) if own else 0)
        index, entries = np.empty((count, width), np.int32), np.empty((count, width))
        index[:, :shared], entries[:, :shared] = columns, values
        if own:
            index[:, shared:], entries[:, shared:] = own
        matrix = index.size, np.arange(0, index.size, width, dtype=np.int32), index.ravel(), entries.ravel()
        _check(self._highs.addRows(count, _all(low, count), _all(high, count), *matrix), "add rows")

    def solve(self, seconds: float) -> Floats:
        """The columns' values. After a time-out they are the best found, and `timed_out` is set."""
        # HiGHS counts an LP's limit over the object's whole life, and a MILP's from the start of its run.
        self.set(time_limit=(0.0 if self._integer else self._highs.getRunTime()) + max(seconds, 0.0))
        if self._highs.run() == highspy.HighsStatus.kError or not self._finished():
            _check(self._highs.clearSolver(), "drop the basis")  # a warm start can fail where a cold one does not
            _check(self._highs.run(), "solve")
        self.timed_out = self._highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        if self.timed_out and self._highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            raise SolverTimeoutError("HiGHS reached its time limit without a solution.")
        if not self._finished():
            raise SolverError(f"HiGHS ended with: {self._highs.modelStatusToString(self._highs.getModelStatus())}.")
        return np.array(self._highs.getSolution().col_value)

    def _finished(self) -> bool:
        return self._highs.getModelStatus() in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)


def _check(status: Any, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {action}.")


def _all(bound: Floats | float, count: int) -> Floats:
    return bound if isinstance(bound, np.ndarray) else np.full(count, bound)
