"""Time stamps as people write them."""

import re
from datetime import date
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]
FIRST_YEAR, LAST_YEAR = 1900, 2200

_MONTHS = "jan|jän feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez".split()  # noqa: SIM905
_WEEKDAY = r"(?:(?:mon?|tue|wed|thu|fri?|sat?|sun|di|mi|do|so)[a-z]*\.?,? +)?"
_FIELD = r"(\d{1,4}(?:st|nd|rd|th)?|[a-zä]{3,9})"
_DATE = re.compile(rf"{_WEEKDAY}{_FIELD}([-./ ]|\. |, ){_FIELD}(?:[-./ ]|\. |, )(\d{{1,4}})\.?|(\d{{4}})(\d\d)(\d\d)")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 60, "cet": 60, "mez": 60, "cest": 120, "mesz": 120, "eet": 120}
_ZONES |= {"eest": 180}
_CLOCK = re.compile(
    r"(?P<h>\d{1,2})[:.]?(?P<m>\d\d)(?:[:.]?(?P<s>\d\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?|uhr|h)? ?"
    rf"(?P<zone>{'|'.join(_ZONES)})? ?(?:(?P<sign>[+-])(?P<oh>\d\d?):?(?P<om>\d\d)?)?"
)
_STAMP = re.compile(
    r"(?i)(.*?\d\.?)(?:(?:t|,? +|_| - | at )(\d{1,2}:\d\d.*|\d{1,2}\.\d\d(?:\.\d\d)?|(?<=t)\d{4,6}.*))?"
)


def split_stamp(cell: str) -> tuple[str, str | None]:
    """The date and the time of day."""
    text = " ".join(cell.lower().split()).lstrip("'")
    if text.isdecimal() and len(text) in (12, 14):
        return text[:8], text[8:]
    match = _STAMP.fullmatch(text) if len(text) < 80 else None
    return (match[1], match[2]) if match else (text[:80], None)


def is_date(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_readings(split_stamp(cell)[0]))


def is_serial(cell: Any) -> bool:
    """A date that has lost its format in a spreadsheet: days since 1900, here for 1982 to 2091."""
    return bool(re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", str(cell).strip()))


def is_clock(cell: Any) -> bool:
    return isinstance(cell, str) and ":" in cell and not np.isnan(_clock(cell.strip().lower())[0])


def parse_stamps(path: Path, stamps: pd.Series, order: DateOrder | None) -> tuple[pd.DatetimeIndex, Floats]:
    """What the clock showed in each row, and its offset from UTC in minutes; NaN where the row gives none."""
    if all(map(is_serial, stamps)):
        serials = np.array([float(str(cell).replace(",", ".")) for cell in stamps])
        if (np.abs(np.diff(serials)) <= 1).any():  # or else they count something else, such as seconds
            return pd.to_datetime(serials, unit="D", origin="1899-12-30").round("s"), np.full(len(stamps), np.nan)
    parts = [split_stamp(str(cell)) for cell in stamps.tolist()]
    day_of, days = pd.factorize(np.array([day for day, _ in parts], object))
    clock_of, clocks = pd.factorize(np.array([clock or "0:00" for _, clock in parts], object))
    seconds, offsets = np.array([_clock(clock) for clock in clocks])[clock_of].T
    readings = [_readings(day, order) for day in days]

    def fault(k: int, complaint: str) -> InputError:
        return InputError(f"{path}, row {stamps.index[k]}: {str(stamps.iloc[k])[:60]!r} {complaint}")

    for k in np.flatnonzero(np.isnan(seconds) | np.array([not one for one in readings])[day_of])[:1]:
        stated = f" (profiles.date_order is {order!r})" if order else ""
        raise fault(k, f"is not a date and time{stated}. Write it like 2026-03-01 00:15.")
    orders: list[DateOrder] = ["dmy", "mdy", "ymd"]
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


def _readings(text: str, stated: DateOrder | None = None) -> dict[DateOrder, date]:
    """The date under each order that fits. One whose spelling settles the order holds under them all."""
    if not (match := _DATE.fullmatch(text)):
        return {}
    fields = match.group(5, 6, 7) if match[5] else match.group(1, 3, 4)
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
    settled: DateOrder | None = None
    if fields[0].isalpha():
        settled = "mdy"
    elif fields[0].isdecimal() and len(fields[0]) == 4:
        settled = "ymd"
    elif fields[1].isalpha():
        settled = "ymd" if stated == "ymd" else "dmy"
    elif stated or "." in match[2]:
        settled = stated or "dmy"
    elif match[2] == "/":
        orders = ("dmy", "mdy")
    return {order: day for order in orders if (day := _date(dict(zip(settled or order, fields, strict=True))))}


def _date(fields: dict[str, str]) -> date | None:
    named = (k for k, names in enumerate(_MONTHS, 1) if re.match(names, fields["m"]))
    try:
        year, month = int(fields["y"]), next(named, 0) or int(fields["m"])
        year += (2000 if year < 70 else 1900) if len(fields["y"]) == 2 else 0
        return date(year, month, int(fields["d"].rstrip("stndrh"))) if FIRST_YEAR <= year <= LAST_YEAR else None
    except ValueError:
        return None


def _clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, or NaN if it is no time of day; and the offset in minutes."""
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan, np.nan
    hour, minute, second = int(match["h"]), int(match["m"]), float((match["s"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p") if hour <= 12 else 99
    seconds, offset = 3600 * hour + 60 * minute + second, _ZONES.get(match["zone"], np.nan)
    if match["sign"]:
        offset = int(match["sign"] + "1") * (60 * int(match["oh"]) + int(match["om"] or 0))
    sound = minute < 60 and second < 60 and seconds <= 86400 and not abs(offset) > 15 * 60
    return seconds if sound else np.nan, offset
