"""A small meshed HV grid for outages and the TSO's own controls, and pandapower's view of its outages."""

import numpy as np
import pandapower as pp
import pandas as pd

import flexloop
from flexloop.grid.gens import mark_controlled_gens
from flexloop.grid.tables import with_switching
from flexloop.inputs.grids.prepare import prepared
from flexloop.simulators import split
from tests.support.grids import OVERHEAD, add_mv_grid, fresh, solve, write_scenario

HV_LINES, HV_TRAFOS = [0, 1, 2, 3, 4], [0, 1]
MESHED = ["line.0", "line.1", "line.2", "line.3", "trafo.0", "trafo.1"]
TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_changer_type": "Ratio"}


@fresh
def ring_grid(wind_mw=110.0, vm_pu=1.0):
    """Two transformers from 220 kV to bus 1, a ring 1-2-3 whose side 1-2 is double, and a spur (line 4) to bus 4.

    DSO "bus2" hangs on bus 2, and a wind park (sgen 0) on bus 3. Either of its two lines carries about 80 MW.
    """
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 220), vm_pu=vm_pu)
    pp.create_buses(net, 4, 110, min_vm_pu=0.94, max_vm_pu=1.06)
    for _ in HV_TRAFOS:
        pp.create_transformer_from_parameters(net, 0, 1, 200, 220, 110, 0.3, 12, 50, 0.05, tap_step_percent=1.25, **TAP)
    pp.create_lines(net, [1, 2, 3, 1, 3], [2, 3, 1, 2, 4], [20, 15, 30, 22, 5], OVERHEAD)
    net.line["max_i_ka"] = 0.42
    pp.create_sgen(net, 3, wind_mw, sn_mva=120.0)
    pp.create_loads(net, [1, 4], [20.0, 5.0], [4.0, 1.0])
    add_mv_grid(net, 2, der_mw=2.0)
    return net


def scenario(folder, net, toml, wind_mw=None, interval="15min"):
    times = pd.date_range("2026-03-01", periods=len(wind_mw or ()), freq=interval)
    profiles = pd.DataFrame({"sgen.0.p_mw": wind_mw}, times) if wind_mw else None
    folder.mkdir(exist_ok=True)
    return write_scenario(folder, net, f"[record]\nreport = false\n{toml}", profiles)


def run(folder, net, toml, wind_mw=None, **options):
    return flexloop.run(scenario(folder, net, toml, wind_mw), folder / "run", **options)


def after_outages(whole, outages=MESHED):
    """The highest HV loading and the lowest HV voltage after each outage, with the MV grid in the power flow."""
    rows = {}
    for name in outages:
        net = solve(with_switching(whole, {name: False}))
        loading = max(net.res_line.loading_percent[HV_LINES].max(), net.res_trafo.loading_percent[HV_TRAFOS].max())
        rows[name] = loading, net.res_bus.vm_pu[[1, 2, 3, 4]].min()
    return pd.DataFrame.from_dict(rows, orient="index", columns=["loading_percent", "min_vm_pu"])


def add_phase_shifter(net):
    """In series with line 1."""
    bus = pp.create_bus(net, 110)
    net.line.loc[1, "from_bus"] = bus
    ideal = TAP | {"tap_changer_type": "Ideal", "tap_step_degree": 0.5}
    return pp.create_transformer_from_parameters(net, 2, bus, 200, 110, 110, 0.1, 3, 0, 0, **ideal)


def with_every_control():
    """The net, the kinds of controls, and a setting of them."""
    net = split(ring_grid(wind_mw=60.0)).tso
    add_phase_shifter(net)
    net.trafo.loc[1, ["tap_side", "tap_changer_type", "tap_step_degree"]] = "lv", "Symmetrical", 60.0
    pp.create_shunt(net, 2, 6.0, 0.1, vn_kv=115, step=1, max_step=4)
    pp.create_gen(net, 4, 10.0, 1.02)
    pp.create_transformer3w_from_parameters(
        net,
        0,
        3,
        pp.create_bus(net, 60),
        220,
        110,
        60,
        100,
        80,
        40,
        11,
        9,
        10,
        0.3,
        0.3,
        0.3,
        30,
        0.1,
        tap_step_percent=1.0,
        **TAP,
    )
    net = prepared(net)
    mark_controlled_gens(net, ["gens"])
    return net, ["taps", "shunts", "gens"], np.array([2, -1, 3, -2, 3, 1.03])
