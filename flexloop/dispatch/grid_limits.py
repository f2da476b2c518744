"""The rows that keep voltages and currents within their limits in one case."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.cured_case import CuredCase
from flexloop.dispatch.highs import NO_PRICE, Linear, Model
from flexloop.dispatch.outage_cases import OutageCases
from flexloop.dispatch.problem import LIMIT_PENALTY
from flexloop.grid.shadow_prices import ShadowPrice

BROKEN = 5e-3  # tolerances by which a prediction must break a limit to get it a row
# HiGHS's time goes with the passes and with the rows, which are dense. So a pass also adds the limits that the next one
# is likely to break, but only the worst: relieving them relieves most others.
NEAR = 5.0  # tolerances
_AT_ONCE = 16  # or more with many resources or rows, so that a large grid needs few passes too

AnyCase = Case | OutageCases | CuredCase


@dataclass
class LimitRows:
    """The rows that a case has needed so far. `side` is 1 for a ceiling and -1 for a floor."""

    quantity: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    direction: Complexes = field(default_factory=lambda: np.empty(0, np.complex128))
    side: Floats = field(default_factory=lambda: np.empty(0))
    key: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # by which a basis finds it
    at_once: int = _AT_ONCE
    added: int = 0  # ever

    def extend(self, case: AnyCase, phasors: Complexes, allowed: Floats | float, broken: float) -> int:
        """Takes in the limits that are near or broken and that no row covers, and counts them.

        It takes none unless one of them is exceeded by `broken` more than is allowed.
        """
        magnitude = np.abs(phasors)
        over, under = magnitude - case.ceiling, case.floor - magnitude
        side, excess = np.where(over > under, 1.0, -1.0), np.maximum(over, under) - allowed
        along = (self.direction.conj() * phasors[self.quantity]).real
        covered = case.is_voltage[self.quantity] | (along > magnitude[self.quantity] - BROKEN)
        excess[self.quantity[covered & (self.side == side[self.quantity])]] = -np.inf
        if excess.max(initial=-np.inf) <= broken:
            return 0
        (new,) = (excess > -NEAR).nonzero()
        count = max(self.at_once, len(case.injection) // 4, len(self.quantity))
        new = new[np.argsort(-excess[new], kind="stable")[:count]]
        self.add(new, phasors[new], side[new])
        return len(new)

    def add(self, quantity: Ints, phasors: Complexes, side: Floats) -> None:
        self.quantity, self.side = np.concatenate([self.quantity, quantity]), np.concatenate([self.side, side])
        self.direction = np.concatenate([self.direction, np.exp(1j * np.angle(phasors))])
        self.key, self.added = np.append(self.key, self.added + np.arange(len(side))), self.added + len(side)

    def keep(self, which: Bools) -> None:
        self.quantity, self.direction = self.quantity[which], self.direction[which]
        self.side, self.key = self.side[which], self.key[which]


class CaseLimits:
    """floor - excess <= |g| <= ceiling + excess for each monitored quantity g, with a penalty on the excess."""

    def __init__(self, model: Model, case: AnyCase, rows: LimitRows, penalty: float) -> None:
        self._model, self._case, self._rows, self._penalty = model, case, rows, penalty
        self._excess = np.full(len(case.ceiling), -1)  # each quantity's column, once it has a row
        self._families, self._added = (model.family(), model.family()), list[tuple[Ints, Linear]]()
        self.tangents = list[tuple[Ints, Ints, Complexes]]()  # rows, with their quantities and directions
        self._add_last(len(rows.quantity))

    def extend(self, phasors: Complexes, allowed: Floats | float, broken: float) -> bool:
        return self._add_last(self._rows.extend(self._case, phasors, allowed, broken))

    def allowed(self, values: Floats) -> Floats:
        """The excess that a solution pays for."""
        return np.where(self._excess < 0, 0, values[self._excess])

    def priced(self) -> Ints:
        """The keys of the rows that have a price in the last solution."""
        return self._rows.key.compress(self._duals() != 0)

    def shadow_prices(self, values: Floats, unit: float) -> list[ShadowPrice]:
        """Of the limits that bind or are near in the last solution, whose costs count in `unit`."""
        case, rows, duals = self._case, self._rows, self._duals()
        prices = np.where(duals < -NO_PRICE, -unit * duals, 0.0)
        flows = case.flows if isinstance(case, OutageCases) else [case.flow]
        bound = np.where(rows.side > 0, case.ceiling[rows.quantity], -case.floor[rows.quantity])
        which, quantity = np.divmod(rows.quantity, len(case.ceiling) // max(len(flows), 1))
        return [
            ShadowPrice(flows[which[k]], int(quantity[k]), float(bound[k]), float(prices[k]))
            for k in np.flatnonzero(self.by_rows(values)[rows.quantity] > -NEAR)
        ]

    def _duals(self) -> Floats:
        return self._model.row_duals.take(np.concatenate([self._rows.key[:0], *(rows for rows, _, _ in self.tangents)]))

    def by_rows(self, values: Floats) -> Floats:
        """Each quantity's excess in a solution, as its rows have it; far below 0 if it has none."""
        excess = np.full(len(self._excess), -np.inf)
        for quantity, linear in self._added:
            np.maximum.at(excess, quantity, linear.at(values))
        return excess

    def _add_last(self, count: int) -> bool:
        """A voltage is linearised along its present phase. A current keeps the tangent at which it was too large.

        So a current near zero, whose magnitude has no useful gradient, is never linearised.
        """
        if not count:
            return False
        model, case, rows, excess = self._model, self._case, self._rows, self._excess
        quantity, side = rows.quantity[last := np.arange(-count, 0) + len(rows.quantity)], rows.side[last]
        new = np.unique(quantity[excess[quantity] < 0])
        excess[new] = model.add_columns(np.full(len(new), self._penalty), 0.0, np.inf, self._families[0] + new)
        direction = np.where(case.is_voltage[quantity], case.phase[quantity], rows.direction[last])
        linear = case.component(quantity, np.where(side > 0, direction, -direction))
        linear.constant[:] -= np.where(side > 0, case.ceiling[quantity], -case.floor[quantity])
        added = model.add(linear, -np.inf, 0.0, (excess[quantity, None], [-1.0]), self._families[1] + rows.key[last])
        self.tangents.append((added, quantity, np.where(side > 0, direction, -direction)))
        self._added.append((quantity, linear))
        return True


def keep_grid_limits(model: Model, case: Case, rows: LimitRows) -> tuple[Callable[[Floats], bool], CaseLimits]:
    """The limits of the grid as it is."""
    rows.extend(case, case.phasors, 0.0, -NEAR)
    limits = CaseLimits(model, case, rows, LIMIT_PENALTY)
    return lambda values: limits.extend(case.predict(values), limits.allowed(values), BROKEN), limits
