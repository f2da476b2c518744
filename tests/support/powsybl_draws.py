"""flexloop and pypowsybl each read and solve the files of random grids: `make test-formats`."""

import math
import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pypowsybl

from flexloop.grid.limits import MAX_VM_PU, MIN_VM_PU
from flexloop.grid.remote_control import REGULATED_BUS, REGULATED_VM_PU
from flexloop.grid.runpp import solve_net
from flexloop.grid.tables import numbers
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.settings import GridSettings
from flexloop.wording import WARNING
from tests.support.bus_branch import uncontrolled
from tests.support.powsybl_grids import RandomCgmesGrid, RandomGrid, solve

FORMATS = {
    "UCTE": RandomGrid,
    "CGMES 2.4.15": partial(RandomCgmesGrid, cim_version="16"),
    "CGMES 3.0": partial(RandomCgmesGrid, cim_version="100"),
}
# A tenth of what counts as a violation. pandapower's transformers are T circuits, and pypowsybl's are π circuits.
TOLERANCES = {"voltage, pu": 1e-4, "loading, %": 0.05, "rating, share": 1e-9, "voltage limit, pu": 1e-9, "warnings": 0}
STUCK = "voltage with gens released, pu"


def _plain(name):
    """The two spell an element's name differently."""
    return re.sub(r"[\W_]|load$|generator$", "", name)


def _by_name(rows):
    return rows.set_axis(rows.index.map(_plain))


def _worst(ours, theirs):
    """What only one of them has is infinitely far off."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    if (np.isnan(ours) != np.isnan(theirs)).any():
        return math.inf
    return float(np.nan_to_num(np.abs(ours - theirs)).max(initial=0))


def _permanent_limits(network):
    """In amperes, with a column for each side."""
    limits = network.get_loading_limits().reset_index()
    permanent = limits[(limits.acceptable_duration == -1) & (limits.type == "CURRENT")]
    return _by_name(permanent.pivot(index="element_id", columns="side", values="value")).reindex(columns=["ONE", "TWO"])


def _bus_differences(network, net, voltage, slack):
    """At each load's bus, with the angles counted from the slack's."""
    loads = _by_name(network.get_loads().query("type != 'FICTITIOUS'")).filter(like="DS", axis=0)
    buses, levels = network.get_buses().reindex(loads.bus_id), network.get_voltage_levels().loc[loads.voltage_level_id]
    own = _by_name(net.load.set_index("name")).bus[loads.index]
    kv = levels.nominal_v.to_numpy()
    theirs = buses.v_mag.to_numpy() / kv * np.exp(1j * np.radians(buses.v_angle.to_numpy()))
    ours = voltage[net.bus.index.get_indexer(own)]
    reference = loads.index.get_loc(_plain(slack))
    ours *= np.exp(1j * np.angle(theirs[reference] / ours[reference]))
    limits = (levels[["low_voltage_limit", "high_voltage_limit"]].T / kv).T
    limits = limits.fillna({"low_voltage_limit": MIN_VM_PU, "high_voltage_limit": MAX_VM_PU})
    own_limits = net.bus.loc[own, ["min_vm_pu", "max_vm_pu"]]
    return {"voltage, pu": _worst(ours, theirs), "voltage limit, pu": _worst(own_limits, limits)}


def _branch_differences(network, net, loading):
    """A branch has one rating in pandapower, so the tighter end's holds."""
    limits = _permanent_limits(network)
    lines = _by_name(network.get_lines())
    own = _by_name(net.line.reset_index().set_index("name")).loc[lines.index]
    amperes = limits.reindex(lines.index).min(axis=1)
    theirs = (100 * lines[["i1", "i2"]].max(axis=1) / amperes).fillna(0)
    ours = [loading[f"line.{index}"] for index in own["index"]]

    # A second tap changer is part of the rated voltage in pandapower, and so of the rated power.
    doubly_tapped = network.get_ratio_tap_changers().index.intersection(network.get_phase_tap_changers().index)
    trafos = _by_name(network.get_2_windings_transformers().drop(index=doubly_tapped, errors="ignore"))
    rated_kv = trafos[["rated_u1", "rated_u2"]].to_numpy()
    mva = (math.sqrt(3) * limits.reindex(trafos.index) * rated_kv / 1000).min(axis=1).dropna()
    own_trafos = _by_name(net.trafo.set_index("name")).loc[mva.index]
    own_ratings = pd.concat([1000 * own.max_i_ka, own_trafos.sn_mva * own_trafos.df])
    return {
        "loading, %": _worst(ours, theirs),
        "rating, share": _worst(np.log(own_ratings), np.log(pd.concat([amperes, mva]))),
    }


def _stuck_gens(net):
    """The Q of those that are at a limit although their voltage calls them back from it.

    Like pandapower and MATPOWER, flexloop does not release a gen from a limit within one power flow. pypowsybl does.
    Such a grid is counted, and then compared with these gens' Q fixed in pypowsybl.
    """
    assert solve_net(net, max_iteration=30)
    gen, q_mvar = net.gen, net.res_gen.q_mvar
    regulated = numbers(gen, REGULATED_BUS, numbers(gen, "bus"))
    error_pu = numbers(gen, REGULATED_VM_PU, numbers(gen, "vm_pu")) - net.res_bus.vm_pu.loc[regulated].to_numpy()
    beyond_pu = net.res_gen.vm_pu - gen.vm_pu
    too_high = np.isclose(q_mvar, gen.max_q_mvar) & ((error_pu < -1e-6) | (beyond_pu > 1e-6))
    too_low = np.isclose(q_mvar, gen.min_q_mvar) & ((error_pu > 1e-6) | (beyond_pu < -1e-6))
    stuck, is_remote = too_high | too_low, regulated != gen.bus
    if (stuck & is_remote).any():  # they move together, and may circle round the point at which it gets stuck
        stuck |= is_remote
    return _by_name(q_mvar[stuck].rename(gen.name))


def _fix_q(network, q_mvar):
    gens, compensators = network.get_generators().index, network.get_static_var_compensators().index
    for name, value in q_mvar.items():
        for gen in gens[gens.map(_plain) == name]:
            network.update_generators(id=gen, target_q=value, voltage_regulator_on=False)
        for compensator in compensators[compensators.map(_plain) == name]:
            network.update_static_var_compensators(id=compensator, target_q=-value, regulation_mode="REACTIVE_POWER")


def differences(grid, folder):
    """The worst of each kind, or None if pypowsybl finds no solution."""
    path = grid.write(folder)
    network = pypowsybl.network.load(path)
    slack_bus = network.get_loads().bus_id[f"{grid.slack_bus}_load"]
    if not solve(network, slack_bus):
        return None
    net, _, notes = load_grid(GridSettings(file=path))
    voltage, loading = uncontrolled(net)
    found = {"warnings": sum(note.startswith(WARNING) for note in notes), STUCK: math.nan}
    if len(stuck := _stuck_gens(net)):
        found[STUCK] = _bus_differences(network, net, voltage, grid.slack_bus)["voltage, pu"]
        found["warnings"] = sum(note.startswith(WARNING) and "voltages differ" not in note for note in notes)
        _fix_q(network, stuck)
        assert solve(network, slack_bus)
    return found | _bus_differences(network, net, voltage, grid.slack_bus) | _branch_differences(network, net, loading)


def main(seeds):
    """Returns how many grids differ."""
    failures = 0
    for name, build in FORMATS.items():
        found = {}
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                found[seed] = differences(build(seed), Path(folder))
        table = pd.DataFrame({seed: one for seed, one in found.items() if one}).T
        stuck = table.pop(STUCK).dropna()
        wrong = table[(table > pd.Series(TOLERANCES)[table.columns]).any(axis=1)]
        failures += len(wrong)
        print(f"{name}: pypowsybl solves {len(table)} of {len(found)} grids, and {len(wrong)} differ.")
        print("  At worst:", "; ".join(f"{kind}: {size:.2g}" for kind, size in table.max().items()))
        print(f"  In {len(stuck)}, a gen is kept at the Q limit from which pypowsybl would release it.", end=" ")
        print(f"That makes {stuck.median():.2g} pu in the median, and {stuck.max():.2g} pu at most.")
        if len(wrong):
            print(wrong.rename_axis("seed").to_string())
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(range(int(sys.argv[1])))))
