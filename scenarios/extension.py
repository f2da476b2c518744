"""A user's function that adds simulators to the world of a run."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import mosaik
import networkx as nx
from mosaik.exceptions import ScenarioError
from mosaik.scenario import ModelFactory
from mosaik.starters import Starter, get_starter_from_starter_config

from flexloop.agents.clock import milliseconds
from flexloop.agents.tso.policy.custom import described
from flexloop.errors import InputError, RunError
from flexloop.scenarios.guests import Guest
from flexloop.scenarios.user_files import new_module, read_source
from flexloop.settings import suggestion

Extend = Callable[[mosaik.World, Mapping[str, Any]], object]


@dataclass(frozen=True)
class Extension:
    extend: Extend
    simulators: Mapping[str, Any] = field(default_factory=dict)  # a mosaik sim_config

    def __post_init__(self) -> None:
        if not callable(self.extend) or asyncio.iscoroutinefunction(self.extend):
            raise InputError("extend: expected a plain function extend(world, entities), which starts the simulators.")
        if not isinstance(self.simulators, Mapping):
            raise InputError('simulators: expected a mosaik sim_config, such as {"CSV": {"python": "mosaik_csv:CSV"}}.')

    @classmethod
    def read(cls, path: Path) -> Self:
        source, module = read_source("--extend", path), new_module("flexloop_extension", path.resolve())
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"--extend: {path.name} raised {described(error)}.") from error
        if not hasattr(module, "extend"):
            raise InputError(f"--extend: {path.name} has no function extend(world, entities).")
        return cls(module.extend, getattr(module, "SIMULATORS", {}))


class _Connection(NamedTuple):
    source: Any
    target: Any
    attrs: tuple[Any, ...]
    options: dict[str, Any]


def _transformed(transform: Callable[[Any], Any], connection: str, value: Any) -> Any:
    try:
        return transform(value)
    except Exception as error:
        raise RunError(f"The transform from {connection} raised {described(error)}.") from error


class _OtherThread:
    """What mosaik's blocking interface needs of an event loop, for one that is running already."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()

    def run_until_complete(self, work: Coroutine[Any, Any, Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()


class ExtendedWorld(mosaik.World):
    """The run's world as `extend` sees it, on a thread of its own. Its tick is a second.

    Connections wait until all are known, as they decide which simulators belong to the loop.
    """

    def __init__(self, world: Any, extension: Extension, host: Callable[[Starter, int], Guest]) -> None:
        self._async_world, self._extension, self._host = world, extension, host
        self.loop = _OtherThread()  # type: ignore[assignment]
        self._guests: dict[str, Guest] = {}
        self._connections: list[_Connection] = []

    @property
    def time_resolution(self) -> float:
        return 1.0

    @property
    def sim_config(self) -> Any:
        return self._extension.simulators

    def start(self, starter: Starter | str, /, sim_id: str | None = None, **sim_params: Any) -> ModelFactory:
        """`time_resolution` gives this simulator another tick."""
        name, tick_s = starter if isinstance(starter, str) else "Simulator", sim_params.pop("time_resolution", 1.0)
        if isinstance(starter, str) and starter not in self.sim_config:
            raise ScenarioError(f"simulators has no {name!r}.{suggestion(name, self.sim_config)}")
        if not 0.001 <= tick_s < 1e9 or abs(milliseconds(tick_s) - 1000 * tick_s) > 1e-6:
            raise ScenarioError(f"time_resolution of {name!r} must be a whole number of milliseconds, not {tick_s} s.")
        given = self.sim_config[starter] if isinstance(starter, str) else starter
        made = given if isinstance(given, Starter) else get_starter_from_starter_config(given)
        sim_id = sim_id or next(one for k in range(10**9) if (one := f"{name}-{k}") not in self._guests)
        factory = super().start(guest := self._host(made, milliseconds(tick_s)), sim_id, **sim_params)
        self._guests[sim_id] = guest
        if guest.meta.get("type") != "event-based":
            guest.set_initial_event(0)
        elif guest.is_polled:
            self._async_world.set_initial_event(sim_id, 0)
        return factory

    def connect(self, src: Any, dest: Any, *attr_pairs: Any, **options: Any) -> None:
        if shift := int(options.get("time_shifted", 0)):
            guest = self._guests.get(src.sid) or self._guests.get(dest.sid)
            options["time_shifted"] = shift * (guest.tick_ms if guest else 1000)
        if transform := options.get("transform"):
            options["transform"] = partial(_transformed, transform, f"{src.full_id} to {dest.full_id}")
        self._connections.append(_Connection(src, dest, attr_pairs, options))

    def connect_one(self, src: Any, dest: Any, src_attr: str, dest_attr: str | None = None, **options: Any) -> None:  # type: ignore[override]
        if "initial_data" in options:
            options["initial_data"] = {src_attr: options["initial_data"]}
        self.connect(src, dest, (src_attr, dest_attr or src_attr), **options)

    def set_initial_event(self, sid: str, time: int = 0) -> None:
        self._async_world.set_initial_event(sid, self._guests[sid].set_initial_event(time))

    def run(self, *args: Any, **kwargs: Any) -> None:
        raise ScenarioError("flexloop runs and shuts down the world itself, after extend has returned.")

    shutdown = run

    def is_due(self, source: str, time_ms: int) -> bool:
        """Whether the simulator of an entity, given by its full id, has yet to take its step at that time."""
        return any(one.next_ms == time_ms and source.startswith(f"{sid}.") for sid, one in self._guests.items())

    async def extend(self, entities: Mapping[str, Any], gate: Any, loop_group: Any) -> None:
        await asyncio.to_thread(self._call, entities)
        try:
            self._place(gate, loop_group)
            for source, target, attrs, options in self._connections:
                self._async_world.connect(source, target, *attrs, **options)
            self._async_world.compile()
        except (ScenarioError, TypeError) as error:
            hint = " Connect what answers the grid with weak=True." * ("cycle" in str(error))
            raise InputError(f"extend: {error}{hint}") from error

    def _call(self, entities: Mapping[str, Any]) -> None:
        try:
            self._extension.extend(self, entities)
        except (InputError, RunError):
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"extend raised {described(error)}.") from error

    def _place(self, gate: Any, loop_group: Any) -> None:
        """Those who answer the grid go into the loop's group if their inputs wake them, as devices are asked.

        The others step once in an instant. They go into the group around it, and so step when the loop is at rest.
        Those who only give or only read stay outside, where they see each instant's last state.
        """
        graph = nx.DiGraph()
        graph.add_node(gate.sid)
        links = [one for one in self._connections if not one.options.get("time_shifted")]
        graph.add_edges_from((one.source.sid, one.target.sid) for one in links)
        graph.add_edges_from((one.target.sid, one.source.sid) for one in links if one.options.get("weak"))
        looped = (nx.descendants(graph, gate.sid) & nx.ancestors(graph, gate.sid)) - {gate.sid}
        for members in nx.weakly_connected_components(graph.subgraph(looped)):
            is_woken = all(
                one.target.triggered_by(attr if isinstance(attr, str) else attr[1])
                for one in links
                if one.target.sid in members and one.source.sid in {*members, gate.sid}
                for attr in one.attrs
            )
            for sid in members:
                self._async_world._factories[sid]._group = loop_group if is_woken else loop_group.parent
