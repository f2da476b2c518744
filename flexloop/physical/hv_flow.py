"""The HV grid's power flow: solved by flexloop, and checked by pandapower."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import Field

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.errors import InputError, RunError
from flexloop.grid.circuits import Circuit
from flexloop.grid.controls import Controls
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.outages import Security
from flexloop.grid.powerflow import Flow, voltage_factor
from flexloop.grid.sensitivities import losses_mw
from flexloop.grid.split import Terminals, all_buses, with_one, with_several
from flexloop.grid.tables import Net, flags
from flexloop.grid.topology import Topologies
from flexloop.physical.curves import Curves
from flexloop.physical.hv_model import HvModel, HvState
from flexloop.physical.pandapower_flow import PandapowerFlow, Results
from flexloop.settings import Settings

WITH_CIRCUITS = "a DSO that has several infeeds or operators below it"
OR_FIXED = 'or have two levels and set grid.several_infeeds = "fixed"'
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
        if self._several and (problem := not_with_circuits(net, self._settings)):
            raise InputError(problem)

    def switch(self, in_service: Mapping[str, bool]) -> None:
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
        if state is None or (self._by_pandapower and not self._several):
            return self._solve_by_pandapower(injection, curves, state.terminal_vm_pu if state else curves.centre_pu)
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

    def model(self, switched: dict[str, bool]) -> HvModel:
        """A grid outside may report trips of its own."""
        if switched == self.switched:
            return self._model
        if not self._reported or self._reported.topology.switched != switched:
            self._reported = self._model.under(switched, self._model.circuits)
        return self._reported

    def _solve_by_pandapower(self, injection: Complexes, curves: Curves, vm_pu: Floats) -> HvState | None:
        """Repeats its power flow until the DSOs' draws fit their voltages. From an estimate, once is enough."""
        vm_pu, nodes = np.where(self.supplied, vm_pu, np.nan), self._model.nodes
        for _ in range(_MAX_ROUNDS):
            draw = curves.at(vm_pu)
            sgens = self._as_sgens(nodes, draw, vm_pu)
            if (results := self._pandapower.solve(injection, sgens)) is None:
                return None
            vm_pu = results.vm_pu[self._model.terminal]
            if np.abs(self._as_sgens(nodes, curves.at(vm_pu), vm_pu) - sgens).max(initial=0) < _AGREEMENT_MVA:
                return HvState(*results, vm_pu, draw)
        return None

    def _as_sgens(self, nodes: Ints, draw: Complexes, vm_pu: Floats) -> Complexes:
        """pandapower makes all units at a bus as voltage-dependent as its loads; a DSO's draw must not be."""
        vm = np.ones(self.network.size + 1)
        vm[nodes] = np.nan_to_num(vm_pu, nan=1.0)
        factor = voltage_factor(self.network, vm[:-1])[nodes]
        return np.asarray(-draw.real / factor.real - 1j * draw.imag / factor.imag)

    def _check(self, injection: Complexes, state: HvState) -> None:
        """pandapower gets the draws at all terminals, and the voltage of one in each part that a DSO supplies."""
        assert self.solved
        network, topology, buses = self.network, self._model.topology, all_buses(self._several)
        terminals = network.bus_node[[network.bus_position[bus] for bus in buses]]
        nodes, draw = np.append(self._model.nodes, terminals), [state.draw, *(one for _, one in state.infeeds.values())]
        sgens = self._as_sgens(nodes, np.concatenate(draw), np.abs(self.solved.voltage[nodes]))
        fed = {topology.islands[k]: (bus, k) for bus, k in zip(buses, terminals, strict=True) if k >= 0}
        if sources := {bus: self.solved.voltage.item(k) for island, (bus, k) in fed.items() if island >= 0}:
            self._pandapower.switch(self.switched, self.moved(self.setting), sources)
        difference: str | None = "flexloop finds a solution, and pandapower finds none"
        for results in self._pandapower.opinions(injection, sgens, self.solved):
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


def not_with_circuits(net: Net, settings: PowerFlowSettings) -> str | None:
    """Why the HV grid cannot be solved together with the grid of a DSO that has several infeeds."""
    if settings.solver == "pandapower":
        return f'power_flow.solver = "pandapower" does not work with {WITH_CIRCUITS}. Leave it out, {OR_FIXED}.'
    if _needs_pandapower(net, Network.of(net)):
        return (
            "The net's user_pf_options ask for what only pandapower's solver does, and that does not work with "
            f"{WITH_CIRCUITS}. Remove calculate_voltage_angles or enforce_q_lims there, {OR_FIXED}."
        )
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
