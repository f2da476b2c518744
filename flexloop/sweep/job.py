"""What travels to a worker, what is done there, and what comes back. No path of the client's is used.

The scheduler imports this module too, so the heavy imports wait until a job runs.
"""

import io
import pickle
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from flexloop.errors import InputError, RunError


@dataclass(frozen=True)
class Job:
    case: str  # the name of the run that this is, or is a chunk of
    inputs: bytes = field(repr=False)  # packed; shared by the cases that load the same ones
    scenario: bytes = field(repr=False)  # packed, with its notes
    steps: range | None = None  # of a chunk
    lead_in: int = 0
    controller: bytes | None = field(default=None, repr=False)  # a user's file, packed
    checkpoint: bytes | None = field(default=None, repr=False)  # to start from, packed
    flexloop: str = field(default_factory=lambda: version("flexloop"))


@dataclass(frozen=True)
class Outcome:
    archive: bytes | None = field(default=None, repr=False)  # the run folder as a zip file, as far as the run got
    error: str | None = None


def pack(value: object) -> bytes:
    """Opaque to Dask, which would otherwise search it for keys and unpickle it on the scheduler."""
    return zlib.compress(pickle.dumps(value), 1)


def unpack(packed: bytes) -> Any:
    return pickle.loads(zlib.decompress(packed))


def describe(error: BaseException) -> str:
    if isinstance(error, RunError) and isinstance(error.__cause__, RunError):
        error = error.__cause__  # without the advice to resume a folder that is on the worker
    return str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"


def work(job: Job) -> Outcome:
    from distributed import get_worker

    worker = get_worker()
    if (installed := version("flexloop")) != job.flexloop:
        return Outcome(error=f"The worker at {worker.address} has flexloop {installed}, and the client {job.flexloop}.")
    key = worker.get_current_task()

    def stop_if_unwanted(_row: object) -> None:
        # Dask cannot interrupt a task, so without this the run of a client that has gone would block the worker.
        if getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled":
            raise RunError("The sweep was stopped.")

    return perform(job, worker.local_directory, stop_if_unwanted)


def perform(job: Job, place: str | None = None, watch: Callable[[Any], None] | None = None) -> Outcome:
    """Runs the job in a temporary folder under `place`."""
    with tempfile.TemporaryDirectory(prefix="flexloop-", dir=place) as scratch:
        try:
            _run(job, Path(scratch), watch)
        except Exception as error:
            return Outcome(_archive(Path(scratch), job), describe(error))
        return Outcome(_archive(Path(scratch), job))


def _run(job: Job, folder: Path, watch: Callable[[Any], None] | None) -> None:
    from flexloop.scenarios.runner import execute
    from flexloop.scenarios.study import Study

    inputs, (scenario, notes) = (unpack(packed) for packed in (job.inputs, job.scenario))
    steps = job.steps and range(job.steps.start - job.lead_in, job.steps.stop)
    user = unpack(job.controller).create() if job.controller else None
    checkpoint = unpack(job.checkpoint) if job.checkpoint else None
    study = Study(scenario, replace(inputs, notes=notes))
    execute(study, folder, steps=steps, checkpoint=checkpoint, watch=watch, controller=user)


def _archive(folder: Path, job: Job) -> bytes:
    """Of a run's chunks, only the first brings the inputs back."""
    later_chunk, buffer = job.steps and job.steps.start, io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path in sorted(folder.rglob("*")):
            if not (later_chunk and path.is_relative_to(folder / "inputs")):
                packing = zipfile.ZIP_STORED if path.suffix == ".parquet" else zipfile.ZIP_DEFLATED
                archive.write(path, path.relative_to(folder), packing, compresslevel=1)
    return buffer.getvalue()
