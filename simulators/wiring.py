"""The connections that make the closed loop."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Any

from flexloop.physical.links import Packet, fields

Messages = list[Packet]


def connect_loop(
    world: Any, dsos: Iterable[Any], grid: Any, controller: Any, uplink: Any = None, downlink: Any = None
) -> None:
    """Connects entities whose simulators were all started in one `world.group()`. The links may be left out.

    Forward: DSOs → grid → controller. The ways back are weak, which makes each iteration a same-time step.
    """
    connect_through(world, dsos, grid, grid, controller, uplink, downlink)


def connect_through(
    world: Any, dsos: Iterable[Any], grid: Any, meter: Any, controller: Any, uplink: Any, downlink: Any
) -> None:
    """The same, with the controller's measurements taken from `meter`."""
    world.connect(meter, uplink or controller, ("measurements", "inbox"))
    source, attr = controller, "setpoints"
    if uplink:
        world.connect(uplink, controller, ("arrivals", "inbox"))
    if downlink:
        world.connect(controller, downlink, ("setpoints", "inbox"))
        source, attr = downlink, "arrivals"
    world.connect(source, grid, (attr, "inbox"), weak=True, transform=_addressed_to({None}))
    by_simulator = defaultdict(list)
    for dso in dsos:
        world.connect(dso, grid, ("exchanges", "inbox"))
        world.connect(dso, uplink or controller, ("offers", "inbox"))
        by_simulator[dso.sid].append(dso)
    # A simulator hands messages to the DSO that they name, so one connection serves all of its entities.
    for group in by_simulator.values():
        own = _addressed_to({dso.eid for dso in group})
        world.connect(grid, group[0], ("terminals", "inbox"), weak=True, transform=own)
        world.connect(source, group[0], (attr, "inbox"), weak=True, transform=own)


def connect_devices(world: Any, devices: Any, grid: Any, owners: Iterable[Any]) -> None:
    """Puts the devices behind the grid, and between it and the `owners`: the grid and the DSOs that have any."""
    world.connect(grid, devices, ("measurements", "inbox"))
    for owner in owners:
        world.connect(owner, devices, "commands")
        world.connect(devices, owner, "measured", weak=True)


def _addressed_to(dsos: Collection[str | None]) -> Callable[[Messages], Messages]:
    return lambda messages: [message for message in messages if fields(message).get("dso") in dsos]
