"""The TSO's controller in mosaik."""

import inspect
import time as wall
from functools import partial
from typing import Any

import numpy as np

from flexloop.agents.messages import Measurement, Offer
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings, Response
from flexloop.agents.tso.choice import choose_controller
from flexloop.agents.tso.optimiser import Optimiser
from flexloop.agents.tso.policy.policy import Policy, plant_names
from flexloop.grid.gens import mark_controlled_gens
from flexloop.grid.security import Security, TemporaryLimits
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.physical.links import Links
from flexloop.simulators.adapter import Adapter, Inputs, received
from flexloop.simulators.params import as_net, as_settings, as_terminals

_EID = "controller"


class ControllerSimulator(Adapter):
    """Model `Controller(net, terminals, settings=None, prices=None, response=None, controller=None, security=None)`.

    Its net need not be the simulated one. `controller` is a user's object, in place of `settings.method`. The option
    `errors`, as that table of a scenario, tells it how wrong its net and the meters may be. Likewise `links`
    tells it how long its setpoints take.
    """

    MODEL = "Controller"
    PARAMS = ("net", "terminals", "settings", "prices", "response", "controller", "security", "errors", "links")
    OUTPUTS = ("setpoints",)

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        entity, net = self._entity(num, _EID), as_net(params["net"])
        settings = as_settings(ControllerSettings, params.get("settings"))
        terminals, prices = as_terminals(params["terminals"], net), as_settings(Prices, params.get("prices"))
        response = as_settings(Response, params.get("response"))
        security = as_settings(Security, params["security"]) if params.get("security") else None
        links = as_settings(Links, params.get("links"))
        mark_controlled_gens(net, settings.controls)
        plants, transit_ms = plant_names(net, settings), links.setpoint_transit_ms
        is_timed = bool(security and np.isfinite(TemporaryLimits.of(net, security).duration_s).any())
        self._policy = Policy(terminals, plants, self._clock, settings, response, transit_ms, trips_interrupt=is_timed)
        delay_s = partial(links.cure_delay_s, response, settings.fixed_computing_s)
        errors = as_settings(Errors, params.get("errors"))
        optimiser = partial(Optimiser, net, terminals, self._clock, settings, prices, security, errors, delay_s)
        given = params.get("controller")
        self._controller = choose_controller(net, terminals, settings, prices, errors, given, optimiser)
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now, policy, controller = self._begin(time), self._policy, self._controller
        for message in received(inputs, _EID):
            if isinstance(message, Offer | Measurement):
                policy.receive(message, now)
        orders = []
        while given := policy.input_at(now):  # twice only after an empty schedule
            if not given.dispatches_left:
                controller.watch(given)
                break
            started, decision = wall.perf_counter(), controller.decide(given)
            if inspect.isawaitable(decision):
                decision = yield decision
            orders += policy.conclude(given, decision, wall.perf_counter() - started)
        self._send(_EID, "setpoints", orders + policy.follow_up(now, alive=controller.is_alive))
        return self._tick(policy.next_ms(now, alive=controller.is_alive))

    def _record_final(self, end_ms: int) -> None:
        self._record("controller", [self._policy.report() | self._controller.report(self._clock.step(end_ms - 1))])

    def save(self) -> Any:
        return self._policy.save() | {"controller": self._controller.save()}

    def restore(self, state: Any) -> None:
        self._policy.restore(state)
        self._controller.restore(state["controller"])
