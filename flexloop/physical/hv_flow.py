"""The HV grid's power flow: solved by flexloop, and checked by pandapower."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.optimize import NoConvergence, broyden1

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.errors import RunError
from flexloop.grid.circuits import Circuit
from flexloop.grid.controls import Controls
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, voltage_factor
from flexloop.grid.security import Security
from flexloop.grid.sensitivities import losses_mw
from flexloop.grid.split import Terminals, all_buses, with_one, with_several
from flexloop.grid.tables import Net, flags
from flexloop.grid.topology import Topologies
from flexloop.physical.curves import Curves
from flexloop.physical.hv_model import HvModel, HvState
from flexloop.physical.pandapower_flow import PandapowerFlow, Results
from flexloop.settings import Settings

_AGREEMENT_MVA = 1e-3
_MAX_ROUNDS = 30
_CHECKED_TO = 0.02  # tolerances: 0.00002 pu, and 0.01 % of loading


class PowerFlowSettings(Settings):
    """The power flow of the simulated HV grid."""

    solver: Literal["flexloop", "pandapower"] = "flexloop"
    """Who solves the settled states. With "flexloop", pandapower checks some, and a disagreement stops the run."""
    check_every: int = Field(default=25, ge=0)
    """Intervals between pandapower's checks, or 0 for none but those at the start and after a change of topology."""


class HvFlow:
    def __init__(
        self,
        net: Net,
        terminals: Terminals,
        settings: PowerFlowSettings | None = None,
        controls: Controls | None = None,
        security: Security | None = None,
    ) -> None:
        self._given, self._settings, self._several = net, settings or PowerFlowSettings(), with_several(terminals)
        self.controls = controls or Controls()
        self.setting = self.controls.initial
        self._reported: HvModel | None = None
        self.solved: Flow | None = None  # the last state that flexloop's own power flow has found
        self._pandapower = PandapowerFlow(net, [*with_one(terminals).values(), *all_buses(self._several)])
        self._step = 0
        self._take(HvModel(net, terminals, Topologies(net, terminals, self.controls, security), {}, {}))

    def switch(self, in_service: Mapping[str, float]) -> None:
        """Puts branches in or out of service; all others are as the net has them."""
        self._take(self._model.under(in_service, self._model.circuits))

    def attach(self, circuits: Mapping[str, Circuit]) -> None:
        if circuits != self._model.circuits:
            self._take(self._model.under(self.switched, circuits))

    def _take(self, model: HvModel) -> None:
        self._model = model
        self.switched, self.network, self.supplied = model.topology.switched, model.network, model.nodes >= 0
        self._take_setting()
        self._by_pandapower = self._settings.solver == "pandapower" or _needs_pandapower(self._given, self.network)
        self._voltage: Complexes | None = None
        self._check_due = True

    def steer(self, setting: Floats) -> None:
        """Puts the TSO's own controls at a setting."""
        if setting is not self.setting and (moved := setting != self.setting).any():
            self.setting = setting
            self._take_setting()
            self._check_due |= bool((moved & self.controls.stepped).any())

    def _take_setting(self) -> None:
        self._pandapower.switch(self.switched, self.moved(self.setting))

    def moved(self, setting: Floats) -> dict[str, float]:
        """The taps, steps and voltage setpoints that are not as the net has them, in the last state."""
        remote = self.solved.remote_setpoints() if self.solved and self.network.remote else {}
        return remote | self.controls.values(setting, self.controls.initial)

    def restart(self, step: int = 0) -> None:
        """Begins an interval. Forgets the last solution, so that the next one does not depend on what came before."""
        self._step, self._voltage = step, None
        if every := self._settings.check_every:
            self._check_due |= step % every == 0

    def solve(self, injection: Complexes, curves: Curves) -> HvState | None:
        """A settled state, or None if neither solver finds one. Raises RunError if pandapower contradicts it."""
        state = self.estimate(injection, curves)
        if self.network.remote:
            self._take_setting()
        if state is None and self._several:
            return None
        if state is None or self._by_pandapower:
            return self._solve_by_pandapower(injection, curves, state)
        if self._check_due:
            self._check(injection, state)
            self._check_due = False
        return state

    def estimate(self, injection: Complexes, curves: Curves) -> HvState | None:
        """The state by flexloop's own power flow alone."""
        self.solved = flow = self._model.solve(self.setting, injection, curves, self._voltage)
        if flow is None:
            return None
        self._voltage = flow.voltage
        return self._model.state(flow, curves)

    def losses_mw(self) -> float | None:
        """Of the lines and transformers."""
        return losses_mw(self.solved.network, self.solved.voltage) if self.solved else None

    def model(self, switched: dict[str, float]) -> HvModel:
        """A grid outside may report trips of its own."""
        if switched == self.switched:
            return self._model
        if not self._reported or self._reported.topology.switched != switched:
            self._reported = self._model.under(switched, self._model.circuits)
        return self._reported

    def _solve_by_pandapower(self, injection: Complexes, curves: Curves, estimate: HvState | None) -> HvState | None:
        """Repeats its power flow until the DSOs' draws fit their voltages. From an estimate, once is enough."""
        centre_pu = np.where(self.supplied, curves.centre_pu, np.nan)
        states = [estimate or HvState(np.empty(0), np.empty(0), centre_pu, curves.at(centre_pu))]
        self._feed_islands()

        def mismatch(sgens: Floats) -> Floats:
            if (results := self._pandapower.solve(injection, sgens.view(np.complex128))) is None:
                raise NoConvergence
            voltage = np.nan_to_num(results.vm_pu * np.exp(1j * np.radians(results.va_degree))).astype(np.complex128)
            vm_pu, infeeds = results.vm_pu[self._model.terminal], {}
            for name, buses in self._several.items():
                at_terminals = voltage[[self.network.bus_position[bus] for bus in buses]]
                infeeds[name] = at_terminals, curves.circuit_draws(name, at_terminals)
            states.append(HvState(results.vm_pu, results.loading_percent, vm_pu, curves.at(vm_pu), infeeds))
            return self._as_sgens(states[-1]).view(np.float64) - sgens

        try:
            start = self._as_sgens(states[0]).view(np.float64)
            if np.abs(mismatch(start)).max(initial=0) >= _AGREEMENT_MVA:
                broyden1(mismatch, start, alpha=1, f_tol=_AGREEMENT_MVA, maxiter=_MAX_ROUNDS, line_search=None)
        except (NoConvergence, ValueError):  # the latter for a circuit without a steady state
            return None
        return states[-1]

    @property
    def _infeed_nodes(self) -> Ints:
        return self.network.bus_node[[self.network.bus_position[bus] for bus in all_buses(self._several)]]

    def _as_sgens(self, state: HvState) -> Complexes:
        """pandapower makes all units at a bus as voltage-dependent as its loads; a DSO's draw must not be."""
        nodes, infeeds = np.append(self._model.nodes, self._infeed_nodes), state.infeeds.values()
        vm_pu = np.ones(self.network.size + 1)
        vm_pu[nodes] = np.abs(np.concatenate([np.nan_to_num(state.terminal_vm_pu), *(one for one, _ in infeeds)]))
        factor = voltage_factor(self.network, vm_pu[:-1])[nodes]
        draw = np.concatenate([state.draw, *(one for _, one in infeeds)])
        return np.asarray(-draw.real / factor.real - 1j * draw.imag / factor.imag)

    def _feed_islands(self) -> None:
        """pandapower gets the voltage of one terminal in each part that only a DSO's grid supplies."""
        terminals = zip(all_buses(self._several), self._infeed_nodes, strict=True)
        fed = {self._model.topology.islands[node]: (bus, node) for bus, node in terminals if node >= 0}
        if self.solved and (sources := [one for island, one in fed.items() if island >= 0]):
            voltages = {bus: self.solved.voltage.item(node) for bus, node in sources}
            self._pandapower.switch(self.switched, self.moved(self.setting), voltages)

    def _check(self, injection: Complexes, state: HvState) -> None:
        assert self.solved
        self._feed_islands()
        difference: str | None = "flexloop finds a solution, and pandapower finds none"
        for results in self._pandapower.opinions(injection, self._as_sgens(state), self.solved):
            if not (difference := _difference(self.network, state, results)):
                return
        raise RunError(
            f"The HV power flows of flexloop and pandapower disagree in interval {self._step}: {difference}. "
            'Set power_flow.solver = "pandapower" to have pandapower solve every state.'
        )


def _difference(network: Network, own: HvState, other: Results) -> str | None:
    """The worst difference in words, if it is too large."""
    gap = np.abs(np.nan_to_num(own.vm_pu) - np.nan_to_num(other.vm_pu))
    if gap[k := gap.argmax()] > _CHECKED_TO * VOLTAGE_TOLERANCE_PU:
        return f"bus {network.buses[k]} is at {own.vm_pu[k]:.5f} pu, and in pandapower at {other.vm_pu[k]:.5f} pu"
    ours, theirs = (np.nan_to_num(one.loading_percent, posinf=0) for one in (own, other))  # inf: it has no rating
    gap = np.abs(ours - theirs) / np.maximum(theirs / 100, 1)
    if gap.max(initial=0) > _CHECKED_TO * LOADING_TOLERANCE_PERCENT:
        k = gap.argmax()
        return f"{network.branches[k]} is loaded to {ours[k]:.2f} %, and in pandapower to {theirs[k]:.2f} %"
    return None


def _needs_pandapower(net: Net, network: Network) -> bool:
    """Whether the net asks for what pandapower does in a way of its own.

    It can leave out phase shifts, or take generators to their Q limits one at a time. At a bus with voltage-dependent
    loads, it makes a generator at its limit depend on the voltage as they do. It follows capability curves.
    """
    options, limited = net.user_pf_options, network.pv[np.isfinite(network.pv_q_range).any(axis=1)]
    has_curves = any(flags(net[table], "reactive_capability_curve").any() for table in ("gen", "sgen"))
    return bool(
        options.get("calculate_voltage_angles", True) in (False, "auto")
        or options.get("enforce_q_lims") == 2
        or (options.get("enforce_q_lims") and has_curves)
        or network.current_share[limited].any()
        or network.impedance_share[limited].any()
    )
