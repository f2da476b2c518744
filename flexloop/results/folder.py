"""Reading a run folder."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flexloop.errors import InputError
from flexloop.grid.split import Terminals, joined
from flexloop.results.migrations import ADDED_TABLES, migrate_manifest
from flexloop.results.summary import summarise
from flexloop.results.tables import COLUMNS, FORMAT, schema

MANIFEST, SUMMARY, PARTS = "run.json", "summary.json", "parts"
GRID, PROFILES = "inputs/grid.json", "inputs/profiles.parquet"


class RunFolder:
    """Finished or not."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        try:
            self._manifest: dict[str, Any] = json.loads((self.path / MANIFEST).read_text(encoding="utf-8"))
            if (found := int(self._manifest["format"])) <= FORMAT:
                migrate_manifest(self._manifest)
        except (OSError, ValueError, KeyError, TypeError):
            hint = " It is a sweep's, whose runs are in its folder runs." * (self.path / "sweep.json").exists()
            raise InputError(f"{self.path} is not a run folder: it has no readable {MANIFEST}.{hint}") from None
        if found > FORMAT:
            raise InputError(f"{self.path} has format {found}, and this flexloop reads up to {FORMAT}. Upgrade it.")

    @property
    def scenario(self) -> dict[str, Any]:
        """The scenario with every default filled in."""
        return dict(self._manifest["scenario"])

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each finished interval."""
        return self.table("steps")

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The verdict, and the sums over the finished intervals."""
        time = self.scenario["time"]
        return summarise(self.steps, time["steps"], time["interval_s"])

    def table(self, name: str, steps: list[int] | None = None, columns: list[str] | None = None) -> pd.DataFrame:
        """One of steps, grid, dsos, settlement, limits, states, spans, regions, setpoints, coupled and messages."""
        if name not in COLUMNS:
            raise InputError(f"A run has no table {name!r}; it has {', '.join(COLUMNS)}.")
        wanted = schema(name, self._manifest["timezone"])
        filters = None if steps is None else [("step", "in", [int(step) for step in steps] or [-1])]
        try:
            files = table_files(self.path, name)
            parts = [pq.read_table(file, schema=wanted, columns=columns, filters=filters) for file in files]
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{self.path}: the table {name!r} is damaged ({error}).") from error
        return pa.concat_tables(parts or [wanted.empty_table().select(columns or wanted.names)]).to_pandas()


def manifest_of(run: RunFolder) -> dict[str, Any]:
    """The folder's run.json. A function, so that it is no part of `Run`'s public interface."""
    return run._manifest


def table_files(folder: Path, name: str) -> list[Path]:
    """While `parts` exists it holds the whole truth, and the joined tables may be stale."""
    if (folder / PARTS).is_dir():
        return [file for part in finished_parts(folder) if (file := part / f"{name}.parquet").exists()]
    file = folder / f"{name}.parquet"
    return [] if name in ADDED_TABLES and not file.exists() else [file]


def finished_parts(folder: Path) -> list[Path]:
    return sorted(part for part in (folder / PARTS).glob("*") if part.name.isdecimal())


def terminals_of(run: RunFolder) -> Terminals:
    """Of the DSOs on all levels."""
    return joined(manifest_of(run)["terminals"], manifest_of(run)["below"])
