"""The AC optimal power flow on IPOPT: the peer for regions, and for the central optimum.

It takes its admittances from a solved pandapower net and shares no code with flexloop, so tests use it as a
reference too. The variables are rectangular voltages and the P and Q of the controllable sgens; taps stay fixed.
"""

import casadi as ca
import numpy as np
import pandapower as pp
import scipy.sparse as sp

_OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-7, "max_iter": 300}}


class Ipopt:
    """Minimises `weights` · (P, Q drawn from the ext_grids) + `curtailment_price` × curtailment.

    The sgens need pandapower's four OPF bounds, and may have `max_q_per_p` and `max_s_mva`. Those that
    are not controllable and at a Q of 0 follow `q_of_u`, with its corners rounded.
    """

    def __init__(self, net, q_of_u=()):
        pp.runpp(net, init="dc", numba=False, lightsim2grid=False, tolerance_mva=1e-9)
        case, node = net._ppc["internal"], net._pd2ppc_lookups["bus"]
        self._start, self._slack, base = case["V"], np.asarray(case["ref"]), case["baseMVA"]
        size = len(self._start)
        sgen = net.sgen[net.sgen.controllable & net.sgen.in_service]
        self.sgen = sgen = sgen[node[sgen.bus] < size]
        place = sp.csc_matrix((np.full(len(sgen), 1 / base), (node[sgen.bus], range(len(sgen)))), (size, len(sgen)))
        self._given = ((sgen.p_mw + 1j * sgen.q_mvar) * sgen.scaling).to_numpy()
        demand = (case["bus"][:, 2] + 1j * case["bus"][:, 3]) / base + place @ self._given

        e, f, p, q = ca.SX.sym("e", size), ca.SX.sym("f", size), ca.SX.sym("p", len(sgen)), ca.SX.sym("q", len(sgen))
        real, imag = _product(case["Ybus"], e, f)
        p_gap = e * real + f * imag + demand.real - ca.DM(place) @ p
        q_gap = f * real - e * imag + demand.imag - ca.DM(place) @ q
        if len(q_of_u):
            fixed, (knots, shares) = net.sgen[~net.sgen.controllable], np.transpose(q_of_u)
            beyond = [ca.sqrt(e**2 + f**2) - knot for knot in knots]
            turns = np.diff(np.diff(shares) / np.diff(knots), prepend=0, append=0)
            share = shares[0] + sum(
                turn * (x + ca.sqrt(x**2 + 1e-8)) / 2 for turn, x in zip(turns, beyond, strict=True)
            )
            q_gap -= ca.DM(np.bincount(node[fixed.bus], fixed.sn_mva / base, size)) * share
        free, slack = np.setdiff1d(range(size), self._slack).tolist(), self._slack.tolist()
        low, high = np.full(size, 0.5), np.full(size, 1.5)
        buses = net.bus[node[net.bus.index] < size]
        np.fmax.at(low, node[buses.index], buses.min_vm_pu.to_numpy(float))
        np.fmin.at(high, node[buses.index], buses.max_vm_pu.to_numpy(float))
        rows = [(p_gap[free], 0, 0), (q_gap[free], 0, 0), ((e**2 + f**2)[free], low[free] ** 2, high[free] ** 2)]
        for matrix, limit in zip((case["Yf"], case["Yt"]), _current_limits(net), strict=True):
            real, imag = _product(sp.diags(1 / limit) @ matrix, e, f)
            rows.append((real**2 + imag**2, -np.inf, 1))
        radius, slope = sgen.reindex(columns=["max_s_mva", "max_q_per_p"]).to_numpy(float).T
        if circles := np.flatnonzero(np.isfinite(radius)).tolist():
            rows.append((p[circles] ** 2 + q[circles] ** 2, -np.inf, radius[circles] ** 2))
        if triangles := np.flatnonzero(np.isfinite(slope)).tolist():
            rows += [(side * q[triangles] - slope[triangles] * p[triangles], -np.inf, 0) for side in (1, -1)]

        x, prices = ca.vertcat(e, f, p, q), ca.SX.sym("prices", 3)
        figures = ca.vertcat(
            base * ca.sum1(p_gap[slack]), base * ca.sum1(q_gap[slack]), sgen.max_p_mw.sum() - ca.sum1(p)
        )
        self._symbols = x, p, q, figures, ca.vertcat(*(row[0] for row in rows))
        problem = {"x": x, "p": prices, "f": ca.dot(prices, figures), "g": self._symbols[-1]}
        self._solver, self._figures = (
            ca.nlpsol("opf", "ipopt", problem, _OPTIONS),
            ca.Function("figures", [x], [figures]),
        )
        self._row_bounds = [np.concatenate([np.broadcast_to(row[k], row[0].shape[0]) for row in rows]) for k in (1, 2)]

    def solve(self, weights=(0.0, 0.0), curtailment_price=0.0, vm_pu=None, start=None):
        """Returns ([P, Q, curtailed MW], the solution vector), or None if IPOPT finds no feasible point."""
        (low, high, flat), (row_low, row_high) = self._variables(vm_pu), self._row_bounds
        start = flat if start is None else start
        x = self._solver(x0=start, p=[*weights, curtailment_price], lbx=low, ubx=high, lbg=row_low, ubg=row_high)["x"]
        return (self._figures(x).full().ravel(), x) if self._solver.stats()["success"] else None

    def priced(self, rise, fall, q_price):
        """A function that gives the least cost of the sgens' moves at these prices, or NaN. It may be given a draw."""
        x, p, q, figures, rows = self._symbols
        paid, count = ca.SX.sym("paid", 2 * p.numel()), 4 * p.numel()
        p_move, q_move = p - self._given.real, q - self._given.imag
        costs = ca.vertcat(p_move * rise, q_move * q_price, -p_move * fall, -q_move * q_price)
        rows = ca.vertcat(rows, ca.vertcat(paid, paid) - costs, figures[:2])
        solver = ca.nlpsol("priced", "ipopt", {"x": ca.vertcat(x, paid), "f": ca.sum1(paid), "g": rows}, _OPTIONS)

        def least_cost(p_mw=None, q_mvar=None, vm_pu=None):
            low, high, start = self._variables(vm_pu)
            least, most = ([bound if one is None else one for one in (p_mw, q_mvar)] for bound in (-np.inf, np.inf))
            found = solver(
                x0=np.r_[start, np.zeros(count // 2)],
                lbx=np.r_[low, np.zeros(count // 2)],
                ubx=np.r_[high, np.full(count // 2, np.inf)],
                lbg=np.r_[self._row_bounds[0], np.zeros(count), least],
                ubg=np.r_[self._row_bounds[1], np.full(count, np.inf), most],
            )
            return float(found["f"]) if solver.stats()["success"] else np.nan

        return least_cost

    def _variables(self, vm_pu):
        """Their lower and upper bounds, and the net's own state."""
        size, sgen = len(self._start), self.sgen
        held = self._start[self._slack]
        held = held if vm_pu is None else vm_pu * held / np.abs(held)
        low = np.concatenate([np.full(2 * size, -np.inf), sgen.min_p_mw, sgen.min_q_mvar])
        high = np.concatenate([np.full(2 * size, np.inf), sgen.max_p_mw, sgen.max_q_mvar])
        for bound in (low, high):
            bound[self._slack], bound[size + self._slack] = held.real, held.imag
        return low, high, np.concatenate([self._start.real, self._start.imag, self._given.real, self._given.imag])

    def least_curtailment(self):
        found = self.solve(curtailment_price=1.0)
        return found[0][2] if found else np.nan

    def outline(self, vm_pu, directions):
        """The furthest (P, Q) in evenly spread directions, each started from its neighbour."""
        points, start = [], None
        for angle in np.arange(directions) * 2 * np.pi / directions:
            if found := self.solve((np.cos(angle), np.sin(angle)), vm_pu=vm_pu, start=start):
                points.append(found[0][:2])
                start = found[1]
        return np.array(points)


def with_opf_columns(net, q_per_rated=0.33):
    """Gives every sgen a rectangle."""
    reach = q_per_rated * net.sgen.sn_mva
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw * net.sgen.scaling, min_q_mvar=-reach, max_q_mvar=reach
    )
    return net


def _product(matrix, e, f):
    g, b = ca.DM(sp.csc_matrix(matrix.real.copy())), ca.DM(sp.csc_matrix(matrix.imag.copy()))
    return g @ e - b @ f, b @ e + g @ f


def _current_limits(net):
    """In per unit, at the from and to ends of the lines and transformers in service."""
    case, limits = net._ppc["internal"], np.full((2, len(net._ppc["branch"])), np.inf)
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        rows = net[table]
        share = rows.df * rows.parallel * rows.max_loading_percent / 100
        ka = (
            [rows.max_i_ka] * 2
            if table == "line"
            else [rows.sn_mva / 3**0.5 / rows[f"vn_{s}_kv"] for s in ("hv", "lv")]
        )
        limits[:, first:last] = [one * share for one in ka]
    kv = case["bus"][case["branch"][:, :2].real.astype(int).T, 9]
    return limits[:, case["branch_is"]] * 3**0.5 * kv / case["baseMVA"]
