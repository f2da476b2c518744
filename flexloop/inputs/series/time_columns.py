"""Which columns of a table tell the time, by their headers and their first cells."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from flexloop.inputs.series.clocks import offset_minutes, region_in
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.series.stamps import is_clock, is_date, split_stamp
from flexloop.inputs.text import folded

# Each pattern is matched against a header's words. They are English, German, French, Spanish and Dutch.
TIME = r"\b(date|time|datum|zeit|uhrzeit)\w*|\w(zeit|zeitraum|zeitpunkt|datum)\b|\b(mtu|heures?|horodate|fecha|tijd)\b"
START = r"\b(start\w*|begin\w*|from|von|ab|anfang|début|debut|inicio|van)\b"
END = r"\b(end|ending|\w*ende|end(time|date|zeit\w*|datum)|to|until|bis|he|fin|tot)\b"
HOUR = (
    r"^((delivery|opr|trading|time|zeit) )?(hours?|hr|hh?|he|stunden?|heures?|hora|uur)( (ending|beginning|of day))?$"
)
MINUTE = r"^((time|zeit) )?(minutes?|minuten|minuto|min|mi|mn)$"
SECOND = r"^((time|zeit|t) )?(seconds?|sekunden?|sec|s)$"
STEP = r"^(|unnamed|index|(time ?)?steps?|(zeit)?schritt)$"
_PERIOD = (
    r"^((settlement|trading|delivery|time) ?)?(period[eo]?|interval+|sp|isp|ptu|pte|position|quarter( hour)?"
    r"|half hour|viertelstunde|time|zeit|uhrzeit|von)( (id|no|nr|number))?$"
)
_ZONE = r"\b((time ?)?zone|zeitzone|tz|utc offset)\b"
_CLERICAL = r"\b(publi\w+|creat\w+|updat\w+|modified|issued?|export\w*|prediction|erstellt|duration|dauer|resolution)\b"
_DATE_PARTS = (
    r"^(year|yr|yyyy|jahr|année|año|jaar)$",
    r"^(month|mo|mm|monat|mois|mes|maand)$",
    r"^(day|dy|dd|tag|jour|día|dag)$",
)
_NUMBER = re.compile(r"\d{1,19}([.,]\d+)?")
_FIRST_ROWS, _SAMPLE_ROWS = 10, 2000


@dataclass(frozen=True)
class TimeColumns:
    stamp: tuple[int, ...]  # one, or year, month and day
    numbered: bool = False  # whether that holds numbers, in place of dates
    clock: int | None = None
    count: int | None = None  # the hour or the period of the day
    minute: int | None = None
    second: int | None = None
    zone: int | None = None
    end: int | None = None

    @property
    def telling(self) -> list[int]:
        """Those that tell one row's time from another's."""
        return [k for k in (*self.stamp, self.clock, self.count, self.minute, self.second, self.zone) if k is not None]

    @property
    def positions(self) -> list[int]:
        return self.telling + ([] if self.end is None else [self.end])


@functools.lru_cache(maxsize=1 << 15)  # each header is asked many questions
def words(header: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200]))))


def says(header: str, pattern: str) -> bool:
    return bool(re.search(pattern, words(header)))


def says_end(header: str) -> bool:
    return says(header, END) and not says(header, START)


def names_a_time(header: str) -> bool:
    element = re.search(r"(?i)(gen|load|storage) ?\.", header)  # whose name may be anything
    return says(header, f"{TIME}|{_DATE_PARTS[0]}") and not says(header, f"{_CLERICAL}|{_ZONE}") and not element


def is_day_number(header: str, cell: str) -> bool:
    """A date that has lost its format in a spreadsheet: days since 1900, here for 1982 to 2091."""
    return bool(re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", cell)) and says(
        header, r"^(\w+ )?(date|datum)|^(start|end|von|bis)$"
    )


def plain_cell(value: Any) -> Any:
    """A number stays one; all else is text, as it would be in a CSV file."""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return "{:02d}:{:02d}:{:02d}".format(*divmod(round(value.total_seconds()) // 60, 60), round(value.seconds) % 60)
    return "" if value is None else str(value) if isinstance(value, bool) else value


def stamp_columns(headers: list[str], row: Sequence[Any]) -> TimeColumns | None:
    """Where a row has its date, or else a number that stands for its time."""
    cells = {k: str(cell).strip() for k, cell in enumerate(row[: len(headers)])}
    named = [k for k in cells if names_a_time(headers[k])]
    dates = [k for k in cells if is_date(cells[k] if k in named else row[k]) or is_day_number(headers[k], cells[k])]
    numbers = [k for k, cell in cells.items() if _NUMBER.fullmatch(cell)]
    parts = [k for part in _DATE_PARTS for k in _saying(headers, list(cells), part)[:1]]
    if len(parts) == 3 and parts[0] in numbers and not {*dates} & {*named}:
        return TimeColumns(tuple(parts))
    if dates:
        apart = any(map(is_clock, cells.values()))

        def rank(k: int) -> tuple[bool, ...]:
            timed = apart or split_stamp(cells[k])[1] is not None
            return says(headers[k], _CLERICAL), says_end(headers[k]), not timed, k not in named

        return TimeColumns((min(dates, key=rank),))
    first = next((k for k, cell in cells.items() if cell), 0)
    counting = _saying(headers, named, TIME) or _saying(headers, list(cells), f"{HOUR}|{MINUTE}|{SECOND}")
    counting = counting or _saying(headers, [first], f"{STEP}|{_PERIOD}|^t$")
    # Beside a time that cannot be read, a row's number must not pass for its time.
    sound = len(counting) == 1 and counting[0] in numbers and not any(map(is_clock, cells.values()))
    return TimeColumns((counting[0],), numbered=True) if sound else None


def time_columns(sheet: Sheet) -> TimeColumns | None:
    """By the first row that has a time; one above it is at fault, and is reported when it is read."""
    rows = ([plain_cell(column.iloc[k]) for column in sheet.columns] for k in range(min(len(sheet.rows), _FIRST_ROWS)))
    return next(filter(None, (_roles(sheet, row) for row in rows)), None)


def _roles(sheet: Sheet, row: list[Any]) -> TimeColumns | None:
    headers, row = sheet.headers, without_fixed_dates(sheet, row)
    found = stamp_columns(headers, row)
    if found is None or found.numbered:
        return found
    cells = {k: str(cell).strip() for k, cell in enumerate(row) if k not in found.stamp}
    clocks = [k for k, cell in cells.items() if is_clock(cell) and not says(headers[k], f"{_CLERICAL}|{_ZONE}")]
    numbers = [k for k, cell in cells.items() if _NUMBER.fullmatch(cell)]
    roles: dict[str, list[int]] = {}
    if len(found.stamp) > 1 or _has_only_dates(sheet, found.stamp[0]):
        if clocks:
            roles["clock"] = [min(clocks, key=lambda k: says_end(headers[k]))]
        elif hours := _saying(headers, numbers, HOUR):
            roles = {"count": hours, "minute": _saying(headers, numbers, MINUTE)}
            roles["second"] = _saying(headers, numbers, SECOND) if roles["minute"] else []
        else:
            roles["count"] = _saying(headers, numbers, _PERIOD)
    start = [*roles.get("clock", []), found.stamp[0]][0]
    if not says_end(headers[start]):
        ends = [k for k in cells if says_end(headers[k]) and (k in clocks or is_date(row[k])) and _varies(sheet, k)]
        roles["end"] = sorted(ends, key=lambda k: k not in clocks)
    zones = [k for k, cell in cells.items() if _holds_zones(headers[k], cell)]
    roles["zone"] = sorted(zones, key=lambda k: says_end(headers[k]) != says_end(headers[start]))
    return TimeColumns(found.stamp, False, **{role: columns[0] for role, columns in roles.items() if columns})


def without_fixed_dates(sheet: Sheet, row: list[Any]) -> list[Any]:
    """Beside a column of stamps, a date that is the same in all rows is that of the export, or of its range."""
    dates = [k for k, cell in enumerate(row) if is_date(cell)]
    if len(dates) < 2 or not any(_varies(sheet, k) and not _has_only_dates(sheet, k) for k in dates):
        return row
    return ["" if k in dates and not _varies(sheet, k) else cell for k, cell in enumerate(row)]


def _varies(sheet: Sheet, column: int) -> bool:
    return len(sheet.rows) == 1 or sheet.columns[column].nunique() > 1


def _saying(headers: list[str], among: list[int], pattern: str) -> list[int]:
    return [k for k in among if says(headers[k], pattern)]


def _has_only_dates(sheet: Sheet, column: int) -> bool:
    """In Excel, a date is its midnight."""
    cells = {str(plain_cell(cell)) for cell in sheet.columns[column].iloc[:_SAMPLE_ROWS]}
    return not any((split_stamp(cell)[1] or "").strip("0:.") for cell in cells)


def _holds_zones(header: str, cell: str) -> bool:
    """A column "zone" may as well hold bidding zones, of which one is called West."""
    if says(header, r"time ?zone|zeitzone|\btz\b|utc offset"):
        return bool(cell)
    known = cell.lower() in ("utc", "gmt", "cet", "cest", "mez", "mesz") or (region_in(cell) and len(cell) < 40)
    return bool(known) or (says(header, r"zone|offset") and ":" in cell and not np.isnan(offset_minutes(cell)))
