"""Tables of other shapes, turned into tables with a row for each time and a column for each series."""

import re
from collections.abc import Container, Iterator
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from flexloop.errors import InputError
from flexloop.inputs.series.counts import from_day_numbers, numbers_in
from flexloop.inputs.series.formats import no_table
from flexloop.inputs.series.measures import QUANTITY, is_unit
from flexloop.inputs.series.numerals import is_blank, is_number
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.series.stamps import is_clock, is_date
from flexloop.inputs.series.time_columns import (
    TimeColumns,
    is_day_number,
    names_a_time,
    plain_cell,
    says,
    says_end,
    time_columns,
    without_fixed_dates,
    words,
)
from flexloop.inputs.text import folded

_UNIT = r"^(units?|uom|unit of measure\w*|\w*einheit|unité)$"
_IDENTIFIER = r"\b(id|index|element|name|meter|zähler(punkt|nummer)?|mpan|mprn|prm|ean|number|nr|no)$"
_LABEL = rf"{_IDENTIFIER}|^(sgen|gen|load|storage)$"  # of a column whose whole numbers may tell series apart
_PART_OF_TARGET = re.compile(rf"(.*\.)?(sgen|gen|load|storage)(\..*)?|{QUANTITY}")
_MOST_LABELS = 8
_MOST_SERIES = 20_000
_DAY_COLUMNS = 23


def tidied(sheet: Sheet, profiles: Container[str]) -> Iterator[tuple[Sheet, TimeColumns]]:
    """`profiles` are the folded names of the series that are looked for."""
    for part in _side_by_side(_stacked_days(_with_days_spelt(sheet))):
        if not (when := time_columns(part)):
            raise InputError(f"{part.source}, row {part.rows[0]} has no date and time. Write it like 2026-03-01 00:15.")
        _require_one_clock(part, when)
        labels = _labels(part, when, profiles)
        for table in _by_label(part, when, labels) if labels else [part]:
            if not (own := time_columns(table) if labels else when):
                raise no_table(f"{table.source}, row {table.rows[0]}")
            yield _with_stated_units(table, own), own


def _first(sheet: Sheet, column: int) -> str:
    """The first cell that is not blank."""
    cells = (str(plain_cell(cell)).strip() for cell in sheet.columns[column])
    return next((cell for cell in cells if not is_blank(cell)), "")


def _with_days_spelt(sheet: Sheet) -> Sheet:
    columns = list(sheet.columns)
    for k in (k for k, header in enumerate(sheet.headers) if is_day_number(header, str(columns[k].iloc[0]).strip())):
        days = from_day_numbers(numbers_in(sheet, k, below=100_000))
        columns[k] = pd.Series(days.strftime("%Y-%m-%d %H:%M:%S"), sheet.rows)
    return replace(sheet, columns=columns)


def _stacked_days(sheet: Sheet) -> Sheet:
    """From a row for each day and a column for each time of day, as meter operators send it."""
    clocks = [k for k, header in enumerate(sheet.headers) if is_clock(header)]
    if len(clocks) < _DAY_COLUMNS:
        return sheet
    rest = sheet.with_columns(k for k in range(len(sheet.headers)) if k not in clocks)
    rest = rest.with_rows(np.repeat(np.arange(len(sheet.rows)), len(clocks)))
    times = pd.Series([sheet.headers[k] for k in clocks] * len(sheet.rows), rest.rows)
    values = pd.Series(np.column_stack([sheet.columns[k].to_numpy(object) for k in clocks]).ravel(), rest.rows)
    headers, units = [*rest.headers, "time", "value"], [*rest.units, "", sheet.units[clocks[0]]]
    return replace(rest, headers=headers, units=units, columns=[*rest.columns, times, values])


def _side_by_side(sheet: Sheet) -> list[Sheet]:
    """Where values are followed by another column of times, that holds for the values after it."""
    cells = without_fixed_dates(sheet, [plain_cell(column.iloc[0]) for column in sheet.columns])
    dates = [k for k, cell in enumerate(cells) if is_date(cell) and not says_end(sheet.headers[k])]
    if len(dates) < 2 or not (when := time_columns(sheet)):
        return [sheet]
    valued = [
        k not in when.positions and is_number(_first(sheet, k)) and not is_date(cell) for k, cell in enumerate(cells)
    ]
    starts = [when.stamp[0]]
    for k in dates:
        alike = names_a_time(sheet.headers[k]) or not says(sheet.headers[k], ".")
        if alike and any(valued[starts[-1] : k]) and any(valued[k:]):
            starts.append(k)
    if len(starts) == 1:
        return [sheet]
    parts = [sheet.with_columns(range(a, b)) for a, b in pairwise([0, *starts[1:], len(cells)])]
    filled = (np.any([part.text(k) != "" for k in range(len(part.columns))], axis=0) for part in parts)
    return [part.with_rows(np.flatnonzero(rows)) for part, rows in zip(parts, filled, strict=True)]


def _require_one_clock(sheet: Sheet, when: TimeColumns) -> None:
    for own in (k for k in (when.clock, when.count) if k is not None):
        for k, header in enumerate(sheet.headers):
            if k not in when.positions and words(header) == words(sheet.headers[own]) != "":
                for row in np.flatnonzero(sheet.text(k) != sheet.text(own))[:1]:
                    raise InputError(f"{sheet.cell(row, k)}: the row has two times. Give each its own column of dates.")


def _labels(sheet: Sheet, when: TimeColumns, profiles: Container[str]) -> list[int]:
    """In a long table, the fewest columns that say to which series a row belongs."""
    headers, own = sheet.headers, {folded(header) for header in sheet.headers}
    first = {k: folded(str(column.iloc[0])) for k, column in enumerate(sheet.columns) if k not in when.positions}
    texts = [
        k for k, cell in first.items() if not (is_number(cell) or is_blank(cell) or is_date(cell) or is_clock(cell))
    ]
    if not texts and not any(says(headers[k], _LABEL) for k in first):
        return []
    naming = [k for k in texts if _PART_OF_TARGET.fullmatch(first[k]) or (first[k] in profiles and first[k] not in own)]
    frame = pd.DataFrame({k: pd.factorize(sheet.columns[k])[0] for k in when.telling})
    if 3 * frame.duplicated().sum() < len(frame):  # a few times repeat where the clocks go back
        return naming if not any(header in profiles or "." in header for header in own) else []
    numbers = [k for k in first if k not in texts and says(headers[k], _LABEL) and first[k].isdecimal()]
    others = [k for k in texts + numbers if k not in naming and sheet.columns[k].nunique() > 1][:_MOST_LABELS]
    for k in naming + others:
        frame[k] = pd.factorize(sheet.columns[k])[0]
    for count in range(3):
        choices = ((*naming, *more) for more in combinations(others, count))
        left = {choice: frame.duplicated([*when.telling, *choice]).sum() for choice in choices}
        if left and 3 * min(left.values()) < len(frame):
            return sorted(min(left, key=left.__getitem__))
    return []


def _by_label(sheet: Sheet, when: TimeColumns, labels: list[int]) -> Iterator[Sheet]:
    """A series is named by its labels; and by its column too, if there are several or that names a quantity."""
    rest = [k for k in range(len(sheet.headers)) if k not in labels and k not in when.positions]
    values = [k for k in rest if is_number(cell := _first(sheet, k)) and not is_date(cell)]
    values = [k for k in values if not says(sheet.headers[k], _IDENTIFIER)] or values
    units = [k for k in rest if says(sheet.headers[k], _UNIT)]
    names = pd.Series([".".join(cells) for cells in zip(*map(sheet.text, labels), strict=True)])
    groups = names.groupby(names, sort=False).indices
    if len(groups) > _MOST_SERIES:
        raise InputError(f"{sheet.source} holds {len(groups):,} series, and the limit is {_MOST_SERIES:,}.")
    kept = sorted({*when.positions, *values, *units})
    for name, rows in groups.items():
        headers, stated = list(sheet.headers), list(sheet.units)
        for k in values:
            alone = len(values) == 1 and not re.fullmatch(QUANTITY, folded(headers[k]))
            headers[k], stated[k] = name if alone else f"{name}.{headers[k]}", stated[k] or headers[k]
        yield replace(sheet, headers=headers, units=stated).with_columns(kept).with_rows(rows)


def _with_stated_units(sheet: Sheet, when: TimeColumns) -> Sheet:
    """A column of units speaks of the values before it, or else of those after it. A title's is for a lone series."""
    units = list(sheet.units)
    for row in (row for row in sheet.title if row[1:] and says(row[0], _UNIT) and is_unit(row[1])):
        values = [k for k in range(len(units)) if k not in when.positions and is_number(_first(sheet, k))]
        if len(values) == 1:
            units[values[0]] = units[values[0]] or row[1]
    for k in (k for k, header in enumerate(sheet.headers) if says(header, _UNIT) and is_unit(_first(sheet, k))):
        if len(stated := {folded(cell) for cell in sheet.text(k) if cell}) > 1:
            raise InputError(f"{sheet.source}: column {sheet.headers[k]!r} gives one series several units. Use one.")
        beside = [j for j in (k - 1, k + 1) if 0 <= j < len(units) and j not in when.positions]
        for j in [j for j in beside if is_number(_first(sheet, j))][:1]:
            units[j] = stated.pop() if stated else units[j]
    return replace(sheet, units=units)
