"""Congested intervals of simbench-day with prices by type: their time against flat prices."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.grids import congested_study
from flexloop.agents.prices import Prices
from flexloop.scenarios.runner import execute

BY_TYPE = {"Wind": 90, "Wind_MV": 60, "PV_MV": 120, "lv_RES": 300, "Biomass_MV": 200, "Hydro_MV": 150}
STEPS, REPEATS = 12, 3


def variant(by_type, steps=STEPS):
    study = congested_study(steps=steps)
    prices = Prices(type={kind: {"p_per_mwh": price} for kind, price in by_type.items()})
    return replace(study, scenario=study.scenario.model_copy(update={"prices": prices}))


def interval_times(by_type, folder):
    """CPU and wall milliseconds. A run of one interval tells what starting up takes."""
    cpu = []
    for steps in (1, STEPS):
        study = variant(by_type, steps)
        started = time.process_time()
        run = execute(study, folder, overwrite=True)
        cpu.append(time.process_time() - started)
    return 1000 * (cpu[1] - cpu[0]) / (STEPS - 1), run.steps.wall_ms[1:].median()


def times(folder):
    interval_times({}, folder)  # loads the kernel
    flat, priced = np.median([[interval_times(one, folder) for one in ({}, BY_TYPE)] for _ in range(REPEATS)], axis=0)
    for kind, without, with_prices in zip(("CPU", "wall"), flat, priced, strict=True):
        detail = f"{with_prices:.0f} ms against {without:.0f} ms"
        yield f"Interval with prices by type: times the {kind} time, at most", with_prices / without, 1.5, detail


def measure():
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent, "run")
        return list(times(folder))
