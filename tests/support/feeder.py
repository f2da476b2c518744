"""A long MV feeder with four PV parks, whose far end is near 1.07 pu."""

import copy

import numpy as np
import pandapower as pp

from flexloop.audit.auditor import Auditor
from flexloop.results.export import whole_grid
from tests.support.grids import CABLE, OVERHEAD, fresh, solve

Q_OF_U = [[0.93, 0.33], [0.97, 0.0], [1.02, 0.0], [1.06, -0.33]]
P_OF_U = [[1.04, 1.0], [1.08, 0.2]]


@fresh
def long_feeder(rating_ka=1.0):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    net.line.loc[pp.create_line(net, 0, 1, 20, OVERHEAD), "max_i_ka"] = rating_ka
    buses = pp.create_buses(net, 5, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer_from_parameters(net, 1, buses[0], 25, 110, 20, 0.3, 12, 14, 0.07)
    pp.create_lines(net, buses[:-1], buses[1:], 6, CABLE)
    pp.create_sgens(net, buses[1:], 2.7, sn_mva=3.0, type="PV")
    return net


def final(result, step=0):
    return solve(whole_grid(result, step))


def agrees(result):
    return not [wrong for one in Auditor(result).outcomes(result.steps.step.tolist()) for wrong in one.disagreements]


def settled(net, column, curve, units=slice(None), damping=0.4):
    """By pandapower alone: the net with that column of those sgens on the curve."""
    net, available = copy.deepcopy(net), net.sgen.p_mw.copy()
    for _ in range(200):
        wanted = np.interp(solve(net).res_bus.vm_pu[net.sgen.bus], *np.transpose(curve)) * net.sgen.sn_mva
        gap = ((np.minimum(wanted, available) if column == "p_mw" else wanted) - net.sgen[column])[units]
        if gap.abs().max() < 5e-4:
            return net
        net.sgen.loc[units, column] += damping * gap
    raise AssertionError("The curve does not settle.")
