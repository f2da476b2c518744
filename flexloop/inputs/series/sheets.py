"""A table of times and values, found in a CSV, Excel or Parquet file among titles, blank rows and totals."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flexloop.errors import InputError
from flexloop.inputs.grids.files import require_small_workbook
from flexloop.inputs.series.stamps import is_clock, is_date, is_serial, split_stamp
from flexloop.inputs.text import folded, read_text, require_file
from flexloop.settings import suggestion

MAX_PROFILE_MB = 1000
MAX_VALUES = 200_000_000
MAX_TIMES = 10_000_000
_HEAD_ROWS = 200  # in which the header must stand
_BATCH_CELLS = 1_000_000
_TIME_NAME = re.compile(r"(date|time|datum|zeit|uhrzeit)[ _/-]?(time|stamp|stempel|punkt|uhrzeit|zeit)?\b.*")

_Row = tuple[int, Sequence[Any]]  # with its number, as an editor shows it


@dataclass(frozen=True)
class Sheet:
    """Each series is indexed by the file's row numbers."""

    stamps: pd.Series  # text, or times
    headers: list[str]
    columns: list[pd.Series]
    notes: list[str]
    semicolons: bool = False  # which go with decimal commas


@dataclass(frozen=True)
class _Layout:
    header: list[str]
    first: int  # the position of the first row of data
    when: list[int]  # the column of the date, and that of the time of day if it has its own


def read_sheet(path: Path, sheet: str | None = None, expected: Iterable[str] = ()) -> Sheet:
    """`expected` are words that the header may hold, by which a code page is recognised."""
    require_file(path, MAX_PROFILE_MB)
    kind = path.suffix.lower()
    if sheet is not None and kind not in (".xlsx", ".xlsm"):
        raise InputError(f"profiles.sheet: {path} is no Excel workbook, and has no sheets.")
    if kind in (".xls", ".ods", ".xlsb", ".p", ".pkl", ".pickle", ".json", ".zip", ".gz"):
        raise InputError(f"{path}: profiles must be CSV, Excel (.xlsx) or Parquet. Save the table as one of them.")
    try:
        if kind in (".xlsx", ".xlsm"):
            return _read_excel(path, sheet)
        return _read_parquet(path) if kind in (".parquet", ".pq") else _read_csv(path, expected)
    except InputError:
        raise
    except Exception as error:  # the three readers raise all sorts on a damaged file
        raise InputError(f"{path} cannot be read ({type(error).__name__}: {str(error)[:300]}).") from error


def _read_csv(path: Path, expected: Iterable[str]) -> Sheet:
    text = read_text(path, expected)
    lines = text.count("\n")
    _require_small(path, lines, 0)

    def rows(delimiter: str, text: str) -> Iterator[_Row]:
        reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
        return ((reader.line_num, row) for row in reader)

    layouts = {}
    for delimiter in ";\t|,":
        try:
            if layout := _layout(path, list(islice(rows(delimiter, text), _HEAD_ROWS))):
                layouts[delimiter] = layout
        except csv.Error:  # with the wrong delimiter, a wide row is one overlong cell
            continue
    if not layouts:
        raise _no_table(path)
    delimiter = max(layouts, key=lambda one: len(layouts[one].header))
    layout = layouts[delimiter]
    _require_small(path, lines, len(layout.header))
    body = _Body(path, layout, rows(delimiter, text))
    width, cells = len(layout.header), iter(body)
    batches = iter(lambda: list(chain.from_iterable(islice(cells, _BATCH_CELLS // width + 1))), [])
    flat = pa.concat_arrays([pa.array(batch, pa.large_string()) for batch in batches])
    index = pd.Index(body.numbers)
    columns = [
        pd.Series(pd.arrays.ArrowExtensionArray(flat.take(np.arange(k, len(flat), width))), index) for k in range(width)
    ]
    return _sheet(layout, columns, body.notes, delimiter == ";")


def _lines(text: str) -> Iterator[str]:
    """A piece at a time, as StringIO takes four bytes for each character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BATCH_CELLS) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _read_excel(path: Path, wanted: str | None) -> Sheet:
    require_small_workbook(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # of styles and extensions that openpyxl does not know
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        pages = [page for page in book.worksheets if wanted is None or folded(page.title) == folded(wanted)]
        if not pages:
            hint = suggestion(str(wanted), book.sheetnames)
            raise InputError(f"profiles.sheet: {path} has no sheet {wanted!r}, only {book.sheetnames}.{hint}")

        def rows(page: Any) -> Iterator[_Row]:
            page.reset_dimensions()  # some programs state them wrongly
            return enumerate(([_cell(value) for value in row] for row in page.iter_rows(values_only=True)), 1)

        found = [(page, layout) for page in pages if (layout := _layout(path, list(islice(rows(page), _HEAD_ROWS))))]
        if not found:
            raise _no_table(path)
        if len(found := [one for one in found if one[0].sheet_state == "visible"] or found) > 1:
            titles = ", ".join(repr(page.title) for page, _ in found)
            raise InputError(f"{path}: the sheets {titles} all hold time series. Choose one with profiles.sheet.")
        page, layout = found[0]
        body = _Body(path, layout, rows(page))
        frame = pd.DataFrame(list(body), pd.Index(body.numbers), dtype=object)
    return _sheet(layout, [frame[k] for k in frame.columns], body.notes)


def _cell(value: Any) -> Any:
    """A number stays one; all else is text, as it would be in a CSV file."""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return "{:02d}:{:02d}:{:02d}".format(*divmod(round(value.total_seconds()) // 60, 60), round(value.seconds) % 60)
    return "" if value is None else str(value) if isinstance(value, bool) else value


def _read_parquet(path: Path) -> Sheet:
    size = pq.read_metadata(path)
    _require_small(path, size.num_rows, size.num_columns)
    frame = pq.read_table(path).to_pandas(date_as_object=False)
    if frame.index.dtype.kind not in "iu":
        frame = frame.reset_index()
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    header = [str(name) for name in frame.columns]
    first = [_cell(value) for row in frame.head(1).itertuples(index=False) for value in row]
    if not (when := _time_columns(header, first)):
        raise _no_table(path)
    return _sheet(_Layout(header, 0, when), [frame.iloc[:, k] for k in range(len(header))], [])


def _layout(path: Path, head: list[_Row]) -> _Layout | None:
    """Data begin with the first row that has a date and a number; the header is above it."""
    filled = [(k, row) for k, (_, row) in enumerate(head) if any(str(cell).strip() for cell in row)]
    for place, (first, row) in enumerate(filled):
        if not (any(is_date(cell) or is_serial(cell) for cell in row) and any(map(_is_value, row))):
            continue
        above = [(k, [str(cell).strip() for cell in cells]) for k, cells in reversed(filled[:place]) if len(cells) > 1]
        above = [(k, cells) for k, cells in above if not any(map(is_date, cells))]
        named = [one for one in above if any(_TIME_NAME.fullmatch(folded(cell.lstrip("#"))) for cell in one[1])]
        for k, header in (named or above)[:1]:
            while not header[-1]:
                header.pop()
            header[0] = header[0].lstrip("# ")
            if not (when := _time_columns(header, row)):
                continue
            for between, cells in filled[:place]:
                if between > k and any(re.search(r"\d", str(cell)) for cell in cells):
                    first = min(first, between)  # data with a fault, which is reported in its turn
                elif between > k:
                    _require_same_units(path, head[between][0], header, cells)
            return _Layout(header, first, when)
    return None


def _is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(re.fullmatch(r"\W*\d[\d\s.,'%]*(e[+-]?\d+)?", cell, re.IGNORECASE))


def _time_columns(header: list[str], row: Sequence[Any]) -> list[int]:
    cells = dict(enumerate(row[: len(header)]))
    dates = [k for k, cell in cells.items() if is_date(cell)]
    named = [k for k in cells if _TIME_NAME.fullmatch(folded(header[k]))]
    if not (when := ([k for k in named if k in dates] or dates)[:1]):
        return [k for k in named if is_serial(cells[k])][:1]
    if not (split_stamp(cells[when[0]])[1] or "").strip("0:"):  # in Excel, a date is its midnight
        when += [k for k, cell in cells.items() if is_clock(cell)][:1]
    return when


def _require_same_units(path: Path, number: int, header: list[str], cells: Sequence[Any]) -> None:
    for name, cell in zip(header, cells, strict=False):
        if (unit := folded(str(cell)).strip("[]() ")) in ("w", "kw", "kvar", "kwh", "mwh") and unit not in folded(name):
            raise InputError(
                f"{path}, row {number}: column {name!r} is said to be in {cell}. The header gives the unit: "
                "end it in p_mw, q_mvar, p_kw or q_kvar."
            )


class _Body:
    """The rows of data, each as wide as the header. `numbers` and `notes` fill as they are read."""

    def __init__(self, path: Path, layout: _Layout, rows: Iterator[_Row]) -> None:
        self._path, self._layout, self._rows = path, layout, islice(rows, layout.first, None)
        self.numbers: list[int] = []
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Sequence[Any]]:
        width, when = len(self._layout.header), self._layout.when[0]
        for number, row in self._rows:
            stamp = str(row[when]).strip() if when < len(row) else ""
            if row and str(row[0]).startswith("#"):
                continue
            if not stamp[:1].isdecimal() and self._is_no_data(number, stamp, row):
                continue
            if any(str(cell).strip() for cell in row[width:]):
                raise InputError(
                    f"{self._path}, row {number} has more cells than the header's {width}. Name every column; and "
                    "where numbers have decimal commas, separate the cells by semicolons."
                )
            self.numbers.append(number)
            yield row if len(row) == width else [*row[:width], *[""] * (width - len(row))]

    def _is_no_data(self, number: int, stamp: str, row: Sequence[Any]) -> bool:
        cells = [text for cell in row if (text := str(cell).strip())]
        if not cells or cells == [name for name in self._layout.header if name]:
            return True
        # A row that has lost its time is a fault; one that begins with a word is a total or a remark.
        if remark := not _is_value(cells[0]) and not any(map(is_date, cells)) and not re.search(r"\d:\d", stamp):
            self.notes.append(f"{self._path.name}, row {number} ({cells[0][:30]!r}) has no time, and is left out.")
        return remark


def _sheet(layout: _Layout, columns: list[pd.Series], notes: list[str], semicolons: bool = False) -> Sheet:
    stamps = columns[layout.when[0]]
    if len(layout.when) > 1:
        days = stamps.astype(str).str.replace(r"[T ]0?0:00(:00)?$", "", regex=True)
        stamps = days + " " + columns[layout.when[1]].astype(str).str.replace(r"^1900-01-01T00", "24", regex=True)
    others = [k for k in range(len(columns)) if k not in layout.when]
    return Sheet(stamps, [layout.header[k] for k in others], [columns[k] for k in others], notes, semicolons)


def _require_small(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_TIMES:
        raise InputError(f"{path} has {rows:,} rows, and the limit is {MAX_TIMES:,}. Cut it to the run.")
    if rows * columns > MAX_VALUES:
        raise InputError(f"{path} has {rows * columns:,} values, and the limit is {MAX_VALUES:,}. Cut it to the run.")


def _no_table(path: Path) -> InputError:
    return InputError(
        f"{path}: found no table of times and values. It needs a header such as time,sgen.3.p_mw and below it rows "
        "such as 2026-03-01 00:15,4.2 that have a date with its year."
    )
