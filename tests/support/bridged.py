"""Grids with a DSO that is fed from several buses."""

from itertools import pairwise

import pandapower as pp

import flexloop
from tests.support.grids import CABLE, OVERHEAD, fresh, write_scenario
from tests.support.ring import TAP


def add_bridge(net, hv_buses, der_mw=4.0, length_km=2.5):
    """A 20 kV cable with four wind parks from each of the HV buses to the next. Returns the parks' buses."""
    busbars, inner = pp.create_buses(net, len(hv_buses), 20, min_vm_pu=0.95, max_vm_pu=1.06), []
    for hv_bus, busbar in zip(hv_buses, busbars, strict=True):
        pp.create_transformer_from_parameters(net, hv_bus, busbar, 31.5, 110, 20, 0.3, 12, 18, 0.06, 150, **TAP)
        net.trafo.loc[net.trafo.index[-1], "tap_step_percent"] = 1.5
    for start, end in pairwise(busbars):
        buses = pp.create_buses(net, 4, 20, min_vm_pu=0.95, max_vm_pu=1.06).tolist()
        pp.create_lines(net, [start, *buses], [*buses, end], length_km, CABLE)
        pp.create_loads(net, buses, 0.6, 0.15)
        pp.create_sgens(net, buses, der_mw, sn_mva=1.1 * der_mw, type="WP")
        inner += buses
    return inner


@fresh
def bridged(stations=2, rating_ka=0.085, der_mw=4.0):
    """Line k leads from the slack to station k + 1, and the DSO "bus1-2" bridges the stations with its trafos 0 and 1.

    Line 0 is overloaded, also by sgen 0 at its end, which is dear.
    """
    net = pp.create_empty_network()
    pp.create_buses(net, 1 + stations, 110)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines(net, [0] * stations, range(1, 1 + stations), [12.0 * (1 + k) for k in range(stations)], OVERHEAD)
    net.line.loc[0, "max_i_ka"] = rating_ka
    pp.create_sgen(net, 1, 14.0, sn_mva=15.0, type="Plant")
    add_bridge(net, range(1, 1 + stations), der_mw)
    return net


def with_transit(plant_mw=90.0):
    """No HV line is full, but sgen 0 drives power through the DSO's cable, which is rated too low for that."""
    net = bridged(rating_ka=1.0, der_mw=0.3)
    net.line.loc[0, "length_km"], net.sgen.loc[0, ["p_mw", "sn_mva"]] = 90.0, plant_mw
    net.line.loc[2:, "max_i_ka"] = 0.17
    net.sgen.loc[0, ["min_q_mvar", "max_q_mvar"]], net.sgen["controllable"] = 0.0, True
    return net


def run(folder, net=None, profiles=None, controller=None, toml="", **overrides):
    folder.mkdir(exist_ok=True)
    scenario = write_scenario(folder, net or bridged(), toml, profiles)
    keys = {"record.report": False, "prices.type.Plant.p_per_mwh": 300} | overrides
    return flexloop.run(scenario, folder / "run", overrides=keys, overwrite=True, controller=controller)
