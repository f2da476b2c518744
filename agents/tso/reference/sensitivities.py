"""The TSO's net as a linear model, and its limits as rows. An injection is P + jQ in MW and Mvar, by bus."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from numpy.typing import NDArray
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.dSbus_dV import dSbus_dV
from pandapower.pypower.makeYbus import makeYbus
from scipy.sparse.linalg import splu

from flexloop.agents import Measurement

Array = NDArray[Any]
Transfer = Sequence[Any]  # two buses that a DSO joins, and R and X in per unit of 1 MVA from each to the other
TOLERANCE_PU, TOLERANCE_PERCENT = 0.001, 0.5  # a limit is violated when it is exceeded by more


class Margins(NamedTuple):
    vm_pu: float = 0.0
    loading: float = 0.0  # as a share of the limit

    @classmethod
    def for_noise(cls, vm_pu: float = 0.0, power: float = 0.0, **_: float) -> "Margins":
        """As the built-in controller does, it aims three standard deviations short of a violation."""
        return cls(max(3 * vm_pu - TOLERANCE_PU, 0), max(3 * power - TOLERANCE_PERCENT / 100, 0))


class Estimate(NamedTuple):
    """The model at the measured injections, and what was measured beyond it; NaN where nothing was."""

    vm_pu: Array
    phasor: Array  # of the loading at each branch end
    beyond_pu: Array
    beyond_percent: Array


class Limits(NamedTuple):
    """After a move, each limit is exceeded by `excess + (gradient.conj() @ move).real` tolerances."""

    excess: Array
    gradient: Array  # per MW as the real part, and per Mvar as the imaginary part; a column for each bus asked for
    vm_pu: Array  # at those buses
    vm_gradient: Array
    va_gradient: Array  # in radians

    def of(self, chosen: Array) -> "Limits":
        """For some of the buses."""
        gradients = (one[np.ix_(chosen, chosen)] for one in (self.vm_gradient, self.va_gradient))
        return Limits(self.excess, self.gradient[:, chosen], self.vm_pu[chosen], *gradients)

    def after(self, move: Array) -> Array:
        return np.asarray(self.excess + np.einsum("ij,j", self.gradient, move.conj()).real)


class Sensitivities:
    """Voltages, and currents as phasors against their own end's voltage. So they hold when a flow turns round."""

    def __init__(
        self,
        net: Any,
        injection: Mapping[int, complex],
        switched: Mapping[str, bool],
        transfers: Iterable[Transfer] = (),
    ) -> None:
        """`net` has the fixed elements alone. Raises LoadflowNotConverged."""
        net = copy.deepcopy(net)
        for name, on in switched.items():
            table, _, index = name.partition(".")
            net[table].loc[net[table].index == int(index), "in_service"] = on
        for one, other, r_pu, x_pu, back_r_pu, back_x_pu in transfers:
            pp.create_impedance(net, one, other, r_pu, x_pu, 1.0, rtf_pu=back_r_pu, xtf_pu=back_x_pu)
        pp.create_sgens(net, list(injection), np.real([*injection.values()]), np.imag([*injection.values()]))
        stored_pu = net.res_bus.vm_pu.reindex(net.bus.index).fillna(1.0).tolist()
        solve = partial(pp.runpp, net, calculate_voltage_angles=True, numba=False, lightsim2grid=False)
        try:
            solve(init="dc")
        except pp.LoadflowNotConverged:  # as where a ratio lies across a small impedance
            solve(init_vm_pu=stored_pu, init_va_degree="dc")
        bus, branch, base_mva = (net._ppc[name] for name in ("bus", "branch", "baseMVA"))
        kind, self._node = bus[:, idx_bus.BUS_TYPE], net._pd2ppc_lookups["bus"]
        self._vm_pu = np.where(kind == idx_bus.NONE, 1.0, bus[:, idx_bus.VM])
        voltage = self._vm_pu * np.exp(1j * np.radians(np.nan_to_num(bus[:, idx_bus.VA])))
        admittance, *currents = (base_mva * one for one in makeYbus(base_mva, bus, branch))
        # The states are the angles that are not held, and then the magnitudes. The powers are in the same order.
        self._free = np.flatnonzero(np.append(np.isin(kind, (idx_bus.PQ, idx_bus.PV)), kind == idx_bus.PQ))
        power = sp.hstack(dSbus_dV(admittance, voltage)[::-1])
        self._jacobian = splu(sp.vstack([power.real, power.imag]).tocsr()[self._free][:, self._free].tocsc())
        self._origin, size = self._by_node(injection), 2 * len(bus)
        self._per_unit = cache(lambda k: self._solve(np.arange(size) == k))
        self.supplied = set(net.res_bus.vm_pu.dropna().index)
        self._buses = net.bus[np.isin(kind[self._node[net.bus.index]], (idx_bus.PQ, idx_bus.PV))]
        rows, self._branches, rating, self._max_percent = _branch_ends(net, len(branch))
        node = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).T.ravel()[rows]
        scale = 100 / (rating * bus[node, idx_bus.BASE_KV]) * np.conj(voltage / self._vm_pu)[node]
        current = sp.diags(scale * (kind[node] != idx_bus.NONE)) @ sp.vstack(currents).tocsr()[rows]
        self._loading = current @ voltage
        by_angle = 1j * (current @ sp.diags(voltage) - sp.diags(self._loading) @ sp.eye(len(bus), format="csr")[node])
        self._loading_by_state = sp.hstack([by_angle, current @ sp.diags(voltage / self._vm_pu)]).tocsr()

    def estimate(self, measurement: Measurement, injection: Mapping[int, complex]) -> Estimate:
        state = self._solve(self._by_node(injection) - self._origin)
        vm_pu, phasor = self._vm_pu + state[len(self._vm_pu) :], self._loading + self._loading_by_state @ state
        worst = dict.fromkeys(self._branches, 0.0)
        for name, size in zip(self._branches, np.abs(phasor), strict=True):
            worst[name] = max(worst[name], size)
        seen_pu = np.array([measurement.vm_pu.get(str(bus), np.nan) for bus in self._buses.index])
        beyond = [measurement.loading_percent.get(name, np.nan) - worst[name] for name in self._branches]
        return Estimate(vm_pu, phasor, seen_pu - vm_pu[self._node[self._buses.index]], np.array(beyond))

    def limits(self, now: Estimate, buses: Sequence[int], angles: Sequence[float], margins: Margins) -> Limits:
        """Sizes are as measured, or the model's where nothing is. A current's circle gets a tangent at each angle."""
        count, nodes, own = len(self._vm_pu), self._node[list(buses)], self._node[self._buses.index]
        states = np.reshape([self._per_unit(k) for k in (*nodes, *(nodes + count))], (-1, 2 * count)).T
        vm_pu, vm_gradient = now.vm_pu.copy(), _paired(states[count:])
        seen_pu = vm_pu[own] = vm_pu[own] + np.nan_to_num(now.beyond_pu)
        sides = seen_pu - self._buses.max_vm_pu, self._buses.min_vm_pu - seen_pu
        excess = [(side + margins.vm_pu) / TOLERANCE_PU for side in sides]
        gradient = [vm_gradient[own] / TOLERANCE_PU, -vm_gradient[own] / TOLERANCE_PU]
        change = self._loading_by_state @ states
        ceiling = self._max_percent * (1 - margins.loading) - np.nan_to_num(now.beyond_percent)
        for angle in np.radians(angles):
            excess.append((np.abs(now.phasor) * np.cos(angle) - ceiling) / TOLERANCE_PERCENT)
            along = np.exp(-1j * (np.angle(now.phasor) + angle))[:, None] * change
            gradient.append(_paired(along.real) / TOLERANCE_PERCENT)
        return Limits(
            np.concatenate(excess), np.vstack(gradient), vm_pu[nodes], vm_gradient[nodes], _paired(states[nodes])
        )

    def _solve(self, power: Array) -> Array:
        state = np.zeros(len(power))
        state[self._free] = self._jacobian.solve(power[self._free].astype(float))
        return state

    def _by_node(self, injection: Mapping[int, complex]) -> Array:
        total = np.zeros(len(self._vm_pu), complex)
        np.add.at(total, self._node[list(injection)], list(injection.values()))
        return np.append(total.real, total.imag)


def _paired(by_p_then_q: Array) -> Array:
    by_p, by_q = np.hsplit(by_p_then_q, 2)
    return np.asarray(by_p + 1j * by_q)


def _branch_ends(net: Any, count: int) -> tuple[Array, list[str], Array, Array]:
    """For each rated end: its row among pandapower's currents, its branch, its rated MVA per kV, and its limit."""
    line, trafo, three = net.line, net.trafo, net.trafo3w
    ratings = [("line", end, 0, np.sqrt(3) * line.max_i_ka * line.df * line.parallel) for end in (0, 1)]
    for end, side in enumerate(("hv", "lv")):
        ratings.append(("trafo", end, 0, trafo.sn_mva * trafo.df * trafo.parallel / trafo[f"vn_{side}_kv"]))
    for winding, side in enumerate(("hv", "mv", "lv")):
        ratings.append(("trafo3w", min(winding, 1), winding, three[f"sn_{side}_mva"] / three[f"vn_{side}_kv"]))
    ends = [
        (
            end * count + net._pd2ppc_lookups["branch"][table][0] + winding * len(rated) + k,
            f"{table}.{index}",
            size,
            limit,
        )
        for table, end, winding, rated in ratings
        for k, (index, size, limit) in enumerate(zip(rated.index, rated, net[table].max_loading_percent, strict=True))
        if 0 < size < np.inf
    ]
    rows, names, sizes, limits = zip(*ends, strict=True) if ends else [()] * 4
    return np.array(rows, int), list(names), np.array(sizes), np.array(limits)
