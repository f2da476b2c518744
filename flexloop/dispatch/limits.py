"""The limits of voltages and currents in one case."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.highs import Model

LIMIT_PENALTY = 1e3  # per tolerance, in units of the highest price
BROKEN = 5e-3  # tolerances by which a forecast must break a limit to get it a row
_NEAR = 0.5  # tolerances from its limit within which a quantity has a row from the start


@dataclass
class LimitRows:
    """The rows that a case has needed so far. `side` is 1 for a ceiling and -1 for a floor."""

    quantity: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    direction: Complexes = field(default_factory=lambda: np.empty(0, np.complex128))
    side: Floats = field(default_factory=lambda: np.empty(0))

    def extend(self, case: Case, phasors: Complexes, allowed: Floats | float) -> int:
        """Takes in and counts the limits that the phasors exceed by more than is allowed, if no row covers them."""
        magnitude = np.abs(phasors)
        over, under = magnitude - case.ceiling, case.floor - magnitude
        side = np.where(over > under, 1.0, -1.0)
        wanted = np.maximum(over, under) > allowed
        along = (self.direction.conj() * phasors[self.quantity]).real
        covered = case.is_voltage[self.quantity] | (along > magnitude[self.quantity] - BROKEN)
        wanted[self.quantity[covered & (self.side == side[self.quantity])]] = False
        if len(new := np.flatnonzero(wanted)):
            self.quantity, self.side = np.append(self.quantity, new), np.append(self.side, side[new])
            self.direction = np.append(self.direction, _phase(phasors[new]))
        return len(new)


def keep_grid_limits(model: Model, case: Case, rows: LimitRows) -> Callable[[Floats], bool]:
    """floor - excess <= |g| <= ceiling + excess for each monitored quantity g, with a penalty on the excess."""
    excess = np.full(len(case.ceiling), -1, np.int32)  # each quantity's column, once it has a row

    def add_last(count: int) -> bool:
        if count:
            quantity = rows.quantity[-count:]
            new = np.unique(quantity[excess[quantity] < 0])
            excess[new] = model.add_columns(np.full(len(new), LIMIT_PENALTY), 0.0, np.inf)
            _add_rows(model, case, excess[quantity], quantity, rows.direction[-count:], rows.side[-count:])
        return count > 0

    def add_broken(values: Floats) -> bool:
        return add_last(rows.extend(case, case.forecast(values), np.where(excess < 0, 0, values[excess]) + BROKEN))

    rows.extend(case, case.phasors, -_NEAR)
    add_last(len(rows.quantity))
    return add_broken


def _add_rows(model: Model, case: Case, excess: Ints, quantity: Ints, direction: Complexes, side: Floats) -> None:
    """A voltage is linearised along its present phase. A current keeps the tangent at which it was too large.

    So a current near zero, whose magnitude has no useful gradient, is never linearised.
    """
    direction = np.where(case.is_voltage[quantity], _phase(case.phasors[quantity]), direction)
    columns, coefficients, constant = case.component(quantity, side * direction)
    limit = np.where(side > 0, case.ceiling[quantity], -case.floor[quantity])
    model.add_rows(columns, coefficients, -np.inf, limit - constant, own=(excess[:, None], [-1.0]))


def _phase(phasors: Complexes) -> Complexes:
    return np.asarray(np.exp(1j * np.angle(phasors)))
