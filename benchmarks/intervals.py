"""Congested intervals of simbench-day: against IPOPT, with jitter, from a cold start, and with ten times the DSOs."""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.grids import STRIDE, repeated
from benchmarks.noon import in_t
from benchmarks.workloads import FROM_NOON, steps_of
from flexloop.grid.split import split
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare


def ten_times(study):
    """Ten copies of the HV grid and all beneath it, on the same EHV buses."""
    inputs = study.inputs
    net = repeated(inputs.net, 10, inputs.net.ext_grid.bus.tolist())
    targets = {}
    for name, target in inputs.profiles.targets.items():
        table, index, quantity = name.split(".")
        targets |= {f"{table}.{int(index) + k * STRIDE}.{quantity}": target for k in range(10)}
    profiles = replace(inputs.profiles, targets=targets)
    return replace(study, inputs=replace(inputs, net=net, parts=split(net), profiles=profiles))


def start_up(folder):
    """A whole process for one interval, against one that only imports pandapower."""

    def seconds(*arguments):
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - started

    command = "-m", "flexloop", "run", "--set", "time.steps=1", "--overwrite", "--out", str(folder)
    ours, peer = np.min([(seconds(*command), seconds("-c", "import pandapower")) for _ in range(2)], axis=0)
    return (
        "Run of one interval: times importing pandapower, at most",
        ours / peer,
        2,
        f"{ours:.1f} s against {peer:.1f} s",
    )


def measure():
    plain = steps_of("simbench-day", 12).median(numeric_only=True)
    stages = f"; regions {plain.regions_ms:.0f} ms, controller {plain.decision_ms:.0f} ms"
    yield in_t("A congested interval of simbench-day", round(1 / 14, 3), plain.wall_ms, stages)
    jittery = steps_of("simbench-day", 12, **{"links.delay_s": 0.4, "links.jitter_s": 0.2}).median(numeric_only=True)
    detail = f"{jittery.wall_ms:.0f} ms, with {jittery.iterations:.0f} dispatches"
    yield "With jitter on all links: times the time, at most", jittery.wall_ms / plain.wall_ms, 2, detail
    with tempfile.TemporaryDirectory() as folder:
        study = prepare(load_scenario("simbench-day", FROM_NOON | {"time.steps": 6}))
        large = execute(ten_times(study), Path(folder, "150"))
        many = large.steps[1:].median(numeric_only=True)
        detail = f"{many.wall_ms:.0f} ms; {large.summary['steps_violated']} intervals violated"
        yield "150 DSOs in place of 15: times the time, at most", many.wall_ms / plain.wall_ms, 15, detail
        yield start_up(Path(folder, "one"))
