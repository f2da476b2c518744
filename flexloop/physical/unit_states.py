"""The units of one grid through time: their profiles, and the setpoints that stand."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.settings import Event
from flexloop.arrays import Complexes
from flexloop.errors import RunError
from flexloop.grid.profiles import Profiles
from flexloop.grid.units import Units

_MOVED_MVA = 1e-6


class UnitStates:
    def __init__(self, units: Units, profiles: Profiles | None, clock: Clock, events: Sequence[Event] = ()) -> None:
        self.units = units
        self.switched: dict[str, bool] = {}  # the branches that events have set
        self._events = deque(sorted(events, key=lambda event: event.at_s))
        self._steps = np.zeros(len(units.names), np.complex128)
        self._schedule = clock.schedule(units, profiles)
        self._overrides: dict[str, float] = {}
        self.held = np.full((2, len(units.names)), np.nan)  # standing P and Q as injections; NaN follows the profile
        self.advance(0)

    def advance(self, step: int) -> None:
        self._scheduled = self._schedule.at(step)
        self._update()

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

    def _update(self) -> None:
        power, profiled = self._scheduled.copy(), self._schedule.profiled.copy()
        for name, value in self._overrides.items():
            unit, _, quantity = name.rpartition(".")
            k = self.units.position[unit]
            if quantity == "p_mw":
                power.real[k], profiled[k] = value, True
            else:
                power.imag[k] = value
        power += self._steps
        self.capped = (profiled | (self._steps.real != 0)) & self.units.is_sgen
        self.capability = self.units.capability(power, self.capped)

    def standing(self) -> Complexes:
        return self.capability.follow(self.held[0], self.held[1])

    def hold(self, injection: Complexes) -> None:
        """Makes setpoints of whatever differs from the baseline."""
        change = injection - self.capability.baseline
        self.held[0] = np.where(np.abs(change.real) > _MOVED_MVA, injection.real, np.nan)
        self.held[1] = np.where(np.abs(change.imag) > _MOVED_MVA, injection.imag, np.nan)

    def release(self) -> None:
        self.held[:] = np.nan

    def save(self) -> dict[str, Any]:
        """Events are not part of it: they happen again by their times."""
        held = [{self.units.names[k]: float(row[k]) for k in np.flatnonzero(np.isfinite(row))} for row in self.held]
        return {"held": held, "overrides": dict(self._overrides)}

    def restore(self, state: dict[str, Any]) -> None:
        self._overrides = dict(state["overrides"])
        for row, saved in zip(self.held, state["held"], strict=True):
            row[[self.units.position[name] for name in saved]] = list(saved.values())

    def departures(self, injection: Complexes) -> dict[str, list[Any]]:
        """The units that are off their profiles, and the switched branches: all it takes to rebuild this state."""
        power = injection * self.units.sign + 0.0
        moved = np.flatnonzero(np.abs(power - self._scheduled) > _MOVED_MVA)
        return {
            "unit": [self.units.names[k] for k in moved],
            "unit_p_mw": power.real[moved].tolist(),
            "unit_q_mvar": power.imag[moved].tolist(),
            "switched": list(self.switched),
            "switched_on": list(self.switched.values()),
        }
