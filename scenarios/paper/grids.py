"""The grids of the bundled scenario `paper`. `python -m flexloop.scenarios.paper.grids` writes them.

The paper's data set is not available. This is a look-alike: it follows the paper's description and its bus numbers
where the text names them, and all figures in it are our own.
"""

import numpy as np
import pandapower as pp
import pandapower.networks

from flexloop.grid.tables import Net
from flexloop.inputs.serialisation import write_net
from flexloop.scenarios.loading import BUNDLED

# Buses 1 to 30, in km: a ring round each infeed, a windy north-west (7, 20), and a remote south-east (8, 13).
_PLACES = [
    *((20, 50), (8, 60), (8, 38), (24, 34), (34, 60), (20, 72), (12, 90), (104, 2), (36, 44), (50, 70)),
    *((62, 58), (78, 66), (92, -8), (50, 50), (92, 56), (84, 44), (68, 40), (96, 30), (34, 86), (24, 100)),
    *((52, 20), (38, 22), (40, 6), (58, 4), (68, 22), (76, 2), (66, 78), (82, 26), (54, 24), (22, 16)),
]
_LINES = [
    *((1, 2), (2, 3), (3, 4), (4, 1), (1, 5), (2, 6), (6, 5), (4, 9), (9, 1), (5, 10), (10, 11), (11, 14), (14, 9)),
    *((7, 20), (7, 6), (20, 19), (19, 10), (11, 12), (12, 15), (15, 16), (16, 11), (16, 17), (17, 14), (15, 18)),
    *((18, 8), (8, 13), (13, 26), (26, 24), (24, 21), (24, 23), (23, 22), (22, 21), (22, 30), (30, 4), (21, 25)),
    *((25, 28), (28, 16), (21, 29), (29, 17), (10, 27), (27, 12)),
]
_WEAK_LINE = 7, 6
_INFEEDS = 1, 11, 21
_WIND_MW = {7: 85, 20: 70, 19: 30, 27: 35, 23: 25, 3: 20, 28: 20}
_LOAD_MW = {8: 27, 13: 27, 18: 4, 26: 4, 2: 20, 5: 25, 9: 25, 12: 20, 14: 25, 17: 20, 22: 20, 25: 20, 30: 15}
_HV_LIMITS = {"min_vm_pu": 0.94, "max_vm_pu": 1.06}


def hv_grid() -> Net:
    net = pp.create_empty_network(name="Look-alike of the HV grid in arXiv:2403.06635", add_stdtypes=True)
    pp.create_ext_grid(net, pp.create_bus(net, 380, "EHV4", geodata=(44, 36)), vm_pu=1.02)
    for k, place in enumerate(_PLACES, start=1):
        pp.create_bus(net, 110, f"HV{k}", geodata=place, **_HV_LIMITS)
    for a, b in _LINES:
        km = round(1.2 * float(np.hypot(*np.subtract(_PLACES[a - 1], _PLACES[b - 1]))), 1)
        pp.create_line(net, a, b, km, "149-AL1/24-ST1A 110.0" if (a, b) == _WEAK_LINE else "243-AL1/39-ST1A 110.0")
    net.line.loc[(net.line.to_bus == 29) & (net.line.from_bus == 21), "parallel"] = 2
    for k, bus in enumerate(_INFEEDS, start=1):
        x, y = _PLACES[bus - 1]
        ehv = pp.create_bus(net, 380, f"EHV{k}", geodata=(x + 4, y - 4))
        pp.create_line(net, 0, ehv, 30, "490-AL1/64-ST1A 380.0", parallel=4)
        pp.create_transformer_from_parameters(net, ehv, bus, 300, 380, 110, 0.25, 16, 100, 0.05)
    pp.create_sgen(net, 29, 0.0, name="Injection", controllable=False)
    for bus, p_mw in _WIND_MW.items():
        pp.create_sgen(net, bus, p_mw, sn_mva=p_mw, name=f"Wind park {bus}", type="WP", controllable=True)
    for bus, p_mw in _LOAD_MW.items():
        pp.create_load(net, bus, p_mw, round(0.33 * p_mw, 2))
    return net


def mv_grid() -> Net:
    """pandapower's CIGRE MV grid with its PV and wind units made larger, more wind, and lighter substation loads."""
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.load.loc[net.load.bus.isin([1, 12]), ["p_mw", "q_mvar"]] *= 0.35
    net.sgen["p_mw"] = net.sgen["sn_mva"] = np.where(net.sgen.type == "PV", 0.6, 2.0)
    for bus, p_mw in {1: 6.0, 12: 5.0, 14: 3.0}.items():
        pp.create_sgen(net, bus, p_mw, sn_mva=p_mw, type="WP")
    net.sgen["controllable"] = True
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.92, 1.08
    return net


if __name__ == "__main__":
    write_net(hv_grid(), BUNDLED / "paper-hv.json")
    write_net(mv_grid(), BUNDLED / "paper-mv.json")
