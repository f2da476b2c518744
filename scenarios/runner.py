"""Running a scenario into a run folder."""

import asyncio
import os
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from flexloop._errors import RunError
from flexloop.agents._clock import milliseconds
from flexloop.results import writer
from flexloop.results.folder import Run
from flexloop.results.ledger import Ledger, Row
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.study import Study, prepare
from flexloop.scenarios.world import simulate


def run(
    scenario: str | os.PathLike[str] = "simbench-day",
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Run:
    """Runs a TOML file or a bundled scenario into the folder `out`, by default a new one under `runs`.

    `overrides` sets scenario keys, as in {"time.steps": 4}. Raises InputError before anything has run, or RunError.
    """
    folder = Path(out) if out else default_folder(scenario)
    return execute(prepare(load_scenario(scenario, overrides)), folder, overwrite=overwrite)


def default_folder(scenario: str | os.PathLike[str]) -> Path:
    stem = f"{Path(scenario).stem}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path("runs", stem + (f"-{k}" if k else "")) for k in range(10**6))
    return next(name for name in names if not name.exists())


def execute(study: Study, folder: Path, *, overwrite: bool = False, watch: Callable[[Row], None] | None = None) -> Run:
    """`watch` is given each interval's row of `steps`."""
    writer.claim(folder, "overwrite" if overwrite else "refuse")
    writer.create(folder, study.manifest(), study.inputs.net, study.inputs.profiles)
    sink = _Sink(study, writer.Writer(folder, study.scenario.record), watch)
    try:
        asyncio.run(simulate(study, sink))
    finally:
        result = sink.writer.finish()
    if not result.summary["complete"]:
        raise RunError(f"The run broke off after {result.summary['steps']} intervals.")
    return result


class _Sink:
    def __init__(self, study: Study, folder: writer.Writer, watch: Callable[[Row], None] | None) -> None:
        self.writer, self._watch = folder, watch
        self._ledger = Ledger(study.inputs.start, milliseconds(study.scenario.time.interval_s))
        self._began = time.perf_counter()

    def add(self, time_ms: int, table: str, rows: list[Row]) -> None:
        self._ledger.add(time_ms, table, rows)

    def close_interval(self, step: int) -> None:
        tables, now = self._ledger.close(step), time.perf_counter()
        tables["steps"][0]["wall_ms"], self._began = 1000 * (now - self._began), now
        self.writer.add(step, tables)
        if self._watch:
            self._watch(tables["steps"][0])
