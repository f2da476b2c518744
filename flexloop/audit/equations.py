"""A net's equations as pandapower sets them up, without its units. Powers are in MW and Mvar.

Nothing here comes from flexloop's own network model, so that a fault in that model cannot hide in the audit.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from pandapower.pd2ppc import _pd2ppc
from pandapower.pf.run_dc_pf import _run_dc_pf
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import makeYbus

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.audit.sources import room_by_node
from flexloop.grid.tables import RATED_BRANCHES, Net, flags, numbers


@dataclass(frozen=True)
class Equations:
    """A node is a set of fused buses with supply, or a point that pandapower adds. Arrays are by node."""

    admittance: sp.csr_array
    utilisation: sp.csr_array  # |utilisation @ v| is the current at each rated branch end, as a share of its limit
    slack: Ints
    pv: Ints
    slack_weight: Floats  # all 0 without a distributed slack
    room: Floats  # as `room_by_node`, from the solved state
    voltage: Complexes  # the solved state, or else a guess
    setpoint_pu: Floats  # at slack and PV nodes
    min_vm_pu: Floats
    max_vm_pu: Floats
    generation_mw: Floats  # of `gen` elements
    pv_q_range: Floats  # a row per PV node; infinite unless the net has Q limits enforced
    background: Complexes  # injected at 1 pu by motors, wards and asymmetric elements
    load_shares: Complexes  # rows: the shares of P (real) and Q (imaginary) that go with 1, V and V²
    constant: Complexes  # injected at any voltage, by DSOs whose grids are not modelled
    bus_node: Ints  # in the order of the bus table; -1 without supply
    end_current: sp.csr_array  # gives the currents into the live internal branches: at all from ends, then all to ends
    end_node: Ints  # of those ends
    end_row: dict[str, Ints]  # by table: the from row of each of its internal branches, or -1

    @classmethod
    def of(cls, net: Net, *, solved: bool, constant_wards: list[int]) -> "Equations":
        """`runpp` must have been tried on the net, since that settles its options."""
        bare = _without_units(net, constant_wards)
        internal = _pd2ppc(bare)[1]
        bus, gen, base = internal["bus"], internal["gen"], internal["baseMVA"]
        size = len(bus)
        node = bare._pd2ppc_lookups["bus"][net.bus.index]
        node = np.where(flags(net.bus, "in_service") & (node < size), node, -1)
        admittance, *currents = makeYbus(base, bus, internal["branch"])
        gen_node = gen[:, idx_gen.GEN_BUS].astype(np.int64)
        setpoint = bus[:, idx_bus.VM].copy()
        setpoint[gen_node] = gen[:, idx_gen.VG]
        pv = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.PV)
        q_range = np.column_stack([np.bincount(gen_node, gen[:, k], size)[pv] for k in (idx_gen.QMIN, idx_gen.QMAX)])
        q_range = np.where(net._options["enforce_q_lims"], q_range, [-np.inf, np.inf])
        slack, is_distributed = (
            np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF),
            net._options["distributed_slack"],
        )
        if is_distributed:  # all further slacks hold only their magnitude
            q_range = np.vstack([q_range, np.tile([-np.inf, np.inf], (len(slack) - 1, 1))])
            slack, pv = slack[:1], np.append(pv, slack[1:])
        current = bus[:, idx_bus.CID_P] + 1j * bus[:, idx_bus.CID_Q]
        impedance = bus[:, idx_bus.CZD_P] + 1j * bus[:, idx_bus.CZD_Q]
        wards = net.ward.loc[constant_wards]
        draws = numbers(wards, "ps_mw") + 1j * numbers(wards, "qs_mvar")
        low, high = _voltage_limits(net, node, size)
        live = internal["internal"]["branch_is"]
        row = np.where(live, np.cumsum(live) - 1, -1)
        return cls(
            admittance=sp.csr_array(admittance * base),
            utilisation=_utilisation(bare, internal, sp.vstack(currents, format="csr")),
            slack=slack,
            pv=pv,
            slack_weight=bus[:, idx_bus.SL_FAC] if is_distributed else np.zeros(size),
            room=room_by_node(net, node, size) if solved else np.tile([[-np.inf], [np.inf]], (2, 1, size)),
            setpoint_pu=setpoint,
            min_vm_pu=low,
            max_vm_pu=high,
            generation_mw=np.bincount(gen_node, gen[:, idx_gen.PG], size).astype(np.float64),
            pv_q_range=q_range.astype(np.float64),
            background=-(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]),
            load_shares=np.array([1 + 1j - current - impedance, current, impedance]),
            constant=placement(node[net.bus.index.get_indexer(wards.bus)], size) @ -draws,
            bus_node=node,
            end_current=sp.csr_array(sp.vstack(currents, format="csr") * base),
            end_node=internal["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64).T.ravel(),
            end_row={table: row[first:last] for table, (first, last) in bare._pd2ppc_lookups["branch"].items()},
            voltage=_voltage(net._ppc["bus"][:size] if solved else _with_dc_angles(internal)),
        )

    @property
    def size(self) -> int:
        return len(self.voltage)

    @property
    def has_constant_demand(self) -> bool:
        by_shunts = self.admittance - placement(self.end_node, self.size) @ self.end_current
        return not (self.load_shares[1:].any() or (abs(by_shunts.real) > 1e-6).nnz)

    def as_far_as_reached(self) -> "Equations":
        """With each limit that the solved state exceeds moved out to it. An optimum within them compares fairly."""
        vm_pu, used = np.abs(self.voltage), np.maximum(np.abs(self.utilisation @ self.voltage), 1)
        return replace(
            self,
            utilisation=sp.csr_array(sp.diags_array(1 / used) @ self.utilisation),
            min_vm_pu=np.minimum(self.min_vm_pu, vm_pu),
            max_vm_pu=np.maximum(self.max_vm_pu, vm_pu),
            room=np.stack([self.room[:, 0].clip(max=0), self.room[:, 1].clip(min=0)], axis=1),
        )

    def admittance_of(self, net: Net, branches: Bools) -> sp.csr_array:
        """Of some of the lines and transformers alone. Their losses are Re(vᴴ Y v)."""
        chosen = np.zeros(len(self.end_node) // 2 + 1, np.bool_)
        by_table = np.split(branches, np.cumsum([len(net[table]) for table in RATED_BRANCHES])[:-1])
        for table, own in zip(RATED_BRANCHES, by_table, strict=True):
            if len(own):
                chosen[self.end_row[table].reshape(-1, len(own))[:, own]] = True
        ends = np.where(np.tile(chosen[:-1], 2), self.end_node, -1)
        return sp.csr_array(placement(ends, self.size) @ self.end_current)

    def current_into(self, net: Net, ends: list[tuple[str, str, list[int]]]) -> sp.csr_array:
        """The row that gives the sum of the currents into branch ends such as ("trafo", "hv", [3, 4])."""
        chosen = np.zeros((1, self.end_current.shape[0]))
        for table, side, indices in ends:
            winding = ("hv", "mv", "lv").index(side) if table == "trafo3w" else 0
            rows = self.end_row[table][winding * len(net[table]) + net[table].index.get_indexer(indices)]
            chosen[0, rows[rows >= 0] + (side not in ("from", "hv")) * (chosen.size // 2)] = 1
        return sp.csr_array(sp.csr_array(chosen) @ self.end_current)

    def load_factor(self) -> Complexes:
        """What the voltage makes of each node's P (real) and Q (imaginary)."""
        return np.asarray((self.load_shares * np.abs(self.voltage) ** np.arange(3)[:, None]).sum(axis=0))


def placement(node: Ints, size: int) -> sp.csr_array:
    """The matrix that sums values by their nodes, and leaves out those at node -1."""
    live = np.flatnonzero(node >= 0)
    return sp.csr_array((np.ones(len(live)), (node[live], live)), shape=(size, len(node)))


def _without_units(net: Net, wards: list[int]) -> Net:
    bare = copy.copy(net)
    bare["_pd2ppc_lookups"] = dict.fromkeys(("ext_grid", "gen"))
    bare["load"] = net.load.assign(p_mw=0.0, q_mvar=0.0)  # they still give their buses' voltage dependence
    bare["ward"] = net.ward.drop(wards)
    for table in ("sgen", "storage"):
        bare[table] = net[table].assign(in_service=False)
    return bare


def _with_dc_angles(internal: dict[str, Any]) -> Any:
    """They carry the transformers' phase shifts."""
    slack_only = (internal["bus"][:, idx_bus.BUS_TYPE] == idx_bus.REF).all()
    return (internal if slack_only else _run_dc_pf(copy.deepcopy(internal)))["bus"]


def _voltage(bus: Any) -> Complexes:
    return np.asarray(bus[:, idx_bus.VM] * np.exp(1j * np.radians(bus[:, idx_bus.VA])), np.complex128)


def _voltage_limits(net: Net, node: Ints, size: int) -> tuple[Floats, Floats]:
    low, high, live = np.full(size, -np.inf), np.full(size, np.inf), node >= 0
    np.fmax.at(low, node[live], numbers(net.bus, "min_vm_pu")[live])
    np.fmin.at(high, node[live], numbers(net.bus, "max_vm_pu")[live])
    return low, high


def _utilisation(net: Net, internal: dict[str, Any], currents: sp.csr_array) -> sp.csr_array:
    """`currents` gives the per-unit currents at all from ends, and then at all to ends."""
    live = internal["internal"]["branch_is"]
    limit_ka = np.full((2, len(live)), np.inf)
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        if table in RATED_BRANCHES:
            limit_ka[:, first:last] = _limits_ka(table, net[table])
    ends = internal["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64).T
    limit = (limit_ka[:, live] * np.sqrt(3) * internal["bus"][ends, idx_bus.BASE_KV] / internal["baseMVA"]).ravel()
    rated = np.flatnonzero(np.isfinite(limit) & (limit > 0))
    return sp.csr_array(sp.diags_array(1 / limit[rated]) @ currents[rated])


def _limits_ka(table: str, rows: Any) -> Floats:
    """At the from and to ends. A three-winding transformer is three branches that meet in an unrated star point."""
    allowed = numbers(rows, "max_loading_percent") / 100
    if table == "trafo3w":
        hv, mv, lv = (allowed * _rated_ka(rows, f"sn_{side}_mva", side) for side in ("hv", "mv", "lv"))
        star = np.full(len(rows), np.inf)
        return np.block([[hv, star, star], [star, mv, lv]])
    if table == "trafo":
        rated = [_rated_ka(rows, "sn_mva", side) for side in ("hv", "lv")]
    else:
        rated = [numbers(rows, "max_i_ka")] * 2
    return np.asarray(np.array(rated) * allowed * numbers(rows, "df", 1.0) * numbers(rows, "parallel", 1.0))


def _rated_ka(rows: Any, power: str, side: str) -> Floats:
    return np.asarray(numbers(rows, power) / (np.sqrt(3) * numbers(rows, f"vn_{side}_kv")))
