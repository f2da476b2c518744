"""T: the time of one central IPOPT solve of simbench-day at noon."""

import tempfile
import time
from functools import cache

import numpy as np

import flexloop
from benchmarks.ipopt import Ipopt
from benchmarks.workloads import FROM_NOON, PAPER
from flexloop.results.export import whole_grid


@cache
def _peer():
    """With the run's taps. Its keys hold the problem fixed, whatever the defaults become."""
    with tempfile.TemporaryDirectory() as folder:
        keys = FROM_NOON | PAPER | {"time.steps": 1, "controller.method": "none"}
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
