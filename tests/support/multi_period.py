"""A central AC optimum over many intervals, by IPOPT on pandapower's admittances. It shares no code with flexloop."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from benchmarks.ipopt import _current_limits, _product
from tests.support.grids import solve


def least_curtailment_mwh(net, available_mw, storage_price=0.05, hours=0.25):
    """`available_mw` has a row for each interval and a column for each sgen. The storages' schedule is to rest.

    A MWh through a storage costs `storage_price`, against 1 for a curtailed one.
    """
    solve(net)
    case, node, storage = net._ppc["internal"], net._pd2ppc_lookups["bus"], net.storage
    size, base, slack = len(case["V"]), case["baseMVA"], case["ref"].tolist()
    free = np.setdiff1d(range(size), slack).tolist()

    def at_nodes(rows):
        return sp.csc_matrix((np.full(len(rows), 1 / base), (node[rows.bus], range(len(rows)))), (size, len(rows)))

    demand = at_nodes(net.load) @ (net.load.p_mw + 1j * net.load.q_mvar).to_numpy()
    low, high = np.empty((2, size))
    low[node[net.bus.index]], high[node[net.bus.index]] = net.bus.min_vm_pu, net.bus.max_vm_pu
    efficiency = storage.get("efficiency_percent", storage.p_mw * 0 + 100).fillna(100).to_numpy() / 100
    energy = ca.DM((storage.soc_percent / 100 * storage.max_e_mwh).to_numpy())
    variables, rows, curtailed, moved = [], [], 0, 0

    def variable(count, least, most, start):
        variables.append((ca.SX.sym("x", count), *(np.broadcast_to(one, count) for one in (least, most, start))))
        return variables[-1][0]

    for available in np.asarray(available_mw):
        held = np.isin(range(size), slack)
        e, f = (
            variable(size, np.where(held, v, -2), np.where(held, v, 2), v) for v in (case["V"].real, case["V"].imag)
        )
        p = variable(len(net.sgen), 0, available, available)
        q = variable(len(net.sgen), -0.33 * net.sgen.sn_mva, 0.33 * net.sgen.sn_mva, 0)
        charge, discharge = (variable(len(storage), 0, most, 0) for most in (storage.max_p_mw, -storage.min_p_mw))
        real, imag = _product(case["Ybus"], e, f)
        fed = ca.DM(at_nodes(net.sgen)) @ p + ca.DM(at_nodes(storage)) @ (discharge - charge)
        rows.append(((e * real + f * imag + demand.real - fed)[free], 0, 0))
        rows.append(((f * real - e * imag + demand.imag - ca.DM(at_nodes(net.sgen)) @ q)[free], 0, 0))
        rows.append(((e**2 + f**2)[free], low[free] ** 2, high[free] ** 2))
        for matrix, limit in zip((case["Yf"], case["Yt"]), _current_limits(net), strict=True):
            real, imag = _product(sp.diags(1 / limit) @ matrix, e, f)
            rows.append((real**2 + imag**2, 0, 1))
        energy = energy + hours * (ca.DM(efficiency) * charge - discharge / ca.DM(efficiency))
        rows += [(energy, 0, storage.max_e_mwh), (charge * discharge, -1, 1e-3)]
        curtailed += hours * (available.sum() - ca.sum1(p))
        moved += hours * ca.sum1(charge + discharge)

    x, g = (ca.vertcat(*(one[0] for one in group)) for group in (variables, rows))
    lbx, ubx, x0 = (np.concatenate([one[k] for one in variables]) for k in (1, 2, 3))
    lbg, ubg = (np.concatenate([np.broadcast_to(one[k], one[0].shape[0]) for one in rows]) for k in (1, 2))
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    solver = ca.nlpsol("day", "ipopt", {"x": x, "f": curtailed + storage_price * moved, "g": g}, options)
    found = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)["x"]
    assert solver.stats()["success"]
    return float(ca.Function("curtailed", [x], [curtailed])(found))
