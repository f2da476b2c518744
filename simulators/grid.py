"""The HV grid in mosaik."""

import time as wall
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

from flexloop.agents.messages import Exchange, Offer, PlantSetpoints
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings, Event, Response
from flexloop.agents.tso.examiner import Examiner
from flexloop.grid.gens import mark_controlled_gens
from flexloop.grid.security import Security, TemporaryLimits
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.physical.hv_flow import PowerFlowSettings
from flexloop.physical.hv_grid import HvGrid
from flexloop.physical.hv_sources import Measured
from flexloop.physical.links import Links
from flexloop.simulators.adapter import Adapter, Inputs, feed, received, values
from flexloop.simulators.params import as_forecasts, as_net, as_profiles, as_settings, as_terminals
from flexloop.simulators.wiring import HEARS_OFFERS

if TYPE_CHECKING:
    from flexloop.simulators.bridge.grid import ExternalGrid

_EID = "grid"


class GridSimulator(Adapter):
    """Model `Grid(net, terminals)`, and as options `profiles`, `response`, `events`, `devices`, `prices`, `power_flow`.

    `terminals` gives each DSO's bus. `controls` is as `controller.controls` in a scenario, and `security`, `errors`
    and `forecast` are as those tables. `forecasts` are like profiles. With `outside`, another program solves the grid.
    `controller` and `links` are as those tables, and tell the verdict how long a cure takes.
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
        "controller",
        "links",
    )
    INPUTS = ("inbox", "overrides", "measured", "requests", "offers")
    OUTPUTS = ("terminals", "measurements", "commands")
    READINGS = ("Vm[pu]", "loading[%]")

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        entity, net = self._entity(num, _EID), as_net(params["net"])
        self._outside: ExternalGrid | None = params.get("outside")
        controls = as_settings(ControllerSettings, {key: params[key] for key in params.keys() & {"controls"}}).controls
        mark_controlled_gens(net, controls)
        terminals, response = as_terminals(params["terminals"], net), as_settings(Response, params.get("response"))
        prices, self._examiner = as_settings(Prices, params.get("prices")), None
        security = as_settings(Security, params["security"]) if params.get("security") else None
        settings = as_settings(ControllerSettings, params.get("controller")).model_copy(update={"controls": controls})
        if security and settings.method != "none" and (TemporaryLimits.of(net, security).rating > 1).any():
            links = as_settings(Links, params.get("links"))
            delay_s = partial(links.cure_delay_s, response, settings.fixed_computing_s)
            self._examiner = Examiner(net, terminals, self._clock, settings, prices, security, delay_s)
            entity[0]["extra_info"] = HEARS_OFFERS
        self._grid = HvGrid(
            net,
            terminals,
            as_profiles(params.get("profiles")),
            self._clock,
            response,
            prices,
            [as_settings(Event, event) for event in params.get("events", ())],
            params.get("devices", ()),
            as_settings(PowerFlowSettings, params.get("power_flow")),
            controls,
            security,
            cures=self._examiner,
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
        for offer in chain.from_iterable(values(inputs, _EID, "offers")):
            if self._examiner:
                self._examiner.hear(Offer.model_validate(offer))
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
