"""Time per interval and memory over a long run: python -m benchmarks.long_run [DAYS [KEY=VALUE]...]"""

import sys
import tempfile
from pathlib import Path

from benchmarks.memory import peak_mb
from flexloop.scenarios.loading import load_scenario, parse_assignment
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare


def main(days="10", *assignments):
    overrides = {"time.start": "2016-07-01T00:00:00", "time.steps": 96 * int(days)}
    study = prepare(load_scenario("simbench-day", overrides | dict(map(parse_assignment, assignments))))
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        run = execute(study, Path(folder), watch=lambda row: peaks.append(peak_mb()))
        size_mb = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file()) / 1e6
        steps = run.steps.assign(day=run.steps.step // 96 + 1, peak_mb=peaks)
    # The stages vary with the weather. The rest is scheduling and recording, where a leak would show.
    steps["rest_ms"] = steps.wall_ms - steps.regions_ms - steps.decision_ms - steps.grid_ms
    columns = {"wall_ms": "median", "rest_ms": "median", "peak_mb": "max", "violated": "sum", "dsos_violated": "sum"}
    print(
        steps.groupby("day").agg(columns | {"violated_uncontrolled": "sum", "iterations": "max"}).round(1).to_string()
    )
    print(f"The folder holds {size_mb:.0f} MB. Peak memory with joining and the report: {peak_mb():.0f} MB.")


if __name__ == "__main__":
    main(*sys.argv[1:])
