"""A study's connections to the outside, from the start-up wait to the last frame."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from functools import partial
from typing import Any

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.tso.choice import choose_controller
from flexloop.agents.tso.optimiser import Optimiser
from flexloop.agents.tso.policy.policy import Policy, plant_names
from flexloop.errors import RunError
from flexloop.grid.controls import Controls
from flexloop.scenarios.endings import uninterrupted
from flexloop.scenarios.peer_checks import connections, home_of, keys_of, rating_of
from flexloop.scenarios.peer_settings import Connection, Hardware
from flexloop.scenarios.study import Study
from flexloop.simulators.bridge import emulators, samples
from flexloop.simulators.bridge.envelopes import Partner, read_answer
from flexloop.simulators.bridge.peer import Patience, Peer, arrival, tend
from flexloop.simulators.bridge.sample_link import SampleLink
from flexloop.simulators.bridge.wire import ANY_LOOPBACK_PORT, Wire
from flexloop.simulators.elements.devices import Device, Link, Rating
from flexloop.simulators.elements.safety import make_safe
from flexloop.simulators.sites import SitePlan

_STOP_S = 2.0
_AT_SETPOINT = 0.02  # of the rating: how near a free-running device has to come to its safe setpoint


class Peers:
    """The devices and the partners of one run, by name. Closing it gives each its last frame."""

    def __init__(self, study: Study) -> None:
        self.devices: dict[str, Device] = {}
        self.partners: dict[str, Partner] = {}
        self._study = study
        self._wires = contextlib.ExitStack()
        self._gateways: dict[tuple[str, int], Any] = {}  # the Modbus connections, by host and port
        self._failure: RunError | None = None
        self._peers: list[Peer[Any]] = []  # those on ZeroMQ
        self._arrivals: list[Callable[[], Coroutine[Any, Any, None]]] = []

    def open(self) -> None:
        for name, connection in connections(self._study.scenario).items():
            patience = Patience(connection.timeout_s, connection.start_timeout_s)
            if isinstance(connection, Hardware):
                self.devices[name] = self._device(connection, patience)
            else:
                self.partners[name] = Partner(
                    self._attended(Peer(name, self._wire(name, connection), patience, read_answer))
                )

    def _attended(self, peer: Peer[Any]) -> Peer[Any]:
        self._peers.append(peer)
        self._arrivals.append(partial(arrival, peer))
        return peer

    def close(self) -> None:
        uninterrupted(self._close)

    def _close(self) -> None:
        """Equipment comes first. All are told before any socket is closed, since that can take a moment."""
        with self._wires as closing:
            for partner in self.partners.values():
                closing.callback(partner.end)
            make_safe(self.devices)

    async def attend(self, run: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Waits for the peers to start, and looks after them during `run`."""
        if not self._arrivals:
            return await run()

        async def wait_and_run() -> None:
            await asyncio.gather(*(arrive() for arrive in self._arrivals))
            await run()

        beside = [self._watch_emulators(), *([tend(self._peers)] if self._peers else [])]
        tasks = [asyncio.ensure_future(work) for work in (wait_and_run(), *beside)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            return done.pop().result()
        finally:
            for task in tasks:
                task.cancel()

    async def _watch_emulators(self) -> None:
        while not self._failure:
            await asyncio.sleep(0.2)
        raise self._failure

    def _wire(self, name: str, connection: Connection) -> Wire:
        subscribe = str(connection.subscribe or ANY_LOOPBACK_PORT)
        try:
            wire = Wire(str(connection.publish or ANY_LOOPBACK_PORT), keys_of(connection))
            self._wires.callback(wire.close)
            wire.connect(self._emulate(name, subscribe, wire.address) if connection.emulate else subscribe)
        except RunError as error:
            raise RunError(f"{name}: {error}") from error
        return wire

    def _device(self, settings: Hardware, patience: Patience) -> Device:
        home = home_of(settings, self._study.inputs.parts)
        assert home
        rating = rating_of(settings, home[1])
        link = self._modbus(settings, patience) if settings.modbus else self._samples(settings, patience, rating)
        safe = complex(settings.safe_p_mw, settings.safe_q_mvar)
        return Device(link, rating, safe, settings.end_timeout_s, settings.scale)

    def _samples(self, settings: Hardware, patience: Patience, rating: Rating) -> Link:
        name, latest = settings.name, settings.match == "latest"
        wire = self._wire(name, settings)
        peer = Peer(name, wire, patience, samples.read_measured, free_running=latest, max_bytes=samples.MAX_BYTES)
        return SampleLink(self._attended(peer), settings.valid_s, _AT_SETPOINT * rating.reach_mva / settings.scale)

    def _modbus(self, device: Hardware, patience: Patience) -> Link:
        """An emulated one is on a free loopback port, whatever address the real one has."""
        from flexloop.scenarios.modbus_devices import emulated  # these need an extra
        from flexloop.simulators.modbus import client
        from flexloop.simulators.modbus.emulator import serve
        from flexloop.simulators.modbus.link import ModbusLink

        settings = device.modbus
        assert settings
        if device.emulate:
            port, here = Future[int](), settings.model_copy(update={"host": "127.0.0.1", "port": 0})
            self._in_thread(device.name, partial(serve, emulated(device, self._study), here, on_start=port.set_result))
            settings = here.model_copy(update={"port": port.result(patience.start_timeout_s + _STOP_S)})
        if (place := (settings.host, settings.port)) not in self._gateways:
            self._gateways[place] = self._wires.enter_context(contextlib.closing(client.Connection(*place)))
        link = ModbusLink(device.name, self._gateways[place], settings, patience, generates=device.generates)
        self._wires.callback(link.close)
        self._arrivals.append(link.arrival)
        return link

    def _emulate(self, name: str, publish: str, subscribe: str) -> str:
        """Returns the address where the emulator publishes."""
        emulator, wire = emulator_of(self._study, name), Wire(publish)

        def serve(stop: threading.Event) -> None:
            with contextlib.closing(wire):
                wire.connect(subscribe)
                emulators.serve(wire, emulator, stop)

        self._in_thread(name, serve)
        return wire.address

    def _in_thread(self, name: str, serve: Callable[[threading.Event], None]) -> None:
        """Runs an emulator, which no run can leave behind."""
        stop = threading.Event()

        def work() -> None:
            try:
                serve(stop)
            except Exception as error:
                self._failure = RunError(f"The emulator of {name} raised {type(error).__name__}: {error}")

        thread = threading.Thread(target=work, name=f"flexloop-emulator-{name}", daemon=True)
        thread.start()
        self._wires.callback(thread.join, _STOP_S)
        self._wires.callback(stop.set)


def emulator_of(study: Study, name: str) -> emulators.Emulator:
    scenario, parts = study.scenario, study.inputs.parts
    clock = Clock(
        milliseconds(scenario.time.interval_s), study.inputs.start, scenario.controller.horizon, study.inputs.steps
    )
    if isinstance(connection := connections(scenario)[name], Hardware):
        return emulators.EmulatedDevice(free_running=connection.match == "latest")
    if name == "grid":
        return emulators.EmulatedGrid(parts.tso, parts.terminals, Controls.of(parts.tso, scenario.controller.controls))
    if name == "controller":
        settings = scenario.controller.model_copy(update={"computing_s": 0.0})  # the run charges it
        model, beliefs = study.controllers_net(), (study.prices, scenario.security, scenario.errors)
        delay_s = partial(study.links_to_units.cure_delay_s, study.response, scenario.controller.fixed_computing_s)
        optimiser = partial(Optimiser, model, parts.terminals, clock, settings, *beliefs, delay_s)
        return emulators.EmulatedController(
            lambda: (
                Policy(
                    parts.terminals,
                    plant_names(parts.tso, settings),
                    clock,
                    settings,
                    study.response,
                    study.links_to_units.setpoint_transit_ms,
                ),
                choose_controller(model, parts.terminals, settings, study.prices, scenario.errors, None, optimiser),
            )
        )
    net = parts.dsos[dso := name.removeprefix("dso.")]

    plan = SitePlan(
        name=dso,
        net=net,
        clock=clock,
        profiles=study.profiles_of(net),
        settings=scenario.dsos,
        response=study.response,
        prices=study.prices,
        events=study.events_of(net),
        errors=scenario.errors,
        forecasts=study.forecasts_of(net),
        controller=scenario.controller,
    )
    return emulators.EmulatedDso(partial(plan.build, all_taps=scenario.realtime is not None))
