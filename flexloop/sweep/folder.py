"""The sweep's folder. A run or a chunk appears under its name in one step, when it is whole."""

import contextlib
import io
import json
import shutil
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from flexloop.errors import InputError
from flexloop.files import move
from flexloop.results.folder import SUMMARY, RunFolder, table_files
from flexloop.results.tables import COLUMNS
from flexloop.results.writer import write_json
from flexloop.sweep.cases import SweepCase
from flexloop.sweep.chunks import Chunk, join
from flexloop.sweep.seams import seam_figures

FORMAT = 1
MANIFEST, TABLE, REPORT = "sweep.json", "sweep.parquet", "report.html"
_LOCK, _DRAFT = ".lock", ".draft"
_DAMAGE = OSError, ValueError, KeyError, TypeError  # what reading a missing or a cut file raises


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @contextlib.contextmanager
    def claimed(self, scenario: str, varied: Sequence[str]) -> Iterator[None]:
        """Makes the folder this sweep's alone. The lock goes with the process, however that ends."""
        self.check()
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                self._lock(stack)
                write_json(self.path / MANIFEST, {"format": FORMAT, "scenario": scenario, "varied": list(varied)})
            except OSError as error:
                raise InputError(f"--out: cannot write to {self.path}: {error.strerror or error}.") from error
            yield

    def _lock(self, stack: contextlib.ExitStack) -> None:
        try:
            import locket  # type: ignore[import-untyped]
        except ImportError:  # it comes with Dask, and a comparison runs without
            return
        try:
            stack.enter_context(locket.lock_file(str(self.path / _LOCK), timeout=0))
        except locket.LockError:
            raise InputError(f"--out: another sweep is running in {self.path}.") from None

    def check(self) -> None:
        """Refuses anything but a new, an empty or a sweep folder."""
        try:
            if not self.path.exists() or all(entry.name == _LOCK for entry in self.path.iterdir()):
                return
            found = int(json.loads((self.path / MANIFEST).read_text(encoding="utf-8"))["format"])
        except _DAMAGE:
            raise InputError(
                f"--out: {self.path} exists and is not a sweep folder. Name a new or an empty one."
            ) from None
        if found > FORMAT:
            raise InputError(f"{self.path} has format {found}, and this flexloop reads up to {FORMAT}. Upgrade it.")

    def run(self, case: SweepCase) -> Path:
        return self.path / "runs" / case.name

    def failed(self, case: SweepCase) -> Path:
        return self.path / "failed" / case.name

    def chunk(self, case: SweepCase, chunk: Chunk) -> Path:
        return self.path / "chunks" / case.name / f"{chunk.steps.start:09d}"

    def figures(self, case: SweepCase) -> dict[str, Any] | None:
        """A finished run's summary, with the figures of its seams; None if it is not there, or damaged."""
        try:
            summary: dict[str, Any] = json.loads((self.run(case) / SUMMARY).read_text(encoding="utf-8"))
            if case.chunks:
                summary |= seam_figures(self.run(case))
            for file in (file for table in COLUMNS for file in table_files(self.run(case), table)):
                pq.read_metadata(file)
            return summary if summary["complete"] else None
        except _DAMAGE:
            return None

    def holds(self, case: SweepCase, chunk: Chunk) -> bool:
        """Whether the chunk is there, undamaged."""
        try:
            for file in self.chunk(case, chunk).rglob("*.parquet"):
                pq.read_metadata(file)
            return len(RunFolder(self.chunk(case, chunk)).steps) == chunk.lead_in + len(chunk.steps)
        except _DAMAGE:
            return False

    def others(self, cases: Sequence[SweepCase]) -> int:
        """How many runs of other settings or inputs the folder holds."""
        return len({path.name for path in self.path.glob("runs/*")} - {case.name for case in cases})

    def unpack(self, archive: bytes, target: Path) -> None:
        with self._drafting(target) as draft, zipfile.ZipFile(io.BytesIO(archive)) as files:
            files.extractall(draft)

    def join(self, case: SweepCase) -> None:
        with self._drafting(self.run(case)) as draft:
            join({chunk: self.chunk(case, chunk) for chunk in case.chunks}, draft, case.scenario.record)

    def tidy(self, case: SweepCase) -> None:
        """Removes what a finished run has made needless."""
        for kind in ("chunks", "failed"):
            shutil.rmtree(self.path / kind / case.name, ignore_errors=True)
            with contextlib.suppress(OSError):  # other runs still have something there
                (self.path / kind).rmdir()

    @contextlib.contextmanager
    def _drafting(self, target: Path) -> Iterator[Path]:
        draft = self.path / _DRAFT
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        try:
            yield draft
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.rmtree(target, ignore_errors=True)
            move(draft, target)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
