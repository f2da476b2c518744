"""Sweep throughput with two local workers against one."""

import tempfile
import time
from pathlib import Path

from flexloop.errors import RunError
from flexloop.sweep.cases import SweepCase, plan
from flexloop.sweep.cluster import Cluster
from flexloop.sweep.combinations import combine
from flexloop.sweep.folder import SweepFolder
from flexloop.sweep.runner import Sweep

TARGET = 1.7
RUNS, STEPS = 8, 4


def measure() -> list[tuple[str, float, float, str]]:
    """Rows of (label, ratio reached, target, detail). Needs two idle cores."""
    # Without jitter or loss the seed changes nothing, so the runs are equal work. Each gets one core in both sweeps.
    varied, overrides = {"links.seed": range(RUNS)}, {"time.steps": STEPS, "dsos.threads": 1}
    cases = plan(combine("simbench-day", varied, overrides), None)
    (rate_1, whole_1), (rate_2, whole_2) = (_sweep(cases, workers) for workers in (1, 2))
    detail = (
        f"{RUNS} runs of {STEPS} intervals of simbench-day, one thread each: {60 * rate_2:.1f} against "
        f"{60 * rate_1:.1f} runs a minute after each worker's first; {whole_2:.0f} s against {whole_1:.0f} s "
        "with the workers' start"
    )
    return [("Sweep throughput, 2 workers against 1", rate_2 / rate_1, TARGET, detail)]


def _sweep(cases: list[SweepCase], workers: int) -> tuple[float, float]:
    """Runs a second once every worker has imported and compiled what it needs, and the seconds for everything."""
    ends = []

    def watch(case: SweepCase, error: str | None) -> None:
        if error:
            raise RunError(f"{case.label}: {error}")
        ends.append(time.perf_counter())

    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as out, (sweep := Sweep("benchmark", cases, SweepFolder(Path(out)))).opened():
        sweep.run(Cluster(workers=workers), watch)
    return (len(ends) - workers) / (ends[-1] - ends[workers - 1]), time.perf_counter() - began


if __name__ == "__main__":
    for label, ratio, target, detail in measure():
        print(f"{label}: {ratio:.2f} × (target {target} ×). {detail}.")
