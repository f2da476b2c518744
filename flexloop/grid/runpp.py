"""pandapower's power flow, from a start at which it converges."""

import warnings
from typing import Any

import numpy as np
import pandapower as pp

from flexloop.arrays import Complexes, Floats
from flexloop.grid.network import Network
from flexloop.grid.powerflow import COLLAPSED_PU, MAX_ITERATIONS
from flexloop.grid.start import flat_start
from flexloop.grid.tables import BRANCH_BUSES, RATED_BRANCHES, RATED_BY_POWER, Net, flags, numbers


def solve_net(net: Net, **options: Any) -> bool:
    """From the DC power flow's angles. Where a ratio lies across a small impedance, that needs better magnitudes."""
    if runpp(net, init="dc", **options):
        return True
    network = Network.of(net)
    return runpp_from(net, network, flat_start(network), **options)


def runpp_from(net: Net, network: Network, voltage: Complexes, **options: Any) -> bool:
    """From the voltages of the network's nodes. Only as results does pandapower take those of its inner nodes too."""
    at_bus = voltage[network.bus_node]
    starts = {"bus": {"": at_bus}, "xward": {"_internal": at_bus[net.bus.index.get_indexer(net.xward.bus)]}}
    for table, columns in (starts | _at_branch_ends(net, network, voltage)).items():
        results = net[f"res_{table}"].iloc[:0].reindex(net[table].index)
        for infix, start in columns.items():
            results[f"vm{infix}_pu"] = np.abs(start)
            results[f"va{infix}_degree"] = np.angle(start, deg=True)
        net[f"res_{table}"] = results
    return runpp(net, init="results", **options)


def _at_branch_ends(net: Net, network: Network, voltage: Complexes) -> dict[str, dict[str, Complexes]]:
    """The starts of the ends behind open switches, and of star points."""
    links, count = network.links, len(network.branches)
    rated, first_3w = links.branch >= 0, count - len(net.trafo3w)
    ends = np.ones((count, 2), np.complex128)
    ends[links.branch[rated]] = voltage[links.ends[rated]]
    lines, trafos, _ = np.split(ends, [len(net.line), first_3w])
    windings = {infix: np.ones(len(net.trafo3w), np.complex128) for infix in ("_internal", "_hv", "_mv", "_lv")}
    for k in np.unique(links.branch[links.branch >= first_3w]):
        own = links.ends[links.branch == k]  # from HV to the star point, and from there to MV and to LV
        nodes = np.bincount(own.ravel()).argmax(), own[0, 0], own[max(len(own) - 2, 0), 1], own[-1, 1]
        for start, node in zip(windings.values(), nodes, strict=True):
            start[k - first_3w] = voltage[node]
    return {
        "line": {"_from": lines[:, 0], "_to": lines[:, 1]},
        "trafo": {"_hv": trafos[:, 0], "_lv": trafos[:, 1]},
        "trafo3w": windings,
    }


def loading_percent(net: Net) -> Floats:
    """Of a solved net's rated branches. pandapower knows no line whose rating is a power."""
    found = []
    for table in RATED_BRANCHES:
        rows, results = net[table], net[f"res_{table}"]
        loading = numbers(results, "loading_percent")
        if (by_power := flags(rows, RATED_BY_POWER)).any():
            sides = [end.removesuffix("_bus") for end in BRANCH_BUSES[table]]
            mva = [np.hypot(numbers(results, f"p_{side}_mw"), numbers(results, f"q_{side}_mvar")) for side in sides]
            with np.errstate(divide="ignore", invalid="ignore"):
                loading = np.where(
                    by_power & (loading > 0), 100 * np.max(mva / _rated_mva(net, table), axis=0), loading
                )
        found.append(loading)
    return np.concatenate(found)


def _rated_mva(net: Net, table: str) -> Floats:
    rows = net[table]
    if table == "trafo3w":
        return np.array([numbers(rows, f"sn_{side}_mva") for side in ("hv", "mv", "lv")])
    kv = numbers(net.bus.loc[rows[BRANCH_BUSES[table][0]]], "vn_kv")
    mva = np.sqrt(3) * kv * numbers(rows, "max_i_ka") if table == "line" else numbers(rows, "sn_mva")
    return np.asarray(mva * numbers(rows, "df", 1.0) * numbers(rows, "parallel", 1.0))


def runpp(net: Net, max_iteration: int = MAX_ITERATIONS, **options: Any) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a diverging iteration warns of singular matrices and overflows
            # pandapower's numba code takes 6 s to compile in every process. Its own solver is the one to judge.
            pp.runpp(net, max_iteration=max_iteration, numba=False, lightsim2grid=False, **options)
    except pp.LoadflowNotConverged:
        return False
    return bool(net.res_bus.vm_pu.min() > COLLAPSED_PU)
