"""One region on one thread: against IPOPT and pandapower's OPF, and against larger grids."""

import copy
import time
import warnings

import numpy as np
import pandapower as pp
from scipy.spatial import ConvexHull

import flexloop
from benchmarks.grids import mv_grid, simbench_at_noon, with_finer_feeders, with_more_feeders
from benchmarks.ipopt import Ipopt

VOLTAGES = [0.96, 0.98, 1.0, 1.02, 1.04]
DIRECTIONS = 24
GRIDS = {"rural": "MV1.101", "semiurban": "MV2.101"}
ENLARGED = {"longer feeders": (with_finer_feeders, 30), "more feeders": (with_more_feeders, 40)}


def own_time(net, repeats=9):
    """The median time for a region with its inner form, each time with other loads. Set-up is not counted."""
    times = []
    for k in range(repeats):
        varied = copy.deepcopy(net)
        varied.load["scaling"] *= 1 - 0.005 * k
        dso = flexloop.Dso(varied)
        started = time.perf_counter()
        dso.region(VOLTAGES)
        times.append(time.perf_counter() - started)
    return np.median(times)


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


def with_lv_grids():
    alone, whole = simbench_at_noon("1-MV-rural--2-sw"), simbench_at_noon("1-MVLV-rural-all-2-sw")
    fast, slow = own_time(alone), own_time(whole, repeats=3)
    detail = f"{slow:.2f} s for {len(whole.bus)} buses, against {1000 * fast:.1f} ms for {len(alone.bus)}"
    ratio = (slow / len(whole.bus)) / (fast / len(alone.bus))
    return "An MV grid with its LV grids: times the time per bus, at most", ratio, 2, detail


def measure():
    rows = []
    for label, name in GRIDS.items():
        net = mv_grid(name)
        ours, peer = own_time(net), Ipopt(copy.deepcopy(net))
        started = time.perf_counter()
        outlines = [peer.outline(vm_pu, DIRECTIONS) for vm_pu in VOLTAGES]
        theirs = time.perf_counter() - started
        area = sum(ConvexHull(one.boundary).volume for one in flexloop.Dso(net).region(VOLTAGES).slices)
        share = area / sum(ConvexHull(points).volume for points in outlines)
        detail = f"{1000 * ours:.1f} ms against {theirs:.1f} s; {len(net.bus)} buses; {share:.1%} of its area"
        rows.append((f"Region, {label}: times as fast as IPOPT", theirs / ours, 400, detail))
        point, converged = runopp_time(net)
        theirs = point * DIRECTIONS * len(VOLTAGES)
        detail = f"{point:.2f} s a point, scaled up to {theirs:.0f} s; {converged} of 3 converged"
        rows.append((f"Region, {label}: times as fast as runopp", theirs / ours, np.nan, detail))
        for how, (enlarge, target) in ENLARGED.items():
            large = enlarge(net, 10)
            slow = own_time(large, repeats=3)
            detail = f"{1000 * slow:.0f} ms; {len(large.bus)} buses, {len(large.sgen)} DERs"
            rows.append((f"10 × {label}, {how}: times the time, at most", slow / ours, target, detail))
    return [*rows, with_lv_grids()]
