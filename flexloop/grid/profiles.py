"""Time series for units: factors that any number of units can share."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flexloop._arrays import Bools, Complexes, Floats
from flexloop._errors import InputError
from flexloop.grid.units import Units


@dataclass(frozen=True)
class Profiles:
    """`targets` maps a name such as "sgen.3.p_mw" to a column of `factors`, and the scale that makes it MW or Mvar."""

    times: pd.DatetimeIndex  # increasing
    factors: Floats
    targets: dict[str, tuple[int, float]]

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Profiles":
        """From a frame indexed by time, with a column in MW or Mvar for each target."""
        targets = {str(name): (k, 1.0) for k, name in enumerate(frame.columns)}
        return cls(pd.DatetimeIndex(frame.index), frame.to_numpy(float), targets)

    def localise(self, time: pd.Timestamp) -> pd.Timestamp:
        """Puts a time on the profiles' clock. Of an hour that occurs twice, the first is meant."""
        if self.times.tz is None:
            return time.tz_localize(None)
        if time.tz is not None:
            return time.tz_convert(self.times.tz)
        local = time.tz_localize(self.times.tz, ambiguous=True, nonexistent="NaT")
        if pd.isna(local):
            raise InputError(f"time.start: {time} does not exist in {self.times.tz}, where the clocks skip that hour.")
        return local

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> "Profiles":
        """The rows needed from `start` to `end`."""
        first = max(self.times.searchsorted(start, side="right") - 1, 0)
        last = self.times.searchsorted(end, side="left") + 1
        return replace(self, times=self.times[first:last], factors=self.factors[first:last].copy())

    def of_units(self, names: Iterable[str]) -> "Profiles":
        """The part that concerns the named units."""
        wanted = set(names)
        targets = {name: target for name, target in self.targets.items() if name.rpartition(".")[0] in wanted}
        columns = {old: new for new, old in enumerate(sorted({column for column, _ in targets.values()}))}
        targets = {name: (columns[column], scale) for name, (column, scale) in targets.items()}
        return Profiles(self.times, self.factors[:, list(columns)], targets)


class Schedule:
    """The power at which a net's units would run in each interval if they were left alone."""

    def __init__(self, units: Units, profiles: Profiles | None, start: pd.Timestamp | None, interval_s: float) -> None:
        self._units, self._interval_s = units, interval_s
        self._column = np.full((len(units.names), 2), -1)
        self._scale = np.zeros((len(units.names), 2))
        self._seconds, self._factors = np.zeros(1), np.zeros((1, 0))
        if profiles is not None:
            origin = profiles.times[0] if start is None else profiles.localise(start)
            self._seconds, self._factors = (profiles.times - origin).total_seconds().to_numpy(), profiles.factors
            for name, (column, scale) in profiles.targets.items():
                unit, _, quantity = name.rpartition(".")
                if unit in units.position:
                    cell = units.position[unit], ("p_mw", "q_mvar").index(quantity)
                    self._column[cell], self._scale[cell] = column, scale * units.scaling[cell[0]]
        self.profiled: Bools = self._column[:, 0] >= 0

    def at(self, step: int) -> Complexes:
        values = np.append(self._row(step * self._interval_s), 0.0)[self._column] * self._scale
        p = np.where(self._column[:, 0] >= 0, values[:, 0], self._units.power.real)
        return p + 1j * np.where(self._column[:, 1] >= 0, values[:, 1], self._units.power.imag)

    def _row(self, start_s: float) -> Floats:
        """The mean of an interval's samples if it has several, or else the value interpolated at its start."""
        seconds, factors = self._seconds, self._factors
        first, last = np.searchsorted(seconds, np.array([start_s, start_s + self._interval_s]) - 1e-6)
        if last - first > 1:
            return np.asarray(factors[first:last].mean(axis=0))
        if first in (0, len(seconds)):
            return np.asarray(factors[min(first, len(seconds) - 1)])
        weight = (seconds[first] - start_s) / (seconds[first] - seconds[first - 1])
        return np.asarray(weight * factors[first - 1] + (1 - weight) * factors[first])
