"""Grids with operators on three levels, and on four."""

import pandapower as pp

import flexloop
from tests.support.chain import chain
from tests.support.grids import CABLE, fresh, write_scenario

LEVELS = {"grid.boundary_kv": [150, 60]}
MIDDLE, NEAR, FAR = "bus0", "bus2", "bus3"
EHV_LINE = 10


@fresh
def three_levels(ehv_ka=1.0, hv_ka=0.24, ehv_lines=1):
    """`chain` behind 380 kV lines, from `EHV_LINE` on. Only the PV, which lies two levels down, can be moved."""
    net = chain(rating_ka=hv_ka)
    slack, station = pp.create_buses(net, 2, 380, index=[100, 101])
    net.ext_grid["bus"] = slack
    for _ in range(ehv_lines):
        pp.create_line_from_parameters(net, slack, station, 50, 0.03, 0.25, 0, ehv_ka)
    pp.create_transformer_from_parameters(net, station, 0, 300, 380, 110, 0.2, 14, 0, 0)
    net.bus.loc[0, "dso"] = MIDDLE
    net.sgen = net.sgen.assign(controllable=net.sgen.type == "PV", min_q_mvar=-1.0, max_q_mvar=1.0)
    return net


@fresh
def four_levels():
    """The far DSO's PV lies at 10 kV, and the 380 kV line needs more than the near one has."""
    net = three_levels(ehv_ka=0.06)
    for sgen in net.sgen.index[-3:]:
        busbar, end = pp.create_buses(net, 2, 10, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_transformer_from_parameters(net, net.sgen.bus[sgen], busbar, 10, 20, 10, 0.5, 6, 0, 0)
        pp.create_line(net, busbar, end, 0.5, CABLE)
        net.sgen.loc[sgen, "bus"] = end
    return net


def run(folder, net, profiles=None, controller=None, **overrides):
    folder.mkdir(exist_ok=True)
    keys = LEVELS | {"record.report": False} | overrides
    scenario = write_scenario(folder, net, "", profiles)
    return flexloop.run(scenario, folder / "run", overrides=keys, overwrite=True, controller=controller)
