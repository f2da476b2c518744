"""Time stamps as people write them."""

import functools
import re
from datetime import date, datetime, time
from typing import Any, Literal

import numpy as np
import pandas as pd
from dateutil import parser

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.inputs.series.clocks import offset_minutes

DateOrder = Literal["dmy", "mdy", "ymd"]
FIRST_YEAR, LAST_YEAR = 1900, 2200

_GERMAN_MONTHS = (
    *(["Januar", "Jänner", "Jän"], ["Februar"], ["März", "Mär", "Mrz"], ["April"], ["Mai"], ["Juni"], ["Juli"]),
    *(["August"], ["September"], ["Oktober", "Okt"], ["November"], ["Dezember", "Dez"]),
)
_GERMAN_DAYS = ("Montag", "Dienstag", "Mittwoch", "Donnerstag", "Freitag", "Samstag", "Sonntag")
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
_WEEKDAY = r"(?:[a-z]+\.?,? )?"
_OPEN_DATE = re.compile(rf"{_WEEKDAY}\d\d?(?P<separator>[-./ ]) ?\d\d?[-./ ] ?(\d\d){{1,2}}\.?")
_YEAR_FIRST = re.compile(rf"\d{{8}}|{_WEEKDAY}\d{{4}}([-./ ] ?(\d\d?|[a-zä]+)){{2}}\.?")
_NAMED_MONTH = re.compile(r"[^:]*[a-zä]{3}[^:]*(?<!\d)(\d\d){1,2}\.?")
_CLOCK = re.compile(
    r"(?P<h>\d{1,2})[:.]?(?P<m>\d\d)(?:[:.]?(?P<s>\d\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?|uhr|h)? ?"
    r"(?P<zone>.*?) ?(?:[(\[]?[a-z]+/[a-z_/]+[)\]]?)?"  # a name such as CET/CEST gives no offset, and is read elsewhere
)
_STAMP = re.compile(r"(.*?\d\.?)(?:(?:t|,? +|_| - | at )(\d{1,2}:\d\d.*|\d{1,2}\.\d\d(?:\.\d\d)?|(?<=t)\d{4,6}.*))?")
_COMPACT = re.compile(r"((?:19|2[012])\d{6})[:_ ]?(\d\d):?(\d\d(?:\d\d)?)?")
_TO = re.compile(r" (?:-|to|bis) | ?\u2013 ?|(?<=[\dz])/(?=\d{4}-)|(?<=:\d\d)-(?=\d{1,4}[-./]\d)")
_JOINED = re.compile(r"(\d\d?:\d\d(?::\d\d)?)-(\d\d?:\d\d(?::\d\d)?)(?= ?\(|$)")
_HOURS = re.compile(r"(?<![^ ])([01]\d|2[0-3]) ?[-\u2013] ?([01]\d|2[0-4])$")
_LONGEST = 120
_DAY_S = 86400


class _EnglishAndGerman(parser.parserinfo):  # type: ignore[misc]
    MONTHS = tuple((*own, *german) for own, german in zip(parser.parserinfo.MONTHS, _GERMAN_MONTHS, strict=True))
    WEEKDAYS = tuple((*own, day, day[:2]) for own, day in zip(parser.parserinfo.WEEKDAYS, _GERMAN_DAYS, strict=True))


_PARSER = parser.parser(_EnglishAndGerman())


def split_stamp(cell: str) -> tuple[str, str | None]:
    """The date and the time of day; of a range, those of its start."""
    text = _split_range(cell)[0]
    if match := _COMPACT.fullmatch(text):
        return match[1], match[2] + (match[3] or "00")
    match = _STAMP.fullmatch(text)
    return (match[1], match[2]) if match else (text, None)


def is_date(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_readings(split_stamp(cell)[0]))


def is_clock(cell: Any) -> bool:
    return isinstance(cell, str) and ":" in (start := _split_range(cell)[0]) and not np.isnan(seconds_of_day(start))


def seconds_of_day(cell: str) -> float:
    """Of a time of day, with or without a date; NaN if it is neither."""
    return _clock(split_stamp(cell)[1] or cell.lower())[0]


def with_ranges_spaced(stamps: pd.Series) -> pd.Series:
    """10:00-10:15 is a range, and 10:00-03:30 has an offset from UTC. Only the whole column tells which is which."""
    if not _JOINED.search(stamps.iloc[0]):
        return stamps
    pairs = {match.groups() for cell in stamps if (match := _JOINED.search(cell))}
    lengths = {(_clock(end)[0] - _clock(start)[0]) % _DAY_S for start, end in pairs}
    tails = {end for _, end in pairs}
    offsets = len(tails) <= 2 and all(re.fullmatch(r"(0?\d|1[0-2]):[03]0", tail) for tail in tails)
    return (
        stamps
        if offsets and not len(lengths) == 1 < len(pairs)
        else stamps.str.replace(_JOINED, r"\1 - \2", regex=True)
    )


def range_ends(stamps: pd.Series) -> pd.Series | None:
    return stamps.map(lambda cell: _split_range(cell)[1]) if _split_range(stamps.iloc[0])[1] else None


def _split_range(cell: str) -> tuple[str, str]:
    """The start and the end, which is empty if it is no range. A zone after the end holds for both."""
    text = " ".join(cell[: 2 * _LONGEST].lower().split()).lstrip("'")[:_LONGEST]
    for match in _TO.finditer(text := _HOURS.sub(r"\1:00 - \2:00", text)):
        start, end = text[: match.start()], text[match.end() :]
        if ":" in start:
            zone = re.search(r" ?\([^()]*\)$| (?![ap]m$|uhr$)[a-z]{3,4}$", end)
            return start + (zone[0] if zone and re.search(r":\d\d( ?[ap]m)?$", start) else ""), end
        if _readings(end):
            return start, end
    return text, ""


def parse_stamps(source: str, stamps: pd.Series, order: DateOrder | None) -> tuple[pd.DatetimeIndex, Floats]:
    """What the clock showed in each row, and its offset from UTC in minutes; NaN where the row gives none."""
    parts = [split_stamp(str(cell)) for cell in stamps.tolist()]
    day_of, days = pd.factorize(np.array([day for day, _ in parts], object))
    clock_of, clocks = pd.factorize(np.array([clock or "0:00" for _, clock in parts], object))
    seconds, offsets = np.array([_clock(clock) for clock in clocks])[clock_of].T
    readings = [_readings(day, order) for day in days]

    def fault(k: int, complaint: str) -> InputError:
        return InputError(f"{source}, row {stamps.index[k]}: {str(stamps.iloc[k])[:60]!r} {complaint}")

    for k in np.flatnonzero(np.isnan(seconds) | np.array([not one for one in readings])[day_of])[:1]:
        stated = f" (profiles.date_order is {order!r})" if order else ""
        raise fault(k, f"is not a date and time{stated}. Write it like 2026-03-01 00:15.")
    orders = list(_ORDERS)
    for k, one in enumerate(readings):
        if not (orders := [order for order in orders if order in one]):
            raise fault(int(np.argmax(day_of == k)), "has day and month in another order than the rows above it.")
    clock = pd.to_timedelta(np.round(seconds * 1000), "ms")
    meanings: dict[tuple[date, ...], DateOrder] = {}
    for fitting in orders:
        meanings.setdefault(tuple(one[fitting] for one in readings), fitting)
    candidates = [(pd.DatetimeIndex(list(dates))[day_of] + clock).as_unit("ns") for dates in meanings]
    if len(candidates) > 1 and len(days) < len(stamps):
        # Rows that run on through midnight show which number is the day.
        candidates = [one for one in candidates if np.diff(one.sort_values()).max() <= pd.Timedelta("1D")] or candidates
    if len(candidates) > 1:
        k = next(k for k, dates in enumerate(zip(*meanings, strict=True)) if len(set(dates)) > 1)
        choices = " or ".join(f'"{order}" for {dates[k].day} {dates[k]:%B %Y}' for dates, order in meanings.items())
        raise fault(
            int(np.argmax(day_of == k)), f"is ambiguous in day and month. Set profiles.date_order to {choices}."
        )
    return candidates[0], offsets


@functools.lru_cache(maxsize=4096)
def _readings(text: str, stated: DateOrder | None = None) -> dict[DateOrder, date]:
    """The date under each order that fits. One whose spelling settles the order holds under them all."""
    if not (match := _OPEN_DATE.fullmatch(text)):
        plausible = _YEAR_FIRST.fullmatch(text) or _NAMED_MONTH.fullmatch(text)  # dateutil would take 260313 too
        day = _date(text, yearfirst=stated == "ymd") if plausible else None
        return dict.fromkeys(_ORDERS, day) if day else {}
    if settled := stated or ("dmy" if match["separator"] == "." else None):
        day = _date_in_order(text, settled)
        return dict.fromkeys(_ORDERS, day) if day else {}
    orders = ("dmy", "mdy") if match["separator"] == "/" else _ORDERS
    return {order: day for order in orders if (day := _date_in_order(text, order))}


def _date_in_order(text: str, order: DateOrder) -> date | None:
    """Where the order does not fit, dateutil takes another."""
    day = _date(text.replace(". ", "."), dayfirst=order == "dmy", yearfirst=order == "ymd")
    numbers = dict(zip(order, map(int, re.findall(r"\d+", text)), strict=True))
    return day if day and (day.month, day.day) == (numbers["m"], numbers["d"]) else None


def _date(text: str, dayfirst: bool = False, yearfirst: bool = False) -> date | None:
    """dateutil fills what a text lacks from a default, so a whole date is the same under two of them."""
    try:
        one, other = (
            _PARSER.parse(text, default, ignoretz=True, dayfirst=dayfirst, yearfirst=yearfirst)
            for default in (datetime(2000, 1, 1), datetime(2001, 3, 15))
        )
    except (ValueError, ArithmeticError):
        return None
    return one.date() if one == other and one.time() == time() and FIRST_YEAR <= one.year <= LAST_YEAR else None


def _clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, or NaN if it is no time of day; and the offset in minutes."""
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan, np.nan
    hour, minute, second = int(match["h"]), int(match["m"]), float((match["s"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p") if hour <= 12 else 99
    seconds, offset = 3600 * hour + 60 * minute + second, offset_minutes(match["zone"])
    sound = minute < 60 and second < 60 and seconds <= _DAY_S and not (match["zone"] and np.isnan(offset))
    return seconds if sound else np.nan, offset
