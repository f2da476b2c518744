"""The units of one grid through time: their profiles, the events, and the storages' energy."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.held import MOVED_MVA
from flexloop.agents.settings import Event
from flexloop.arrays import Bools, Complexes, Floats
from flexloop.errors import RunError
from flexloop.grid.forecasts import Forecaster, Forecasts, IntervalForecast
from flexloop.grid.intertemporal import BaselineTrajectory, IntertemporalUnits
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import RATED, Net
from flexloop.grid.units import Capability, Units

_OWED = 1e-3  # of a storage's capacity


class UnitStates:
    def __init__(
        self,
        net: Net,
        profiles: Profiles | None,
        clock: Clock,
        events: Sequence[Event] = (),
        forecasts: Forecasts | None = None,
    ) -> None:
        self.units, self._clock = (units := Units.of(net)), clock
        self.intertemporal = IntertemporalUnits(net, units, clock.interval_ms / 3.6e6)
        self.storages = storages = self.intertemporal.storages
        self.e_mwh, self._charging_mw = storages.initial_e_mwh, np.zeros(len(storages.unit))
        self.start_e_mwh = self.e_mwh  # at the interval's start
        # The same three, had the storages never been moved.
        self._own_e_mwh, self._own_charging_mw, self._own_start_e_mwh = self.e_mwh, self._charging_mw, self.e_mwh
        # Of the ramped units, their departure from the baseline and that baseline: last interval, and now.
        self._ramped_from: Floats | None = None
        self._ramped_to: Floats | None = None
        self._names = np.array(units.names, object)
        self._storage_names = [units.names[k] for k in storages.unit[~storages.is_load]]
        self._since_ms: int | None = None  # the time of `e_mwh`
        self.switched: dict[str, float] = {}  # the branches that events have set, and the ratings that follow a profile
        self.trips_ms = [milliseconds(event.at_s) for event in events if event.in_service is False]
        self._events = deque(sorted(events, key=lambda event: event.at_s))
        self._steps = np.zeros(len(units.names), np.complex128)
        self._schedule = clock.schedule(units, profiles)
        self._forecaster = forecasts and Forecaster(
            net, forecasts, self._schedule, clock.start, clock.interval_ms / 1000
        )
        self._forecast: IntervalForecast | None = None
        self._overrides: dict[str, float] = {}
        self.advance(0)

    def advance(self, step: int) -> None:
        """A storage's power is limited for the whole interval, so that no event within it can overfill or drain one."""
        self._step, self._scheduled = step, self._schedule.at(step)
        self.switched |= self._schedule.ratings(step)
        self.run(step * self._clock.interval_ms)
        self.start_e_mwh, self._own_start_e_mwh, self._ramped_from = self.e_mwh, self._own_e_mwh, self._ramped_to
        self._update()

    def run(self, time_ms: int, injection: Complexes | None = None, live: Bools | None = None) -> None:
        """Brings the energies up to now. From then on the `live` units run at `injection`, or else all as before."""
        if len(self.e_mwh) and self._since_ms is not None and time_ms > self._since_ms:
            hours, self._since_ms = (time_ms - self._since_ms) / 3.6e6, time_ms
            self.e_mwh = self.storages.after(self.e_mwh, self._charging_mw, hours)
            self._own_e_mwh = self.storages.after(self._own_e_mwh, self._own_charging_mw, hours)
        if injection is None or live is None or not len(self.intertemporal.unit):
            return
        self._since_ms = time_ms
        self._charging_mw, self._own_charging_mw = (
            self.storages.charging_mw(self._free, one) * live[self.storages.unit]
            for one in (injection, self.uncontrolled.baseline)
        )
        if len(ramped := self.intertemporal.ramped):
            baseline_mw = self.reference.baseline.real[ramped]
            self._ramped_to = np.array([(injection.real[ramped] - baseline_mw) * live[ramped], baseline_mw])

    def soc_percent(self) -> dict[str, float]:
        if not self._storage_names:
            return {}
        return dict(zip(self._storage_names, self.storages.soc_percent(self.e_mwh).tolist(), strict=False))

    def p_limits_mw(self, forecast: IntervalForecast | None = None) -> dict[str, tuple[float, float]]:
        """Of the intertemporal units, with pandapower's signs: by a forecast, or else as they are."""
        if not len(unit := self.intertemporal.unit):
            return {}
        free, capability = forecast[:2] if forecast else (self._free, self.capability)
        limits = np.array([capability.low.real[unit], capability.high.real[unit]]) * self.units.sign[unit]
        stores, idle_mw = len(self.e_mwh), self.storages.idle_mw(free)
        by_energy = np.array(self.storages.p_limits_mw(self.start_e_mwh, self.intertemporal.hours)) + idle_mw
        limits[:, :stores] = np.where(np.isfinite(self.intertemporal.ramp_mw[:stores]), limits[:, :stores], by_energy)
        least, most = np.sort(limits, axis=0).tolist()
        return dict(zip(self._names[unit].tolist(), zip(least, most, strict=True), strict=True))

    def expected(self, lead: int) -> Complexes:
        """The powers so many intervals ahead, as far as they can be known. Events are not foreseen."""
        true = self._disturbed(scheduled := self._schedule.at(self._step + lead))[0]
        return self._forecaster.power(self._step + lead, lead, scheduled, true) if self._forecaster else true

    @property
    def forecast(self) -> IntervalForecast | None:
        if self._forecaster and not self._forecast:
            power, true = self.expected(0), self._disturbed(self._scheduled)[0]
            free, uncertainty = self._capability(power), self._forecaster.uncertainty(self._step, power, true)
            self._forecast = IntervalForecast(free, self._within_time(free)[1], uncertainty)
        return self._forecast

    def trajectory(
        self, forecast: IntervalForecast | None = None, *, always: bool = False
    ) -> BaselineTrajectory | None:
        """Over the horizon. It begins with a forecast, or else with the present as it is.

        Without a horizon it is one interval, in which the storages can only be given back; None if none is owed.
        """
        looks_ahead = self._clock.horizon > 1
        is_owed = np.abs(self._own_start_e_mwh - self.start_e_mwh) > _OWED * self.storages.max_e_mwh
        if not (looks_ahead or always or is_owed.any()):
            return None
        later = (self.expected(lead) for lead in range(1, self._clock.in_view(self._step)))
        first, present = forecast[:2] if forecast else (self._free, self.capability)
        free = [first, *(self._capability(power) for power in later)]
        trajectory = self.intertemporal.trajectory(present, free, self.start_e_mwh, self._own_start_e_mwh)
        return trajectory if looks_ahead else trajectory.only_back()

    def override(self, values: Mapping[str, float]) -> bool:
        """Replaces profiles, by names such as "sgen.3.p_mw", until further notice. Says whether anything changed."""
        for name, value in values.items():
            unit, _, quantity = name.rpartition(".")
            if unit not in self.units.position or quantity not in ("p_mw", "q_mvar") or not np.isfinite(value):
                raise RunError(f"Cannot set {name} to {value}: expected p_mw or q_mvar of a unit of this grid.")
        if changed := any(self._overrides.get(name) != value for name, value in values.items()):
            self._overrides.update(values)
            self._update()
        return changed

    @property
    def next_event_ms(self) -> int | None:
        return milliseconds(self._events[0].at_s) if self._events else None

    def happen(self, time_ms: int) -> bool:
        """Lets the events up to now take place. Says whether there were any."""
        count = len(self._events)
        while self._events and milliseconds(self._events[0].at_s) <= time_ms:
            event = self._events.popleft()
            if event.in_service is None:
                self._steps[self.units.position[event.element]] += complex(event.step_p_mw or 0, event.step_q_mvar or 0)
            else:
                self.switched[event.element] = event.in_service
        if happened := len(self._events) < count:
            self._update()
        return happened

    def _disturbed(self, scheduled: Complexes) -> tuple[Complexes, Bools]:
        """The powers after overrides and steps, and the sgens that these or a profile cap."""
        power, profiled = self._overridden(scheduled)
        return power + self._steps, (profiled | (self._steps.real != 0)) & self.units.is_sgen

    def _overridden(self, scheduled: Complexes) -> tuple[Complexes, Bools]:
        power, profiled = scheduled.copy(), self._schedule.profiled.copy()
        for name, value in self._overrides.items():
            unit, _, quantity = name.rpartition(".")
            k = self.units.position[unit]
            if quantity == "p_mw":
                power.real[k], profiled[k] = value, True
            else:
                power.imag[k] = value
        return power, profiled

    def _update(self) -> None:
        """The accounts count from `reference`, whose baseline a unit on a ramp may not have reached yet."""
        power, self.capped = self._disturbed(self._scheduled)
        self._profiled = self._overridden(self._scheduled)[1]
        self._free, self._forecast = self._capability(power), None
        self.reference, self.capability = self._within_time(self._free)
        self.uncontrolled = self.reference
        if (self._own_start_e_mwh != self.start_e_mwh).any():
            self.uncontrolled = self.storages.limited(self._free, self._own_start_e_mwh, self.intertemporal.hours)

    def _capability(self, power: Complexes) -> Capability:
        """For a power that includes the events' steps."""
        return self.units.disturbed(power - self._steps, self._profiled, self._steps)

    def _within_time(self, free: Capability) -> tuple[Capability, Capability]:
        """Within the energy limits, and within the ramp limits too."""
        limited = self.storages.limited(free, self.start_e_mwh, self.intertemporal.hours) if len(self.e_mwh) else free
        if not len(ramped := self.intertemporal.ramped):
            return limited, limited
        start = np.outer([0, 1], limited.baseline.real[ramped]) if self._ramped_from is None else self._ramped_from
        return limited, self.intertemporal.ramp_limited(limited, *start)

    def save(self) -> dict[str, Any]:
        """Events are not part of it: they happen again by their times."""
        state = {"overrides": dict(self._overrides), "e_mwh": self.e_mwh.tolist()}
        state["own_e_mwh"] = self._own_e_mwh.tolist()
        return state if self._ramped_to is None else state | {"ramped": self._ramped_to.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        self._overrides = dict(state["overrides"])
        self.e_mwh = np.array(state["e_mwh"], np.float64)
        self._own_e_mwh = np.array(state["own_e_mwh"], np.float64)
        self._ramped_to = np.array(state["ramped"]) if "ramped" in state else None

    def departures(self, injection: Complexes) -> dict[str, list[Any]]:
        """The units off their profiles, the switched branches and the states of charge: all it takes to rebuild it."""
        power = injection * self.units.sign + 0.0
        moved = np.flatnonzero(np.abs(power - self._overridden(self._scheduled)[0]) > MOVED_MVA)
        states = {name: on for name, on in self.switched.items() if not name.endswith(RATED)}
        return {
            "unit": self._names[moved].tolist(),
            "unit_p_mw": power.real[moved].tolist(),
            "unit_q_mvar": power.imag[moved].tolist(),
            "unit_available_mw": (self.reference.baseline * self.units.sign + 0.0).real[moved].tolist(),
            "switched": list(states),
            "switched_on": list(states.values()),
            "storage": self._storage_names,
            "soc_percent": list(self.soc_percent().values()),
            "shifted_load": self._names[self.storages.unit[self.storages.is_load]].tolist(),
            "shifted_mwh": (self.e_mwh - self.storages.initial_e_mwh)[self.storages.is_load].tolist(),
        }
