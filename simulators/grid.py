"""The HV grid in mosaik."""

import time as wall
from typing import Any, ClassVar

from flexloop.agents.messages import Exchange, Measurement, PlantSetpoints, Terminal, parse_message
from flexloop.agents.settings import Event, Response
from flexloop.physical.hv_grid import HvGrid
from flexloop.simulators.adapter import Adapter, Inputs, inbox, values
from flexloop.simulators.params import as_net, as_profiles, as_settings, as_terminals

EID = "grid"


class GridSimulator(Adapter):
    """Model `Grid(net, terminals, profiles=None, response=None, events=(), devices=())`.

    `terminals` gives each DSO's bus.
    """

    MODEL = "Grid"
    PARAMS: ClassVar[tuple[str, ...]] = ("net", "terminals", "profiles", "response", "events", "devices")
    INPUTS = ("inbox", "overrides", "measured")
    OUTPUTS = ("terminals", "measurements", "commands")
    READINGS = ("Vm[pu]", "loading[%]")
    _PLANT: ClassVar[type[HvGrid]] = HvGrid

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        entity, net = self._entity(num, EID), as_net(params["net"])
        self._grid = self._PLANT(
            net,
            as_terminals(params["terminals"], net),
            as_profiles(params.get("profiles")),
            self._clock,
            as_settings(Response, params.get("response")),
            [as_settings(Event, event) for event in params.get("events", ())],
            params.get("devices", ()),
        )
        self._grid.warm_up()
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now = self._take_in(time, inputs)
        return self._give_out(now, *self._grid.step(now))

    def _take_in(self, time: int, inputs: Inputs) -> int:
        now, self._started = self._begin(time), wall.perf_counter()
        for message in (parse_message(data) for data in inbox(inputs, EID)):
            if isinstance(message, Exchange | PlantSetpoints):
                self._grid.receive(message, now)
        for overrides in values(inputs, EID, "overrides"):
            self._grid.override(overrides)
        for powers in values(inputs, EID, "measured"):
            self._grid.measure(powers)
        return now

    def _give_out(self, now: int, terminals: list[Terminal], measurement: Measurement | None) -> int | None:
        self._send(EID, "terminals", terminals)
        self._send(EID, "measurements", [measurement])
        self._send(EID, "commands", [self._grid.take_commands()])
        if measurement:
            self._record(EID, "grid", [self._grid.report()])
            self._readings[EID] = {"Vm[pu]": measurement.vm_pu, "loading[%]": measurement.loading_percent}
        self._record(EID, "costs", [{"grid_ms": 1000 * (wall.perf_counter() - self._started)}])
        return self._tick(self._grid.next_ms(now))

    def save(self) -> Any:
        return self._grid.save()

    def restore(self, state: Any) -> None:
        self._grid.restore(state)
