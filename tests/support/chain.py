"""A grid on which the loop's faults can be worked out by hand, and its runs."""

import pandapower as pp
import pandas as pd
from scipy.optimize import brentq

import flexloop
from tests.support.grids import CABLE, OVERHEAD, fresh, solve, write_scenario


@fresh
def chain(dsos=2, wind_mw=40.0, rating_ka=0.24):
    """The slack feeds bus 1 over lines 0 and 1, either of which is overloaded alone. A row of buses follows.

    Each has a DSO, "bus2" and so on, with 12 MW of PV and 2.4 MW of load. The last also has the wind park, sgen 0.
    """
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 2 + dsos, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines(net, [0, *buses[:-1]], [1, *buses[1:]], [30, 30, *[10] * dsos], OVERHEAD)
    net.line["max_i_ka"] = [rating_ka] * 2 + [1.0] * dsos
    pp.create_sgen(net, buses[-1], wind_mw, sn_mva=wind_mw, type="WP")
    pp.create_load(net, 1, 2.0, 0.5)
    for terminal in buses[2:]:
        mv = pp.create_buses(net, 4, 20, min_vm_pu=0.95, max_vm_pu=1.05)
        pp.create_transformer(net, terminal, mv[0], "25 MVA 110/20 kV", tap_pos=0)
        pp.create_lines(net, mv[:-1], mv[1:], 1.0, CABLE)
        pp.create_loads(net, mv[1:], 0.8, 0.2)
        pp.create_sgens(net, mv[1:], 4.0, sn_mva=5.0, type="PV")
    return net


def switch(at_s, on=False, element="line.1"):
    return {"at_s": at_s, "element": element, "in_service": on}


def run(folder, toml="", net=None, profiles=None, controller=None, **overrides):
    scenario = write_scenario(folder, net or chain(), toml + "\n[record]\nreport = false", profiles)
    return flexloop.run(scenario, folder / "run", overrides=overrides, overwrite=True, controller=controller)


def needed_mw():
    """By pandapower: what the wind park must give up after the trip, if no Q helps. Q saves up to 0.6 MW of it."""
    net = chain()
    net.line.loc[1, "in_service"] = False

    def overload(curtailed_mw):
        net.sgen.loc[0, "p_mw"] = 40 - curtailed_mw
        return solve(net).res_line.loading_percent[0] - 100

    return brentq(overload, 0, 20, xtol=0.01)


def add_battery(net, bus, **columns):
    bounds = {"min_p_mw": -10, "max_p_mw": 10, "min_q_mvar": 0, "max_q_mvar": 0}
    index = pp.create_storage(net, bus, 0.0, max_e_mwh=5.0, soc_percent=50.0, controllable=True, **bounds)
    for column, value in columns.items():
        net.storage.loc[index, column] = value
    return net


def series(columns):
    frame = pd.DataFrame(columns, dtype=float)
    return frame.set_axis(pd.date_range("2026-03-01", periods=len(frame), freq="15min"))


FREE_LOSSES = {"prices.losses_per_mwh": 0}
RECTANGLES = {"flexibility.shape": "rectangle"}  # full Q at any P
