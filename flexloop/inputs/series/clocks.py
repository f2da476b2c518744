"""Time zones and daylight saving: from what a clock showed to the moment that was meant."""

import functools
import re
import zoneinfo
from collections.abc import Iterator
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats
from flexloop.settings import suggestion

# Many zones change their clocks alike. These stand for them, as the choice affects nothing but the label.
COMMON_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago", "America/Denver"),
    *("America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)
_HOUR = pd.Timedelta("1h")
# Without CST and IST, which each stand for several.
_OFFSETS_H = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2}
_OFFSETS_H |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_OFFSETS_H |= {"jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_OFFSET = re.compile(rf"\(?({'|'.join(_OFFSETS_H)})? ?(?:([+-])(\d\d?):?([0-5]\d)?)?\)?")
_PAIRS = {
    "cet.cest|mez.mesz": "Europe/Berlin",
    "eet.eest": "Europe/Helsinki",
    "wet.west": "Europe/Lisbon",
    "gmt.bst": "Europe/London",
}


def zone_named(name: str) -> tzinfo:
    """From a name such as Europe/Berlin, or an offset such as +01:00."""
    if match := re.fullmatch(r"(?:UTC)?([+-])(0\d|1[0-4]):([0-5]\d)", name):
        return fixed_zone(int(match[1] + "1") * (60 * int(match[2]) + int(match[3])))
    if name not in (names := _zone_names()):
        raise ValueError(f'{name!r} is no time zone such as "Europe/Berlin" or "+01:00".{suggestion(name, names)}')
    return zoneinfo.ZoneInfo(name)


def storable(time: pd.Timestamp) -> tzinfo | None:
    """The time's zone in a form whose `str` Parquet takes as a zone."""
    if time.tz is None:
        return None
    name = getattr(time.tz, "key", None) or getattr(time.tz, "zone", None)
    return zoneinfo.ZoneInfo(name) if name else fixed_zone(time.utcoffset() / timedelta(minutes=1))


def offset_minutes(text: str) -> float:
    """From CEST, +01:00 or UTC-5, in lower case; NaN if it is no offset."""
    if not (match := _OFFSET.fullmatch(text)) or not (match[1] or match[2]):
        return np.nan
    if not match[2]:
        return 60 * _OFFSETS_H[match[1]]
    minutes = 60 * int(match[3]) + int(match[4] or 0)
    return int(match[2] + "1") * minutes if minutes <= 15 * 60 else np.nan


def region_in(text: str) -> tzinfo | None:
    """A zone that changes its clocks, written like CET/CEST or Europe/Berlin."""
    names = [name for pair, name in _PAIRS.items() if re.search(pair, text, re.IGNORECASE)]
    names += [name for name in re.findall(r"\b[A-Z][a-z]+/[A-Z][\w/]+", text) if name in _zone_names()]
    return zoneinfo.ZoneInfo(names[0]) if names else None


def zone_in(text: str, shown: pd.DatetimeIndex) -> tzinfo | None:
    """The zone that a header or a title names for these times."""
    if zone := region_in(text):
        return zone
    match = re.search(r"(?<![a-z])(utc?|gmt|cet|mez)(?![a-z])( ?[+-]\d\d?(:?\d\d)?)?", text.lower())
    if not match or np.isnan(minutes := offset_minutes(match[0])):
        return None
    if match[1] in ("cet", "mez"):  # which people also write for summer time, so it settles only the winter
        winter = (shown - _HOUR).tz_localize("UTC").tz_convert("Europe/Berlin").tz_localize(None) == shown
        return zoneinfo.ZoneInfo("Europe/Berlin") if winter.all() else None
    return fixed_zone(minutes)


def at_offsets(shown: pd.DatetimeIndex, offsets: Floats, zone: tzinfo | None) -> pd.DatetimeIndex:
    """Without a `zone`, in one that has these offsets, or else at the first."""
    utc = (shown - pd.to_timedelta(offsets, "min")).tz_localize("UTC")
    if zone is None and np.ptp(offsets) > 0:
        zone = _zone_with(utc, shown, offsets)
    return utc.tz_convert(zone or fixed_zone(offsets[0]))


def in_zone(shown: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """NaT in the hour that is skipped. In the one that occurs twice, a time that has been reached is the second."""
    ticks = shown.asi8
    # Sorting by the clock interleaves the two hours, and then only repeats tell them apart.
    again = shown.duplicated() | (ticks < np.maximum.accumulate(ticks)) & ~shown.duplicated(keep="last")
    return shown.tz_localize(zone, ambiguous=~again, nonexistent="NaT")


def zone_changing_like(shown: pd.DatetimeIndex, empty: Bools) -> tzinfo | None:
    """One whose daylight saving explains a gap or a repeat. Rows for the skipped hour may be there, if `empty`."""
    if flaws := count_flaws(shown):
        for zone in map(zoneinfo.ZoneInfo, COMMON_ZONES):
            times = in_zone(shown, zone)
            if not times[~empty].hasnans and count_flaws(times.dropna()) < flaws:
                return zone
    return None


def usual_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """Between rows in order; 0 if there is only one time."""
    steps = np.sort(np.diff(np.unique(times.as_unit("ns").asi8)))
    return pd.Timedelta(int(steps[(len(steps) - 1) // 2]) if len(steps) else 0, "ns")


def fixed_zone(minutes: float) -> tzinfo:
    hours, rest = divmod(abs(round(minutes)), 60)
    name = f"{'-' if minutes < 0 else '+'}{hours:02d}:{rest:02d}" if minutes else "UTC"
    return timezone(timedelta(minutes=round(minutes)), name)


def count_flaws(times: pd.DatetimeIndex) -> int:
    """Repeats and gaps."""
    steps, usual = np.diff(np.sort(times.as_unit("ns").asi8)), usual_step(times)
    return int(((steps == 0) | (steps > 1.5 * usual.value)).sum()) if usual <= _HOUR else 0


@functools.cache
def _zone_names() -> set[str]:
    return zoneinfo.available_timezones() - {"localtime", "Factory"}


def _zone_with(utc: pd.DatetimeIndex, shown: pd.DatetimeIndex, offsets: Floats) -> tzinfo | None:
    def names() -> Iterator[str]:
        yield from COMMON_ZONES
        yield from sorted(name for name in _zone_names() if "/" in name)

    changes = np.flatnonzero(np.diff(offsets))[:100]
    probe = np.concatenate([[0], changes, changes + 1, [-1]])
    zones = map(zoneinfo.ZoneInfo, names())
    return next((zone for zone in zones if (utc[probe].tz_convert(zone).tz_localize(None) == shown[probe]).all()), None)
