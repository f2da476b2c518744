"""Time zones and daylight saving: from what a clock showed to the moment that was meant."""

import re
import zoneinfo
from collections.abc import Iterator
from datetime import timedelta, timezone, tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.settings import suggestion

# Many zones change their clocks alike. These stand for them, as the choice affects nothing but the label.
_COMMON = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago", "America/Denver"),
    *("America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)
_HOUR = pd.Timedelta("1h")


def zone_named(name: str) -> tzinfo:
    """From a name such as Europe/Berlin, or an offset such as +01:00."""
    if match := re.fullmatch(r"(?:UTC)?([+-])(0\d|1[0-4]):([0-5]\d)", name):
        return _fixed(int(match[1] + "1") * (60 * int(match[2]) + int(match[3])))
    if name not in (names := zoneinfo.available_timezones() - {"localtime", "Factory"}):
        raise ValueError(f'{name!r} is no time zone such as "Europe/Berlin" or "+01:00".{suggestion(name, names)}')
    return zoneinfo.ZoneInfo(name)


def storable(time: pd.Timestamp) -> tzinfo | None:
    """The time's zone in a form whose `str` Parquet takes as a zone."""
    if time.tz is None:
        return None
    name = getattr(time.tz, "key", None) or getattr(time.tz, "zone", None)
    return zoneinfo.ZoneInfo(name) if name else _fixed(time.utcoffset() / timedelta(minutes=1))


def on_clock(
    path: Path, rows: pd.Index, shown: pd.DatetimeIndex, offsets: Floats, zone: tzinfo | None
) -> tuple[pd.DatetimeIndex, list[str]]:
    """The rows' times, in a zone if the file or the user gives one or the clocks change; and what was assumed."""
    if (given := ~np.isnan(offsets)).any():
        if not given.all():
            raise InputError(
                f"{path}: row {rows[given.argmax()]} gives an offset from UTC and row {rows[given.argmin()]} does not. "
                "Give one in every row or in none."
            )
        utc = (shown - pd.to_timedelta(offsets, "min")).tz_localize("UTC")
        if zone or np.ptp(offsets) == 0:
            return utc.tz_convert(zone or _fixed(offsets[0])), []
        zone = _zone_with(utc, shown, offsets) or _fixed(offsets[0])
        return utc.tz_convert(zone), [f"{path.name} has several UTC offsets; times are shown in {zone}."]
    if zone:
        times = _localised(shown, zone)
        for k in np.flatnonzero(times.isna())[:1]:
            raise InputError(
                f"{path}, row {rows[k]}: {shown[k]} does not exist in {zone}, where the clocks skip that hour. If the "
                'file keeps standard time all year, set profiles.timezone to an offset such as "+01:00".'
            )
        return times, []
    if len(shown) > 1 and (flaws := _flaws(shown)):
        for zone in map(zoneinfo.ZoneInfo, _COMMON):
            if not (times := _localised(shown, zone)).hasnans and _flaws(times) < flaws:
                change = f"The clocks in {path.name} change for daylight saving like those of {zone}"
                return times, [f"{change}, which is assumed. profiles.timezone names another."]
    return shown, []


def usual_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """Between rows in order; 0 if there is only one time."""
    steps = np.sort(np.diff(np.unique(times.as_unit("ns").asi8)))
    return pd.Timedelta(int(steps[(len(steps) - 1) // 2]) if len(steps) else 0, "ns")


def _fixed(minutes: float) -> tzinfo:
    hours, rest = divmod(abs(round(minutes)), 60)
    name = f"{'-' if minutes < 0 else '+'}{hours:02d}:{rest:02d}" if minutes else "UTC"
    return timezone(timedelta(minutes=round(minutes)), name)


def _localised(shown: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """In the hour that occurs twice, a time that has been reached before is the second one."""
    ticks = shown.asi8
    # Sorting by the clock interleaves the two hours, and then only repeats tell them apart.
    again = shown.duplicated() | (ticks < np.maximum.accumulate(ticks)) & ~shown.duplicated(keep="last")
    return shown.tz_localize(zone, ambiguous=~again, nonexistent="NaT")


def _flaws(times: pd.DatetimeIndex) -> int:
    """Repeats and gaps."""
    steps, usual = np.diff(np.sort(times.as_unit("ns").asi8)), usual_step(times)
    return int(((steps == 0) | (steps > 1.5 * usual.value)).sum()) if usual <= _HOUR else 0


def _zone_with(utc: pd.DatetimeIndex, shown: pd.DatetimeIndex, offsets: Floats) -> tzinfo | None:
    def names() -> Iterator[str]:
        yield from _COMMON
        yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)

    changes = np.flatnonzero(np.diff(offsets))[:100]
    probe = np.concatenate([[0], changes, changes + 1, [-1]])
    zones = map(zoneinfo.ZoneInfo, names())
    return next((zone for zone in zones if (utc[probe].tz_convert(zone).tz_localize(None) == shown[probe]).all()), None)
