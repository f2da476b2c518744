"""The connections that make the closed loop."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from operator import methodcaller
from typing import Any

from flexloop.agents.messages import TSO
from flexloop.physical.links import Packet, fields
from flexloop.simulators.elements.entities import Entities, gate_of

HEARS_OFFERS = "hears offers"  # marks a grid whose verdict looks for cures

Messages = list[Packet]
_Filter = Callable[[Messages], Messages]


def connect_loop(
    world: Any,
    dsos: Iterable[Any],
    grid: Any,
    controller: Any,
    uplink: Any = None,
    downlink: Any = None,
    entities: Entities | None = None,
) -> None:
    """Connects entities whose simulators were all started in one `world.group()`. The last three may be left out.

    Forward: DSOs → grid → controller. The ways back are weak, which makes each iteration a same-time step.
    """
    dsos, gate = list(dsos), None if entities is None else gate_of(entities)
    connect_through(world, dsos, grid, gate or grid, controller, uplink, downlink)
    if gate:
        connect_gate(world, gate, grid, dsos)


def connect_through(
    world: Any, dsos: Iterable[Any], grid: Any, meter: Any, controller: Any, uplink: Any, downlink: Any
) -> None:
    """The same, with the controller's measurements taken from `meter`."""
    world.connect(meter, uplink or controller, ("measurements", "inbox"))
    source, attr = (downlink, "arrivals") if downlink else (controller, "setpoints")
    world.connect(source, grid, (attr, "inbox"), weak=True, transform=_addressed_to({None}))
    _connect_dsos(world, list(dsos), grid, controller, uplink, downlink, list)


def connect_below(world: Any, dsos: Iterable[Any], above: Any, uplink: Any = None, downlink: Any = None) -> None:
    """Hangs DSOs on the one `above` them, which is their grid and their controller. Each level needs its own links."""
    dsos = list(dsos)
    _connect_dsos(world, dsos, above, above, uplink, downlink, _addressed_to({dso.eid for dso in dsos}))


def _connect_dsos(
    world: Any, dsos: list[Any], grid: Any, controller: Any, uplink: Any, downlink: Any, only: _Filter
) -> None:
    """`only` picks the controller's messages from an uplink that others share."""
    source, attr = (downlink, "arrivals") if downlink else (controller, "setpoints")
    if uplink:
        world.connect(uplink, controller, ("arrivals", "inbox"), transform=only)
    if downlink:
        world.connect(controller, downlink, ("setpoints", "inbox"))
    by_simulator = defaultdict(list)
    for dso in dsos:
        world.connect(dso, grid, ("exchanges", "inbox"))
        world.connect(dso, uplink or controller, ("offers", "inbox"))
        if grid.extra_info == HEARS_OFFERS:
            world.connect(dso, grid, "offers")
        by_simulator[dso.sid].append(dso)
    # A simulator hands messages to the DSO that they name, so one connection serves all of its entities.
    for group in by_simulator.values():
        own = _addressed_to({dso.eid for dso in group})
        world.connect(grid, group[0], ("terminals", "inbox"), weak=True, transform=own)
        world.connect(source, group[0], (attr, "inbox"), weak=True, transform=own)


def connect_gate(world: Any, gate: Any, grid: Any, dsos: Iterable[Any]) -> None:
    """It stands before the grids, so that a profile from another simulator is there when an interval begins."""
    world.connect(grid, gate, ("measurements", "inbox"), weak=True)
    world.connect(gate, gate, ("asked", "tick"), weak=True)
    for name, owner in [(TSO, grid), *((dso.eid, dso) for dso in dsos)]:
        world.connect(owner, gate, "commands", weak=True)
        world.connect(gate, owner, "measured")
        world.connect(gate, owner, "requests", transform=methodcaller("get", name))


def _addressed_to(dsos: Collection[str | None]) -> _Filter:
    return lambda messages: [message for message in messages if fields(message).get("dso") in dsos]
