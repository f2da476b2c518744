"""DSOs in mosaik: one simulator, an entity for each."""

import os
import time as wall
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flexloop.agents.messages import Setpoint, Terminal
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings, DsoSettings, Event, Response
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.physical.dso_system import DsoSystem
from flexloop.physical.dso_systems import dso_system
from flexloop.physical.equipment import Request
from flexloop.simulators.adapter import Adapter, Inputs, received_by_dso, values
from flexloop.simulators.params import as_forecasts, as_net, as_profiles, as_settings

_READINGS = {"P[MW]": "p_mw", "Q[MVar]": "q_mvar", "Vm[pu]": "vm_pu"}


class DsoSimulator(Adapter):
    """Model `Dso(name, net, profiles=None, settings=None, response=None, events=(), devices=(), prices=None)`.

    Further options are `errors` and `forecast`, as those tables of a scenario, `forecasts`, which are like profiles,
    and `risk`, as `controller.risk`.
    """

    MODEL = "Dso"
    PARAMS = (
        "name",
        "net",
        "profiles",
        "settings",
        "response",
        "events",
        "devices",
        "prices",
        "errors",
        "forecast",
        "forecasts",
        "risk",
    )
    INPUTS = ("inbox", "overrides", "measured", "requests")
    OUTPUTS = ("offers", "exchanges", "commands")
    READINGS = tuple(_READINGS)

    def __init__(self) -> None:
        super().__init__()
        self._systems: dict[str, DsoSystem] = {}
        self._unread: set[str] = set()  # settled in this step
        self._pool: ThreadPoolExecutor | None = None

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        name, settings = params["name"], as_settings(DsoSettings, params.get("settings"))
        entity = self._entity(num, name)
        self._systems[name] = dso_system(
            name,
            as_net(params["net"]),
            as_profiles(params.get("profiles")),
            self._clock,
            settings,
            as_settings(Response, params.get("response")),
            as_settings(Prices, params.get("prices")),
            [as_settings(Event, event) for event in params.get("events", ())],
            params.get("devices", ()),
            errors=as_settings(Errors, params.get("errors")),
            forecasts=as_forecasts(params),
            risk=as_settings(ControllerSettings, {"risk": params.get("risk")}).risk,
        )
        self._systems[name].warm_up(all_taps=self._realtime)
        self._pool = self._pool or ThreadPoolExecutor(settings.threads or _cores(), "flexloop-dso")
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int | None:
        now = self._begin(time)
        messages = received_by_dso(inputs)
        for name, system in self._systems.items():
            if name in inputs or name in messages or system.is_due(now):
                self._step_system(system, messages.get(name, []), inputs, now)
        if self._pool and (due := [system for system in self._systems.values() if system.owes_offer]):
            started = wall.perf_counter()
            for offer in self._pool.map(lambda system: system.offer(now), due):
                self._send(offer.dso, "offers", [offer])
            self._record("costs", [{"regions_ms": 1000 * (wall.perf_counter() - started)}])
        return self._tick(min((system.next_ms() for system in self._systems.values()), default=None))

    def _step_system(self, system: DsoSystem, messages: list[Setpoint | Terminal], inputs: Inputs, now: int) -> None:
        name, settled = system.name, None
        for message in messages:
            system.receive(message, now)
            settled = message if isinstance(message, Terminal) and message.settled else settled
        for overrides in values(inputs, name, "overrides"):
            system.override(overrides)
        for request in values(inputs, name, "requests"):
            system.take_up(Request.model_validate(request))
        for powers in values(inputs, name, "measured"):
            system.measure(powers)
        if exchange := system.step(now):
            self._send(name, "exchanges", [exchange])
        elif settled:
            if commands := system.commands(settled.sequence):
                self._send(name, "commands", [commands])
            self._unread.add(name)

    def get_data(self, outputs: dict[str, list[str]]) -> Any:
        """A reading takes a power flow, so it is made only for someone who asks."""
        for name in [name for name in self._unread if not _READINGS.keys().isdisjoint(outputs.get(name, ()))]:
            state = self._systems[name].reading()
            self._readings[name] = {attr: state.get(column) for attr, column in _READINGS.items()}
        self._unread.clear()
        return super().get_data(outputs)

    def _record_final(self, end_ms: int) -> None:
        self._record("dsos", [system.close(end_ms) for system in self._systems.values()])

    def save(self) -> Any:
        return {name: system.save() for name, system in self._systems.items()}

    def restore(self, state: Any) -> None:
        for name, system in self._systems.items():
            system.restore(state[name])

    def finalize(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
