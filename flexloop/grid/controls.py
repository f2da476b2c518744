"""The TSO's own controls: tap changers, switched shunts, and the voltage setpoints of gens and slacks.

A setting has a value for each control: the `tap_pos`, `step` or `vm_pu` of its first element.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats
from flexloop.grid.network import Network
from flexloop.grid.tables import BRANCH_BUSES, Net, flags, numbers
from flexloop.grid.taps import TapChanger, Taps, at_rest, automatic
from flexloop.grid.units import GEN_IS_CONTROLLED

Kind = Literal["automatic", "taps", "shunts", "gens"]  # what is "automatic" counts among the taps or the gens

COLUMN = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step", "gen": "vm_pu", "ext_grid": "vm_pu"}
GEN_STEP_PU = 0.01  # what counts as one move of a voltage setpoint, which can take any value


class Element(NamedTuple):
    name: str
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Controls:
    """Parallel transformers of one design are one control, and so are the gens of one bus."""

    kind: tuple[Kind, ...] = ()
    elements: tuple[tuple[Element, ...], ...] = ()
    regulators: Mapping[int, TapChanger] = field(default_factory=dict, compare=False)  # by control

    @classmethod
    def of(cls, net: Net, kinds: Collection[Kind]) -> "Controls":
        marked = automatic(net) if "automatic" in kinds else {}
        has_gens = any(flags(rows, GEN_IS_CONTROLLED).any() for rows in (net.gen, net.ext_grid))
        if "automatic" in kinds and has_gens:
            kinds = [*kinds, "gens"]
        if not (marked or set(kinds) - {"automatic"}):
            return cls()
        network = Network.of(net)
        held = np.isin(network.bus_node, [*network.pv, *network.slack])  # against those, a tap would run to its end
        marked = {name: one for name, one in marked.items() if not held[one.busbars].any()}
        place = {bus: node if node >= 0 else -1 - bus for bus, node in _nodes(network).items()}
        found: dict[Kind, Iterator[tuple[Hashable, Element]]] = {
            "taps": _taps(net, place),
            "shunts": _shunts(net),
            "gens": _gens(net, network),
        }
        groups: dict[tuple[Kind, Hashable], list[Element]] = defaultdict(list)
        for kind in (kind for kind in found if kind in kinds or (kind == "taps" and marked)):
            for key, element in found[kind]:
                groups[kind, key].append(element)
        movable = {
            key: tuple(group)
            for key, group in groups.items()
            if np.ptp(_range(group)) > 0 and (key[0] in kinds or any(one.name in marked for one in group))
        }
        regulators = {k: one for k, group in enumerate(movable.values()) if (one := _regulator(group, marked))}
        return cls(tuple(kind for kind, _ in movable), tuple(movable.values()), regulators)

    def regulated(self, start: Floats, bus_vm_pu: Callable[[Floats], Floats | None]) -> Floats:
        """Where the automatic taps come to rest."""
        own = list(self.regulators)

        def setting(taps: Taps) -> Floats:
            moved = start.copy()
            moved[own] = taps
            return moved

        changers, taps = list(self.regulators.values()), tuple(start[own].tolist())
        return setting(at_rest(changers, taps, lambda taps: bus_vm_pu(setting(taps))))

    def __len__(self) -> int:
        return len(self.kind)

    def of_kind(self, kind: Kind) -> Bools:
        return np.array([own == kind for own in self.kind], np.bool_)

    @cached_property
    def stepped(self) -> Bools:
        return ~self.of_kind("gens")

    @cached_property
    def step(self) -> Floats:
        return np.where(self.stepped, 1.0, GEN_STEP_PU)

    @cached_property
    def initial(self) -> Floats:
        return np.array([group[0].value for group in self.elements], np.float64)

    @cached_property
    def bounds(self) -> Floats:
        """A row of the lowest setting, and a row of the highest."""
        reach = np.array([_range(group) for group in self.elements]).reshape(-1, 2).T
        return np.asarray(self.initial + np.where(self.stepped, np.trunc(reach), reach))

    @cached_property
    def position(self) -> dict[str, tuple[int, float]]:
        """By element: its control, and how far its value lies above the control's."""
        return {one.name: (k, one.value - group[0].value) for k, group in enumerate(self.elements) for one in group}

    def values(self, setting: Floats, unlike: Floats | None = None) -> dict[str, float]:
        """By element. With `unlike`, only those that differ from that setting."""
        shown = np.ones(len(self), np.bool_) if unlike is None else setting != unlike
        return {name: setting.item(k) + offset for name, (k, offset) in self.position.items() if shown[k]}

    def setting(self, values: Mapping[str, float], otherwise: Floats) -> Floats:
        """The nearest that the controls can take. An element moves all others of its control along."""
        if not values:
            return otherwise
        setting = otherwise.copy()
        for name in (name for name in values if name in self.position):
            k, offset = self.position[name]
            setting[k] = values[name] - offset
        whole = self.initial + np.round(setting - self.initial)
        return np.asarray(np.clip(np.where(self.stepped, whole, setting), *self.bounds))

    def moves(self, start: Floats, end: Floats) -> Floats:
        return np.asarray(np.abs(end - start) / self.step)

    def fault(self, values: Mapping[str, float]) -> str | None:
        """Why the controls cannot take these values."""
        if unknown := sorted(values.keys() - self.position.keys()):
            return f"{unknown[0]} is not among the controls that controller.controls gives the TSO"
        for name, value in values.items():
            k, offset = self.position[name]
            if abs(self.setting({name: value}, self.initial)[k] + offset - value) > 1e-9:
                low, high = self.bounds[:, k] + offset
                what = "whole steps" if self.stepped[k] else "values"
                return f"{name} takes {what} from {low:g} to {high:g}, not {value:g}"
            if abs(self.setting(values, self.initial)[k] + offset - value) > 1e-9:
                return f"{' and '.join(one.name for one in self.elements[k])} move together"
        return None


def with_controls(net: Net, values: Mapping[str, float]) -> Net:
    """A shallow copy of the net with these taps, shunt steps and voltage setpoints, by names like "trafo.3"."""
    net, by_table = copy.copy(net), defaultdict[str, dict[int, float]](dict)
    for name, value in values.items():
        table, _, index = name.partition(".")
        by_table[table][int(index)] = value
    for table, own in by_table.items():
        column = net[table][COLUMN[table]].astype(np.float64)
        column.loc[list(own)] = list(own.values())
        net[table] = net[table].assign(**{COLUMN[table]: column})
    return net


def _range(group: Collection[Element]) -> tuple[float, float]:
    """How far down and up all elements can go together."""
    return min(max(one.low - one.value for one in group), 0), max(min(one.high - one.value for one in group), 0)


def _regulator(group: Sequence[Element], marked: Mapping[str, TapChanger]) -> TapChanger | None:
    """That of the first marked element, in the positions of the control."""
    if not (lead := next((marked[one.name] for one in group if one.name in marked), None)):
        return None
    low, high = (group[0].value + reach for reach in _range(group))
    return replace(lead, low=low, high=high)


def _nodes(network: Network) -> dict[int, int]:
    return dict(zip(network.buses.tolist(), network.bus_node.tolist(), strict=True))


def _taps(net: Net, place: Mapping[int, int]) -> Iterator[tuple[Hashable, Element]]:
    """Also those out of service, which an event may bring back."""
    for table in ("trafo", "trafo3w"):
        rows = net[table]
        columns = ("tap_pos", "tap_min", "tap_max", "tap_neutral", "id_characteristic_table")
        position, low, high, neutral, characteristic = (numbers(rows, name).tolist() for name in columns)
        size = np.column_stack([numbers(rows, name, 0.0) for name in ("tap_step_percent", "tap_step_degree")])
        kind, side = (rows.get(name, pd.Series(None, rows.index)).map(str) for name in ("tap_changer_type", "tap_side"))
        for k, (index, tabular) in enumerate(zip(rows.index, flags(rows, "tap_dependency_table"), strict=True)):
            tap = Element(f"{table}.{index}", position[k], low[k], high[k])
            if not np.isfinite(tap[1:]).all() or side[index] not in ("hv", "mv", "lv"):
                continue
            if tabular:  # pandapower gives all transformers with one characteristic the same ratio
                yield (table, characteristic[k]), _within(tap, net.trafo_characteristic_table, characteristic[k])
            elif kind[index] in ("Ratio", "Symmetrical", "Ideal") and size[k].any() and np.isfinite(neutral[k]):
                ends = (place[rows.at[index, column]] for column in BRANCH_BUSES[table])
                yield (*ends, kind[index], side[index], *size[k]), tap


def _shunts(net: Net) -> Iterator[tuple[Hashable, Element]]:
    rows = net.shunt[flags(net.shunt, "in_service")]
    columns = (numbers(rows, name).tolist() for name in ("step", "max_step", "id_characteristic_table"))
    for index, tabular, step, most, table in zip(
        rows.index, flags(rows, "step_dependency_table"), *columns, strict=True
    ):
        if np.isfinite(step + most):
            shunt = Element(f"shunt.{index}", step, 0.0, most)
            yield index, _within(shunt, net.shunt_characteristic_table, table) if tabular else shunt


def _within(element: Element, table: pd.DataFrame, characteristic: float) -> Element:
    """It reaches as far as its characteristic goes without a gap."""
    steps = set(numbers(table, "step")[numbers(table, "id_characteristic") == characteristic].tolist())
    low = high = element.value
    while low - 1 in steps and low - 1 >= element.low:
        low -= 1
    while high + 1 in steps and high + 1 <= element.high:
        high += 1
    return element._replace(low=low, high=high)


def _gens(net: Net, network: Network) -> Iterator[tuple[Hashable, Element]]:
    """One that takes no part, or regulates another bus, holds the setpoint of all others at its bus."""
    held, remote = {*network.pv.tolist(), *network.slack.tolist()}, network.remote.gens if network.remote else {}
    for table in ("gen", "ext_grid"):
        rows = net[table][flags(net[table], "in_service")]
        names, bus = [f"{table}.{index}" for index in rows.index], net.bus.index.get_indexer(rows.bus)
        vm_pu, controlled = numbers(rows, "vm_pu"), flags(rows, GEN_IS_CONTROLLED) & ~np.isin(names, list(remote))
        low = np.where(controlled, np.fmax(numbers(rows, "min_vm_pu"), network.bus_min_vm_pu[bus]), vm_pu)
        high = np.where(controlled, np.fmin(numbers(rows, "max_vm_pu"), network.bus_max_vm_pu[bus]), vm_pu)
        for k, node in enumerate(network.bus_node[bus].tolist()):
            if node in held:
                yield node, Element(names[k], vm_pu.item(k), low.item(k), high.item(k))
