"""Time series for units: factors that any number of units can share."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Complexes, Floats
from flexloop.errors import InputError
from flexloop.grid.tables import RATED
from flexloop.grid.units import Units

_SAME_S = 1e-6
_TARGET = r"(sgen|load|storage|gen(?=.*p_mw))\.(0|-?[1-9]\d*)\.(p_mw|q_mvar)"  # a gen's Q follows from its voltage
_RATING = r"line\.(0|-?[1-9]\d*)\.max_i_ka"


@dataclass(frozen=True)
class Profiles:
    """`targets` maps a name such as "sgen.3.p_mw" to a column of `factors`, and the scale that makes it MW or Mvar."""

    times: pd.DatetimeIndex  # increasing
    factors: Floats
    targets: dict[str, tuple[int, float]]

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Profiles":
        """From a frame indexed by time, with a column in MW or Mvar for each target."""
        if "time" in frame.columns:
            frame = frame.set_index("time")
        if not isinstance(frame.index, pd.DatetimeIndex) or frame.index.hasnans or not len(frame):
            raise InputError("profiles: the frame needs a DatetimeIndex with a time in each row, and at least one row.")
        frame = frame.sort_index(kind="stable")
        times, names = frame.index.as_unit("ns"), pd.Index([str(name) for name in frame.columns])
        factors = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        problems = [f"the time {time} occurs twice" for time in times[times.duplicated()][:1]]
        problems += [f"column {name!r} occurs twice" for name in names[names.duplicated()]]
        for name, finite in zip(names, np.isfinite(factors).T, strict=True):
            if not re.fullmatch(f"{_TARGET}|{_RATING}", name):
                problems.append(f"column {name!r} is not named like sgen.3.p_mw or load.7.q_mvar")
            elif not finite.all():
                problems.append(f"column {name!r} has no number for {times[finite.argmin()]}")
        if problems:
            raise InputError(*(f"profiles: {problem}." for problem in problems))
        return cls(times, factors, {name: (k, 1.0) for k, name in enumerate(names)})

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

    def span(self, start: pd.Timestamp, end: pd.Timestamp) -> slice:
        """The positions of the rows needed from `start` to `end`."""
        return slice(max(self.times.searchsorted(start, side="right") - 1, 0), self.times.searchsorted(end) + 1)

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> "Profiles":
        """The rows needed from `start` to `end`."""
        span = self.span(start, end)
        return replace(self, times=self.times[span], factors=self.factors[span].copy())

    def of_units(self, names: Iterable[str]) -> "Profiles":
        """The part that concerns the named units and lines."""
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
        self._ratings = {
            name: one for name, one in (profiles.targets if profiles else {}).items() if name.endswith(RATED)
        }
        self.profiled: Bools = self._column[:, 0] >= 0

    def at(self, step: int) -> Complexes:
        values = np.append(self._row(step * self._interval_s), 0.0)[self._column] * self._scale
        p = np.where(self._column[:, 0] >= 0, values[:, 0], self._units.power.real)
        return p + 1j * np.where(self._column[:, 1] >= 0, values[:, 1], self._units.power.imag)

    def ratings(self, step: int) -> dict[str, float]:
        """In kA, by names such as "line.3.max_i_ka"."""
        row = self._row(step * self._interval_s) if self._ratings else np.empty(0)
        return {name: row.item(column) * scale for name, (column, scale) in self._ratings.items()}

    def _row(self, start_s: float) -> Floats:
        """The mean over an interval that is longer than the rows' spacing; or else the value at its start.

        In the mean a row holds until the next one, so energy is kept. Before the first and after the last, they hold.
        """
        seconds, factors, end_s = self._seconds, self._factors, start_s + self._interval_s
        first = int(np.searchsorted(seconds, start_s + _SAME_S)) - 1
        if not 0 <= first < len(seconds) - 1:
            return np.asarray(factors[max(first, 0)])
        if (spacing := seconds[first + 1] - seconds[first]) < self._interval_s - _SAME_S:
            last = int(np.searchsorted(seconds, end_s - _SAME_S))
            shares = np.diff([start_s, *seconds[first + 1 : last], end_s]) / self._interval_s
            return np.asarray(shares @ factors[first:last])
        weight = (start_s - seconds[first]) / spacing
        return np.asarray((1 - weight) * factors[first] + weight * factors[first + 1])
