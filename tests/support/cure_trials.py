"""Makes a plan's promise real: trips an outage in the running loop, and sees the overload end in time.

`python -m tests.support.cure_trials [DELAY_S]` does so for every binding outage of `curative-day` at noon.
"""

import random
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import flexloop

NOON = {"time.start": "2016-07-25T11:45:00", "time.steps": 2, "record.report": False, "dsos.threads": 1}


def binding(run, step):
    """The outages that take a branch to its temporary limit, or whose cure has no room left."""
    row = run.table("grid", [step]).iloc[0]
    cured = {name for name, over in zip(row.cured, row.cured_over_percent, strict=True) if over > -0.5}
    at_limit = (name for name, element in zip(row.outage, row.outage_element, strict=True) if "bus" not in element)
    return sorted(cured.union(at_limit))


def tripped(scenario, folder, keys, outage, after_s, before_s):
    """The last interval's row."""
    at_s = round(random.Random(outage).uniform(after_s, before_s), 3)
    events = [{"at_s": at_s, "element": outage, "in_service": False}]
    return flexloop.run(scenario, Path(folder, outage), overrides=keys | {"events": events}).steps.iloc[-1]


def main(delay_s=None):
    keys = NOON | ({"links.delay_s": float(delay_s)} if delay_s else {})
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        plan = flexloop.run("curative-day", Path(folder, "plan"), overrides=keys)
        # Early, so that the grid is also seen on its way to being secure again.
        outages, arrived_s = binding(plan, 1), plan.table("spans", [1]).query("kind == 'moving'").to_s.max()
        trial, late = partial(tripped, "curative-day", folder, keys, after_s=arrived_s, before_s=arrived_s + 60), 0
        for outage, row in zip(outages, pool.map(trial, outages), strict=True):
            print(
                f"{outage}: tolerated for {row.tolerated_s:.1f} s, and violated for {row.violation_s:.1f} s", flush=True
            )
            late += row.violation_s > 0
    return bool(late)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
