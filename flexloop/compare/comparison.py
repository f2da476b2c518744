"""A comparison as a sweep, with a row for every seed."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa

from flexloop.compare.design import IMPERFECT, errors_of
from flexloop.compare.page import write_comparison
from flexloop.files import replacing
from flexloop.results.spreadsheet import as_text
from flexloop.sweep.cases import SweepCase
from flexloop.sweep.folder import SweepFolder
from flexloop.sweep.runner import Sweep

PARQUET, CSV = "compare.parquet", "compare.csv"


class Comparison(Sweep):
    def __init__(self, title: str, cases: Sequence[SweepCase], folder: SweepFolder, seeds: Sequence[int]) -> None:
        super().__init__(title, cases, folder)
        self._seeds = [list(seeds) if case.values["seed"] is None else [case.values["seed"]] for case in cases]
        self._scenario = next(case.scenario for case in cases if case.values["data"] == IMPERFECT)

    def table(self) -> pd.DataFrame:
        """A run that no seed can change stands for all of them."""
        return super().table().assign(seed=self._seeds).explode("seed", ignore_index=True).astype({"seed": "int64"})

    def save_table(self, table: pd.DataFrame, folder: Path) -> None:
        with replacing(folder / PARQUET) as draft:
            table.to_parquet(draft, index=False)
        texts = {name: as_text(pa.array(table[name], pa.string())).to_pylist() for name in ("controller", "error")}
        with replacing(folder / CSV) as draft:
            table.assign(**texts).to_csv(draft, index=False, encoding="utf-8-sig")

    def write_report(self, table: pd.DataFrame, path: Path) -> None:
        write_comparison(path, self._title, table, self._scenario.time, errors_of(self._scenario))
