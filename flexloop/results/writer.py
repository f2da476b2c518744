"""Writing a run folder as the run proceeds.

Finished intervals go to `parts/`, a numbered folder at a time, each renamed into place when it is whole. So whatever
ends the process, the folder holds a consistent run. When the run is complete the parts are joined, table by table.
"""

import contextlib
import json
import platform
import shutil
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field
from pydantic_core import to_jsonable_python

from flexloop.errors import InputError
from flexloop.files import move, replacing, sync
from flexloop.grid.profiles import Profiles
from flexloop.grid.split import Split
from flexloop.grid.tables import Net
from flexloop.inputs.serialisation import write_net, write_profiles
from flexloop.results.folder import GRID, MANIFEST, PARTS, PROFILES, SUMMARY, RunFolder, finished_parts, manifest_of
from flexloop.results.ledger import Tables
from flexloop.results.migrations import REVISION, migrate_checkpoint
from flexloop.results.summary import so_far, summarise
from flexloop.results.tables import COLUMNS, FORMAT, schema
from flexloop.settings import Settings

CHECKPOINT = "checkpoint.json"
_PACKAGES = ("flexloop", "highspy", "mosaik", "numba", "numpy", "pandapower", "pandas", "scipy", "simbench")
# Few figures repeat, so a dictionary of them would take ten times as long and make the files larger.
PARQUET: dict[str, Any] = {"compression": "zstd", "use_dictionary": False}
_MAX_BUFFERED = 200  # intervals
_ROW_GROUP_BYTES = 16 << 20


class Recording(Settings):
    """What goes into the run folder."""

    regions_every: int = Field(default=1, ge=0)
    """Keeps the regions of every so many intervals; 0 keeps none. They are the largest table."""
    messages: bool = True
    """Keeps the log of messages, and the setpoints in them."""
    flush_s: float = Field(default=10.0, ge=0, le=3600)
    """Wall time between writes: the most that a crash can lose."""
    report: bool = True
    """Writes report.html when the run ends."""


class Writer:
    def __init__(self, folder: Path, recording: Recording) -> None:
        self.folder, self._recording = folder, recording
        run = RunFolder(folder)
        self._timezone = manifest_of(run)["timezone"]
        self._rows: dict[str, list[pa.Table]] = defaultdict(list)
        self._schemas = {name: schema(name, self._timezone) for name in COLUMNS}
        self._steps: list[int] = []
        self._checkpoint: dict[str, Any] = {}
        self._flushed = time.monotonic()
        self._last_part = finished_parts(folder)[-1:]
        self._summary = run.summary
        self._time = run.scenario["time"]
        self._thread = ThreadPoolExecutor(1, "flexloop-writer")  # a disk can take longer than an interval in real time
        self._writing: Future[None] | None = None

    def add(self, step: int, tables: Tables, checkpoint: dict[str, Any]) -> None:
        every = self._recording.regions_every
        skipped = {"regions"} if not every or step % every else set()
        skipped |= set() if self._recording.messages else {"messages", "setpoints"}
        # pandera, which pandapower imports, has Arrow read any time's clock face as UTC.
        tables = tables | {"steps": [row | {"time": _in_utc(row["time"])} for row in tables["steps"]]}
        converted = {
            name: pa.Table.from_pylist(rows, self._schemas[name])
            for name, rows in tables.items()
            if name not in skipped
        }
        for name, table in converted.items():
            self._rows[name].append(table)
        self._steps.append(step)
        self._checkpoint = checkpoint
        if time.monotonic() - self._flushed >= self._recording.flush_s or len(self._steps) >= _MAX_BUFFERED:
            self._hand_over()
        if self._writing and (self._writing.done() or not self._recording.flush_s):
            self._wait()

    def flush(self) -> None:
        self._hand_over()
        self._wait()

    def _wait(self) -> None:
        """Raises what the writing has met with. Later parts would leave a gap, so it does so again and again."""
        if self._writing:
            self._writing.result()
            self._writing = None

    def _hand_over(self) -> None:
        self._wait()
        if self._steps:
            checkpoint = json.dumps(self._checkpoint | {"revision": REVISION}, default=to_jsonable_python)
            self._writing = self._thread.submit(self._write, self._steps[0], self._rows, checkpoint)
            self._rows, self._steps, self._flushed = defaultdict(list), [], time.monotonic()

    def _write(self, first_step: int, rows: dict[str, list[pa.Table]], checkpoint: str) -> None:
        draft, part = self.folder / PARTS / ".draft", self.folder / PARTS / f"{first_step:09d}"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        try:
            for name, tables in rows.items():
                pq.write_table(pa.concat_tables(tables), draft / f"{name}.parquet", **PARQUET)
            (draft / CHECKPOINT).write_text(checkpoint, encoding="utf-8")
            for file in draft.iterdir():
                sync(file)
            move(draft, part)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        steps = pa.concat_tables(rows["steps"]).to_pandas()
        earlier, self._last_part = self._last_part, [part]
        self._summary = so_far(self._summary, summarise(steps, self._time["steps"], self._time["interval_s"]))
        # On Windows, whoever looks at the progress holds these open. That must not end the run.
        with contextlib.suppress(PermissionError):
            for one in earlier:
                (one / CHECKPOINT).unlink(missing_ok=True)
            write_json(self.folder / SUMMARY, self._summary)

    def finish(self) -> RunFolder:
        """Writes the summary, and joins the parts if the run is complete."""
        self.flush()
        self._thread.shutdown()
        run = RunFolder(self.folder)
        if run.summary["complete"]:
            self._join()
        else:
            self._join_table("steps")
        write_json(self.folder / SUMMARY, run.summary)
        return run

    def _join(self) -> None:
        if (self.folder / PARTS).exists():
            for name in COLUMNS:
                self._join_table(name)
            move(self.folder / PARTS, self.folder / ".joined")
        shutil.rmtree(self.folder / ".joined", ignore_errors=True)

    def _join_table(self, name: str) -> None:
        wanted = schema(name, self._timezone)
        with replacing(self.folder / f"{name}.parquet") as draft, pq.ParquetWriter(draft, wanted, **PARQUET) as joined:
            group = [wanted.empty_table()]
            for part in finished_parts(self.folder):
                if (file := part / f"{name}.parquet").exists():
                    group.append(pq.read_table(file, schema=wanted))
                if sum(table.nbytes for table in group) > _ROW_GROUP_BYTES:
                    joined.write_table(pa.concat_tables(group))
                    group = [wanted.empty_table()]
            joined.write_table(pa.concat_tables(group))


def read_checkpoint(folder: Path, grids: Split) -> dict[str, Any] | None:
    """The simulators' state after the last interval on disk; None if there is none."""
    if not (parts := finished_parts(folder)):
        return None
    try:
        return migrate_checkpoint(dict(json.loads((parts[-1] / CHECKPOINT).read_text(encoding="utf-8"))), grids)
    except (OSError, ValueError, TypeError, KeyError):
        raise InputError(
            f"--resume: {parts[-1] / CHECKPOINT} is missing or damaged, so the run cannot go on."
        ) from None


def claim(folder: Path, existing: Literal["refuse", "overwrite"]) -> None:
    """Makes sure that a new run can go into the folder. Only a run folder is ever overwritten."""
    if folder.exists() and (not folder.is_dir() or not all(map(_is_debris, folder.iterdir()))):
        if not (folder / MANIFEST).exists():
            raise InputError(f"--out: {folder} exists and is not a run folder. Name a new or an empty one.")
        if existing == "refuse":
            raise InputError(f"--out: {folder} holds a run already. Name another, or pass --resume or --overwrite.")


def _is_debris(entry: Path) -> bool:
    """What a start leaves that fails before its manifest is whole."""
    if entry.name == PARTS and entry.is_dir():
        return not any(entry.iterdir())
    return entry.match(f".{MANIFEST}.*.draft")


def create(folder: Path, manifest: dict[str, Any]) -> None:
    """Starts a run folder, and removes what an earlier run wrote there."""
    with _starting(folder):
        shutil.rmtree(folder / PARTS, ignore_errors=True)
        (folder / PARTS).mkdir(parents=True)
        shutil.rmtree(folder / "inputs", ignore_errors=True)
        for name in (SUMMARY, "report.html", *(f"{table}.parquet" for table in COLUMNS)):
            (folder / name).unlink(missing_ok=True)
        versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
        write_json(folder / MANIFEST, {"format": FORMAT, "revision": REVISION, "versions": versions} | manifest)


def complete_inputs(folder: Path, net: Net, profiles: Profiles | None) -> None:
    """Writes what the folder still lacks before its first interval. A resume thus makes up for a start that failed."""
    with _starting(folder):
        if profiles and not (folder / PROFILES).exists():
            write_profiles(profiles, folder / PROFILES)
        if not (folder / GRID).exists():  # after the profiles, so that it shows the inputs to be whole
            write_net(net, folder / GRID)
        if not (folder / SUMMARY).exists():
            write_json(folder / SUMMARY, RunFolder(folder).summary)


@contextlib.contextmanager
def _starting(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"--out: cannot write to {folder}: {error.strerror or error}.") from error


def write_json(path: Path, data: Any) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(data, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _in_utc(time: pd.Timestamp) -> pd.Timestamp:
    return time.tz_convert("UTC") if time.tz else time
