"""Who does a sweep's jobs: a Dask cluster, or this process."""

import os
from collections import deque
from collections.abc import Callable
from typing import Protocol

from flexloop.sweep.job import Job, Outcome, perform

Receive = Callable[[Job, Outcome], list[Job]]  # gives the jobs that had to wait for this one


class Workers(Protocol):
    def threads(self, jobs: int) -> int:
        """The cores that one run may use."""

    def distribute(self, jobs: list[Job], receive: Receive) -> None:
        """Calls `receive` once for each job, one call at a time."""


class ThisProcess:
    """One run after the other, without Dask."""

    def threads(self, jobs: int) -> int:
        return os.cpu_count() or 1

    def distribute(self, jobs: list[Job], receive: Receive) -> None:
        waiting = deque(jobs)
        while waiting:
            job = waiting.popleft()
            waiting += receive(job, perform(job))
