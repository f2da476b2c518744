"""MV grids of several kinds, and the corners of a region."""

import numpy as np
import pandapower as pp
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from benchmarks.ipopt import with_opf_columns
from tests.support.grids import CABLE, OVERHEAD, add_mv_grid, mv_grid


def vertices(a, b):
    norms = np.linalg.norm(a, axis=1)
    a, b, norms = a[norms > 0], b[norms > 0], norms[norms > 0]
    centre = linprog([0] * a.shape[1] + [-1], A_ub=np.c_[a, norms], b_ub=b, bounds=(None, None)).x[:-1]
    return HalfspaceIntersection(np.c_[a, -b], centre).intersections


def shaped(column, value):
    net = with_opf_columns(mv_grid(), q_per_rated=1.0)
    net.sgen[column] = value
    return net


def at_the_busbar():
    """The ext_grid feeds both feeders and a DER directly, so that they share nothing."""
    net = mv_grid()
    net.ext_grid["bus"] = 1
    net.bus, net.trafo = net.bus.drop(0), net.trafo.iloc[:0]
    pp.create_sgen(net, 1, 1.0, sn_mva=2.0)
    return with_opf_columns(net)


def two_busbars():
    """Each behind its transformer, with a closed ring between them, a DER on one, and a line before the other."""
    net = mv_grid()
    hv_bus = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line(net, 0, hv_bus, 5.0, OVERHEAD, max_loading_percent=100)
    pp.create_line(net, 5, add_mv_grid(net, hv_bus)[0][-1], 3.0, CABLE, max_loading_percent=100)
    pp.create_sgen(net, 1, 1.0, sn_mva=2.0)
    return with_opf_columns(net)


GRIDS = {
    "at the busbar": at_the_busbar,
    "two busbars": two_busbars,
    "radial": lambda: with_opf_columns(mv_grid()),
    "meshed": lambda: with_opf_columns(mv_grid(meshed=True)),
    "overloaded": lambda: with_opf_columns(mv_grid(der_mw=7.0)),
    "triangle": lambda: shaped("max_q_per_p", 0.48),
    "circle": lambda: shaped("max_s_mva", 2.4),
}
