"""A table as a file holds it, before its cells are understood."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from flexloop.arrays import Ints


@dataclass(frozen=True, eq=False)
class Sheet:
    """Each column is indexed by the file's row numbers, as an editor shows them."""

    path: Path
    headers: list[str]
    units: list[str]  # from a row below the header, or empty
    columns: list[pd.Series]
    whole: list[pd.Series]  # the columns of the table that this is a part of
    title: list[list[str]] = field(default_factory=list)  # the rows above the header
    page: str = ""  # of a workbook that has several
    delimiter: str = ""
    encoding: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def source(self) -> str:
        return f"{self.path}, sheet {self.page!r}" if self.page else str(self.path)

    @property
    def name(self) -> str:
        return f"{self.path.name}, sheet {self.page!r}" if self.page else self.path.name

    @property
    def rows(self) -> pd.Index:
        return self.columns[0].index

    def cell(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.rows[row]}, column {self.headers[column]!r}"

    def text(self, column: int) -> pd.Series:
        """Whole numbers have no decimals in it."""
        cells = self.columns[column].tolist()
        texts = [
            f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell).strip() for cell in cells
        ]
        return pd.Series(texts, self.rows, object)

    def with_columns(self, kept: Iterable[int]) -> "Sheet":
        headers, units, columns = zip(*((self.headers[k], self.units[k], self.columns[k]) for k in kept), strict=True)
        return replace(self, headers=list(headers), units=list(units), columns=list(columns))

    def with_rows(self, kept: Ints) -> "Sheet":
        return replace(self, columns=[column.iloc[kept] for column in self.columns])
