"""A HiGHS model that takes arrays, and whose every status is checked."""

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from flexloop._arrays import Floats, Ints


class SolverError(RuntimeError):
    """HiGHS refused a call, or found no solution."""


class SolverTimeoutError(SolverError):
    """The time ran out before HiGHS had any solution."""


class Model:
    def __init__(self) -> None:
        self._highs = highspy.Highs()
        # `threads` is left alone: the pool is shared by the whole process, and a second value is an error.
        self.set(output_flag=False, presolve="off")
        self.columns = self.rows = 0
        self.timed_out = False

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"set {name}")

    def clear(self) -> None:
        _check(self._highs.clearModel(), "clear the model")
        self.columns = self.rows = 0

    def add_columns(self, cost: Floats, low: Floats | float, high: Floats | float, *, integer: bool = False) -> Ints:
        count, none = len(cost), np.empty(0, np.int32)
        bounds = np.broadcast_to(low, count), np.broadcast_to(high, count)
        _check(self._highs.addCols(count, cost, *bounds, 0, none, none, np.empty(0)), "add columns")
        added = np.arange(self.columns, self.columns + count, dtype=np.int32)
        if integer:
            _check(self._highs.changeColsIntegrality(count, added, np.ones(count, np.uint8)), "mark integers")
        self.columns += count
        return added

    def add_rows(self, columns: Ints, values: Floats, low: Floats | float, high: Floats | float) -> Ints:
        """Row r has `values[r]` in `columns[r]`. Zeros are dropped, so they can pad short rows."""
        kept = np.abs(values) > 1e-9
        starts = np.concatenate([[0], kept.sum(axis=1).cumsum()])
        return self._add(starts, np.broadcast_to(columns, values.shape)[kept], values[kept], low, high)

    def add_sparse_rows(self, matrix: sp.csr_array, low: Floats | float, high: Floats | float) -> Ints:
        return self._add(matrix.indptr, matrix.indices, matrix.data, low, high)

    def _add(self, starts: Ints, columns: Ints, values: Floats, low: Floats | float, high: Floats | float) -> Ints:
        count = len(starts) - 1
        if count:
            bounds = np.broadcast_to(low, count), np.broadcast_to(high, count)
            _check(self._highs.addRows(count, *bounds, len(values), starts[:-1], columns, values), "add rows")
        self.rows += count
        return np.arange(self.rows - count, self.rows)

    def solve(self, seconds: float) -> tuple[Floats, Floats]:
        """The columns' values and the rows' duals. After a time-out they are the best found, and `timed_out` is set."""
        # HiGHS counts its limit over the object's whole life.
        self.set(time_limit=self._highs.getRunTime() + max(seconds, 0.0))
        if self._highs.run() == highspy.HighsStatus.kError or not self._finished():
            _check(self._highs.clearSolver(), "drop the basis")  # a warm start can fail where a cold one does not
            _check(self._highs.run(), "solve")
        self.timed_out = self._highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        if self.timed_out and self._highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            raise SolverTimeoutError("HiGHS reached its time limit without a solution.")
        if not self._finished():
            raise SolverError(f"HiGHS ended with: {self._highs.modelStatusToString(self._highs.getModelStatus())}.")
        solution = self._highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)

    def _finished(self) -> bool:
        return self._highs.getModelStatus() in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)


def _check(status: Any, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {action}.")
