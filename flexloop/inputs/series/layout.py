"""Finding the table among a file's rows: below titles, and among blank rows, remarks and totals."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any

from flexloop.errors import InputError
from flexloop.inputs.series.measures import is_unit, unit_stated
from flexloop.inputs.series.numerals import is_blank, is_number
from flexloop.inputs.series.stamps import is_date
from flexloop.inputs.series.time_columns import TimeColumns, names_a_time, stamp_columns
from flexloop.wording import some

Row = tuple[int, Sequence[Any]]  # with its number, as an editor shows it

_HEAD_ROWS = 200  # in which the header must stand
_HEADER_ROWS = 5  # of names, units and the like
_SURE_ROWS = 4  # of data; fewer may belong to a title


@dataclass(frozen=True)
class Layout:
    title: list[list[str]]
    headers: list[str]
    units: list[str]
    first: int  # the position of the first row of data
    when: TimeColumns


def find_layout(rows: Iterator[Row]) -> Layout | None:
    """Data are rows that have a time and a value; the header is above them."""
    head: list[list[str]] = []
    wordy: list[int] = []
    found: dict[tuple[str, ...], Layout] = {}
    counts: Counter[tuple[str, ...]] = Counter()
    for k, (_, row) in enumerate(islice(rows, _HEAD_ROWS)):
        head.append([str(cell).strip() for cell in row])
        if layout := _layout_above(head, wordy[-_HEADER_ROWS:], row):
            key = tuple(layout.headers)
            found.setdefault(key, layout)
            counts[key] += 1
            if counts[key] == _SURE_ROWS:
                return found[key]
        elif _may_be_header(head[-1]):
            wordy.append(k)
    best = max(found, key=lambda key: (any(map(names_a_time, key)), counts[key]), default=None)
    return None if best is None else found[best]


def _may_be_header(cells: list[str]) -> bool:
    """Columns may be named by numbers, but the first is not."""
    return len(cells) > 1 and any(cells) and not is_number(cells[0]) and not any(map(is_date, cells))


def _layout_above(head: list[list[str]], candidates: list[int], row: Sequence[Any]) -> Layout | None:
    if not candidates or not any(is_number(cell) or is_date(cell) for cell in head[-1]):
        return None
    width = _width(head[-1])
    k = max(candidates, key=lambda k: (_width(head[k]) >= width, any(map(names_a_time, head[k])), k))
    while k - 1 in candidates and _is_below_header(head[k], head[k - 1]):
        k -= 1
    # A row with a digit where a time or a value begins is data with a fault, which is reported in its turn.
    first = next(
        j for j in range(k + 1, len(head)) if any(re.match(r"\W*\d", cell) or is_date(cell) for cell in head[j])
    )
    stacks = list(zip_longest(*head[k:first], fillvalue=""))
    headers = [name or next(filter(names_a_time, below), "") for name, *below in stacks]
    headers = headers[: _width(headers)]
    units = [
        next((cell for cell in below if cell and (is_unit(cell) or unit_stated(cell))), "")
        for _, *below in stacks[: len(headers)]
    ]
    headers[0] = headers[0].lstrip("# ")
    if not (when := stamp_columns(headers, row)):
        return None
    values = [cell for j, cell in enumerate(head[-1]) if j not in when.stamp and not is_date(cell)]
    if not any(is_number(cell) or (cell and is_blank(cell)) for cell in values):
        return None
    return Layout(head[:k], headers, units, first, when)


def _width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _is_below_header(cells: list[str], above: list[str]) -> bool:
    """Whether it holds only units, and perhaps the name that the column of times lacks above."""
    pairs = zip_longest(cells, above, fillvalue="")
    return all(not cell or is_unit(cell) or (names_a_time(cell) and not upper) for cell, upper in pairs)


class Body:
    """The rows of data, each as wide as the header. `numbers` and `notes` fill as they are read."""

    def __init__(self, source: str, layout: Layout, rows: Iterator[Row]) -> None:
        self._source, self._layout, self._rows = source, layout, islice(rows, layout.first, None)
        self._remarks: list[str] = []
        self.numbers: list[int] = []

    @property
    def notes(self) -> list[str]:
        return [f"rows without a time are left out: {some(self._remarks)}."] if self._remarks else []

    def __iter__(self) -> Iterator[Sequence[Any]]:
        width, when = len(self._layout.headers), self._layout.when.stamp[0]
        for number, row in self._rows:
            stamp = str(row[when]).strip() if when < len(row) else ""
            if row and str(row[0]).startswith("#"):
                continue
            if not stamp[:1].isdecimal() and self._is_no_data(number, stamp, row):
                continue
            if any(str(cell).strip() for cell in row[width:]):
                raise InputError(
                    f"{self._source}, row {number} has more cells than the header's {width}. Name every column; and "
                    "where numbers have decimal commas, separate the cells by semicolons."
                )
            self.numbers.append(number)
            yield row if len(row) == width else [*row[:width], *[""] * (width - len(row))]

    def _is_no_data(self, number: int, stamp: str, row: Sequence[Any]) -> bool:
        headers, cells = self._layout.headers, [text for cell in row if (text := str(cell).strip())]
        if not cells or cells == [name for name in headers if name]:
            return True
        if stamp and stamp == headers[self._layout.when.stamp[0]] and len(cells) > 1:
            raise InputError(f"{self._source}, row {number}: a table with other columns begins. Give it its own file.")
        # A row that has lost its time is a fault; one that begins with a word is a total or a remark.
        if remark := not is_number(cells[0]) and not any(map(is_date, cells)) and not re.search(r"\d:\d\d", stamp):
            self._remarks.append(f"{number} ({cells[0][:20]!r})")
        return remark
