"""Where the HV grid's states come from: the power flow of its net, or a simulator outside."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flexloop.agents.messages import MAX_MVA, Injections, Measurement, is_voltage
from flexloop.arrays import Complexes, Floats
from flexloop.grid.split import Terminals, with_one, with_several
from flexloop.grid.tables import in_and_out, ratings_in, switched_of
from flexloop.grid.units import Units
from flexloop.physical.curves import Curves
from flexloop.physical.equipment import pair
from flexloop.physical.hv_flow import HvFlow
from flexloop.physical.hv_model import HvState

_MAX_VM_PU = 2.0  # a solution beyond this is no state of a real grid


@dataclass(frozen=True)
class Observation:
    """A settled state."""

    injection: Complexes
    state: HvState | None
    switched: dict[str, float] = field(default_factory=dict)  # what goes before the scenario's events
    is_fresh: bool = True
    controls: dict[str, float] | None = None  # as a grid outside reports them; None is as they were ordered
    is_measured: bool = True  # False if a grid outside has not answered


class Solved:
    def __init__(self, flow: HvFlow) -> None:
        self._flow = flow

    def trial(self, injection: Complexes, curves: Curves) -> HvState | None:
        """The state that the DSOs are to try."""
        return _plausible(self._flow.estimate(injection, curves))

    def observe(self, injection: Complexes, curves: Curves) -> Observation:
        return Observation(injection, _plausible(self._flow.solve(injection, curves)))

    def save(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """It has no memory."""


class Measured:
    """Each settled state takes `question`, `hear` if there is an answer, and `observe`.

    The DSOs' trial passes stay on the net's model, which is corrected by the last measured terminal voltages. So the
    simulator outside gets only injections that are meant. The transit through a DSO's grid is the model's.
    """

    def __init__(self, flow: HvFlow, units: Units, terminals: Terminals) -> None:
        self._flow, self._units, self._terminals = flow, units, with_one(terminals)
        self._several = with_several(terminals)
        self._bias_pu = np.zeros(len(self._terminals))
        self._heard: Measurement | None = None
        self._is_fresh = False
        self._expected: HvState | None = None
        self._draw = np.zeros(len(self._terminals), np.complex128)

    def trial(self, injection: Complexes, curves: Curves) -> HvState | None:
        if not (state := self._flow.estimate(injection, replace(curves, centre_pu=curves.centre_pu - self._bias_pu))):
            return None
        vm_pu = state.terminal_vm_pu + self._bias_pu
        return replace(state, terminal_vm_pu=vm_pu) if all(map(is_voltage, vm_pu[np.isfinite(vm_pu)])) else None

    def question(self, time_ms: int, sequence: int, injection: Complexes, curves: Curves) -> Injections:
        self._expected, self._is_fresh, switched = self.trial(injection, curves), False, self._flow.switched
        self._draw = self._expected.draw if self._expected else curves.at(curves.centre_pu)
        infeeds = {
            name: dict(zip(map(str, self._several[name]), map(pair, draws.tolist()), strict=True))
            for name, (_, draws) in (self._expected.infeeds if self._expected else {}).items()
        }
        return Injections(
            time_ms=time_ms,
            sequence=sequence,
            units=dict(zip(self._units.names, map(pair, (injection * self._units.sign + 0.0).tolist()), strict=True)),
            dsos=dict(zip(self._terminals, map(pair, self._draw.tolist()), strict=True)),
            infeeds=infeeds,
            **in_and_out(switched),
            max_i_ka=ratings_in(switched),
            controls=self._flow.controls.values(self._flow.setting),
        )

    def hear(self, heard: Measurement) -> str | None:
        """Takes an answer, or says why not."""
        network = self._flow.network
        for given, known in (
            (heard.vm_pu, map(str, network.buses.tolist())),
            ([*heard.loading_percent, *heard.out_of_service, *heard.in_service], network.branches),
            (heard.units, self._units.names),
            (heard.dsos, [*self._terminals, *self._several]),
        ):
            if unknown := sorted(set(given).difference(known)):
                return f"the HV grid has no {unknown[0]}"
        if fault := self._flow.controls and self._flow.controls.fault(heard.controls):
            return fault
        if heard.converged and not any(heard.vm_pu.values()):
            return "it holds no voltage"
        powers = [*heard.units.values(), *((one.p_mw, one.q_mvar) for one in heard.dsos.values())]
        if np.abs(powers).max(initial=0) > MAX_MVA:
            return "a power is beyond any grid's"
        self._heard, self._is_fresh = heard, True
        return None

    def observe(self, injection: Complexes, curves: Curves) -> Observation:
        """Without news the last measurement holds; until there is one, the model stands in."""
        if not (heard := self._heard):
            return Observation(injection, self._expected, is_measured=False)
        state, units = self._state_of(heard), self._units
        if self._is_fresh:
            if state and self._expected:
                self._bias_pu += np.nan_to_num(state.terminal_vm_pu - self._expected.terminal_vm_pu)
            for name, power in heard.units.items():
                injection[units.position[name]] = complex(*power) * units.sign[units.position[name]]
        switched = switched_of(heard.in_service, heard.out_of_service, {})
        return Observation(injection, state, switched, self._is_fresh, heard.controls, self._is_fresh)

    def _state_of(self, heard: Measurement) -> HvState | None:
        if not heard.converged or (self._several and not self._expected):
            return None
        network, draw = self._flow.network, self._draw.copy()
        vm_pu = np.array([heard.vm_pu.get(str(bus)) or np.nan for bus in network.buses.tolist()])
        loading = np.array([heard.loading_percent.get(branch, np.nan) for branch in network.branches])
        terminal_vm_pu = vm_pu[[network.bus_position[bus] for bus in self._terminals.values()]]
        if self._expected:
            terminal_vm_pu = np.where(np.isnan(terminal_vm_pu), self._expected.terminal_vm_pu, terminal_vm_pu)
        for k, name in enumerate(self._terminals):
            if reading := heard.dsos.get(name):
                terminal_vm_pu[k], draw[k] = reading.vm_pu, complex(reading.p_mw, reading.q_mvar)
        terminal_vm_pu = np.array([vm if is_voltage(vm) else np.nan for vm in terminal_vm_pu])
        return HvState(vm_pu, loading, terminal_vm_pu, draw, self._infeeds_at(vm_pu))

    def _infeeds_at(self, vm_pu: Floats) -> dict[str, tuple[Complexes, Complexes]]:
        """The model's, at the level of the measured voltages. Any other difference would drive another transit."""
        found = {}
        for name, (voltage, draws) in (self._expected.infeeds if self._expected else {}).items():
            measured = vm_pu[[self._flow.network.bus_position[bus] for bus in self._several[name]]]
            known = np.isfinite(measured) & (voltage != 0)
            found[name] = voltage * (measured[known].sum() / np.abs(voltage[known]).sum() if known.any() else 1), draws
        return found

    def save(self) -> dict[str, Any]:
        return {"heard": self._heard and self._heard.model_dump(mode="json"), "bias_pu": self._bias_pu.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        self._heard = state["heard"] and Measurement.model_validate(state["heard"])
        self._bias_pu = np.array(state["bias_pu"])


def _plausible(state: HvState | None) -> HvState | None:
    return state if state and np.nanmax(state.vm_pu) < _MAX_VM_PU else None
