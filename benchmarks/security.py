"""N-1 on simbench-day beside pandapower and IPOPT."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower as pp
from pandapower.contingency import run_contingency

import flexloop
from flexloop.audit.interval import Interval
from flexloop.audit.optimum import CentralOptimum
from flexloop.audit.outages import HvOutages
from flexloop.audit.ownership import Ownership
from flexloop.audit.resources import Resources
from flexloop.audit.secure_optimum import SecureOptimum
from flexloop.grid.controls import Controls
from flexloop.grid.topology import Topology
from flexloop.grid.units import Units
from flexloop.results.replay import Replay

CONGESTED = {"time.start": "2016-07-25T11:00:00", "time.steps": 12, "record.report": False}
NOON = 6  # 12:30


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


class TimedOptimum(CentralOptimum):
    """Keeps its last program, so that it can be solved again without the search for outages and the set-up."""

    def solve(self, *program):
        self.again = lambda: CentralOptimum.solve(self, *program)
        self.outages = len(program[2])
        return self.again()


def screening(outages):
    """How many outages, the seconds that flexloop and pandapower take for them, and their highest loadings."""
    net, units = outages.net, Units.of(outages.net)
    topology = Topology(net, {}, Controls(), outages.security)
    network, power_flow = topology.network, topology.power_flow(np.empty(0))
    flow = power_flow.solve(network.fixed_injection + network.gather(network.unit_node, units.power * units.sign))
    runs = [timed(lambda: topology.outages.screen(power_flow, flow, 0.0)) for _ in range(9)]
    names = [one.name.split(".") for one in topology.outages.each]
    cases = {table: {"index": [int(k) for own, k in names if own == table]} for table, _ in names}
    pp.runpp(net)  # compiles
    results, seconds = timed(lambda: run_contingency(net, cases))
    ours = 0.5 * runs[0][0].magnitude[:, len(network.monitored.nodes) :].max()
    theirs = max(np.nanmax(results[table]["max_loading_percent"]) for table in cases)
    return len(names), np.median([one[1] for one in runs]), seconds, ours, theirs


def against_peers(run):
    replay, decision_ms = Replay(run), run.steps.decision_ms[NOON]
    ownership, (state,) = Ownership.of(replay), replay.states([NOON])
    interval, optimum = Interval.of(replay, state), TimedOptimum()
    outages, resources = HvOutages(replay, ownership, interval, state.net), Resources.of(replay, ownership, interval)
    count, own_s, pandapower_s, ours, theirs = screening(outages)
    yield (
        f"{count} outages in AC: times as fast as pandapower's contingency analysis",
        pandapower_s / own_s,
        np.nan,
        f"{1000 * own_s:.1f} ms against {pandapower_s:.2f} s; highest loading {ours:.2f} and {theirs:.2f} %",
    )
    SecureOptimum(replay, ownership, optimum).solve(interval, resources, outages.trial(), reached=True)  # takes minutes
    (injection, _), ipopt_s = timed(optimum.again)
    yield (
        "Secure controller: times as fast as one secure IPOPT solve",
        1000 * ipopt_s / decision_ms,
        np.nan,
        f"{decision_ms:.0f} ms against {ipopt_s:.1f} s with {optimum.outages} outages; "
        f"curtails {run.steps.curtailed_mw[NOON]:.1f} MW, IPOPT {resources.curtailed_mw(injection):.1f} MW",
    )


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder, secure = Path(name), CONGESTED | {"security.outages": "all"}
        settings = (("simbench-day", CONGESTED), ("simbench-day", secure), ("secure-day", CONGESTED))
        runs = [flexloop.run(one, folder / str(k), overrides=keys) for k, (one, keys) in enumerate(settings)]
        # The first interval also settles the taps.
        plain, *others = (run.steps[1:].median(numeric_only=True) for run in runs)
        for label, one in zip(("Secure interval", "Secure interval with taps"), others, strict=True):
            detail = f"{one.wall_ms:.0f} against {plain.wall_ms:.0f} ms; controller {one.decision_ms:.0f} ms"
            yield f"{label}: times a plain one's time, at most", one.wall_ms / plain.wall_ms, 3, detail
        yield from against_peers(runs[1])
