"""The options of the commands that run on Dask."""

import math
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated

import typer

from flexloop.errors import InputError

if TYPE_CHECKING:
    from flexloop.sweep.workers import Workers

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler. Default: a cluster on this machine.")
]
WorkerCount = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Of the local cluster. Default: one for each core.")
]
Wait = Annotated[
    float, typer.Option("--wait", metavar="SECONDS", help="For a silent scheduler, or one without workers.")
]


def cluster_of(scheduler: str | None, workers: int | None, wait_s: float, *, or_here: bool = False) -> "Workers":
    """With `or_here`, this process does the work if Dask is not installed and no cluster is asked for."""
    has_dask, may_stay = find_spec("distributed") is not None, or_here and not scheduler and (workers or 1) == 1
    for wrong, problem in (
        (scheduler is not None and not scheduler.strip(), "--scheduler is empty."),
        (scheduler and workers, "--workers sizes the local cluster, so it does not go with --scheduler."),
        (not 0 < wait_s < math.inf, f"--wait must be a positive number of seconds, not {wait_s}."),
        (not (has_dask or may_stay), "Sweeps run on Dask, which is not installed: pip install 'flexloop[cluster]'"),
    ):
        if wrong:
            raise InputError(problem)
    if not has_dask:
        from flexloop.sweep.workers import ThisProcess

        return ThisProcess()
    from flexloop.sweep.cluster import Cluster

    return Cluster(scheduler, workers, wait_s)
