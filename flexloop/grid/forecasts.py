"""What a grid's units are expected to do, and how wrong that may be. The profiles remain the truth."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.draws import Draws
from flexloop.grid.profiles import Profiles, Schedule
from flexloop.grid.tables import Net
from flexloop.grid.units import Capability, Units, unit_ratings_mva
from flexloop.settings import Settings

_REMEMBERED_STEPS = 672  # of a forecast file's errors
_FIRST_GUESS, _GUESS_COUNTS = 0.1, 2  # their size before any has been seen, and for how many intervals that counts


class ForecastErrors(Settings):
    sgens: float = Field(default=0.0, ge=0, le=1)
    """The standard deviation of each sgen's forecast for the present interval, as a share of its rating."""
    loads: float = Field(default=0.0, ge=0, le=1)
    """Likewise for loads."""
    correlation: float = Field(default=0.7, ge=0, le=1)
    """Between the errors of two sgens of one `type`, or of two loads, anywhere in the grid."""
    correlation_s: float = Field(default=3600.0, ge=0, le=1e8)
    """The time after which an error's correlation with itself has fallen to 0.37. At 0 each interval has a new one."""
    doubling_s: float = Field(default=6 * 3600.0, gt=0, le=1e12)
    """How far ahead the errors are twice as large. Their variance grows evenly with the lead time."""
    seed: int = 0
    """For the errors."""


@dataclass(frozen=True)
class Forecasts:
    """`given` holds the user's own forecasts. The other units' errors are drawn."""

    errors: ForecastErrors
    given: Profiles | None = None


@dataclass(frozen=True)
class Uncertainty:
    """A unit's true P is its forecast + `common` × its factor + `own` × a number of its own, all in MW.

    Factors and own numbers are standard normal. The sum stays between `-down` and `up`.
    """

    factors: list[str]  # such as "sgen.PV" and "load"
    factor: Ints
    common: Floats
    own: Floats
    down: Floats
    up: Floats
    direction: Complexes  # of a unit's power, for each MW

    @property
    def uncertain(self) -> Bools:
        return np.asarray(self.common + self.own > 0)


class IntervalForecast(NamedTuple):
    """The present interval as it was expected."""

    free: Capability  # without regard to energy and ramps
    capability: Capability
    uncertainty: Uncertainty


class Forecaster:
    """Powers have pandapower's signs. `start` is on the profiles' clock."""

    def __init__(
        self,
        net: Net,
        forecasts: Forecasts,
        truth: Schedule,
        start: pd.Timestamp | None,
        interval_s: float,
    ) -> None:
        units, settings, given = Units.of(net), forecasts.errors, forecasts.given
        self._settings, self._interval_s = settings, interval_s
        self._rating = unit_ratings_mva(net)
        self._top = np.where(units.is_sgen, np.fmin(self._rating, units.bounds[:, 1]), np.inf)
        shares = {"sgen": settings.sgens, "load": settings.loads}
        self._share = np.array([shares.get(table, 0.0) for table in units.table]) * units.in_service
        p_mw = units.power.real
        self._direction = 1 + 1j * np.divide(units.power.imag, p_mw, out=np.zeros(len(p_mw)), where=p_mw != 0)
        factors, self._factor = np.unique(np.array(_factor_names(net, units), str), return_inverse=True)
        self._factors: list[str] = factors.tolist()
        self._draws = Draws(settings.seed, "forecast", [*units.names, *(f"all {name}" for name in self._factors)])
        self._given, targets = given and Schedule(units, given, start, interval_s), given.targets if given else {}
        self._given_p, self._given_q = (
            np.array([f"{name}.{quantity}" in targets for name in units.names], np.bool_) & units.in_service
            for quantity in ("p_mw", "q_mvar")
        )
        self._past = self._given and _PastErrors(truth, self._given, self._given_p, self._rating, self._factor)

    def power(self, step: int, lead: int, scheduled: Complexes, true: Complexes) -> Complexes:
        """For the interval `step`, as seen `lead` intervals before. `true` is `scheduled` and what events add."""
        settings, count = self._settings, len(true)
        draws = self._draws.lasting(step, settings.correlation_s / self._interval_s)
        mixed = math.sqrt(settings.correlation) * draws[count + self._factor]
        mixed += math.sqrt(1 - settings.correlation) * draws[:count]
        growth = math.sqrt(1 + 3 * lead * self._interval_s / settings.doubling_s)
        error = growth * self._deviation(true.real) * mixed
        low, high = self._range(true.real)
        power = true + self._direction * (np.clip(true.real + error, low, high) - true.real)
        if self._given:
            given = self._given.at(step) + (true - scheduled)
            power = np.where(self._given_p, given.real + 1j * true.imag, power)
            power.imag[self._given_q] = given.imag[self._given_q]
        return np.asarray(power)

    def uncertainty(self, step: int, forecast: Complexes, true: Complexes) -> Uncertainty:
        """Of the present interval's forecast. The truth tells only which units are off, or beyond their rating."""
        p_mw = np.where(true.real == 0, forecast.real, true.real)
        deviation, correlation = self._deviation(p_mw), self._settings.correlation
        common, own = deviation * math.sqrt(correlation), deviation * math.sqrt(1 - correlation)
        if self._past and (learnt := self._given_p & (self._share == 0) & (p_mw != 0)).any():
            common[learnt], own[learnt] = (self._past.before(step) * self._size(p_mw))[:, learnt]
        low, high = self._range(p_mw)
        down, up = np.maximum(forecast.real - low, 0), np.maximum(high - forecast.real, 0)
        return Uncertainty(self._factors, self._factor, common, own, down, up, self._direction)

    def _size(self, p_mw: Floats) -> Floats:
        return np.where(self._rating > 0, self._rating, np.abs(p_mw))

    def _deviation(self, p_mw: Floats) -> Floats:
        """A unit that stands still, as PV does at night, is known to."""
        return np.asarray(self._share * self._size(p_mw) * (p_mw != 0))

    def _range(self, p_mw: Floats) -> tuple[Floats, Floats]:
        return np.where(p_mw < 0, -np.inf, 0.0), np.where(p_mw > self._top + 1e-9, np.inf, self._top)


class _PastErrors:
    """How wrong the user's forecasts have been, by factor. The mean error of its units counts as their common one."""

    def __init__(self, truth: Schedule, given: Schedule, covered: Bools, rating: Floats, factor: Ints) -> None:
        self._truth, self._given, self._covered, self._rating, self._factor = truth, given, covered, rating, factor
        self._seen: dict[int, Floats] = {}

    def before(self, step: int) -> Floats:
        """For each unit, as shares of its rating: a row of the common standard deviation, and a row of its own."""
        steps = range(max(step - _REMEMBERED_STEPS, 0), step)
        self._seen = {past: self._seen[past] if past in self._seen else self._at(past) for past in steps}
        guess = np.outer([1, _FIRST_GUESS**2, 0], np.full(self._factor.max() + 1, _GUESS_COUNTS))
        count, *squares = sum(self._seen.values(), guess)
        return np.asarray(np.sqrt(np.array(squares) / count)[:, self._factor])

    def _at(self, step: int) -> Floats:
        """By factor: whether any unit ran, the square of their mean error, and their variance about that."""
        true, forecast = self._truth.at(step).real, self._given.at(step).real
        size = np.where(self._rating > 0, self._rating, np.maximum(np.abs(true), np.abs(forecast)))
        weight = size * (self._covered & ((true != 0) | (forecast != 0)))
        error = np.divide(true - forecast, size, out=np.zeros(len(size)), where=size > 0)
        total, first, second = (np.bincount(self._factor, weight * error**power) for power in range(3))
        mean, square = np.array([first, second]) / np.where(total > 0, total, 1)
        return np.array([total > 0, mean**2, np.maximum(square - mean**2, 0)])


def _factor_names(net: Net, units: Units) -> list[str]:
    types = net.sgen.get("type", pd.Series(None, net.sgen.index)).tolist()
    sgens = [f"sgen.{kind}" if kind and isinstance(kind, str) else "sgen" for kind in types]
    return [*sgens, *units.table[len(sgens) :]]
