"""The HV grid in mosaik."""

import time as wall
from typing import Any

from flexloop.agents._hv_grid import HvGrid
from flexloop.agents._messages import Exchange, PlantSetpoints, parse_message
from flexloop.agents._settings import Event, Response
from flexloop.simulators._adapter import Adapter, Inputs, inbox, values
from flexloop.simulators._params import as_net, as_profiles, as_settings, as_terminals

_EID = "grid"


class GridSimulator(Adapter):
    """Model `Grid(net, terminals, profiles=None, response=None, events=())`; `terminals` gives each DSO's bus."""

    MODEL = "Grid"
    PARAMS = ("net", "terminals", "profiles", "response", "events")
    INPUTS = ("inbox", "overrides")
    OUTPUTS = ("terminals", "measurements")
    READINGS = ("Vm[pu]", "loading[%]")

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        entity, net = self._entity(num, _EID), as_net(params["net"])
        self._grid = HvGrid(
            net,
            as_terminals(params["terminals"], net),
            as_profiles(params.get("profiles")),
            self._clock,
            as_settings(Response, params.get("response")),
            [as_settings(Event, event) for event in params.get("events", ())],
        )
        self._grid.warm_up()
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int | None:
        now, started = self._begin(time), wall.perf_counter()
        for message in (parse_message(data) for data in inbox(inputs, _EID)):
            if isinstance(message, Exchange | PlantSetpoints):
                self._grid.receive(message, now)
        for overrides in values(inputs, _EID, "overrides"):
            self._grid.override(overrides)
        terminals, measurement = self._grid.step(now)
        self._send(_EID, "terminals", terminals)
        self._send(_EID, "measurements", [measurement])
        if measurement:
            self._record(_EID, "grid", [self._grid.report()])
            self._readings[_EID] = {"Vm[pu]": measurement.vm_pu, "loading[%]": measurement.loading_percent}
        self._record(_EID, "costs", [{"grid_ms": 1000 * (wall.perf_counter() - started)}])
        return self._tick(self._grid.next_ms(now))

    def save(self) -> Any:
        return self._grid.save()

    def restore(self, state: Any) -> None:
        self._grid.restore(state)
