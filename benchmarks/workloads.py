"""python -m benchmarks.workloads NAME FOLDER: times one piece of work, and prints its figures as JSON.

It keeps to the documented API, so that it runs with the flexloop of any commit.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower as pp

import flexloop
from benchmarks.memory import peak_mb

FROM_NOON = {"time.start": "2016-07-25T12:00:00", "record.report": False}
PAPER = {"prices.losses_per_mwh": 0, "flexibility.shape": "rectangle", "controller.controls": []}
EHV = {"grid.simbench": "1-EHVHV-mixed-all-0-no_sw", "controller.controls": ["gens"]}
SECURE = {"security.outages": "all"}
HORIZON = 16
VOLTAGES = [0.96, 0.98, 1.0, 1.02, 1.04]


def steps_of(scenario, count, run_on=0, **keys):
    """Without the first interval, which also settles the taps. `run_on` gives the last ones a whole horizon."""
    with tempfile.TemporaryDirectory() as folder:
        run = flexloop.run(scenario, folder, overrides=FROM_NOON | {"time.steps": 1 + count + run_on} | keys)
        assert not run.steps.violated.any() or "links.delay_s" in keys
        return run.steps[1 : 1 + count]


def region_ms(net, repeats=9):
    """The median time for a region with its inner form, each time with other loads. Set-up is not counted."""
    times, scaling = [], net.load.scaling.copy()
    for k in range(repeats):
        net.load["scaling"] = scaling * (1 - 0.005 * k)
        dso = flexloop.Dso(net)
        started = time.perf_counter()
        dso.region(VOLTAGES)
        times.append(1000 * (time.perf_counter() - started))
    net.load["scaling"] = scaling
    return np.median(times)


def _of_run(column, *arguments, **keys):
    return lambda _: steps_of(*arguments, **keys)[column].median()


def _of_region(name):
    return lambda folder: region_ms(pp.from_json(str(Path(folder, f"{name}.json"))), 5)


WORKLOADS = {
    "interval": _of_run("wall_ms", "simbench-day", 16),
    "paper-interval": _of_run("wall_ms", "simbench-day", 16, **PAPER),
    "paper-decision": _of_run("decision_ms", "simbench-day", 16, **PAPER),
    "ehv-decision": _of_run("decision_ms", "simbench-day", 7, **EHV),
    "ehv-secure": _of_run("wall_ms", "simbench-day", 3, **EHV | SECURE),
    "national": _of_run("wall_ms", "national-day", 5),
    "horizon": _of_run("wall_ms", "storage-day", 8, HORIZON),
    "secure-horizon": _of_run("wall_ms", "storage-day", 8, HORIZON, **SECURE),
    "region": _of_region("region"),
    "lv-region": _of_region("lv-region"),
    "feeders-region": _of_region("feeders-region"),
}

if __name__ == "__main__":
    print(json.dumps({"ms": WORKLOADS[sys.argv[1]](sys.argv[2]), "mb": peak_mb()}))
