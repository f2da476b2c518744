"""A run's time axis, thinned out so that extremes and violations stay."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats, Ints
from flexloop.grid.tables import flags, numbers
from flexloop.results.wording import zone

_DAY_MS = 86_400_000


class Timeline:
    """Groups the steps into at most `points` buckets of `size` intervals each. There must be at least one step."""

    def __init__(self, steps: pd.DataFrame, interval_s: float, points: int) -> None:
        self.steps, self.interval_s = steps, interval_s
        self.step: Ints = steps.step.to_numpy(np.int64)
        self.first, self.last = int(self.step[0]), int(self.step[-1])
        span, self._interval_ms = self.last - self.first + 1, round(interval_s * 1000)
        self.size = _round_size(-(-span // points), self._interval_ms)
        self.length = -(-span // self.size)

    def bucket(self, step: Ints) -> Ints:
        return (step - self.first) // self.size

    def highest(self, values: Floats) -> Floats:
        """Per bucket, of a value per step; NaN where there is none."""
        result = np.full(self.length, np.nan)
        np.fmax.at(result, self.bucket(self.step), values)
        return result

    def lowest(self, values: Floats) -> Floats:
        return -self.highest(-values)

    def spans(self, marked: Bools) -> list[tuple[int, int]]:
        """The stretches of buckets, each from its first to behind its last, that hold a marked step."""
        return stretches(self.highest(marked.astype(float)) > 0)

    def stamp(self, step: int, at_s: float | None = None) -> str:
        """The interval's start or a time within it, on the profiles' clock."""
        late_ms = 0 if at_s is None else round(1000 * at_s) - step * self._interval_ms
        time = self.steps.time.iloc[int(np.searchsorted(self.step, step))] + pd.Timedelta(milliseconds=late_ms)
        to_minutes = self._interval_ms % 60_000 == 0 and not (time.second or time.microsecond)
        fraction = f".{time.microsecond // 1000:03d}" * bool(self._interval_ms % 1000 or time.microsecond)
        return str(time.strftime("%Y-%m-%d %H:%M %Z" if to_minutes else f"%Y-%m-%d %H:%M:%S{fraction} %Z").strip())

    def axis(self) -> dict[str, Any]:
        """Charts keep the first interval's UTC offset, so that no hour is missing or drawn twice."""
        start = self.steps.time.iloc[0]
        return {
            "start_ms": start.tz_localize(None).as_unit("ms").asm8.astype(np.int64),
            "bucket_ms": self.size * self._interval_ms,
            "span_ms": (self.last - self.first + 1) * self._interval_ms,
            "zone": zone(start),
        }

    def frames(self, count: int, among: Sequence[int] | None = None) -> list[int]:
        """At most `count` steps for a slider: the run's extremes, and the gravest step of each stretch of time."""
        steps = self.steps if among is None else self.steps[self.steps.step.isin(among)]
        step = steps.step.to_numpy(np.int64)
        if len(step) <= count:
            return [int(one) for one in step]
        figures = [
            sign * numbers(steps, column + suffix)
            for suffix in ("", "_uncontrolled")
            for column, sign in (("hv_max_vm_pu", 1), ("hv_max_loading_percent", 1), ("hv_min_vm_pu", -1))
        ]
        figures.insert(0, numbers(steps, "curtailed_mw"))
        chosen = {int(np.nanargmax(values)) for values in figures[: count // 2] if np.isfinite(values).any()}
        gravity = [numbers(steps, column, 0.0) for column in ("cost", "curtailed_mw", "violation_s", "dsos_violated")]
        rank = np.argsort(np.lexsort([*gravity, flags(steps, "violated")]))
        chosen |= {int(part[rank[part].argmax()]) for part in np.array_split(np.arange(len(step)), count - len(chosen))}
        return [int(step[k]) for k in sorted(chosen)]


def stretches(marked: Bools) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _round_size(least: int, interval_ms: int) -> int:
    """Buckets that fit the day do not beat against its rhythm."""
    if least > 1 and _DAY_MS // 8 <= least * interval_ms < _DAY_MS and _DAY_MS % interval_ms == 0:
        return _DAY_MS // interval_ms  # months of days and nights would blur into a block
    sizes = range(least, 2 * least)
    return next((n for n in sizes if _DAY_MS % (n * interval_ms) == 0 or n * interval_ms % _DAY_MS == 0), least)
