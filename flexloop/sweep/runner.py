"""Running a sweep: what is left to do, and what becomes of each outcome."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from flexloop.errors import writing_to
from flexloop.files import replacing
from flexloop.results.folder import MANIFEST, RunFolder
from flexloop.results.report import write_report
from flexloop.results.writer import read_checkpoint
from flexloop.sweep.cases import SweepCase
from flexloop.sweep.chunks import Chunk
from flexloop.sweep.folder import REPORT, TABLE, SweepFolder
from flexloop.sweep.job import Job, Outcome, unpack
from flexloop.sweep.report import write_sweep_report
from flexloop.sweep.table import DONE, FAILED, PENDING, tabulate
from flexloop.sweep.workers import Workers

Watch = Callable[[SweepCase, str | None], None]
_TABLE_SHARE = 0.05  # of the client's time, at most, goes into keeping the table up to date


class Sweep:
    def __init__(self, title: str, cases: Sequence[SweepCase], folder: SweepFolder) -> None:
        self._title, self._folder = title, folder
        self._varied = list(cases[0].values)
        self._cases = {case.name: case for case in cases}
        self._results: dict[str, dict[str, Any]] = {name: {"status": PENDING} for name in self._cases}
        self._missing: dict[str, set[Chunk | None]] = {}  # by case
        self._table_due = 0.0
        self.left: list[tuple[SweepCase, Chunk | None]] = []  # at the start

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Takes stock of the folder. However the block ends, the table and the report show what is done."""
        with self._folder.claimed(self._title, self._varied):
            with writing_to(self._folder.path):
                for case in self._cases.values():
                    self._take_stock(case)
            try:
                yield
            finally:
                with writing_to(self._folder.path):
                    self.write_report(self._write_table(), self._folder.path / REPORT)

    def run(self, workers: Workers, watch: Watch | None = None) -> None:
        """`watch` is told of each run or chunk that ends, with its error if it has one."""

        ready = [(case, chunk) for case, chunk in self.left if self._is_ready(case, chunk)]
        if not ready:
            return
        threads = workers.threads(len(ready))

        def receive(job: Job, outcome: Outcome) -> list[Job]:
            case = self._cases[job.case]
            chunk = next((one for one in case.chunks if one.steps == job.steps), None)
            with writing_to(self._folder.path):
                self._store(case, chunk, outcome)
                if time.monotonic() >= self._table_due:
                    self._write_table()
            if watch:
                watch(case, outcome.error)
            following = [one for one in self._missing[case.name] if one and _before(case, one) == chunk]
            return [self._job(case, one, threads) for one in following if chunk and not outcome.error]

        with writing_to(self._folder.path):
            self._write_table()
        workers.distribute([self._job(case, chunk, threads) for case, chunk in ready], receive)

    def _is_ready(self, case: SweepCase, chunk: Chunk | None) -> bool:
        return not (chunk and chunk.continues) or _before(case, chunk) not in self._missing[case.name]

    def _job(self, case: SweepCase, chunk: Chunk | None, threads: int) -> Job:
        if before := chunk and _before(case, chunk):
            return case.job(
                chunk, threads, read_checkpoint(self._folder.chunk(case, before), unpack(case.inputs).parts)
            )
        return case.job(chunk, threads)

    def table(self) -> pd.DataFrame:
        return tabulate([case.values for case in self._cases.values()], list(self._results.values()))

    def save_table(self, table: pd.DataFrame, folder: Path) -> None:
        with replacing(folder / TABLE) as draft:
            table.to_parquet(draft, index=False)

    def write_report(self, table: pd.DataFrame, path: Path) -> None:
        write_sweep_report(path, self._title, table, self._varied)

    def _take_stock(self, case: SweepCase) -> None:
        if not self._settle(case):
            missing = [chunk for chunk in case.chunks if not self._folder.holds(case, chunk)]
            self._missing[case.name] = set(missing)
            if not self._complete(case):
                self.left += [(case, chunk) for chunk in missing] or [(case, None)]

    def _store(self, case: SweepCase, chunk: Chunk | None, outcome: Outcome) -> None:
        folder = self._folder
        if outcome.error is None:
            assert outcome.archive
            folder.unpack(outcome.archive, folder.chunk(case, chunk) if chunk else folder.run(case))
            self._missing[case.name].discard(chunk)
            self._complete(case)
        elif chunk:
            span = f"Steps {chunk.steps.start} to {chunk.steps.stop - 1}"
            self._results[case.name] = {"status": FAILED, "error": f"{span}: {outcome.error}"}
        else:
            self._results[case.name] = {"status": FAILED, "error": outcome.error}
            if outcome.archive:
                folder.unpack(outcome.archive, folder.failed(case))
                if (folder.failed(case) / MANIFEST).exists():
                    self._results[case.name]["folder"] = self._relative(folder.failed(case))

    def _complete(self, case: SweepCase) -> bool:
        """Joins the chunks once all are there, and says whether the run is done."""
        if case.chunks and not self._missing[case.name]:
            self._folder.join(case)
        return self._settle(case)

    def _settle(self, case: SweepCase) -> bool:
        """If the run's folder is there, enters its figures and does what is left for the client to do."""
        folder = self._folder
        if not (figures := folder.figures(case)):
            return False
        self._results[case.name] = {"status": DONE, "folder": self._relative(folder.run(case))} | figures
        folder.tidy(case)
        if case.wants_report(len(self._cases)) and not (folder.run(case) / REPORT).exists():
            write_report(RunFolder(folder.run(case)))
        return True

    def _relative(self, path: Path) -> str:
        return path.relative_to(self._folder.path).as_posix()

    def _write_table(self) -> pd.DataFrame:
        began, table = time.monotonic(), self.table()
        self.save_table(table, self._folder.path)
        self._table_due = began + (time.monotonic() - began) / _TABLE_SHARE
        return table


def _before(case: SweepCase, chunk: Chunk) -> Chunk | None:
    """The chunk that this one continues."""
    return case.chunks[case.chunks.index(chunk) - 1] if chunk.continues else None
