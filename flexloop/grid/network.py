"""A pandapower net's topology, admittances and limits as arrays.

The base is 1 MVA, so per-unit powers are MW and Mvar. A node is a set of fused buses, or a point that pandapower
adds, such as the open end of a line.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors, makeYbus

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.errors import InputError
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.local_control import Followers, LocalControl
from flexloop.grid.machines import Machines
from flexloop.grid.monitored import MonitoredLimits
from flexloop.grid.remote_control import RemoteControl
from flexloop.grid.tables import RATED_BRANCHES, RATED_BY_POWER, Net, flags, numbers
from flexloop.grid.units import GEN_IS_UNIT, INJECTION_SIGN, unit_tables
from flexloop.wording import some

UNMODELLED_TABLES = ("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar")
UNMODELLED_OPTIONS = ("tdpf", "enforce_p_lims")
START_OPTIONS = ("init_vm_pu", "init_va_degree")
_NO_MW = 1e-6
_VAST = 1e30  # per unit; admittances made of such numbers overflow


@dataclass(frozen=True)
class ForeignLimits:
    """Those of the attached grids of DSOs, whose elements are not known."""

    matrix: sp.csr_array
    floor: Floats
    ceiling: Floats
    is_voltage: Bools
    names: list[str]  # of the DSOs, as in "dso.NAME"
    admittance: sp.csr_array  # of their circuits


@dataclass(frozen=True)
class Links:
    """The live branches as pandapower has them inside. Without load, v[start] = ratio × v[end]."""

    start: Ints
    end: Ints
    ratio: Complexes
    weight: Floats  # the series admittance's magnitude
    stamp: Complexes  # a row for each: the four entries that it adds to the admittance matrix, at `cells`
    branch: Ints  # the line or transformer that it belongs to, or -1

    @cached_property
    def ends(self) -> Ints:
        return np.column_stack([self.start, self.end])

    @cached_property
    def cells(self) -> tuple[Ints, Ints]:
        """The rows and the columns of the stamps' entries."""
        return self.ends[:, [0, 0, 1, 1]], self.ends[:, [0, 1, 0, 1]]

    def currents(self, voltage: Complexes) -> Complexes:
        """Into each link at its `ends`, for the nodes' voltages."""
        return np.asarray(np.einsum("lre,le->lr", self.stamp.reshape(-1, 2, 2), voltage[self.ends]))


@dataclass(frozen=True)
class Network:
    admittance: sp.csr_array
    slack: Ints
    pv: Ints
    held_voltage: Complexes  # per node; counts at slack nodes, and by its magnitude at PV nodes
    pv_q_range: Floats  # per PV node; infinite unless the net asks for Q limits to be enforced
    generation: Floats  # of the `gen` elements that are no units, per node
    slack_weight: Floats  # each node's share of a distributed slack; empty without one
    machines: Machines
    fixed_injection: Complexes  # of motors, wards and asymmetric elements, per node
    current_share: Complexes  # of a node's P (real part) and Q (imaginary part) that grows with the voltage
    impedance_share: Complexes  # likewise, with the voltage's square
    buses: Ints
    bus_node: Ints  # -1 where a bus has no supply
    bus_kv: Floats
    bus_min_vm_pu: Floats
    bus_max_vm_pu: Floats
    branches: tuple[str, ...]  # "line.3", "trafo.0"
    max_loading_percent: Floats
    end_loading: sp.csr_array  # |end_loading @ v| is the current in percent of the rating, at each live branch end
    end_node: Ints  # whose voltage that is multiplied by, where the rating is a power; or else -1
    end_branch: Ints
    unit_node: Ints  # in the order of `Units`; -1 where a unit is off or has no supply
    links: Links
    stored_voltage: Complexes  # per node, from the net's `res_bus`; NaN where that has none
    stored_injection: Complexes  # per node, of all elements at the net's own powers
    remote: RemoteControl | None
    local: LocalControl | None
    foreign: ForeignLimits | None = None

    @classmethod
    def of(cls, net: Net) -> "Network":
        """Converts a net, whose limits must be filled, with pandapower's own element models."""
        if problems := unmodelled(net):
            raise InputError(*problems)
        given, (net, case) = net, _convert(net)
        _refuse_unsound_branches(net, case)
        bus, gen, base = case["bus"], case["gen"], case["baseMVA"]
        count = len(bus)
        admittance, from_current, to_current = makeYbus(base, bus, case["branch"])

        def nodes(buses: Any) -> Ints:
            found = net._pd2ppc_lookups["bus"][np.asarray(buses, np.int64)]
            return np.where(found < count, found, -1)

        gen_node = gen[:, idx_gen.GEN_BUS].astype(np.int64)
        magnitude = bus[:, idx_bus.VM].copy()
        magnitude[gen_node] = gen[:, idx_gen.VG]
        slack, pv = (np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == kind) for kind in (idx_bus.REF, idx_bus.PV))
        q_range = np.column_stack([np.bincount(gen_node, gen[:, k], count)[pv] for k in (idx_gen.QMIN, idx_gen.QMAX)])
        enforces_q, is_distributed = net._options["enforce_q_lims"], net._options["distributed_slack"]
        q_range = np.where(enforces_q, q_range, [-np.inf, np.inf])
        if is_distributed:  # as in pandapower, the first slack alone holds its angle
            slack, pv = slack[:1], np.append(pv, slack[1:])
            q_range = np.vstack([q_range, np.tile([-np.inf, np.inf], (len(pv) - len(q_range), 1))])
        end_loading, end_branch, end_node = _end_loading(net, case, sp.vstack([from_current, to_current], format="csr"))
        unit_node = {t: np.where(net._is_elements[t], nodes(net[t].bus), -1) for t in (*INJECTION_SIGN, "gen")}
        sources = {
            "gen": unit_node["gen"],
            "ext_grid": np.where(net._is_elements["ext_grid"], nodes(net.ext_grid.bus), -1),
        }
        unit_node["gen"] = unit_node["gen"][flags(net.gen, GEN_IS_UNIT)]
        _refuse_gens_among_dependent_loads(net, bus, unit_node["gen"])
        bus_node = np.where(flags(net.bus, "in_service"), nodes(net.bus.index), -1)
        generation = np.bincount(gen_node, gen[:, idx_gen.PG], count).astype(np.float64)
        fixed_injection = -(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD])
        admittance = sp.csr_array(admittance * base)
        for matrix in (admittance, end_loading):  # or scipy would sort their entries in place, when it likes
            matrix.sum_duplicates()
        return cls(
            admittance=admittance,
            slack=slack,
            pv=pv,
            held_voltage=magnitude * np.exp(1j * np.radians(bus[:, idx_bus.VA])),
            pv_q_range=q_range.astype(np.float64),
            generation=generation,
            slack_weight=bus[:, idx_bus.SL_FAC].copy() if is_distributed else np.empty(0),
            machines=Machines.of(given, sources, is_distributed=is_distributed, enforces_q=enforces_q),
            fixed_injection=fixed_injection,
            current_share=bus[:, idx_bus.CID_P] + 1j * bus[:, idx_bus.CID_Q],
            impedance_share=bus[:, idx_bus.CZD_P] + 1j * bus[:, idx_bus.CZD_Q],
            buses=net.bus.index.to_numpy(np.int64),
            bus_node=bus_node,
            bus_kv=numbers(net.bus, "vn_kv"),
            bus_min_vm_pu=numbers(net.bus, "min_vm_pu"),
            bus_max_vm_pu=numbers(net.bus, "max_vm_pu"),
            branches=tuple(f"{table}.{index}" for table in RATED_BRANCHES for index in net[table].index),
            max_loading_percent=np.concatenate([numbers(net[t], "max_loading_percent") for t in RATED_BRANCHES]),
            end_loading=end_loading,
            end_branch=end_branch,
            end_node=end_node,
            unit_node=np.concatenate(list(unit_node.values())),
            links=_links(net, case),
            stored_voltage=_stored_voltage(given, bus_node, count),
            stored_injection=generation + fixed_injection + _unit_injection(given, unit_node, count),
            remote=RemoteControl.of(net, dict(zip(net.bus.index.tolist(), bus_node.tolist(), strict=True)), count),
            local=LocalControl.of(given),
        )

    @property
    def size(self) -> int:
        return len(self.held_voltage)

    @cached_property
    def bus_position(self) -> dict[int, int]:
        return {bus: k for k, bus in enumerate(self.buses.tolist())}

    @cached_property
    def watched(self) -> Bools:
        """The buses whose voltage limits count: supplied, and not held by an external grid."""
        return np.asarray((self.bus_node >= 0) & ~np.isin(self.bus_node, self.slack))

    @cached_property
    def monitored(self) -> MonitoredLimits:
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(low, self.bus_node[self.watched], self.bus_min_vm_pu[self.watched])
        np.minimum.at(high, self.bus_node[self.watched], self.bus_max_vm_pu[self.watched])
        nodes = np.flatnonzero(np.isfinite(high))
        voltages = sp.eye_array(self.size, format="csr")[nodes] / VOLTAGE_TOLERANCE_PU
        max_loading = self.max_loading_percent[self.end_branch]
        rows = [voltages, self.end_loading / LOADING_TOLERANCE_PERCENT]
        floor = np.append(low[nodes] / VOLTAGE_TOLERANCE_PU, np.full(len(max_loading), -1e9))
        ceiling = np.append(high[nodes] / VOLTAGE_TOLERANCE_PU, max_loading / LOADING_TOLERANCE_PERCENT)
        own, is_voltage = len(floor), np.arange(len(floor)) < len(nodes)
        if more := self.foreign:
            rows, is_voltage = [*rows, more.matrix], np.append(is_voltage, more.is_voltage)
            floor, ceiling = np.append(floor, more.floor), np.append(ceiling, more.ceiling)
        by_power = np.flatnonzero(self.end_node >= 0)
        powers = len(nodes) + by_power, self.end_node[by_power]
        return MonitoredLimits(sp.vstack(rows, format="csr"), floor, ceiling, nodes, own, is_voltage, *powers)

    @cached_property
    def branch_admittance(self) -> sp.csr_array:
        """The part of `admittance` that the lines and transformers make."""
        rated = self.links.branch >= 0
        rows, columns = (part[rated].ravel() for part in self.links.cells)
        return sp.csr_array((self.links.stamp[rated].ravel(), (rows, columns)), (self.size, self.size))

    @cached_property
    def lossy_admittance(self) -> sp.csr_array:
        """The same with the attached circuits: all whose losses are paid for."""
        return (
            sp.csr_array(self.branch_admittance + self.foreign.admittance) if self.foreign else self.branch_admittance
        )

    @cached_property
    def has_constant_demand(self) -> bool:
        """Whether all that its voltages change is the losses of its lines and transformers."""
        own = self.admittance - self.lossy_admittance
        return not (self.current_share.any() or self.impedance_share.any() or abs(own.real.sum(axis=1)).max() > _NO_MW)

    @cached_property
    def limit_names(self) -> list[str]:
        """The bus, branch or DSO of each monitored quantity."""
        bus = dict(zip(self.bus_node[::-1].tolist(), self.buses[::-1].tolist(), strict=True))
        voltages = [f"bus.{bus[node]}" for node in self.monitored.nodes.tolist()]
        return voltages + [self.branches[k] for k in self.end_branch.tolist()] + getattr(self.foreign, "names", [])

    def bias(self, voltage: Complexes, vm_pu: Floats, loading_percent: Floats) -> Floats:
        """What measurements show beyond a solved state, for each monitored quantity. NaN is not measured."""
        by_node = np.zeros(self.size)
        seen = self.watched & np.isfinite(vm_pu)
        by_node[self.bus_node[seen]] = (vm_pu - self.bus_vm_pu(voltage))[seen] / VOLTAGE_TOLERANCE_PU
        by_branch = (loading_percent - self.loading_percent(voltage)) / LOADING_TOLERANCE_PERCENT
        by_branch[np.isnan(by_branch)] = 0
        monitored = self.monitored
        foreign = np.zeros(len(monitored.floor) - monitored.own)
        return np.concatenate([by_node[monitored.nodes], by_branch[self.end_branch], foreign])

    def gather(self, nodes: Ints, injection: Complexes) -> Complexes:
        """Sums injections by node, leaving out those at node -1."""
        p, q = (np.bincount(nodes + 1, part, self.size + 1)[1:] for part in (injection.real, injection.imag))
        return np.asarray(p + 1j * q, np.complex128)

    def followers(self, injection: Complexes, is_free: Bools | bool = False) -> Followers | None:
        """The units that are on their curves, where all would otherwise inject so much."""
        return self.local.followers(self.unit_node, injection, is_free) if self.local else None

    @property
    def curves_take_orders(self) -> bool:
        """Whether a unit would leave its curve for a setpoint."""
        return bool(self.local and self.local.takes_orders.any())

    def bus_vm_pu(self, voltage: Complexes) -> Floats:
        return np.where(self.bus_node >= 0, np.abs(voltage)[self.bus_node], np.nan)

    def end_loading_percent(self, voltage: Complexes) -> Floats:
        return np.asarray(np.abs(self.end_loading @ voltage) * np.append(np.abs(voltage), 1)[self.end_node])

    def loading_percent(self, voltage: Complexes) -> Floats:
        loading = np.zeros(len(self.branches))
        np.maximum.at(loading, self.end_branch, self.end_loading_percent(voltage))
        return loading

    def excess(self, vm_pu: Floats, loading_percent: Floats) -> float:
        """By how many tolerances the worst limit is exceeded; above 1 is a violation. NaNs are parts without supply."""
        voltage = np.maximum(vm_pu - self.bus_max_vm_pu, self.bus_min_vm_pu - vm_pu)[self.watched]
        loading = loading_percent - self.max_loading_percent
        both = np.concatenate([voltage / VOLTAGE_TOLERANCE_PU, loading / LOADING_TOLERANCE_PERCENT])
        return float(np.nanmax(both, initial=-np.inf))


def unmodelled(net: Net) -> list[str]:
    """What in a net keeps it from being converted."""
    problems = [
        f"{table} {index}: flexloop does not model {table} elements. Replace it, or set in_service to False."
        for table in UNMODELLED_TABLES
        if table in net
        for index in net[table].index[flags(net[table], "in_service")]
    ]
    problems += [
        f"The net's user_pf_options ask for {option}, which flexloop does not model. Remove that option."
        for option in UNMODELLED_OPTIONS
        if net.user_pf_options.get(option)
    ]
    return problems


def _refuse_gens_among_dependent_loads(net: Net, bus: Floats, nodes: Ints) -> None:
    """A node's units share one dependence on the voltage, from which pandapower exempts a gen."""
    dependent = bus[nodes][:, [idx_bus.CID_P, idx_bus.CZD_P]].any(axis=1) & (nodes >= 0)
    if len(gens := net.gen.index[flags(net.gen, GEN_IS_UNIT)][dependent]):
        raise InputError(
            f"gen {some(gens)}: a gen cannot follow a profile at a bus with voltage-dependent loads, nor be "
            "redispatched. As it holds the voltage there, set those loads' const_z_p_percent and "
            "const_i_p_percent to 0."
        )


def _refuse_unsound_branches(net: Net, case: dict[str, Any]) -> None:
    """pandapower makes NaN of some taps without a word, such as an ideal one at a star point."""
    values = case["branch"][:, [idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_B, idx_brch.TAP, idx_brch.SHIFT]]
    sound = ((np.abs(values) < _VAST) & ((np.abs(values) > 1 / _VAST) | (values == 0))).all(axis=1)
    unsound = np.flatnonzero(case["internal"]["branch_is"])[~sound]
    for table, (first, last) in net._pd2ppc_lookups["branch"].items() if len(unsound) else ():
        if len(own := unsound[(first <= unsound) & (unsound < last)] - first):
            index = net[table].index[net._impedance_bb_switches] if table == "switch" else net[table].index
            raise InputError(
                f"{table} {some(index[np.unique(own % len(index))])}: pandapower gets no usable number for its "
                "impedance or ratio, and so cannot solve this grid. Check its data, above all those of a tap changer."
            )


def _links(net: Net, case: dict[str, Any]) -> Links:
    branch = case["branch"].real
    start, end = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64).T
    tap = np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP])
    weight = case["baseMVA"] / np.hypot(branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X])
    to_to, from_from, from_to, to_from = branch_vectors(case["branch"], len(branch))
    stamp = case["baseMVA"] * np.column_stack([from_from, from_to, to_from, to_to])
    ratio = tap * np.exp(1j * np.radians(branch[:, idx_brch.SHIFT]))
    return Links(start, end, ratio, weight, stamp, _owners(net, case))


def _owners(net: Net, case: dict[str, Any]) -> Ints:
    """For each live internal branch, its position among the rated branches, or -1."""
    live = case["internal"]["branch_is"]
    owner, named = np.full(len(live), -1), 0
    for table in RATED_BRANCHES:
        if count := len(net[table]):
            first, last = net._pd2ppc_lookups["branch"][table]
            owner[first:last] = named + np.arange(last - first) % count
            named += count
    return np.asarray(owner[live])


def _stored_voltage(net: Net, bus_node: Ints, count: int) -> Complexes:
    voltage, results = np.full(count + 1, np.nan, np.complex128), net.get("res_bus")
    if isinstance(results, pd.DataFrame) and len(results) and results.index.is_unique:
        vm_pu, va_degree = (numbers(results.reindex(net.bus.index), name) for name in ("vm_pu", "va_degree"))
        known = (vm_pu > 0.5) & (vm_pu < 2) & np.isfinite(va_degree)
        voltage[bus_node[known]] = vm_pu[known] * np.exp(1j * np.radians(va_degree[known]))
    return voltage[:count]


def _unit_injection(net: Net, unit_node: dict[str, Ints], count: int) -> Complexes:
    total = np.zeros(count + 1, np.complex128)
    for table, rows in unit_tables(net).items():
        if len(rows):
            power = (numbers(rows, "p_mw") + 1j * numbers(rows, "q_mvar", 0.0)) * numbers(rows, "scaling", 1.0)
            np.add.at(total, unit_node[table], INJECTION_SIGN.get(table, 1.0) * power)
    return total[:count]


def _convert(net: Net) -> tuple[Net, dict[str, Any]]:
    """pandapower's internal case without the units' power, and the shallow copy of the net that holds its lookups."""
    net = copy.copy(net)
    for table in INJECTION_SIGN:
        # With enforce_q_lims, pandapower would move a Q of 0 into the unit's bounds.
        unbounded = {"min_q_mvar": np.nan, "max_q_mvar": np.nan, "reactive_capability_curve": False}
        net[table] = net[table].assign(p_mw=0.0, q_mvar=0.0, **unbounded)
    if (marked := flags(net.gen, GEN_IS_UNIT)).any():
        net["gen"] = net.gen.assign(p_mw=net.gen.p_mw.mask(marked, 0.0))
    net["_pd2ppc_lookups"] = dict.fromkeys(("ext_grid", "gen"))
    net["user_pf_options"] = {key: value for key, value in net.user_pf_options.items() if key not in START_OPTIONS}
    _init_runpp_options(
        net,
        algorithm="nr",
        calculate_voltage_angles=True,
        init="flat",
        max_iteration="auto",
        tolerance_mva=1e-8,
        trafo_model="t",
        trafo_loading="current",
        enforce_p_lims=False,
        enforce_q_lims=False,
        check_connectivity=True,
        voltage_depend_loads=True,
        passed_parameters={"init": "flat", "numba": False, "algorithm": "nr", "check_connectivity": True},
        numba=False,
        lightsim2grid=False,
    )
    try:
        with np.errstate(invalid="ignore"):  # what becomes NaN is refused by name
            return net, _pd2ppc(net)[1]
    except Exception as error:  # pandapower raises all sorts
        raise InputError(f"pandapower cannot model this grid ({type(error).__name__}: {error}).") from error


def _end_loading(net: Net, case: dict[str, Any], currents: sp.csr_array) -> tuple[sp.csr_array, Ints, Ints]:
    """Scales the branch-end currents to pandapower's `loading_percent`, and drops ends that have no rating."""
    live = case["internal"]["branch_is"]
    rating_ka = np.full((2, len(live)), np.inf)
    for table in RATED_BRANCHES:
        if len(net[table]):
            first, last = net._pd2ppc_lookups["branch"][table]
            rating_ka[:, first:last] = _ratings_ka(table, net[table])
    ends = case["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64).T
    ka_per_unit = case["baseMVA"] / (np.sqrt(3) * case["bus"][ends, idx_bus.BASE_KV])
    with np.errstate(divide="ignore"):
        scale = (100 * ka_per_unit / rating_ka[:, live]).ravel()
    rated = np.flatnonzero(np.isfinite(scale) & (scale > 0))
    branch = np.tile(_owners(net, case), 2)[rated]
    by_power = np.concatenate([flags(net[table], RATED_BY_POWER) for table in RATED_BRANCHES])[branch]
    return (
        sp.csr_array(sp.diags_array(scale[rated]) @ currents[rated]),
        branch,
        np.where(by_power, ends.ravel()[rated], -1),
    )


def _ratings_ka(table: str, rows: Any) -> Floats:
    """Rated currents at the from and to ends of the internal branches that pandapower makes of a table."""

    def winding(power: str, voltage: str) -> Floats:
        return np.asarray(numbers(rows, power) / (np.sqrt(3) * numbers(rows, voltage)))

    share = numbers(rows, "df", 1.0) * numbers(rows, "parallel", 1.0)
    if table == "line":
        return np.tile(numbers(rows, "max_i_ka") * share, (2, 1))
    if table == "trafo":
        return np.array([winding("sn_mva", "vn_hv_kv"), winding("sn_mva", "vn_lv_kv")]) * share
    high, medium, low = (winding(f"sn_{side}_mva", f"vn_{side}_kv") for side in ("hv", "mv", "lv"))
    star = np.full(len(rows), np.inf)
    return np.array([np.concatenate([high, star, star]), np.concatenate([star, medium, low])])
