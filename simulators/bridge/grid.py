"""An HV grid that is simulated outside the run, in mosaik."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexloop.agents.messages import Injections, Measurement, Terminal
from flexloop.arrays import Complexes
from flexloop.physical.equipment import pair
from flexloop.physical.hv_flow import HvState
from flexloop.physical.hv_grid import HvGrid
from flexloop.simulators.adapter import Inputs
from flexloop.simulators.bridge.envelopes import Partner
from flexloop.simulators.bridge.peer import answers
from flexloop.simulators.bridge.samples import MAX_MVA
from flexloop.simulators.bridge.vetting import is_voltage
from flexloop.simulators.grid import EID, GridSimulator
from flexloop.simulators.pacer import Pace


class _MeasuredGrid(HvGrid):
    """Its settled states come from outside. The DSOs' trial passes stay on the net's model, which is corrected by
    the last measured terminal voltages, so the simulator outside gets only injections that are meant.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._bias_pu = np.zeros(len(self._names))
        self._heard: Measurement | None = None

    def _estimate(self) -> HvState | None:
        curves = self._curves()
        if not (
            state := self._flow.estimate(self._actual(), replace(curves, centre_pu=curves.centre_pu - self._bias_pu))
        ):
            return None
        vm_pu = state.terminal_vm_pu + self._bias_pu
        return replace(state, terminal_vm_pu=vm_pu) if all(map(is_voltage, vm_pu[np.isfinite(vm_pu)])) else None

    def injections(self, time_ms: int) -> Injections:
        self._expected, curves, units = self._estimate(), self._curves(), self.site.units
        self._draw = self._expected.draw if self._expected else curves.at(curves.centre_pu)
        power = self._actual() * units.sign + 0.0
        return Injections(
            time_ms=time_ms,
            sequence=self._sent,
            units=dict(zip(units.names, map(pair, power.tolist()), strict=True)),
            dsos=dict(zip(self._names, map(pair, self._draw.tolist()), strict=True)),
            out_of_service=sorted(branch for branch, on in self.site.switched.items() if not on),
            in_service=sorted(branch for branch, on in self.site.switched.items() if on),
        )

    def fault(self, measurement: Measurement) -> str | None:
        network, own = self._flow.network, measurement
        for given, known in (
            (own.vm_pu, map(str, network.buses.tolist())),
            ([*own.loading_percent, *own.out_of_service, *own.in_service], network.branches),
            (own.units, self.site.units.names),
            (own.dsos, self._names),
        ):
            if unknown := sorted(set(given).difference(known)):
                return f"the HV grid has no {unknown[0]}"
        if own.converged and not any(own.vm_pu.values()):
            return "it holds no voltage"
        powers = [*own.units.values(), *((one.p_mw, one.q_mvar) for one in own.dsos.values())]
        return "a power is beyond any grid's" if np.abs(powers).max(initial=0) > MAX_MVA else None

    def conclude(self, time_ms: int, heard: Measurement | None) -> tuple[list[Terminal], Measurement | None]:
        """Without news the last measurement holds; until there is one, the model stands in."""
        self._heard = heard or self._heard
        if not self._heard:
            return self._conclude(time_ms, self._actual(), self._expected)
        state = self._state_of(self._heard)
        if heard and state and self._expected:
            self._bias_pu += np.nan_to_num(state.terminal_vm_pu - self._expected.terminal_vm_pu)
        terminals, measurement = self._conclude(time_ms, self._injection_of(heard), state)
        if measurement:  # what the peer says of a branch goes before what the events say
            off, on = set(self._heard.out_of_service), set(self._heard.in_service)
            off, on = off | set(measurement.out_of_service) - on, on | set(measurement.in_service) - off
            measurement = measurement.model_copy(update={"out_of_service": sorted(off), "in_service": sorted(on)})
        return terminals, measurement

    @property
    def has_been_measured(self) -> bool:
        return self._heard is not None

    def _injection_of(self, heard: Measurement | None) -> Complexes:
        injection, units = self._actual(), self.site.units
        for name, power in heard.units.items() if heard else ():
            injection[units.position[name]] = complex(*power) * units.sign[units.position[name]]
        return injection

    def _state_of(self, heard: Measurement) -> HvState | None:
        if not heard.converged:
            return None
        network = self._flow.network
        vm_pu = np.array([heard.vm_pu.get(str(bus)) or np.nan for bus in network.buses.tolist()])
        loading = np.array([heard.loading_percent.get(branch, np.nan) for branch in network.branches])
        terminal_vm_pu, draw = vm_pu[[network.bus_position[bus] for bus in self._buses]], self._draw.copy()
        if self._expected:
            terminal_vm_pu = np.where(np.isnan(terminal_vm_pu), self._expected.terminal_vm_pu, terminal_vm_pu)
        for k, name in enumerate(self._names):
            if reading := heard.dsos.get(name):
                terminal_vm_pu[k], draw[k] = reading.vm_pu, complex(reading.p_mw, reading.q_mvar)
        return HvState(vm_pu, loading, np.array([vm if is_voltage(vm) else np.nan for vm in terminal_vm_pu]), draw)

    def save(self) -> dict[str, Any]:
        heard = self._heard and self._heard.model_dump(mode="json")
        return super().save() | {"heard": heard, "bias_pu": self._bias_pu.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._heard = state["heard"] and Measurement.model_validate(state["heard"])
        self._bias_pu = np.array(state["bias_pu"])


class ExternalGrid(GridSimulator):
    """Model `Grid`, with `partner` and `pace` as well."""

    PARAMS = (*GridSimulator.PARAMS, "partner", "pace")
    _PLANT = _MeasuredGrid
    _grid: _MeasuredGrid

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self._partner: Partner = params["partner"]
        self._pace: Pace = params["pace"]
        return super().create(num, model, **params)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        yield self._pace.wait(self._begin(time))
        now = self._take_in(time, inputs)
        if (terminals := self._grid.prepare(now)) is not None:
            return self._give_out(now, terminals, None)
        self._partner.ask(now, [self._grid.injections(now)])
        yield answers([self._partner.peer])
        heard = self._heard()
        wake = self._give_out(now, *self._grid.conclude(now, heard))
        if not heard and self._grid.has_been_measured:
            # Old voltages beside new injections would make the controller correct twice.
            self._events[EID].pop("measurements", None)
        self._record(EID, "costs", [self._partner.peer.costs()])
        return wake

    def _heard(self) -> Measurement | None:
        heard, answer = None, self._partner.peer.take()
        for message in answer.messages if answer else ():
            if not isinstance(message, Measurement):
                self._partner.refuse(message)
            elif fault := self._grid.fault(message):
                self._partner.refuse(message, fault)
            else:
                heard = message
        return heard

    def save(self) -> Any:
        return super().save() | {"request": self._partner.peer.sequence}

    def restore(self, state: Any) -> None:
        super().restore(state)
        self._partner.peer.sequence = state["request"]
