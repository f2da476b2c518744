"""Times that a file gives as numbers: steps, seconds since 1970, a spreadsheet's days, and periods of the day."""

import zoneinfo
from datetime import tzinfo

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.inputs.series.clocks import COMMON_ZONES, usual_step
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.series.time_columns import HOUR, MINUTE, SECOND, STEP, says

_DAY_S, _HOUR_S = 86400, 3600
_PERIODS_S = (3600, 1800, 900, 600, 300)
_SERIALS = (30_000, 70_000)  # 1982 to 2091
_UNIX_S = (3e8, 4.2e9)  # 1979 to 2103
_LONGEST_S = 60 * 366 * _DAY_S


def numbers_in(sheet: Sheet, column: int, below: float = 1e19) -> Floats:
    text = sheet.text(column)
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)
    for k in np.flatnonzero(~((numbers >= 0) & (numbers < below)))[:1]:
        raise InputError(f"{sheet.cell(k, column)}: {text.iloc[k][:40]!r} is not a time like those above it.")
    return np.asarray(numbers)


def as_dates(numbers: Floats, header: str) -> pd.DatetimeIndex | None:
    """If they are a spreadsheet's days, or Unix times, which come back in UTC."""
    low, high = numbers.min(), numbers.max()
    for unit, per_second in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if _UNIX_S[0] < low / per_second and high / per_second < _UNIX_S[1]:
            return pd.to_datetime(numbers, unit=unit, utc=True).round("ms")
    if _SERIALS[0] <= low and high < _SERIALS[1] and not _unit_s(header):
        days = from_day_numbers(numbers)
        # Whole and half numbers of this size are as likely the seconds of a day.
        if pd.Timedelta(0) < usual_step(days) <= pd.Timedelta("2h"):
            return days
    return None


def from_day_numbers(numbers: Floats) -> pd.DatetimeIndex:
    return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s")


def elapsed(sheet: Sheet, column: int, numbers: Floats, period_s: float | None, interval_s: float) -> Floats:
    """The seconds since the first row. Steps are the run's intervals, unless `period_s` says otherwise."""
    header, counts = f"{sheet.headers[column]} {sheet.units[column]}", numbers - numbers.min()
    steps = says(header, STEP) and (len(counts) == 1 or (np.diff(np.unique(counts)).min(initial=2) == 1))
    if not (unit_s := period_s or _unit_s(header) or steps * interval_s):
        raise InputError(
            f"{sheet.cell(0, column)}: the time is a number, {numbers[0]:g}, and may count steps, seconds or days. "
            "Set profiles.period_s to the seconds that 1 stands for, and time.start to the first row's time. "
            "If it is a spreadsheet's day number, name the column date."
        )
    if counts.max() * unit_s > _LONGEST_S:
        raise InputError(f"{sheet.cell(int(counts.argmax()), column)}: this is over 60 years after the first row.")
    return np.asarray(counts * unit_s)


def _unit_s(header: str) -> int:
    return next((seconds for unit, seconds in ((HOUR, _HOUR_S), (MINUTE, 60), (SECOND, 1)) if says(header, unit)), 0)


def counts_clock_hours(days: pd.DatetimeIndex, hours: Floats) -> bool:
    """Whether hours are named as the clock shows them; or else a day has 23 or 25, counted since its midnight."""
    last = _last_counts(days, hours)
    return bool(hours.min() == 0 or not (hours.max() == 25 or (last.iloc[:-1] == 23).any()))


def period_length_s(sheet: Sheet, column: int, days: pd.DatetimeIndex, counts: Floats) -> float:
    """From the number of periods in a day. `counts` begin at 1."""
    header, last = sheet.headers[column], _last_counts(days, counts)
    whole = last.iloc[:-1].median() if len(last) > 1 else last.iloc[0]
    if says(header, HOUR):
        return _HOUR_S
    if says(header, "settlement|^sp$|half hour") and counts.max() <= 50:
        return 1800
    if says(header, "quarter|viertel"):
        return 900
    for length_s in _PERIODS_S:
        if abs(whole * length_s - _DAY_S) <= _HOUR_S * (len(last) > 1):
            return length_s
    raise InputError(f"{sheet.cell(0, column)}: no whole day shows how long a period is. Set profiles.period_s.")


def zone_with_days(days: pd.DatetimeIndex, counts: Floats, length_s: float) -> tzinfo | None:
    """If a day has an hour more or less than 24, a zone whose clocks change on that day."""
    seconds = _last_counts(days, counts) * length_s
    short = (seconds == _DAY_S - _HOUR_S) & (seconds.index < seconds.index[-1])
    odd = seconds[short | (seconds == _DAY_S + _HOUR_S)]
    for name in ("Europe/London",) * (length_s == 1800) + COMMON_ZONES if len(odd) else ():
        ends = (odd.index + pd.Timedelta("1D")).tz_localize(name)
        if ((ends - odd.index.tz_localize(name)).total_seconds() == odd).all():
            return zoneinfo.ZoneInfo(name)
    return None


def _last_counts(days: pd.DatetimeIndex, counts: Floats) -> pd.Series:
    return pd.Series(counts).groupby(days).max()
