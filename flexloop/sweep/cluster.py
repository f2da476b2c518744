"""Getting jobs done on a Dask cluster, and never waiting for ever on one that is gone."""

import asyncio
import contextlib
import logging
import time
import uuid
import warnings
from collections import deque
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import dask.config
import distributed
from dask.system import CPU_COUNT

from flexloop.errors import InputError, RunError
from flexloop.sweep.job import Job, Outcome, describe, work
from flexloop.sweep.shelter import run_sheltered
from flexloop.sweep.workers import Receive

_POLL_S = 0.5
_CLOSING_S = 15.0
_LOCAL_CONFIG = {
    # Dask always opens HTTP ports, and by default serves logs and a proxy there.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class Cluster:
    scheduler: str | None = None  # its address; None starts one here
    workers: int | None = None  # of a local cluster; None is one for each core
    wait_s: float = 30.0  # for a silent scheduler, and for a worker while there is none

    def size(self, jobs: int) -> int:
        """How many local workers to start."""
        return min(self.workers or CPU_COUNT, jobs)

    def threads(self, jobs: int) -> int:
        """The cores that one run may use. Another cluster's workers have a Dask thread for each of theirs."""
        return 1 if self.scheduler else max(1, CPU_COUNT // self.size(jobs))

    def distribute(self, jobs: list[Job], receive: Receive) -> None:
        """Calls `receive` once for each job, one call at a time. Raises RunError if the cluster is lost."""

        async def main() -> None:
            async with _connected(self, len(jobs)) as client:
                await _feed(client, self.wait_s, jobs, receive)

        with warnings.catch_warnings():
            # A job carries its inputs on purpose: scattered data would be lost with the worker that holds it.
            warnings.filterwarnings("ignore", "Sending large graph")
            run_sheltered(main())


@contextlib.asynccontextmanager
async def _connected(cluster: Cluster, jobs: int) -> AsyncIterator[Any]:
    dask_api: Any = distributed  # its constructors have no annotations
    async with contextlib.AsyncExitStack() as stack:
        address = cluster.scheduler
        if address is None:
            stack.enter_context(dask.config.set(_LOCAL_CONFIG))
            local = dask_api.LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                memory_limit=0,  # near a limit Dask pauses a worker, for good if it has nothing to spill
                host="127.0.0.1",
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL + 1,
                asynchronous=True,
            )
            stack.push_async_callback(_close, local)
            try:
                await local
                local.scale(cluster.size(jobs))
                await asyncio.shield(local)  # workers that are left half started cannot be closed
            except (OSError, RuntimeError) as error:
                raise RunError(f"The local cluster did not start: {error.__cause__ or error}.") from error
            address = local.scheduler_address
        try:
            client = dask_api.Client(address, timeout=cluster.wait_s, set_as_default=False, asynchronous=True)
            stack.push_async_callback(_close, client)
            await asyncio.wait_for(client, cluster.wait_s)
            await asyncio.wait_for(_check_installation(client), cluster.wait_s)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, ImportError) as error:
            reason = f"no answer within {cluster.wait_s:g} s" if isinstance(error, OSError) else str(error)
            raise InputError(f"--scheduler: cannot use a Dask scheduler at {address}: {reason}.") from error
        yield client


async def _close(part: Any) -> None:
    with contextlib.suppress(OSError):  # which includes TimeoutError
        await asyncio.wait_for(part.close(), _CLOSING_S)


async def _check_installation(client: Any) -> None:
    """The scheduler unpickles jobs too. Each worker checks its own version when it gets one."""
    try:
        await client.run_on_scheduler(version, "flexloop")
    except PackageNotFoundError:
        raise InputError("--scheduler: flexloop must be installed where the scheduler runs.") from None


async def _feed(client: Any, wait_s: float, jobs: Iterable[Job], receive: Receive) -> None:
    """Submits one job for each of the workers' threads, and the next when one ends.

    Dask blames a worker's death on all that it holds, so a job that queued behind a fatal one would fail with it.
    """
    waiting = deque(jobs)
    running: dict[asyncio.Task[Outcome], Job] = {}
    staffed = time.monotonic()
    try:
        while waiting or running:
            if slots := await _slots(client, wait_s):
                staffed = time.monotonic()
            elif time.monotonic() - staffed > wait_s:
                raise RunError(f"The cluster has had no worker for {wait_s:g} s, which is as long as --wait allows.")
            # One job even without workers, since an adaptive cluster starts none until it sees work.
            while waiting and len(running) < max(slots, 1):
                job = waiting.popleft()
                running[asyncio.create_task(_outcome(client, job))] = job
            done, _ = await asyncio.wait(running, timeout=_POLL_S, return_when=asyncio.FIRST_COMPLETED)
            for task in sorted(done, key=lambda task: task.exception() is not None):
                # On a thread, so that heartbeats go on. An interrupt lets it finish.
                waiting += await asyncio.to_thread(receive, running.pop(task), task.result())
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)


async def _slots(client: Any, wait_s: float) -> int:
    if client.status != "running":
        raise _lost()
    try:
        return int(sum((await asyncio.wait_for(client.nthreads(), wait_s)).values()))
    except OSError as error:
        raise _lost() from error


async def _outcome(client: Any, job: Job) -> Outcome:
    """Dask repeats the job of a lost worker by itself, as often as the scheduler's `allowed-failures` says."""
    if client.status != "running":
        raise _lost()
    future = client.submit(work, job, key=f"flexloop-{uuid.uuid4().hex}")
    try:
        outcome: Outcome = await future
    except distributed.KilledWorker as error:
        return Outcome(error=f"Its worker died in every try ({error.allowed_failures + 1}). Memory may be short.")
    except CancelledError as error:
        raise _lost() from error
    except Exception as error:
        return Outcome(error=describe(error))
    finally:
        future.release()
    return outcome


def _lost() -> RunError:
    return RunError("The connection to the scheduler was lost.")
