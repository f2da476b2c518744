"""The periods that a table's rows stand for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flexloop.arrays import Ints

GAP = 1.5  # rows that are further apart than this many times their length have lost one between them
_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Timeline:
    times: pd.DatetimeIndex  # the starts, increasing
    lengths: pd.TimedeltaIndex  # 0 if a single row does not show its own
    rows: Ints  # as the files number them
    sources: pd.Categorical  # each row's file

    def take(self, rows: slice) -> "Timeline":
        return Timeline(self.times[rows], self.lengths[rows], self.rows[rows], self.sources[rows])

    def followed_by(self, later: "Timeline") -> "Timeline":
        times, lengths = self.times.append(later.times), self.lengths.append(later.lengths)
        sources = pd.api.types.union_categoricals([self.sources, later.sources])
        return Timeline(times, lengths, np.append(self.rows, later.rows), sources)

    def place(self, row: int) -> str:
        return f"{self.sources[row]}, row {self.rows[row]}"

    def reach(self, interval: pd.Timedelta) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The last row holds as long as the others; a single one, for an `interval`."""
        return self.times[0], self.times[-1] + (self.lengths[-1] or interval)

    def span(self, start: pd.Timestamp, end: pd.Timestamp) -> slice:
        """The positions of the rows needed from `start` to `end`."""
        return slice(max(self.times.searchsorted(start, side="right") - 1, 0), self.times.searchsorted(end) + 1)

    def gaps(self, end: pd.Timestamp) -> Iterator[str]:
        times, lengths = self.times, self.lengths
        for k in [k for k in self._holes() if times[k] + lengths[k] < end][:_SHOWN]:
            places = f"{self.sources[k]}, rows {self.rows[k]} and {self.rows[k + 1]}"
            if self.sources[k] != self.sources[k + 1]:
                places = f"{self.place(k)} and {self.place(k + 1)}"
            yield (
                f"{places}: there is a gap from {times[k]} to {times[k + 1]}, where rows are otherwise "
                f"{lengths[k].total_seconds():g} s apart. Add the missing rows"
            )

    def missing(self, start: pd.Timestamp, end: pd.Timestamp) -> list[tuple[pd.Timestamp, pd.Timedelta, int]]:
        """For each gap, the rows that a run needs in it: the first time, the spacing and their number."""
        runs = []
        for k in self._holes():
            time, step = self.times[k], self.lengths[k]
            first = time + max((start - time) // step, 1) * step
            runs.append((first, step, max((min(self.times[k + 1] - step / 2, end + step) - first) // step + 1, 0)))
        return runs

    def _holes(self) -> Ints:
        lengths = self.lengths.asi8[:-1]
        return np.flatnonzero((np.diff(self.times.asi8) > GAP * lengths) & (lengths > 0))
