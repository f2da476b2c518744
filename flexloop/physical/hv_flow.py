"""The HV grid's power flow in pandapower, converged with the DSOs' voltage-dependent draws."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandapower as pp

from flexloop.arrays import Complexes, Floats
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow, voltage_factor
from flexloop.grid.tables import RATED_BRANCHES, Net, copied, with_switching
from flexloop.grid.units import Units

_AGREEMENT_MVA = 1e-3
_MAX_ROUNDS = 30


@dataclass(frozen=True)
class Curves:
    """Each DSO's draw as a parabola in its terminal voltage."""

    centre_pu: Floats
    coefficients: Complexes  # a row per DSO

    def at(self, vm_pu: Floats) -> Complexes:
        offset = np.nan_to_num(vm_pu - self.centre_pu)
        draw = self.coefficients[:, 0] + offset * (self.coefficients[:, 1] + offset * self.coefficients[:, 2])
        return np.where(np.isnan(vm_pu), 0, draw)


@dataclass(frozen=True)
class HvState:
    """NaN marks what has no supply."""

    vm_pu: Floats
    loading_percent: Floats
    terminal_vm_pu: Floats
    draw: Complexes


class HvFlow:
    def __init__(self, net: Net, terminals: Mapping[str, int]) -> None:
        self._given, self._terminals = net, list(terminals.values())
        self._units = Units.of(net)
        self._terminal = net.bus.index.get_indexer(self._terminals)
        self.switch({})

    def switch(self, in_service: Mapping[str, bool]) -> None:
        """Puts branches in or out of service; all others are as the net has them."""
        self.switched = dict(in_service)
        self._net = copied(with_switching(self._given, in_service))
        self.network = Network.of(self._net)
        if self._terminals:
            pp.create_sgens(self._net, self._terminals, p_mw=0.0)
        self._all_units = Units.of(self._net)
        self._estimator = PowerFlow(self.network)
        self._nodes = self.network.bus_node[self._terminal]
        self.supplied = self._nodes >= 0
        self.restart()

    def restart(self) -> None:
        """Forgets the last solutions, so that the next one does not depend on what came before."""
        self._recycle = False
        self._estimate: Complexes | None = None

    def solve(self, injection: Complexes, curves: Curves) -> HvState | None:
        """The state by pandapower, or None if it finds none. The estimate usually leaves it one run to do."""
        estimate = self.estimate(injection, curves)
        start = estimate.terminal_vm_pu if estimate else curves.centre_pu
        return self._couple(self._run_pandapower, injection, curves, start)

    def estimate(self, injection: Complexes, curves: Curves) -> HvState | None:
        """The same state by flexloop's own power flow, which is several times as fast."""
        return self._couple(self._run_own, injection, curves, curves.centre_pu)

    def _couple(
        self,
        run: Callable[[Complexes, Complexes], tuple[Floats, Floats] | None],
        injection: Complexes,
        curves: Curves,
        vm_pu: Floats,
    ) -> HvState | None:
        vm_pu = np.where(self.supplied, vm_pu, np.nan)
        for _ in range(_MAX_ROUNDS):
            draw = curves.at(vm_pu)
            if (result := run(injection, -self._undo_load_shares(draw, vm_pu))) is None:
                return None
            assumed, vm_pu = vm_pu, result[0][self._terminal]
            change = self._undo_load_shares(curves.at(vm_pu), vm_pu) - self._undo_load_shares(draw, assumed)
            if np.abs(change).max(initial=0) < _AGREEMENT_MVA:
                return HvState(*result, vm_pu, draw)
        return None

    def _undo_load_shares(self, draw: Complexes, vm_pu: Floats) -> Complexes:
        """pandapower makes all units at a bus as voltage-dependent as its loads; a DSO's draw must not be."""
        vm = np.ones(self.network.size + 1)
        vm[self._nodes] = np.nan_to_num(vm_pu, nan=1.0)
        factor = voltage_factor(self.network, vm[:-1])[self._nodes]
        return np.asarray(draw.real / factor.real + 1j * draw.imag / factor.imag)

    def _run_own(self, injection: Complexes, dsos: Complexes) -> tuple[Floats, Floats] | None:
        network = self.network
        total = network.gather(np.append(network.unit_node, self._nodes), np.append(injection, dsos))
        if (flow := self._estimator.solve(total + network.fixed_injection, self._estimate)) is None:
            return None
        self._estimate = flow.voltage
        return network.bus_vm_pu(flow.voltage), network.loading_percent(flow.voltage)

    def _run_pandapower(self, injection: Complexes, dsos: Complexes) -> tuple[Floats, Floats] | None:
        net = self._net
        self._all_units.write(net, np.insert(injection, int(self._units.is_sgen.sum()), dsos))
        # Recycling would keep generators at the Q limits that they once reached.
        warm = self._recycle and not net.user_pf_options.get("enforce_q_lims")
        for recycle in ({"bus_pq": True, "trafo": False, "gen": False}, None)[0 if warm else 1 :]:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # a diverging iteration warns of singular matrices and overflows
                    # pandapower's own numba code is not cached, and takes longer to compile than it saves in a day.
                    pp.runpp(net, init="dc", max_iteration=20, numba=False, recycle=recycle)
            except pp.LoadflowNotConverged:
                continue
            vm_pu = net.res_bus.vm_pu.to_numpy(float, copy=True)
            if np.nanmin(vm_pu) > 0.5:  # otherwise it is the collapsed solution
                self._recycle = self.network.size > len(self.network.slack)  # with only slacks nothing is kept
                loading = [net[f"res_{table}"].loading_percent.to_numpy(float) for table in RATED_BRANCHES]
                return vm_pu, np.concatenate(loading)
        self._recycle = False
        return None
