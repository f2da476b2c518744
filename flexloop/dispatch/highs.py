"""A HiGHS model that takes arrays, whose every status is checked, and that can be built anew from its last basis."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Bools, Floats, Ints

_AUTOMATIC, _DEVEX = -1, 1  # HiGHS's codes for pricing rules
_STATUS = np.array([highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kUpper, highspy.HighsBasisStatus.kBasic])
_LOWER, _UPPER, _BASIC = range(3)
NO_PRICE = 1e-7  # HiGHS's tolerance for a dual
_MAX_PASSES = 50
_FAMILY = 1 << 40  # keys

Own = tuple[Ints, list[float]]


class SolverError(RuntimeError):
    """HiGHS refused a call, or found no solution."""


class SolverTimeoutError(SolverError):
    """The time ran out before HiGHS had any solution."""


class Linear(NamedTuple):
    """Expressions Σ value × x[column] + constant, one for each row. Entries may repeat."""

    row: Ints
    column: Ints
    value: Floats
    constant: Floats

    def plus(self, row: Ints, column: Ints, value: Floats) -> "Linear":
        return Linear(
            np.append(self.row, row), np.append(self.column, column), np.append(self.value, value), self.constant
        )

    def rows(self, chosen: Ints) -> "Linear":
        """A row may be chosen twice, and -1 gives an empty one."""
        shape = len(self.constant) + 1, self.column.max(initial=0) + 1
        entries = sp.csr_array((self.value, (self.row, self.column)), shape)[chosen].tocoo()
        return Linear(entries.row, entries.col, entries.data, np.append(self.constant, 0)[chosen])

    def times(self, factor: Floats) -> "Linear":
        return Linear(self.row, self.column, self.value * factor[self.row], self.constant * factor)

    def at(self, values: Floats) -> Floats:
        return np.bincount(self.row, self.value * values[self.column], len(self.constant)) + self.constant


class Basis(NamedTuple):
    """The status of each column and row, by its key."""

    keys: Ints  # sorted
    status: Ints


class _Block(NamedTuple):
    """Columns or rows that were added together."""

    keys: Ints
    low: Floats
    high: Floats
    is_basic: Bools  # unless a basis says otherwise


class Model:
    """Each column and row has a key, by which a basis finds it in a model that is built in the same way.

    Keys count from a `family`. A block that is given none takes a family of its own.
    """

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        # `threads` is left alone: the pool is shared by the whole process, and a second value is an error.
        self.set(output_flag=False, mip_rel_gap=1e-3)
        self.timed_out = False
        self.clear()

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"set {name}")

    def clear(self, start: Basis | None = None) -> None:
        _check(self._highs.clearModel(), "clear the model")
        # Presolve would throw away the basis. The weights of steepest-edge pricing take longer than a warm solve.
        self.set(presolve="off", simplex_dual_edge_weight_strategy=_DEVEX, simplex_scale_strategy=0)
        self.columns = self.rows = self._families = self._passed_columns = self._passed_rows = 0
        self._start, self._integer, self._has_basis = start, False, False
        self.offset = 0.0  # of the objective
        self._columns, self._rows = list[_Block](), list[_Block]()
        self._costs, self._entries = list[Floats](), list[tuple[Ints, Ints, Floats]]()  # that HiGHS has yet to get

    def family(self) -> int:
        self._families += 1
        return self._families * _FAMILY

    def _block(self, count: int, low: Floats | float, high: Floats | float, keys: Ints | None, basic: Any) -> _Block:
        keys = self.family() + np.arange(count) if keys is None else keys
        return _Block(keys, _all(low, count), _all(high, count), _all(basic, count))

    def add_columns(
        self, cost: Floats, low: Floats | float, high: Floats | float, keys: Ints | None = None, basic: Any = False
    ) -> Ints:
        """Columns that equations define should start `basic`, and those equations not."""
        self._columns.append(self._block(count := len(cost), low, high, keys, basic))
        self._costs.append(cost)
        self.columns += count
        return np.arange(self.columns - count, self.columns)

    def add(
        self,
        linear: Linear,
        low: Floats | float,
        high: Floats | float,
        own: Own | None = None,
        keys: Ints | None = None,
        basic: Any = True,
    ) -> Ints:
        """Rows low <= linear <= high. `own` gives each further columns of its own, with the same factors for all."""
        rows = np.arange(self.rows, self.rows + (count := len(linear.constant)))
        self._rows.append(self._block(count, low - linear.constant, high - linear.constant, keys, basic))
        self._entries.append((self.rows + linear.row, linear.column, linear.value))
        if own and count:
            self._entries.append((rows.repeat(len(own[1])), own[0], np.full((count, len(own[1])), own[1], float)))
        self.rows += count
        return rows

    def add_rows(
        self,
        columns: Ints,
        values: Floats,
        low: Floats | float,
        high: Floats | float,
        own: Own | None = None,
        keys: Ints | None = None,
    ) -> None:
        """Row r has `values[r]` in `columns[r]`, or in `columns` if that is one list."""
        count, width = values.shape
        index = np.empty((count, width), np.int64)
        index[:] = columns
        self.add(Linear(np.arange(count).repeat(width), index, values, np.zeros(count)), low, high, own, keys)

    def _pass(self) -> None:
        """Gives HiGHS all that is new at once, as each call has it copy its matrix."""
        if blocks := self._columns[self._passed_columns :]:
            cost, none = np.concatenate(self._costs), np.empty(0, np.int32)
            _, low, high, _ = _joined(blocks)
            _check(self._highs.addCols(len(cost), cost, low, high, 0, none, none, np.empty(0)), "add columns")
        if blocks := self._rows[self._passed_rows :]:
            row, column, value = (np.concatenate(part, axis=None) for part in zip(*self._entries, strict=True))
            _, low, high, _ = _joined(blocks)
            matrix = sp.csr_array((value, (row - (self.rows - len(low)), column)), (len(low), self.columns))
            entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
            _check(self._highs.addRows(len(low), low, high, *entries), "add rows")
        self._passed_columns, self._passed_rows, self._costs, self._entries = (
            len(self._columns),
            len(self._rows),
            [],
            [],
        )

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        self._pass()
        _check(self._highs.changeColsCost(len(columns), columns, cost), "set costs")

    def set_bounds(self, columns: Ints, low: Floats, high: Floats) -> None:
        self._pass()
        _check(self._highs.changeColsBounds(len(columns), columns, low, high), "set bounds")

    @property
    def objective(self) -> float:
        return float(self._highs.getObjectiveValue()) + self.offset

    @property
    def row_duals(self) -> Floats:
        """Of an LP: how fast the objective grows with each row's bound."""
        return np.array(self._highs.getSolution().row_dual)

    def basis(self, values: Floats) -> Basis | None:
        """Of the LP that has just been solved. HiGHS itself puts a row that is not basic at the right bound."""
        status, basic = self._highs.getBasicVariables()
        if self._integer or self.timed_out or status != highspy.HighsStatus.kOk:
            return None
        keys, _, high, _ = _joined([*self._columns, *self._rows])
        found = np.full(len(keys), _LOWER)
        found[: len(values)][values >= high[: len(values)]] = _UPPER
        found[np.where(basic < 0, self.columns - 1 - basic, basic)] = _BASIC
        return Basis(keys[order := np.argsort(keys, kind="stable")], found[order])

    def _set_basis(self) -> None:
        keys, low, high, is_basic = _joined([*self._columns, *self._rows])
        status = np.where(is_basic, _BASIC, _LOWER)
        if self._start:
            place = self._start.keys.searchsorted(keys).clip(max=len(self._start.keys) - 1)
            status = np.where(self._start.keys[place] == keys, self._start.status[place], status)
        status[(status == _LOWER) & np.isinf(low) & np.isfinite(high)] = _UPPER
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = (_STATUS[one].tolist() for one in np.split(status, [self.columns]))
        basis.valid, basis.alien = True, np.count_nonzero(status == _BASIC) != self.rows
        _check(self._highs.setBasis(basis), "set the basis")
        self._has_basis = True

    def make_integer(self, columns: Ints, negligible: float = 1e-4) -> None:
        """The search ends within 0.1 % of the optimum, or within a `negligible` cost of it."""
        self._pass()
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

    def solve(self, seconds: float) -> Floats:
        """The columns' values. After a time-out they are the best found, and `timed_out` is set."""
        self._pass()
        if not (self._has_basis or self._integer):
            self._set_basis()
        # HiGHS counts an LP's limit over the object's whole life, and a MILP's from the start of its run.
        self.set(time_limit=(0.0 if self._integer else self._highs.getRunTime()) + max(seconds, 0.0))
        if self._highs.run() == highspy.HighsStatus.kError or not self._finished():
            _check(self._highs.clearSolver(), "drop the basis")  # a warm start can fail where a cold one does not
            self.set(presolve="on", simplex_scale_strategy=2)
            _check(self._highs.run(), "solve")
        self.timed_out = self._highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        if self.timed_out and self._highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            raise SolverTimeoutError("HiGHS reached its time limit without a solution.")
        if not self._finished():
            raise SolverError(f"HiGHS ended with: {self._highs.modelStatusToString(self._highs.getModelStatus())}.")
        return np.array(self._highs.getSolution().col_value)

    def _finished(self) -> bool:
        return self._highs.getModelStatus() in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)


def solve_adding_rows(model: Model, lazy: Sequence[Callable[[Floats], bool]], deadline: float) -> Floats:
    for _ in range(_MAX_PASSES):
        values = model.solve(deadline - time.perf_counter())
        added = [add_broken(values) for add_broken in lazy]
        if model.timed_out or not any(added):
            break
    return values


def _check(status: Any, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {action}.")


def _all(value: Any, count: int) -> Any:
    return value if isinstance(value, np.ndarray) else np.full(count, value)


def _joined(blocks: list[_Block]) -> _Block:
    return _Block(*map(np.concatenate, zip(*blocks, strict=True)))
