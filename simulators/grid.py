"""The HV grid in mosaik."""

import time as wall
from typing import TYPE_CHECKING, Any

from flexloop.agents.messages import Exchange, PlantSetpoints
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings, Event, Response
from flexloop.grid.gens import mark_controlled_gens
from flexloop.grid.outages import Security
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.physical.hv_flow import PowerFlowSettings
from flexloop.physical.hv_grid import HvGrid
from flexloop.physical.hv_sources import Measured
from flexloop.simulators.adapter import Adapter, Inputs, feed, received
from flexloop.simulators.params import as_forecasts, as_net, as_profiles, as_settings, as_terminals

if TYPE_CHECKING:
    from flexloop.simulators.bridge.grid import ExternalGrid

_EID = "grid"


class GridSimulator(Adapter):
    """Model `Grid(net, terminals)`, and as options `profiles`, `response`, `events`, `devices`, `prices`, `power_flow`.

    `terminals` gives each DSO's bus. `controls` is as `controller.controls` in a scenario, and `security`, `errors`
    and `forecast` are as those tables. `forecasts` are like profiles. With `outside`, another program solves the grid.
    """

    MODEL = "Grid"
    PARAMS = (
        "net",
        "terminals",
        "profiles",
        "response",
        "events",
        "devices",
        "prices",
        "power_flow",
        "controls",
        "security",
        "outside",
        "errors",
        "forecast",
        "forecasts",
    )
    INPUTS = ("inbox", "overrides", "measured", "requests")
    OUTPUTS = ("terminals", "measurements", "commands")
    READINGS = ("Vm[pu]", "loading[%]")

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        entity, net = self._entity(num, _EID), as_net(params["net"])
        self._outside: ExternalGrid | None = params.get("outside")
        controls = as_settings(ControllerSettings, {key: params[key] for key in params.keys() & {"controls"}}).controls
        mark_controlled_gens(net, controls)
        self._grid = HvGrid(
            net,
            as_terminals(params["terminals"], net),
            as_profiles(params.get("profiles")),
            self._clock,
            as_settings(Response, params.get("response")),
            as_settings(Prices, params.get("prices")),
            [as_settings(Event, event) for event in params.get("events", ())],
            params.get("devices", ()),
            as_settings(PowerFlowSettings, params.get("power_flow")),
            controls,
            as_settings(Security, params["security"]) if params.get("security") else None,
            outside=self._outside is not None,
            errors=as_settings(Errors, params.get("errors")),
            forecasts=as_forecasts(params),
        )
        self._grid.warm_up()
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now, grid = self._begin(time), self._grid
        if self._outside:
            yield self._outside.pace.wait(now)
        started, measurement = wall.perf_counter(), None
        self._take_in(inputs, now)
        if (terminals := grid.prepare(now)) is None:
            if self._outside and isinstance(grid.source, Measured):
                yield self._outside.ask(grid.question(now), grid.source.hear)
            terminals, measurement = grid.settle(now)
        self._send(_EID, "terminals", terminals)
        self._send(_EID, "measurements", [measurement])
        self._send(_EID, "commands", [grid.take_commands()])
        if measurement:
            self._readings[_EID] = {"Vm[pu]": measurement.vm_pu, "loading[%]": measurement.loading_percent}
        self._record("costs", [{"grid_ms": 1000 * (wall.perf_counter() - started)}])
        return self._tick(grid.next_ms(now))

    def _take_in(self, inputs: Inputs, now: int) -> None:
        for message in received(inputs, _EID):
            if isinstance(message, Exchange):
                self._grid.receive(message)
            elif isinstance(message, PlantSetpoints):
                self._grid.orders.put(message, now)
        feed(self._grid, inputs, _EID)

    def _record_final(self, end_ms: int) -> None:
        self._record("grid", [self._grid.close(end_ms)])
        if self._outside:
            self._record("costs", [self._outside.peer.costs()])

    def save(self) -> Any:
        return self._grid.save() | ({"request": self._outside.peer.sequence} if self._outside else {})

    def restore(self, state: Any) -> None:
        self._grid.restore(state)
        if self._outside:
            self._outside.peer.sequence = state["request"]
