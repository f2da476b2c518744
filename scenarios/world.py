"""Building and running the mosaik world of a study."""

import gc
from collections import defaultdict
from typing import Any

from mosaik.async_scenario import AsyncWorld

from flexloop.agents._clock import milliseconds
from flexloop.agents._hv_grid import MAX_PASSES
from flexloop.grid.tables import Net
from flexloop.scenarios.launching import Launcher
from flexloop.scenarios.placement import HERE, PROCESS
from flexloop.scenarios.study import Study
from flexloop.simulators import ControllerSimulator, DsoSimulator, GridSimulator, LinkSimulator, connect_loop
from flexloop.simulators._adapter import Adapter
from flexloop.simulators._pacer import Pace, PacerSimulator
from flexloop.simulators._recorder import RecorderSimulator, Sink

_DSOS = "dsos"


async def simulate(study: Study, steps: range, states: dict[str, Any] | None, sink: Sink, pace: Pace) -> None:
    """Runs the given intervals, from the simulators' saved states or else from a cold start."""
    scenario = study.scenario
    interval_ms = milliseconds(scenario.time.interval_s)
    # mosaik aborts a run whose loop reaches this, so it lies beyond what the agents allow themselves.
    loop_limit = (scenario.controller.max_iterations + 4) * (MAX_PASSES + 3)
    config: Any = {"start_timeout": scenario.placement.start_timeout_s + 10}  # the watchdog is to speak first
    async with AsyncWorld(None, config, time_resolution=0.001, cache=False, max_loop_iterations=loop_limit) as world:
        builder = _Builder(world, study, steps.start)
        await builder.build(sink, pace)
        if states:
            await builder.restore(states)
        # Sweeping the objects of the imports and the grids takes the collector long enough to miss a deadline.
        gc.freeze()
        try:
            await world.run(until=len(steps) * interval_ms)
            await pace.wait(steps.stop * interval_ms)
        finally:
            gc.unfreeze()


class _Builder:
    def __init__(self, world: Any, study: Study, first_step: int) -> None:
        self._world, self._study = world, study
        self._timing = {
            "interval_s": study.scenario.time.interval_s,
            "start": study.inputs.start.isoformat(),
            "first_step": first_step,
            "realtime": study.scenario.realtime is not None,
        }
        self._stateful: dict[str, Any] = {}

    async def build(self, sink: Sink, pace: Pace) -> None:
        world, scenario = self._world, self._study.scenario
        with world.group():
            dsos, grid, controller = await self._dsos(), await self._grid(), await self._controller()
            links = [
                await (await self._start(LinkSimulator, name)).Link(settings=scenario.links)
                for name in ("uplink", "downlink")
            ]
        connect_loop(world, dsos, grid, controller, *links)
        pacer = await (await self._start(PacerSimulator, "pacer")).Pacer(pace=pace)
        recorder = await (await self._start(RecorderSimulator, "recorder")).Recorder(sink=sink, save=self.save)
        for entity in (*dsos, grid):
            world.connect(pacer, entity, ("go", "tick"))
        for entity in (pacer, *dsos, grid, controller, *links):
            world.connect(entity, recorder, ("records", "inbox"))

    async def _start(self, kind: type[Adapter], name: str, place: str = HERE) -> Any:
        launcher = Launcher(kind, place, self._study.scenario.placement)
        simulator = await self._world.start(launcher, sim_id=name, **self._timing)
        if kind.save is not Adapter.save:
            self._stateful[name] = simulator
        return simulator

    def _site(self, net: Net) -> dict[str, Any]:
        study = self._study
        shared = {"response": study.scenario.response, "events": study.events_of(net)}
        return {"net": net, "profiles": study.profiles_of(net)} | shared

    async def _dsos(self) -> list[Any]:
        """DSOs in one place share a simulator: mosaik's overhead grows with the square of their number."""
        scenario, nets = self._study.scenario, self._study.inputs.parts.dsos
        groups = defaultdict(list)
        for name in nets:
            place = scenario.placement.dso.get(name, scenario.placement.dsos)
            alone = place == PROCESS and name in scenario.placement.dso
            groups[place, name if alone else None].append(name)
        entities = []
        for (place, _), names in groups.items():
            label = _DSOS if len(groups) == 1 else f"{_DSOS} {names[0]}{'' if len(names) == 1 else ' and others'}"
            simulator = await self._start(DsoSimulator, label, place)
            entities += [await simulator.Dso(name=n, settings=scenario.dsos, **self._site(nets[n])) for n in names]
        return entities

    async def _grid(self) -> Any:
        parts = self._study.inputs.parts
        simulator = await self._start(GridSimulator, "grid", self._study.scenario.placement.grid)
        return await simulator.Grid(terminals=parts.terminals, **self._site(parts.tso))

    async def _controller(self) -> Any:
        scenario, parts = self._study.scenario, self._study.inputs.parts
        simulator = await self._start(ControllerSimulator, "controller", scenario.placement.controller)
        return await simulator.Controller(
            net=parts.tso, terminals=parts.terminals, settings=scenario.controller, prices=scenario.prices
        )

    async def save(self) -> dict[str, Any]:
        """All DSOs go under one key, so that a run can be resumed with them placed otherwise."""
        states: dict[str, Any] = {_DSOS: {}}
        for name, simulator in self._stateful.items():
            if name.startswith(_DSOS):
                states[_DSOS] |= await simulator.call.save()
            else:
                states[name] = await simulator.call.save()
        return states

    async def restore(self, states: dict[str, Any]) -> None:
        for name, simulator in self._stateful.items():
            await simulator.call.restore(states[_DSOS if name.startswith(_DSOS) else name])
