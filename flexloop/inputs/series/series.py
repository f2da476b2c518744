"""Single series, and the profiles that several of them make for a run."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.grid.profiles import Profiles
from flexloop.inputs.series.columns import Use
from flexloop.inputs.series.formats import require_small
from flexloop.inputs.series.measures import spelt
from flexloop.inputs.series.timeline import Timeline

_FILL = "or set profiles.fill_gaps = true to interpolate."
_SAME_S = 1e-6


@dataclass(frozen=True)
class Summary:
    """A series as it was understood, over all its rows."""

    name: str
    first: pd.Timestamp
    last: pd.Timestamp
    spacing_s: float
    read: tuple[float, float]  # the lowest and the highest value in the file
    read_unit: str
    taken: tuple[float, float]
    taken_unit: str  # MW or Mvar; empty for factors
    targets: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """Blank cells are NaN, and rows may be missing: that matters only within a run."""

    header: str
    timeline: Timeline
    values: Floats  # an energy is divided by its hours
    use: Use
    read: tuple[float, float]

    def continued(self, later: "Series") -> "Series":
        """With the rows of another file or sheet. Rows that both have must agree."""
        own, other = self.timeline, later.timeline
        count = int(other.times.searchsorted(own.times[-1], side="right"))
        twins = own.times.get_indexer(other.times[:count])
        differs = (twins < 0) | ~np.isclose(self.values[twins], later.values[:count], equal_nan=True)
        for k in np.flatnonzero(differs)[:1]:
            raise InputError(
                f"{other.place(k)}, column {later.header!r}: {own.sources[-1]} has this series for {other.times[k]} "
                "too, with other values. Choose with profiles.file or profiles.sheet, or tell them apart with rename."
            )
        read = min(self.read[0], later.read[0]), max(self.read[1], later.read[1])
        timeline = own.followed_by(other.take(slice(count, None)))
        return replace(self, timeline=timeline, values=np.append(self.values, later.values[count:]), read=read)

    def summary(self) -> Summary:
        known, measure = np.flatnonzero(~np.isnan(self.values)), self.use.measure
        scale = measure.scale if measure else 1.0
        return Summary(
            self.header,
            self.timeline.times[known[0]],
            self.timeline.times[known[-1]],
            float(np.median(self.timeline.lengths.asi8)) / 1e9,
            self.read,
            spelt(measure.symbol if measure else self.use.unit),
            (self.values[known].min() * scale, self.values[known].max() * scale),
            {"p_mw": "MW", "q_mvar": "Mvar", "max_i_ka": "kA"}[measure.quantity] if measure else "",
            tuple(self.use.targets),
        )


@dataclass(frozen=True)
class SeriesSet:
    """All on one clock."""

    series: list[Series]
    timelines: list[Timeline]
    notes: list[str] = field(default_factory=list)

    def reach(self, interval: pd.Timedelta) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The time that all of them cover."""
        latest = max(self.timelines, key=lambda one: one.times[0])
        ends = {one: one.reach(interval)[1] for one in self.timelines}
        earliest = min(ends, key=ends.__getitem__)
        if ends[earliest] <= latest.times[0]:
            raise InputError(
                f"{earliest.sources[-1]} ends at {ends[earliest]}, and {latest.sources[0]} begins only at "
                f"{latest.times[0]}. Give series for the same time, or move them to one year with profiles.year."
            )
        return latest.times[0], ends[earliest]

    def gaps(self, start: pd.Timestamp, end: pd.Timestamp) -> Iterator[str]:
        spans = {timeline: timeline.span(start, end) for timeline in self.timelines}
        parts = {timeline: timeline.take(span) for timeline, span in spans.items()}
        yield from dict.fromkeys(f"{gap}, {_FILL}" for part in parts.values() for gap in part.gaps(end))
        within = {timeline: part.times < end for timeline, part in parts.items()}
        for one in self.series:
            if len(blank := np.flatnonzero(np.isnan(one.values[spans[one.timeline]]) & within[one.timeline])):
                part, more = parts[one.timeline], f", nor in {len(blank) - 1} more rows" * (len(blank) > 1)
                yield (
                    f"{part.place(blank[0])}, column {one.header!r}: there is no value for {part.times[blank[0]]}"
                    f"{more}. Fill it in, keep time.start and time.steps clear of it, {_FILL}"
                )

    def profiles(self, start: pd.Timestamp, steps: int, interval_s: float) -> Profiles:
        """The rows for a run, with straight lines across whatever is missing.

        Series with different times are brought to the run's intervals, each as it would be if it were alone.
        """
        end = start + steps * pd.Timedelta(seconds=interval_s)
        needed = {timeline: _needed(timeline, start, end, len(self.series)) for timeline in self.timelines}
        times = needed[self.timelines[0]]
        if not (alike := all(times.equals(one) for one in needed.values())):
            require_small("the run's profile", steps, len(self.series))
            times = pd.date_range(start, periods=steps, freq=pd.Timedelta(seconds=interval_s), unit="ns")
        seconds = {
            one: [(axis - start).total_seconds().to_numpy() for axis in (one.times, needed[one])] for one in needed
        }
        factors = np.empty((len(times), len(self.series)))
        for k, one in enumerate(self.series):
            (known, wanted), given = seconds[one.timeline], ~np.isnan(one.values)
            values = np.interp(wanted, known[given], one.values[given])
            factors[:, k] = values if alike else _per_interval(wanted, values, steps, interval_s)
        targets = {name: (k, scale) for k, one in enumerate(self.series) for name, scale in one.use.targets.items()}
        return Profiles(times, factors, targets)


def _needed(timeline: Timeline, start: pd.Timestamp, end: pd.Timestamp, columns: int) -> pd.DatetimeIndex:
    part = timeline.take(timeline.span(start, end))
    missing = part.missing(start, end)
    require_small(
        f"With its gaps filled, {part.sources[0]}", len(part.times) + sum(count for *_, count in missing), columns
    )
    return part.times.append(
        [pd.date_range(first, periods=count, freq=step) for first, step, count in missing]
    ).sort_values()


def _per_interval(seconds: Floats, values: Floats, steps: int, interval_s: float) -> Floats:
    """As `Schedule` does it: the mean over an interval that is longer than a row, or else the value at its start."""
    edges = np.arange(steps + 1) * interval_s
    bounds = np.append(seconds, max(seconds[-1], edges[-1]) + interval_s)  # the last row holds
    means = np.diff(np.interp(edges, bounds, np.append(0, np.cumsum(values * np.diff(bounds))))) / interval_s
    spacing = np.diff(bounds)[np.maximum(np.searchsorted(seconds, edges[:-1] + _SAME_S) - 1, 0)]
    return np.asarray(np.where(spacing < interval_s - _SAME_S, means, np.interp(edges[:-1], seconds, values)))
