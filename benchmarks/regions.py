"""One region on one thread: against IPOPT and pandapower's OPF, and against larger grids."""

import copy
import time
import warnings

import numpy as np
import pandapower as pp
from scipy.spatial import ConvexHull

import flexloop
from benchmarks.grids import mv_grid, with_finer_feeders, with_little_load, with_more_feeders
from benchmarks.ipopt import Ipopt
from benchmarks.workloads import VOLTAGES, region_ms

DIRECTIONS = 24
GRIDS = {"rural": "MV1.101", "semiurban": "MV2.101"}
ENLARGED = {"longer feeders": (with_finer_feeders, 30), "more feeders": (with_more_feeders, 12)}


def runopp_time(net, points=3):
    """The mean time for one boundary point, and how many of the attempts converged."""
    times, converged = [], 0
    for angle in np.linspace(0.3, 2 * np.pi, points, endpoint=False):
        trial = copy.deepcopy(net)
        trial.trafo["shift_degree"] = 0.0  # it does not converge with the 150°
        trial.load["controllable"] = trial.storage["controllable"] = trial.ext_grid["controllable"] = False
        pp.create_poly_cost(trial, trial.ext_grid.index[0], "ext_grid", np.cos(angle), cq1_eur_per_mvar=np.sin(angle))
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                pp.runopp(trial, init="pf", numba=False)
                converged += 1
            except pp.OPFNotConverged:
                pass
        times.append(time.perf_counter() - started)
    return np.mean(times), converged


def per_bus_with_lv_grids():
    alone, whole = with_little_load("1-MV-rural--2-no_sw"), with_little_load()
    fast, slow = region_ms(alone), region_ms(whole, repeats=3)
    detail = f"{slow:.0f} ms for {len(whole.bus)} buses, against {fast:.1f} ms for {len(alone.bus)}"
    ratio = (slow / len(whole.bus)) / (fast / len(alone.bus))
    return "An MV grid with its LV grids: times the time per bus, at most", ratio, 1.5, detail


def against_ipopt(net, ms):
    """How many times as fast it is, IPOPT's seconds, and the share of IPOPT's area."""
    peer, started = Ipopt(copy.deepcopy(net)), time.perf_counter()
    outlines = [peer.outline(vm_pu, DIRECTIONS) for vm_pu in VOLTAGES]
    seconds = time.perf_counter() - started
    area = sum(ConvexHull(one.boundary).volume for one in flexloop.Dso(net).region(VOLTAGES).slices)
    return 1000 * seconds / ms, seconds, area / sum(ConvexHull(points).volume for points in outlines)


def measure():
    rows = []
    for label, name in GRIDS.items():
        net = mv_grid(name)
        times, theirs, share = against_ipopt(net, ours := region_ms(net))
        detail = f"{ours:.1f} ms against {theirs:.1f} s; {len(net.bus)} buses; {share:.1%} of its area"
        rows.append((f"Region, {label}: times as fast as IPOPT", times, 400, detail))
        point, converged = runopp_time(net)
        theirs = point * DIRECTIONS * len(VOLTAGES)
        detail = f"{point:.2f} s a point, scaled up to {theirs:.0f} s; {converged} of 3 converged"
        rows.append((f"Region, {label}: times as fast as runopp", 1000 * theirs / ours, np.nan, detail))
        for how, (enlarge, target) in ENLARGED.items():
            large = enlarge(net, 10)
            slow = region_ms(large, repeats=3)
            detail = f"{slow:.0f} ms; {len(large.bus)} buses, {len(large.sgen)} DERs"
            rows.append((f"10 × {label}, {how}: times the time, at most", slow / ours, target, detail))
    return [*rows, per_bus_with_lv_grids()]
