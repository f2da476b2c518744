"""What a file says about its own times: in its headers, in its title, or by a form that only one source writes."""

import re
from collections.abc import Iterator
from datetime import tzinfo
from itertools import pairwise

import numpy as np
import pandas as pd

from flexloop.inputs.series.clocks import fixed_zone, offset_minutes, region_in, zone_in
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.series.stamps import DateOrder
from flexloop.inputs.series.time_columns import TimeColumns, words

_ORDERS: dict[DateOrder, str] = {"dmy": r"dd\W?mm\W?yy|tt\W?mm\W?jj", "mdy": r"mm\W?dd\W?yy", "ymd": r"yy\W?mm\W?dd"}
_ZONE_IN_TITLE = re.compile(
    r"(?i)(?<![a-z_])(?<!local )(?:time ?zone|zeitzone|time reference|times? (?:are )?in)\b\W*([^,;]*)"
)
_END_IN_TITLE = (
    r"end of (the )?(period|interval)|(period|interval|hour) ending|intervallende|ende des (intervalls|zeitraums)"
)


def time_headers(sheet: Sheet, when: TimeColumns) -> str:
    return " ".join(f"{sheet.headers[k]} {sheet.units[k]}".strip() for k in when.telling if k != when.zone)


def stated_order(sheet: Sheet, when: TimeColumns) -> DateOrder | None:
    header = time_headers(sheet, when).lower()
    return next((order for order, pattern in _ORDERS.items() if re.search(pattern, header)), None)


def hints_at_ends(sheet: Sheet) -> bool:
    return any(re.search(_END_IN_TITLE, " ".join(row).lower()) for row in sheet.title)


def is_weather(sheet: Sheet, when: TimeColumns) -> bool:
    """As PVGIS and DWD write it: in UTC, with stamps that begin or end a period, depending on the variable."""
    first = str(sheet.columns[when.stamp[0]].iloc[0]).strip()
    return bool(re.fullmatch(r"\d{8}:\d{4}", first)) or words(time_headers(sheet, when)) == "mess datum"


def stated_zone(sheet: Sheet, when: TimeColumns, shown: pd.DatetimeIndex) -> tzinfo | None:
    header = time_headers(sheet, when)
    cells = " ".join(str(sheet.columns[k].iloc[0]).strip() for k in when.telling)
    if zone := region_in(cells) or zone_in(re.sub(r"(?<=[a-z])(?=UTC|GMT)", " ", header), shown):
        return zone
    if is_weather(sheet, when):
        return fixed_zone(0)
    return None if "local" in words(header) else next(filter(None, _zones_in_title(sheet, shown)), None)


def _zones_in_title(sheet: Sheet, shown: pd.DatetimeIndex) -> Iterator[tzinfo | None]:
    """A title has its values below their names, as from Open-Meteo and NSRDB, or after them."""
    for names, values in pairwise(sheet.title):
        below = dict(zip(map(words, names), values, strict=False))
        for name, minutes in (("utc offset seconds", 1 / 60), ("time zone", 60)):
            if (
                re.fullmatch(r"[+-]?\d+(\.\d+)?", value := below.get(name, ""))
                and abs(float(value) * minutes) <= 15 * 60
            ):
                yield fixed_zone(float(value) * minutes)
    for row in sheet.title:
        if match := _ZONE_IN_TITLE.search(" ".join(row[:2]) + ";" + ";".join(row[2:])):
            offset = offset_minutes(match[0][-6:]) if re.search(r"\W[+-]\d\d:\d\d$", match[0]) else np.nan
            yield zone_in(match[1].partition("local")[0], shown) if np.isnan(offset) else fixed_zone(offset)
