"""Reading the tables of a CSV, Excel or Parquet file."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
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
from flexloop.inputs.series.layout import Body, Layout, Row, find_layout
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.series.time_columns import plain_cell, time_columns
from flexloop.inputs.text import decoded, folded, require_file
from flexloop.settings import suggestion

MAX_PROFILE_MB = 1000
MAX_VALUES = 200_000_000
MAX_TIMES = 10_000_000
WORKBOOKS = (".xlsx", ".xlsm")
_BATCH_CELLS = 1_000_000
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_CURES = {
    **dict.fromkeys((".xls", ".ods", ".xlsb", ".json"), "Save the table as one of them."),
    **dict.fromkeys((".zip", ".gz"), "Unpack it."),
    **dict.fromkeys((".p", ".pkl", ".pickle"), 'Give pandapower\'s OutputWriter output_file_type=".csv".'),
}
_LOGGED = re.compile(r"(?:.*[/._ -])??(res_)?(sgen|gen|load|storage)[/._ -](p_mw|q_mvar)")


def read_sheets(path: Path, pages: list[str]) -> list[Sheet]:
    require_file(path, MAX_PROFILE_MB)
    kind = path.suffix.lower()
    try:
        if kind in WORKBOOKS:
            return _read_excel(path, pages)
        if kind in (".parquet", ".pq"):
            size = pq.read_metadata(path)
            require_small(path, size.num_rows, size.num_columns)
            return [_from_frame(path, pq.read_table(path).to_pandas(date_as_object=False))]
        if kind == ".json" and logged_as(path):
            frame = pd.read_json(path, convert_axes=False, convert_dates=False, precise_float=True)
            return [_from_frame(path, frame.set_axis(frame.index.astype(int)))]
        if kind in _CURES and (kind != ".xls" or _is_old_workbook(path)):  # some call their text files .xls
            raise InputError(f"{path}: profiles must be CSV, Excel (.xlsx) or Parquet. {_CURES[kind]}")
        return [_read_csv(path)]
    except InputError:
        raise
    except Exception as error:  # the readers raise all sorts on a damaged file
        raise InputError(f"{path} cannot be read ({type(error).__name__}: {str(error)[:300]}).") from error


def logged_as(path: Path, page: str = "") -> tuple[bool, str, str] | None:
    """For a table that pandapower logs, such as res_load/p_mw.csv: whether it is a result, of what, and of which."""
    match = _LOGGED.fullmatch(page) or _LOGGED.fullmatch(f"{path.parent.name}/{path.stem}")
    return (bool(match[1]), match[2], match[3]) if match else None


def require_small(source: object, rows: int, columns: int) -> None:
    if rows > MAX_TIMES:
        raise InputError(f"{source} has {rows:,} rows, and the limit is {MAX_TIMES:,}. Cut it to the run.")
    if rows * columns > MAX_VALUES:
        raise InputError(f"{source} has {rows * columns:,} values, and the limit is {MAX_VALUES:,}. Cut it to the run.")


def no_table(source: object) -> InputError:
    return InputError(
        f"{source}: found no table of times and values. It needs a header such as time,sgen.3.p_mw and below it rows "
        "such as 2026-03-01 00:15,4.2 that have a date with its year, or a first column of step numbers."
    )


def _is_old_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_OLD_WORKBOOK)) == _OLD_WORKBOOK


def _read_csv(path: Path) -> Sheet:
    text, encoding = decoded(path)
    lines = text.count("\n")
    require_small(path, lines, 0)

    def rows(delimiter: str) -> Iterator[Row]:
        reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
        return ((reader.line_num, row) for row in reader)

    # Sniffers know no times, and so take decimal commas for delimiters where a file has a title or a footer.
    layouts = {}
    for delimiter in ";\t|,":
        try:
            if delimiter in text and (layout := find_layout(rows(delimiter))):
                layouts[delimiter] = layout
        except csv.Error:  # with the wrong delimiter, a wide row is one overlong cell
            continue
    if not layouts:
        raise no_table(path)
    delimiter = max(layouts, key=lambda one: len(layouts[one].headers))
    layout = layouts[delimiter]
    body, width = Body(str(path), layout, rows(delimiter)), len(layout.headers)
    require_small(path, lines, width)
    cells = iter(body)
    batches = iter(lambda: list(chain.from_iterable(islice(cells, _BATCH_CELLS // width + 1))), [])
    flat = pa.concat_arrays([pa.array(batch, pa.large_string()) for batch in chain([[]], batches)])
    index = pd.Index(body.numbers)
    columns = [
        pd.Series(pd.arrays.ArrowExtensionArray(flat.take(np.arange(k, len(flat), width))), index) for k in range(width)
    ]
    return replace(_sheet(path, layout, body, columns), delimiter=delimiter, encoding=encoding)


def _lines(text: str) -> Iterator[str]:
    """A piece at a time, as StringIO takes four bytes for each character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BATCH_CELLS) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _read_excel(path: Path, wanted: list[str]) -> list[Sheet]:
    require_small_workbook(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # of styles and extensions that openpyxl does not know
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        found, sheets = _pages(path, book, wanted), []
        for page, layout in found:
            body = Body(f"{path}, sheet {page.title!r}", layout, _rows(page))
            frame = pd.DataFrame(list(body), pd.Index(body.numbers), dtype=object)
            sheet = _sheet(path, layout, body, [frame[k] for k in frame.columns])
            sheets.append(replace(sheet, page=page.title if len(found) > 1 or logged_as(path, page.title) else ""))
    return sheets


def _pages(path: Path, book: Any, wanted: list[str]) -> list[tuple[Any, Layout]]:
    """Unless it is asked for, a hidden sheet or one without dates counts only if there is no better."""
    pages = {folded(page.title): page for page in book.worksheets}
    for name in (name for name in wanted if folded(name) not in pages):
        hint = suggestion(name, book.sheetnames)
        raise InputError(f"profiles.sheet: {path} has no sheet {name!r}, only {book.sheetnames}.{hint}")
    found = []
    for page in (pages[name] for name in dict.fromkeys(map(folded, wanted)) or pages):
        if layout := find_layout(_rows(page)):
            found.append((page, layout, (not layout.when.numbered, page.sheet_state == "visible")))
        elif wanted:
            raise no_table(f"{path}, sheet {page.title!r}")
    if not found:
        raise no_table(path)
    best = max(rank for _, _, rank in found)
    return [(page, layout) for page, layout, rank in found if wanted or rank == best]


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs state them wrongly
    return enumerate(([plain_cell(value) for value in row] for row in page.iter_rows(values_only=True)), 1)


def _sheet(path: Path, layout: Layout, body: Body, columns: list[pd.Series]) -> Sheet:
    if not body.numbers:
        raise no_table(path)
    return Sheet(path, layout.headers, layout.units, columns, columns, layout.title, notes=body.notes)


def _from_frame(path: Path, frame: pd.DataFrame) -> Sheet:
    """Its index of whole numbers counts only if no column tells the time."""
    for table in [frame] * (frame.index.dtype.kind in "iu") + [frame.reset_index(allow_duplicates=True)]:
        table = table.set_axis(pd.RangeIndex(1, len(table) + 1))
        columns, headers = [column for _, column in table.items()], [str(name) for name in table.columns]
        sheet = Sheet(path, headers, [""] * len(headers), columns, columns)
        when = time_columns(sheet) if table.size else None
        if when and not (when.numbered and headers[when.stamp[0]].isdecimal()):
            return sheet
    raise no_table(path)
