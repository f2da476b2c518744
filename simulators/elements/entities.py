"""The entities of the grids' elements, by name."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

from flexloop.agents.messages import TSO
from flexloop.grid.split import Split, with_one
from flexloop.grid.tables import RATED_BRANCHES
from flexloop.grid.units import Units


class Entities(Mapping[str, Any]):
    """Each unit, bus and branch under a name such as "sgen.3". An entity is made when it is first looked up.

    `simulator` is a started `ElementSimulator`, and `parts` what `split` gives. Pass this to `connect_loop`.
    """

    def __init__(self, simulator: Any, parts: Split, *, _gate: Any = None, _unseen: Collection[str] = ()) -> None:
        self._simulator, self._parts, self._unseen = simulator, parts, _unseen
        self._gate = _gate or simulator.Gate()
        self._made: dict[str, Any] = {}

    @cached_property
    def _owners(self) -> dict[str, str]:
        """A terminal's bus is in two nets, and belongs to the upper one."""
        owners: dict[str, str] = {}
        for owner, net in [(TSO, self._parts.tso), *self._parts.dsos.items()]:
            names = (f"{table}.{index}" for table in ("bus", *RATED_BRANCHES) for index in net[table].index)
            owners |= {name: owner for name in (*Units.of(net).names, *names) if name not in owners}
        return owners

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            if (owner := self._owners.get(name)) is None:
                raise KeyError(f"the grid has no unit, bus or branch {name}; names are like sgen.3 and line.0")
            if owner in self._unseen:
                raise KeyError(f"{name} lies in the grid of DSO {owner}, which flexloop does not simulate")
            model, bus = name.partition(".")[0], with_one(self._parts.all_terminals).get(owner)
            terminal = f"bus.{bus}" if model == "bus" and bus is not None else None
            above = self._parts.parent.get(owner, TSO)
            self._made[name] = getattr(self._simulator, model)(name=name, owner=owner, terminal=terminal, above=above)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._owners and self._owners[name] not in self._unseen

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._owners if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def gate_of(entities: Entities) -> Any:
    """A function, so that it is no part of the public interface."""
    return entities._gate
