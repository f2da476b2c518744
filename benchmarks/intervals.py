"""Congested intervals of simbench-day: against IPOPT, with jitter, from a cold start, and with ten times the DSOs."""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.grids import STRIDE, congested_study, repeated
from benchmarks.ipopt import Ipopt
from flexloop.grid.profiles import Schedule
from flexloop.grid.split import split
from flexloop.grid.units import Units
from flexloop.physical.links import Links
from flexloop.results.export import whole_grid
from flexloop.scenarios.runner import execute

NOON = 6  # 12:30


def central_optimum(run, study):
    """IPOPT's least curtailment at 12:30 with the run's taps, and the time of the solve without its set-up."""
    net = whole_grid(run, NOON)
    units = Units.of(study.inputs.net)
    units.write(net, Schedule(units, study.inputs.profiles, study.inputs.start, 900).at(NOON) * units.sign)
    net.sgen = net.sgen.assign(min_p_mw=0.0, max_p_mw=net.sgen.p_mw)
    peer, times = Ipopt(net), []
    for _ in range(3):
        started = time.perf_counter()
        optimum = peer.least_curtailment()
        times.append(time.perf_counter() - started)
    return optimum, np.median(times)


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


def with_jitter(study):
    links = Links(delay_s=0.4, jitter_s=0.2)
    return replace(study, scenario=study.scenario.model_copy(update={"links": links}))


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
    with tempfile.TemporaryDirectory() as folder:
        study = congested_study()
        run = execute(study, Path(folder, "15"))
        optimum, seconds = central_optimum(run, study)
        large = execute(ten_times(congested_study(steps=6)), Path(folder, "150"))
        jittery = execute(with_jitter(study), Path(folder, "jitter")).steps[1:].median(numeric_only=True)
        # The first interval also settles the taps.
        small, many = (one.steps[1:].median(numeric_only=True) for one in (run, large))
        curtailed = f"curtails {run.steps.curtailed_mw[NOON]:.2f} MW, IPOPT {optimum:.2f} MW"
        stages = f"regions {small.regions_ms:.0f} ms, HV power flow {small.grid_ms:.0f} ms"
        scaled = f"{many.wall_ms:.0f} ms: regions {many.regions_ms:.0f} ms, controller {many.decision_ms:.0f} ms"
        return [
            (
                "Controller: times as fast as one IPOPT solve",
                1000 * seconds / small.decision_ms,
                100,
                f"{small.decision_ms:.1f} ms against {seconds:.2f} s; {curtailed}",
            ),
            ("Whole interval: times as fast", 1000 * seconds / small.wall_ms, 12, f"{small.wall_ms:.0f} ms: {stages}"),
            (
                "With jitter on all links: times the time, at most",
                jittery.wall_ms / small.wall_ms,
                2,
                f"{jittery.wall_ms:.0f} ms, with {jittery.iterations:.0f} dispatches",
            ),
            start_up(Path(folder, "one")),
            (
                "150 DSOs in place of 15: times the time, at most",
                many.wall_ms / small.wall_ms,
                15,
                f"{scaled}; {large.summary['steps_violated']} intervals violated",
            ),
        ]
