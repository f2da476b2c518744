"""Building and running the mosaik world of a study."""

from typing import Any

from mosaik.async_scenario import AsyncWorld

from flexloop.agents._clock import milliseconds
from flexloop.agents._hv_grid import MAX_PASSES
from flexloop.scenarios.study import Study
from flexloop.simulators import connect_loop
from flexloop.simulators._recorder import Sink

_SIMULATORS: Any = {
    "Dsos": {"python": "flexloop.simulators:DsoSimulator"},
    "Grid": {"python": "flexloop.simulators:GridSimulator"},
    "Controller": {"python": "flexloop.simulators:ControllerSimulator"},
    "Link": {"python": "flexloop.simulators:LinkSimulator"},
    "Recorder": {"python": "flexloop.simulators._recorder:RecorderSimulator"},
}


async def simulate(study: Study, sink: Sink) -> None:
    scenario, parts = study.scenario, study.inputs.parts
    timing: Any = {"interval_s": scenario.time.interval_s, "start": study.inputs.start.isoformat()}
    # mosaik aborts a run whose loop reaches this, so it lies beyond what the agents allow themselves.
    loop_limit = (scenario.controller.max_iterations + 4) * (MAX_PASSES + 3)
    async with AsyncWorld(_SIMULATORS, time_resolution=0.001, cache=False, max_loop_iterations=loop_limit) as world:
        with world.group():
            dso_sim = await world.start("Dsos", sim_id="dsos", **timing)
            grid_sim = await world.start("Grid", sim_id="grid", **timing)
            controller_sim = await world.start("Controller", sim_id="controller", **timing)
            link_sims = [await world.start("Link", sim_id=name, **timing) for name in ("uplink", "downlink")]
        recorder = await (await world.start("Recorder", sim_id="recorder", **timing)).Recorder(sink=sink)

        def site(net: Any) -> dict[str, Any]:
            shared = {"response": scenario.response, "events": study.events_of(net)}
            return {"net": net, "profiles": study.profiles_of(net)} | shared

        dsos = [await dso_sim.Dso(name=name, settings=scenario.dsos, **site(net)) for name, net in parts.dsos.items()]
        grid = await grid_sim.Grid(terminals=parts.terminals, **site(parts.tso))
        controller = await controller_sim.Controller(
            net=parts.tso, terminals=parts.terminals, settings=scenario.controller, prices=scenario.prices
        )
        links = [await sim.Link(settings=scenario.links) for sim in link_sims]
        connect_loop(world, dsos, grid, controller, *links)
        for entity in (*dsos, grid, controller, *links):
            world.connect(entity, recorder, ("records", "inbox"))
        await world.run(until=study.inputs.steps * milliseconds(scenario.time.interval_s))
