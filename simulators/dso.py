"""DSOs in mosaik: one simulator, an entity for each."""

import os
import time as wall
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flexloop.agents.dso.operator import DsoAgent
from flexloop.agents.messages import Setpoint, Terminal, parse_message
from flexloop.agents.settings import DsoSettings, Event, Response
from flexloop.simulators.adapter import Adapter, Inputs, inbox, values
from flexloop.simulators.params import as_net, as_profiles, as_settings


class DsoSimulator(Adapter):
    """Model `Dso(name, net, profiles=None, settings=None, response=None, events=(), devices=())`."""

    MODEL = "Dso"
    PARAMS = ("name", "net", "profiles", "settings", "response", "events", "devices")
    INPUTS = ("inbox", "overrides", "measured")
    OUTPUTS = ("offers", "exchanges", "commands")
    READINGS = ("P[MW]", "Q[MVar]", "Vm[pu]")

    def __init__(self) -> None:
        super().__init__()
        self._agents: dict[str, DsoAgent] = {}
        self._pool: ThreadPoolExecutor | None = None

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        name, settings = params["name"], as_settings(DsoSettings, params.get("settings"))
        entity = self._entity(num, name)
        self._agents[name] = DsoAgent(
            name,
            as_net(params["net"]),
            as_profiles(params.get("profiles")),
            self._clock,
            settings,
            as_settings(Response, params.get("response")),
            [as_settings(Event, event) for event in params.get("events", ())],
            params.get("devices", ()),
        )
        self._agents[name].warm_up(all_taps=self._realtime)
        self._pool = self._pool or ThreadPoolExecutor(settings.threads or _cores(), "flexloop-dso")
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int | None:
        now = self._begin(time)
        for name, agent in self._agents.items():
            self._step_agent(name, agent, inputs, now)
        if self._pool and (due := [agent for agent in self._agents.values() if agent.owes_offer]):
            started = wall.perf_counter()
            for offer in self._pool.map(lambda agent: agent.offer(now), due):
                self._send(offer.dso, "offers", [offer])
            self._record(due[0].name, "costs", [{"regions_ms": 1000 * (wall.perf_counter() - started)}])
        return self._tick(min((agent.next_ms(now) for agent in self._agents.values()), default=None))

    def _step_agent(self, name: str, agent: DsoAgent, inputs: Inputs, now: int) -> None:
        settled = None
        for message in (parse_message(data) for data in inbox(inputs, name) if data.get("dso") == name):
            if isinstance(message, Setpoint | Terminal):
                agent.receive(message, now)
                settled = message if isinstance(message, Terminal) and message.settled else settled
        for overrides in values(inputs, name, "overrides"):
            agent.override(overrides)
        for powers in values(inputs, name, "measured"):
            agent.measure(powers)
        exchange = agent.step(now)
        self._send(name, "exchanges", [exchange])
        if settled and not exchange:
            self._send(name, "commands", [agent.commands(settled.sequence)])
            state = agent.report()
            self._record(name, "dsos", [state])
            self._readings[name] = dict(zip(self.READINGS, map(state.get, ("p_mw", "q_mvar", "vm_pu")), strict=True))

    def save(self) -> Any:
        return {name: agent.save() for name, agent in self._agents.items()}

    def restore(self, state: Any) -> None:
        for name, agent in self._agents.items():
            agent.restore(state[name])

    def finalize(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
