"""Building and running the mosaik world of a study."""

import contextlib
import gc
from collections import defaultdict
from collections.abc import Callable
from itertools import chain, groupby
from typing import Any

from mosaik.async_scenario import AsyncWorld
from mosaik.exceptions import SimulationError
from mosaik.scenario import ModelFactory

from flexloop.agents.clock import milliseconds
from flexloop.agents.settings import DISPATCHES_PER_CAUSE
from flexloop.agents.tso.policy.custom import UserController
from flexloop.errors import RunError
from flexloop.grid.controls import Controls
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.physical.equipment import connection_point
from flexloop.physical.external_dso import MAX_REVISIONS
from flexloop.physical.ports import MAX_PASSES
from flexloop.results.ledger import Tables
from flexloop.scenarios.extension import ExtendedWorld, Extension
from flexloop.scenarios.guests import Guest
from flexloop.scenarios.launching import Launcher
from flexloop.scenarios.peer_checks import home_of
from flexloop.scenarios.peers import Peers
from flexloop.scenarios.placement import HERE, PROCESS
from flexloop.scenarios.schema import Scenario
from flexloop.scenarios.study import Study
from flexloop.simulators import ControllerSimulator, DsoSimulator, GridSimulator, LinkSimulator
from flexloop.simulators.adapter import Adapter
from flexloop.simulators.bridge.controller import ExternalController
from flexloop.simulators.bridge.dsos import ExternalDsos
from flexloop.simulators.bridge.grid import ExternalGrid
from flexloop.simulators.elements.entities import Entities
from flexloop.simulators.elements.gate import DEVICE_ROUNDS, ElementSimulator
from flexloop.simulators.elements.settling import MAX_ROUNDS
from flexloop.simulators.pacer import Pace
from flexloop.simulators.params import Prepared
from flexloop.simulators.recorder import RecorderSimulator
from flexloop.simulators.wiring import connect_below, connect_gate, connect_through

_DSOS = "dsos"

Sink = Callable[[int, Tables, dict[str, Any]], None]  # takes a step, its records, and the states to resume from


async def simulate(
    study: Study,
    steps: range,
    states: dict[str, Any] | None,
    sink: Sink,
    pace: Pace,
    user: UserController | None,
    observer: object = None,
    extension: Extension | None = None,
) -> None:
    """Runs the given intervals, from the simulators' saved states or else from a cold start."""
    scenario = study.scenario
    interval_ms = milliseconds(scenario.time.interval_s)
    loop_limit = _loop_limit(scenario, has_gate=bool(scenario.hardware or extension))
    config: Any = {"start_timeout": scenario.placement.start_timeout_s + 10}  # the watchdog is to speak first
    async with AsyncWorld(None, config, time_resolution=0.001, cache=False, max_loop_iterations=loop_limit) as world:

        async def run() -> None:
            await pace.begin_interval(steps.start * interval_ms)
            try:
                await world.run(until=len(steps) * interval_ms)
            except SimulationError as error:
                raise RunError(f"mosaik ended the run: {error}") from error
            await pace.wait(steps.stop * interval_ms)

        # Inside the world, so that equipment is made safe before anything waits for a simulator to stop.
        with contextlib.closing(Peers(study)) as peers:
            peers.open()
            builder = _Builder(world, study, steps, peers, pace)
            await builder.build(sink, user, observer, extension)
            if states:
                await builder.restore(states)
            # Sweeping the objects of the imports and the grids takes the collector long enough to miss a deadline.
            # Otherwise it is left alone: freezing puts off full sweeps, so one run after another would pile up garbage.
            if scenario.realtime:
                gc.freeze()
            try:
                await peers.attend(run)
            finally:
                if scenario.realtime:
                    gc.unfreeze()


def _loop_limit(scenario: Scenario, *, has_gate: bool) -> int:
    """mosaik aborts a run whose loop reaches this, so it lies beyond what the agents allow themselves."""
    dispatches = scenario.controller.max_iterations or 2 * DISPATCHES_PER_CAUSE  # what one cause has left, and the next
    states = (dispatches + 8) * (1 + MAX_REVISIONS * len(scenario.external.dso))
    passes: int = (MAX_PASSES + 3) ** len(scenario.grid.boundaries_kv)
    return states * (MAX_ROUNDS + DEVICE_ROUNDS + 2 if has_gate else 1) * passes


class _Builder:
    def __init__(self, world: Any, study: Study, steps: range, peers: Peers, pace: Pace) -> None:
        self._world, self._study, self._peers, self._pace = world, study, peers, pace
        self._steps = steps
        self._devices: dict[str | None, list[str]] = defaultdict(list)  # by DSO, and under None in the HV grid
        for device in study.scenario.hardware:
            if home := home_of(device, study.inputs.parts):
                self._devices[home[0]].append(device.name)
        self._timing = {
            "interval_s": study.scenario.time.interval_s,
            "start": study.inputs.start.isoformat(),
            "first_step": steps.start,
            "realtime": study.scenario.realtime is not None,
        }
        if (horizon := study.scenario.controller.horizon) > 1:
            self._timing |= {"horizon": horizon, "steps": study.inputs.steps}
        errors = study.scenario.errors
        self._errors = {"errors": errors} if errors.mislead_controller or errors.dso_impedance else {}
        self._stateful: dict[str, Any] = {}

    async def build(
        self, sink: Sink, user: UserController | None, observer: object, extension: Extension | None
    ) -> None:
        world, scenario, parts = self._world, self._study.scenario, self._study.inputs.parts
        extended = extension and ExtendedWorld(world, extension, self._guest)
        with world.group() if extended else contextlib.nullcontext(), world.group():
            own, grid, controller = await self._dsos(), await self._grid(), await self._controller(user)
            dsos, loop_group = own + await self._external_dsos(), world.current_group
            elements = await self._start(ElementSimulator, "devices") if extended or self._peers.devices else None
            asked = {"devices": self._peers.devices, "pace": self._pace, "is_due": extended and extended.is_due}
            gates = [await elements.Gate(**asked)] if elements else []
            links = {level: await self._links(level, observer) for level in sorted({1, *map(parts.level, parts.dsos)})}
        named = {dso.eid: dso for dso in dsos}
        top = [dso for dso in dsos if dso.eid in parts.terminals]
        connect_through(world, top, grid, gates[0] if gates else grid, controller, *links[1])
        for name, below in parts.below.items():
            connect_below(world, [named[one] for one in below], named[name], *links[parts.level(name) + 1])
        for gate in gates:
            connect_gate(world, gate, grid, [dso for dso in own if extended or dso.eid in self._devices])
        recorder = await (await self._start(RecorderSimulator, "recorder")).Recorder(
            close=lambda step: self._close(step, sink)
        )
        entities = *dsos, grid, controller, *gates, *chain(*links.values())
        for entity in {entity.sid: entity for entity in entities}.values():
            world.connect(entity, recorder, ("records", "inbox"))
        if extended and elements:
            unseen = {*scenario.external.dso, *(device.dso for device in scenario.hardware if device.dso)}
            simulator = ModelFactory(elements, extended.loop)
            await extended.extend(Entities(simulator, parts, _gate=gates[0], _unseen=unseen), gates[0], loop_group)

    async def _links(self, level: int, observer: object) -> list[Any]:
        """Up from a level's DSOs, and down to them. The live page shows the TSO's."""
        watched = {"observer": observer} if observer and level == 1 else {}
        names = [name if level == 1 else f"{name} {level}" for name in ("uplink", "downlink")]
        simulators = [await self._start(LinkSimulator, name) for name in names]
        return [await one.Link(settings=self._study.scenario.links, **watched) for one in simulators]

    def _guest(self, starter: Any, tick_ms: int) -> Guest:
        until_ms = len(self._steps) * milliseconds(self._study.scenario.time.interval_s)
        return Guest(starter, tick_ms, until_ms, self._pace, self._study.scenario.placement)

    async def _start(self, kind: type[Adapter], name: str, place: str = HERE) -> Any:
        launcher = Launcher(kind, place, self._study.scenario.placement)
        simulator = await self._world.start(launcher, sim_id=name, in_process=place == HERE, **self._timing)
        if kind.save is not Adapter.save:  # the others keep no records either
            self._stateful[name] = simulator
        return simulator

    def _physics(self, net: Net, dso: str | None) -> dict[str, Any]:
        study, devices = self._study, self._devices.get(dso, [])
        shared: dict[str, Any] = {
            "response": study.response,
            "events": study.events_of(net),
            "devices": devices,
        }
        if forecasts := study.forecasts_of(net):
            shared |= {"forecast": forecasts.errors, "forecasts": forecasts.given}
            shared |= {} if dso is None else {"risk": study.scenario.controller.risk}
        return (
            {"net": Prepared(net), "profiles": study.profiles_of(net), "prices": study.prices} | shared | self._errors
        )

    async def _dsos(self) -> list[Any]:
        """DSOs of one level in one place share a simulator: mosaik's overhead grows with the square of their number."""
        scenario, parts = self._study.scenario, self._study.inputs.parts
        groups = defaultdict(list)
        for name in (name for name in parts.dsos if name not in scenario.external.dso):
            place = scenario.placement.dso.get(name, scenario.placement.dsos)
            alone = place == PROCESS and name in scenario.placement.dso
            groups[place, parts.level(name), name if alone else None].append(name)
        entities = []
        for (place, *_), names in groups.items():
            label = _DSOS if len(groups) == 1 else f"{_DSOS} {names[0]}{'' if len(names) == 1 else ' and others'}"
            simulator = await self._start(DsoSimulator, label, place)
            for name in names:
                own = self._physics(parts.dsos[name], name) | self._dealings(name)
                entities.append(
                    await simulator.Dso(name=name, settings=scenario.dsos, security=scenario.security, **own)
                )
        return entities

    def _dealings(self, dso: str) -> dict[str, Any]:
        """With the operators below it."""
        study = self._study
        if not (below := study.inputs.parts.below.get(dso)):
            return {}
        max_age_s = study.scenario.controller.max_region_age_s
        return {"terminals": below, "links": study.links_to_units, "max_region_age_s": max_age_s}

    async def _external_dsos(self) -> list[Any]:
        study, level_of, entities = self._study, self._study.inputs.parts.level, []
        for level, names in groupby(sorted(study.scenario.external.dso, key=level_of), level_of):
            simulator = await self._start(ExternalDsos, "external dsos" if level == 1 else f"external dsos {level}")
            for name in names:
                net, outside = study.inputs.parts.dsos[name], self._outside(connection_point(name))
                own = {"net": net, "profiles": study.profiles_of(net), "settings": study.scenario.controller}
                entities.append(
                    await simulator.Dso(name=name, price=study.scenario.prices.of_dso(name), **own, **outside)
                )
        return entities

    def _outside(self, name: str) -> dict[str, Any]:
        return {"partner": self._peers.partners[name], "pace": self._pace}

    async def _grid(self) -> Any:
        parts = self._study.inputs.parts
        params = {"terminals": parts.terminals, "power_flow": self._study.scenario.power_flow} | self._physics(
            parts.tso, None
        )
        scenario = self._study.scenario
        simulator = await self._start(
            GridSimulator, "grid", HERE if scenario.external.grid else scenario.placement.grid
        )
        outside = ExternalGrid(**self._outside("grid")) if scenario.external.grid else None
        params |= {"controller": scenario.controller, "links": self._study.links_to_units}
        return await simulator.Grid(
            **params, controls=scenario.controller.controls, security=scenario.security, outside=outside
        )

    async def _controller(self, user: UserController | None) -> Any:
        scenario, parts = self._study.scenario, self._study.inputs.parts
        given: object = user
        if scenario.external.controller:
            plants, controls = Units.of(parts.tso).names, Controls.of(parts.tso, scenario.controller.controls)
            given = ExternalController(
                dsos=parts.terminals, plants=plants, controls=controls, **self._outside("controller")
            )
        place = scenario.placement.controller if given is None else HERE
        simulator = await self._start(ControllerSimulator, "controller", place)
        settings = {"settings": scenario.controller, "prices": self._study.prices, "response": self._study.response}
        return await simulator.Controller(
            net=Prepared(self._study.controllers_net()),
            terminals=parts.terminals,
            controller=given,
            links=self._study.links_to_units,
            security=scenario.security,
            **settings,
            **self._errors,
        )

    async def _close(self, step: int, sink: Sink) -> None:
        """Ends an interval, and begins the next when its time has come.

        All DSOs' states go under one key, so that a run can be resumed with them placed otherwise.
        """
        states: dict[str, Any] = {_DSOS: {}}
        records: Tables = defaultdict(list)
        end_ms = (step + 1) * milliseconds(self._study.scenario.time.interval_s)
        for name, simulator in self._stateful.items():
            closed = await simulator.call.close_interval(end_ms)
            for table, rows in closed["records"].items():
                records[table] += rows
            if name.startswith(_DSOS):
                states[_DSOS] |= closed["state"]
            else:
                states[name] = closed["state"]
        sink(step, records, states)
        if step + 1 in self._steps:
            await self._pace.begin_interval(end_ms)

    async def restore(self, states: dict[str, Any]) -> None:
        for name, simulator in self._stateful.items():
            await simulator.call.restore(states[_DSOS if name.startswith(_DSOS) else name])
