"""Intervals from noon on the bundled day, and T: the time of one central IPOPT solve of simbench-day then."""

import tempfile
import time
from functools import cache

import numpy as np

import flexloop
from benchmarks.ipopt import Ipopt
from flexloop.results.export import whole_grid

FROM_NOON = {"time.start": "2016-07-25T12:00:00", "record.report": False}


def steps_of(scenario, count, run_on=0, **keys):
    """Without the first interval, which also settles the taps. `run_on` gives the last ones a whole horizon."""
    with tempfile.TemporaryDirectory() as folder:
        run = flexloop.run(scenario, folder, overrides=FROM_NOON | {"time.steps": 1 + count + run_on} | keys)
        assert not run.summary["breach_s"] or "links.delay_s" in keys
        return run.steps[1 : 1 + count]


@cache
def _peer():
    """With the run's taps."""
    with tempfile.TemporaryDirectory() as folder:
        keys = FROM_NOON | {"time.steps": 1, "controller.method": "none"}
        net = whole_grid(flexloop.run("simbench-day", folder, overrides=keys), 0)
    net.sgen = net.sgen.assign(min_p_mw=0.0, max_p_mw=net.sgen.p_mw)
    return Ipopt(net)


def t_ms():
    """Without its set-up. It is timed anew beside each measure, as a shared machine's speed drifts."""
    peer, times = _peer(), []
    for _ in range(3):
        started = time.perf_counter()
        peer.least_curtailment()
        times.append(1000 * (time.perf_counter() - started))
    return np.median(times)


def in_t(label, target, ms, more=""):
    t = t_ms()
    return f"{label}: in T, at most", ms / t, target, f"{ms:,.0f} ms; T is {t:.0f} ms{more}"
