"""Peers for trying the bridge without equipment. They see nothing but frames."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from flexloop.agents.messages import Injections, Measurement, Offer, Setpoint, Terminal
from flexloop.agents.tso.policy.controller import Controller, Decision
from flexloop.agents.tso.policy.policy import Policy
from flexloop.grid.controls import Controls
from flexloop.grid.split import Terminals, buses_of
from flexloop.grid.tables import Net, switched_of
from flexloop.grid.units import Units
from flexloop.physical.curves import Curves
from flexloop.physical.hv_flow import HvFlow
from flexloop.physical.hv_readings import measured
from flexloop.simulators.bridge import samples
from flexloop.simulators.bridge.envelopes import Answer, Request
from flexloop.simulators.bridge.wire import Wire
from flexloop.simulators.site import Site

_IDLE_MS = 20


class Emulator(Protocol):
    def respond(self, frame: bytes | None) -> bytes | None:
        """Gets each frame, and None when there has been none for a moment."""


def serve(wire: Wire, emulator: Emulator, stop: threading.Event) -> None:
    while not stop.is_set():
        frame = wire.receive(_IDLE_MS)
        try:
            answer = emulator.respond(frame)
        except _BadFrameError:
            continue
        if answer:
            wire.send(answer)
        if frame is None:
            wire.watch()


class _BadFrameError(Exception):
    """A frame that is not flexloop's."""


def _parsed(read: Callable[[bytes], Any], frame: bytes) -> Any:
    try:
        return read(frame)
    except ValueError as error:
        raise _BadFrameError from error


class EmulatedDevice:
    """Delivers `share` of each setpoint after `delay_s`. A free-running one reports all the time."""

    def __init__(self, share: float = 1.0, delay_s: float = 0.0, *, free_running: bool = False) -> None:
        self._share, self._delay_s, self._free_running = share, delay_s, free_running
        self._power: complex | None = None
        self._sequence = -1  # a VILLASnode sees a restart only at 0

    def respond(self, frame: bytes | None) -> bytes | None:
        if frame is not None:
            asked, setpoint = _parsed(samples.read_setpoint, frame)
            self._power = self._share * setpoint
            self._sequence = self._sequence if self._free_running else asked - 1
            if self._delay_s:
                time.sleep(self._delay_s)
        if self._power is None or (frame is None and not self._free_running):
            return None
        self._sequence += 1
        return samples.write(self._sequence, (self._power.real, self._power.imag))


class _Agent:
    """Answers a repeated request as before, and starts afresh when a new run does."""

    def __init__(self) -> None:
        self._last: tuple[int, bytes, bytes] | None = None
        self._reset()

    def respond(self, frame: bytes | None) -> bytes | None:
        if frame is None:
            return None
        if self._last and frame == self._last[1]:
            return self._last[2]
        request: Request = _parsed(Request.model_validate_json, frame)
        if self._last and (request.end or request.sequence <= self._last[0]):
            self._last = None
            self._reset()
        if request.end:
            return None
        answer = Answer.model_validate({"sequence": request.sequence} | self._answer(request))
        self._last = request.sequence, frame, answer.model_dump_json().encode()
        return self._last[2]

    def _reset(self) -> None:
        raise NotImplementedError

    def _answer(self, request: Request) -> dict[str, Any]:
        raise NotImplementedError


class EmulatedController(_Agent):
    """flexloop's own controller. Its policy only informs it, as the run sees to repeats and renewals."""

    def __init__(self, make: Callable[[], tuple[Policy, Controller]]) -> None:
        self._make = make
        super().__init__()

    def _reset(self) -> None:
        self._policy, self._controller = self._make()

    def _answer(self, request: Request) -> dict[str, Any]:
        for message in request.messages:
            if isinstance(message, Offer | Measurement):
                self._policy.receive(message, request.time_ms)
        given = self._policy.input_at(request.time_ms)
        if not (given and isinstance(decision := self._controller.decide(given), Decision)):
            return {}
        return {"messages": self._policy.conclude(given, replace(decision, sequence=request.sequence), 0.0)}


class EmulatedDso(_Agent):
    """flexloop's own DSO agent."""

    def __init__(self, make: Callable[[], Site]) -> None:
        self._make = make
        super().__init__()

    def _reset(self) -> None:
        self._site, self._begun = self._make(), False

    def _answer(self, request: Request) -> dict[str, Any]:
        site, now = self._site, request.time_ms
        if not self._begun and any(isinstance(message, Terminal) for message in request.messages):
            site.step(now)  # it joins a run under way, and needs a state before it can take a voltage
        self._begun = True
        for message in request.messages:
            if isinstance(message, Setpoint | Terminal):
                site.receive(message, now)
        if exchange := site.step(now).exchange:
            exchange = exchange.model_copy(update={"curtailed_mw": site.area.rates().curtailed_mw})
        messages = [exchange, site.offer(now) if site.owes_offer else None]
        return {"messages": list(filter(None, messages)), "wake_ms": site.next_ms}


class EmulatedGrid(_Agent):
    """pandapower in the place of a real-time simulator."""

    def __init__(self, net: Net, terminals: Terminals, controls: Controls | None = None) -> None:
        self._units, self._ports = (
            Units.of(net),
            [(name, bus) for name in terminals for bus in buses_of(terminals[name])],
        )
        self._flow = HvFlow(net, {f"{name} {bus}": bus for name, bus in self._ports}, None, controls)
        super().__init__()

    def _reset(self) -> None:
        self._flow.restart()

    def _answer(self, request: Request) -> dict[str, Any]:
        return {"messages": [self._measure(one) for one in request.messages if isinstance(one, Injections)]}

    def _measure(self, given: Injections) -> Measurement:
        flow, units = self._flow, self._units
        switched = switched_of(given.in_service, given.out_of_service, given.max_i_ka)
        if switched != flow.switched:
            flow.switch(switched)
        flow.steer(flow.controls.setting(given.controls, flow.controls.initial))
        injection = np.array([complex(*given.units.get(name, (0, 0))) for name in units.names]) * units.sign
        drawn = (given.dsos.get(name) or given.infeeds.get(name, {}).get(str(bus), (0, 0)) for name, bus in self._ports)
        draws = np.array([complex(*one) for one in drawn], np.complex128)
        state = flow.solve(injection, Curves.constant(draws))
        return Measurement(
            time_ms=given.time_ms,
            sequence=given.sequence,
            **measured(flow.network, state),
            units={},
            dsos={},
            controls=flow.controls.values(flow.setting),
        )
