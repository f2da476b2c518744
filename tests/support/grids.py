"""Small grids for the tests, and pandapower's verdict on them."""

import functools
import io
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from flexloop.grid.network import Network
from flexloop.inputs import serialisation
from flexloop.inputs.grids import files
from flexloop.scenarios.inputs import load_inputs
from flexloop.scenarios.loading import load_scenario

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
OVERHEAD = "243-AL1/39-ST1A 110.0"


def fresh(build):
    """Builds a net once, and hands out copies."""
    cached = functools.cache(lambda *args, **kwargs: pickle.dumps(build(*args, **kwargs)))
    return functools.wraps(build)(lambda *args, **kwargs: pickle.loads(cached(*args, **kwargs)))


def make_each_net_once(patch):
    """pandapower takes longer to build, write or read a small grid than flexloop takes to run it."""
    to_json = pp.to_json
    text_of = functools.lru_cache(50)(lambda pickled: to_json(pickle.loads(pickled)))

    def write(net, filename=None):
        text = text_of(pickle.dumps(net))
        return text if filename is None else Path(filename).write_text(text, encoding="utf-8")

    parse = pd.read_json
    table_of = functools.lru_cache(1000)(lambda text, options: parse(io.StringIO(text), **pickle.loads(options)))

    def read_table(source, **options):
        """Nets that differ still share most of their tables, such as the empty ones."""
        if isinstance(source, io.StringIO) and len(text := source.getvalue()) < 20_000 and "dtype" in options:
            return table_of(text, pickle.dumps(options)).copy()
        return parse(source, **options)

    patch.setattr(pd, "read_json", read_table)
    patch.setattr(pp, "create_empty_network", fresh(pp.create_empty_network))
    patch.setattr(pp.auxiliary, "NUMBA_INSTALLED", False)  # its example nets would compile a power flow
    patch.setattr(pp, "to_json", write)
    patch.setattr(Network, "of", _once(Network.of))
    patch.setattr(os, "fsync", lambda _: None)
    for module in (files, serialisation):
        patch.setattr(module, "parse_net", fresh(module.parse_net))


def _once(convert):
    known = {}

    def converted(net):
        key = pickle.dumps({name: one for name, one in net.items() if not hasattr(one, "empty") or not one.empty})
        if key not in known:
            if len(known) > 200:
                known.clear()
            known[key] = pickle.dumps(convert(net))
        return pickle.loads(known[key])

    return converted


def add_mv_grid(net, hv_bus, der_mw=3.0, meshed=False):
    """Two feeders of four buses behind a 25 MVA transformer with a 150° shift. Returns the feeders' buses."""
    limits = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
    busbar = pp.create_bus(net, 20, **limits)
    pp.create_transformer(net, hv_bus, busbar, "25 MVA 110/20 kV", tap_pos=0, max_loading_percent=100)
    feeders = []
    for length_km in (2.0, 3.5):
        buses = [pp.create_bus(net, 20, **limits) for _ in range(4)]
        pp.create_lines(net, [busbar, *buses[:-1]], buses, length_km, CABLE, max_loading_percent=100)
        pp.create_loads(net, buses, 0.8, 0.25)
        pp.create_sgens(net, buses, 0.8 * der_mw, sn_mva=der_mw)
        feeders.append(buses)
    if meshed:
        pp.create_line(net, feeders[0][-1], feeders[1][-1], 3.0, CABLE, max_loading_percent=100)
    return feeders


@fresh
def mv_grid(meshed=False, der_mw=3.0):
    net = pp.create_empty_network()
    terminal = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, terminal)
    add_mv_grid(net, terminal, der_mw, meshed)
    return net


def joint_grid(wind_mw=60.0, max_i_ka=0.37):
    """A slack (bus 0) and a 110 kV chain 0-1-2-3, with DSOs "bus2" and "bus3" and a wind park (sgen 0) at bus 3.

    Lines 0 and 3 run in parallel from bus 0 to bus 1. With the defaults, lines 1 and 2 are overloaded, and
    buses 2 and 3 are over their 1.06 pu.
    """
    net = _joint_grid()
    net.line.loc[:3, "max_i_ka"], net.sgen.loc[0, "p_mw"] = max_i_ka, wind_mw
    return net


@fresh
def _joint_grid():
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 4, 110, min_vm_pu=0.94, max_vm_pu=1.06)
    pp.create_ext_grid(net, 0, vm_pu=1.05)
    pp.create_lines(net, [0, 1, 2, 0], [1, 2, 3, 1], [30, 25, 15, 30], OVERHEAD, max_loading_percent=100)
    pp.create_sgen(net, 3, 0.0, sn_mva=70.0)
    pp.create_load(net, 1, 10.0, 2.0)
    for bus in buses[2:]:
        add_mv_grid(net, bus, der_mw=2.5, meshed=bus == 3)
    return net


def solve(net, **options):
    """pandapower's power flow, without the seconds that its numba code takes to compile."""
    pp.runpp(net, init="dc", numba=False, lightsim2grid=False, tolerance_mva=1e-9, **options)
    return net


def worst_excess(net):
    """By how much a solved net breaks its voltage limits (pu) and its loading limits (percent)."""
    vm = net.res_bus.vm_pu
    voltage = np.nanmax([(vm - net.bus.max_vm_pu).max(), (net.bus.min_vm_pu - vm).max()])
    loading = [
        (net[f"res_{t}"].loading_percent - net[t].max_loading_percent).max()
        for t in ("line", "trafo", "trafo3w")
        if len(net[t])
    ]
    return voltage, np.nanmax(loading)


def write_scenario(folder, net, toml="", profiles=None):
    """Writes grid.json, profiles.csv (from a frame indexed by time) and scenario.toml, whose path it returns."""
    pp.to_json(net, str(folder / "grid.json"))
    text = '[grid]\nfile = "grid.json"\n'
    if profiles is not None:
        profiles.to_csv(folder / "profiles.csv", index_label="time")
        text += '[profiles]\nfile = "profiles.csv"\n'
    (folder / "scenario.toml").write_text(text + toml)
    return folder / "scenario.toml"


def read_json(path):
    return json.loads(path.read_text())


NO_REPORT = {"record.report": False}


def load(path, overrides=None):
    return load_inputs(load_scenario(path, overrides))


def scaled(net, factor):
    """The same grid in per unit, with all powers times the factor."""
    for table in ("load", "sgen", "storage", "trafo"):
        columns = [name for name in net[table] if name.endswith(("_mw", "_mvar", "_mva", "_kw", "_mwh"))]
        net[table][columns] *= factor
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] /= factor
    net.line[["c_nf_per_km", "max_i_ka"]] *= factor
    return net
