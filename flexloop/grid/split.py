"""Splitting one net at its transformers into a tree of operators: the TSO, its DSOs, and those below them."""

import copy
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from flexloop.arrays import Bools
from flexloop.grid.opf_costs import COST_TABLES, COSTED, costs_of
from flexloop.grid.tables import BRANCH_BUSES, BUS_ELEMENTS, SWITCHED, Net, flags, numbers, with_switching
from flexloop.grid.taps import tap_notes
from flexloop.grid.units import INJECTION_SIGN, settle_controllable
from flexloop.wording import some

BOUNDARY_KV = 60.0
DSO_COLUMN = "dso"  # of the bus table: names the DSO that an MV bus belongs to
IS_MV = "is_mv"  # of the bus table: where it is given, it decides in place of the bus's voltage
_NOTES_OF_A_KIND = 3

_Area = tuple[tuple[int, ...], str]  # HV buses, and the name that the net gives to a grid below them, if any
Terminals = Mapping[str, int | list[int]]  # by DSO: its HV bus if it offers a region, or else a list of its buses


def buses_of(terminal: int | list[int]) -> list[int]:
    return terminal if isinstance(terminal, list) else [terminal]


def all_buses(terminals: Terminals) -> list[int]:
    return [bus for terminal in terminals.values() for bus in buses_of(terminal)]


def with_one(terminals: Terminals) -> dict[str, int]:
    return {name: bus for name, bus in terminals.items() if not isinstance(bus, list)}


def with_several(terminals: Terminals) -> dict[str, list[int]]:
    return {name: buses for name, buses in terminals.items() if isinstance(buses, list)}


@dataclass(frozen=True)
class Split:
    """All nets keep the joint net's index labels. A DSO's net has its transformers, and an ext_grid at each HV bus."""

    tso: Net
    dsos: dict[str, Net]  # of all levels, each before those below it
    terminals: dict[str, int | list[int]]  # in the TSO's grid
    notes: tuple[str, ...]
    below: dict[str, Terminals] = field(default_factory=dict)  # in the grid of each DSO that has any
    owner: dict[int, str] = field(default_factory=dict)  # by bus; the TSO's are left out

    @cached_property
    def all_terminals(self) -> Terminals:
        return joined(self.terminals, self.below)

    @cached_property
    def parent(self) -> dict[str, str]:
        """By DSO, unless it hangs on the TSO."""
        return {name: above for above, terminals in self.below.items() for name in terminals}

    def level(self, dso: str) -> int:
        """1 under the TSO."""
        return 1 + self.level(self.parent[dso]) if dso in self.parent else 1


def joined(terminals: Terminals, below: Mapping[str, Terminals]) -> Terminals:
    return {name: buses for own in (terminals, *below.values()) for name, buses in own.items()}


def split(
    net: Net,
    boundary_kv: float | Sequence[float] = BOUNDARY_KV,
    closing: Iterable[str] = (),
    *,
    several_infeeds: bool = True,
    undivided: Collection[str] = (),
) -> Split:
    """Gives the buses below `boundary_kv` to DSOs: one DSO for all that hangs on the same HV buses, unless the net
    names more. With several boundaries, from the top down, each DSO's grid is split again at the next.

    `closing` names branches, like "line.3", that may be put in service later: the split must hold then, too.
    Without `several_infeeds`, a grid that hangs on several HV buses stays with the operator above. The DSOs that
    are `undivided` keep all that lies below them.
    """
    net, boundaries = copy.copy(net), np.ravel(boundary_kv).tolist()
    net["sgen"] = net.sgen.copy()
    settle_controllable(net)
    levels = [_buses_below(net, boundaries, level) for level in range(len(boundaries))]
    tree = _Tree(list(closing), several_infeeds, undivided)
    tso, terminals = tree.grow(net, levels, None)
    if len(levels[0]) < len(net.bus):
        for table in INJECTION_SIGN:
            tso[table]["controllable"] = flags(tso[table], "controllable") & ~tso[table].bus.isin(levels[0])
    tree.notes += tap_notes(net, tree.connected)
    tree.notes += [] if tree.dsos else [_without_dsos(net, len(levels[0]), boundaries[0])]
    tree.notes += _without_flexibility(tso, {name: one for name, one in tree.dsos.items() if name not in tree.below})
    return Split(tso, tree.dsos, terminals, tuple(tree.notes), tree.below, tree.owner)


class _Tree:
    """The DSOs that have been found so far."""

    def __init__(self, closing: list[str], several_infeeds: bool, undivided: Collection[str]) -> None:
        self._undivided = undivided
        self._closing, self._several_infeeds = dict.fromkeys(closing, True), several_infeeds
        self.dsos: dict[str, Net] = {}
        self.below: dict[str, Terminals] = {}
        self.owner: dict[int, str] = {}
        self.connected: list[set[int]] = []  # the buses of each part, with those below it
        self.notes: list[str] = []

    def grow(self, net: Net, levels: list[set[int]], above: str | None) -> tuple[Net, dict[str, int | list[int]]]:
        """What the operator `above` keeps of a net, and the terminals in it. `levels` are sets of buses."""
        closed = with_switching(net, {name: on for name, on in self._closing.items() if _has(net, name)})
        graph, fused = _graphs(closed)
        lower = levels[1] if levels[1:] else set()
        areas, notes = _areas(net, levels[0], lower, graph, fused, self._several_infeeds, above)
        names = _names(net, {area: buses - lower or buses for area, buses in areas.items()}, self.dsos)
        owner = {bus: names[area] for area, buses in areas.items() for bus in buses}
        rows, blank = _rows_by_owner(closed, owner), _blank(net)
        self.owner |= owner
        self.notes += notes
        self.connected += nx.connected_components(graph.subgraph(owner))
        for area, name in names.items():
            self.dsos[name] = _select(net, blank, rows[name], areas[area])
            for terminal in area[0]:
                _add_terminal(self.dsos[name], net, terminal, nx.node_connected_component(fused, terminal))
        for area, name in names.items():
            if areas[area] & lower and name not in self._undivided:
                self._grow_below(name, [level & areas[area] for level in levels[1:]])
        terminals = {name: list(at) if at[1:] or name in self.below else at[0] for (at, _), name in names.items()}
        return _select(net, blank, rows[None], set(net.bus.index) - set(owner)), terminals

    def _grow_below(self, name: str, levels: list[set[int]]) -> None:
        """A DSO may skip a level, as one of 20 kV that hangs on 220 kV does."""
        while levels and name not in self.below:
            own, terminals = self.grow(self.dsos[name], levels, name)
            if terminals:
                self.dsos[name], self.below[name] = own, terminals
            levels = levels[1:]


def _has(net: Net, element: str) -> bool:
    table, _, index = element.partition(".")
    return int(index) in net[table].index


def _buses_below(net: Net, boundaries: Sequence[float], level: int) -> set[int]:
    """The column `is_mv` decides at the last boundary."""
    by_voltage = (numbers(net.bus, "vn_kv") < boundaries[level]) & (level + 1 < len(boundaries))
    return set(net.bus.index[by_voltage | is_mv(net, boundaries[-1])].tolist())


def is_mv(net: Net, boundary_kv: float) -> Bools:
    """For each bus, whether it lies below the last boundary."""
    return numbers(net.bus, IS_MV, (numbers(net.bus, "vn_kv") < boundary_kv).astype(np.float64)) > 0


def dso_parts(net: Net, boundaries: Sequence[float], *, several_infeeds: bool) -> list[set[int]]:
    """The buses that `split` would give to DSOs, as far as they are connected."""
    graph, fused = _graphs(net)
    areas = _areas(net, _buses_below(net, boundaries, 0), set(), graph, fused, several_infeeds, None)[0]
    return list(nx.connected_components(graph.subgraph(set().union(*areas.values()))))


def _without_dsos(net: Net, mv_buses: int, boundary_kv: float) -> str:
    levels = [f"{kv:g}" for kv in sorted(set(numbers(net.bus, "vn_kv")), reverse=True)]
    cure = "attach MV grids under [[grid.mv]]"
    if len(levels) > 1:
        cure = f"set grid.boundary_kv between two of the grid's levels ({some(levels)} kV), or {cure}"
    elif mv_buses:
        cure = "attach this grid to an HV grid under [[grid.mv]]"
    if 0 < mv_buses < len(net.bus):
        return f"No MV grid can be a DSO's, so there are no DSOs. Follow the notes on them, or {cure}."
    return (
        f"{'Every' if mv_buses else 'No'} bus is below grid.boundary_kv = {boundary_kv:g}, so there are no DSOs: "
        f"the controller moves the flexible units itself. To have DSOs, {cure}."
    )


def _without_flexibility(tso: Net, dsos: dict[str, Net]) -> Iterator[str]:
    def flexible(net: Net) -> bool:
        return any((flags(net[t], "controllable") & flags(net[t], "in_service")).any() for t in INJECTION_SIGN)

    cure = "Add sgens, or let loads or storages take part, as with flexibility.loads.min_p_share = 0.8."
    rigid = [name for name, net in dsos.items() if not flexible(net)]
    if len(rigid) == len(dsos) and not flexible(tso):
        yield f"The grid has no flexibility: no sgen, load or storage can be moved. {cure}"
    elif rigid:
        yield f"DSO {some(rigid)}: no flexibility, as no unit there takes part. {cure}"


def _areas(
    net: Net, mv: set[int], lower: set[int], graph: nx.Graph, fused: nx.Graph, several_infeeds: bool, above: str | None
) -> tuple[dict[_Area, set[int]], list[str]]:
    """The buses of each DSO, and notes on what no DSO gets. `lower` has the buses below the next boundary."""
    station = {bus: min(group) for group in nx.connected_components(fused) for bus in group}
    slacks = {*_in_service(net.ext_grid).bus, *_in_service(net.gen[flags(net.gen, "slack")]).bus}
    supplied = {bus for group in nx.connected_components(graph) if group & slacks for bus in group}
    present = _graphs(net)[0]
    labels = {bus: name for bus, name in net.bus.get(DSO_COLUMN, {}).items() if name and isinstance(name, str)}
    areas: dict[_Area, set[int]] = defaultdict(set)
    dead = set() if above else set(graph) - supplied
    notes = [f"bus {some(sorted(dead))}: without supply, and left out."] if dead else []
    stays = f"it stays with DSO {above}" if above else "it stays in the TSO's grid, inflexible"
    kept: dict[str, list[tuple[int, str]]] = defaultdict(list)  # by the kind of obstacle
    sources, tertiaries = _voltage_sources(net), _tertiaries(net, mv)
    for part in sorted(nx.connected_components(graph.subgraph(mv & supplied)), key=min):
        feeds = sorted({station[other] for bus in part for other in graph[bus] if other not in mv})
        if above and slacks.intersection(feeds):  # it is fed from the level above
            continue
        obstacle = _obstacle(part, feeds, sources, present, fused)
        if len(feeds) > 1 and (not several_infeeds or part & tertiaries):
            obstacle = f"is fed from {len(feeds)} HV buses ({some(feeds)})"
        if not obstacle:
            label = next((labels[bus] for bus in sorted(part - lower or part) if bus in labels), "")
            areas[tuple(feeds), label] |= part
        elif len(mv) < len(net.bus):
            kept[re.sub(r"\(.*\)|\d", "", obstacle)].append((min(part), obstacle))
    for alike in kept.values():
        notes += [f"The MV grid around bus {bus} {obstacle}: {stays}." for bus, obstacle in alike[:_NOTES_OF_A_KIND]]
        if rest := alike[_NOTES_OF_A_KIND:]:
            notes.append(f"The same holds for the MV grids around bus {some(bus for bus, _ in rest)}.")
    return areas, notes


def _tertiaries(net: Net, mv: set[int]) -> set[int]:
    """The MV buses of transformers that also join two HV buses, and so are the TSO's."""
    ends = net.trafo3w[list(BRANCH_BUSES["trafo3w"])].to_numpy().tolist()
    return {bus for buses in ends if len(set(buses) - mv) == 2 for bus in buses if bus in mv}


def _voltage_sources(net: Net) -> dict[int, str]:
    """By bus."""
    tables = "gen", "xward", "ext_grid"
    return {bus: f"{table} {index}" for table in tables for index, bus in _in_service(net[table]).bus.items()}


def _in_service(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[flags(rows, "in_service")]


def _graphs(net: Net) -> tuple[nx.Graph, nx.Graph]:
    """Which buses conduct to which, and which are fused by closed switches."""
    live = set(net.bus.index[flags(net.bus, "in_service")].tolist())
    graph, fused = nx.Graph(), nx.Graph()
    graph.add_nodes_from(live)
    fused.add_nodes_from(live)
    ties = net.switch[(net.switch.et == "b") & flags(net.switch, "closed")]
    for a, b, z_ohm in zip(ties.bus.tolist(), ties.element.tolist(), numbers(ties, "z_ohm", 0.0), strict=True):
        if a in live and b in live:
            graph.add_edge(a, b)
            if z_ohm <= 0:
                fused.add_edge(a, b)
    for ends in _closed_ends(net).values():
        graph.add_edges_from(combinations((bus for bus in ends if bus in live), 2))
    return graph, fused


def _closed_ends(net: Net) -> dict[tuple[str, int], list[int]]:
    """The buses to which each branch in service is switched."""
    opened = net.switch[~flags(net.switch, "closed")]
    gaps = set(zip(opened.et.map(SWITCHED), opened.element, opened.bus, strict=True))
    ends = {}
    for table, columns in BRANCH_BUSES.items():
        rows = net[table][flags(net[table], "in_service")]
        for index, buses in zip(rows.index.tolist(), rows[list(columns)].to_numpy().tolist(), strict=True):
            ends[table, index] = [bus for bus in buses if (table, index, bus) not in gaps]
    return ends


def _obstacle(
    part: set[int], feeds: list[int], sources: dict[int, str], present: nx.Graph, fused: nx.Graph
) -> str | None:
    """The end of a sentence on why an MV grid is no DSO's. `present` is the graph before any branch is closed."""
    own = [sources[bus] for bus in sorted(part) if bus in sources]
    if not feeds:
        return "has no HV bus"
    if own:
        return f"has a voltage source of its own ({own[0]})"
    if any(other not in part for bus in part for other in fused[bus]):
        return "is joined to an HV bus by a switch"
    if all(other in part for bus in part for other in present[bus]):
        return "is only switched on during the run"
    return None


def _names(net: Net, areas: dict[_Area, set[int]], taken: Collection[str]) -> dict[_Area, str]:
    """The net's own name; or the `subnet` of the first transformer, if that tells DSOs apart; or "bus" and the bus."""
    subnets = net.trafo.reindex(columns=["subnet"]).subnet
    found = {area: next(iter(subnets[net.trafo.lv_bus.isin(areas[area])]), None) for area in areas if not area[1]}
    if len({name for name in found.values() if name and isinstance(name, str)}) < len(found):
        found = {area: _by_buses(area) for area in found}
    names = {area: area[1] or str(found[area]) for area in areas}
    uses = Counter([*names.values(), *taken])
    return {area: name if uses[name] == 1 else f"{name}-{_by_buses(area)}" for area, name in names.items()}


def _by_buses(area: _Area) -> str:
    return "bus" + "-".join(map(str, area[0]))


def _rows_by_owner(net: Net, owner: dict[int, str]) -> dict[str | None, dict[str, list[int]]]:
    """Each element's owner; None is the TSO. A branch goes to the DSO that it is switched to, if there is one."""
    rows: dict[str | None, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for table in BUS_ELEMENTS:
        for index, bus in net[table].bus.items():
            rows[owner.get(bus)][table].append(index)
    closed, branch_owner = _closed_ends(net), {}
    for table, columns in BRANCH_BUSES.items():
        for index, buses in zip(net[table].index, net[table][list(columns)].to_numpy().tolist(), strict=True):
            ends = closed.get((table, index)) or buses
            branch_owner[table, index] = next((owner[bus] for bus in ends if bus in owner), None)
            rows[branch_owner[table, index]][table].append(index)
    for index, bus, element, kind in net.switch[["bus", "element", "et"]].itertuples():
        if kind != "b":
            rows[branch_owner[SWITCHED[kind], element]]["switch"].append(index)
        elif owner.get(bus) == owner.get(element):  # one between two owners conducts nothing
            rows[owner.get(bus)]["switch"].append(index)
    return rows


def _blank(net: Net) -> dict[str, pd.DataFrame]:
    """The tables that every part starts with."""
    tables = {name: value for name, value in net.items() if isinstance(value, pd.DataFrame)}
    return {name: (table if "characteristic" in name else table.iloc[:0]).copy() for name, table in tables.items()}


def _select(net: Net, blank: dict[str, pd.DataFrame], rows: dict[str, list[int]], buses: set[int]) -> Net:
    """A net of the given rows and buses. Others' buses behind open switches come along, bare."""
    part = copy.copy(net)
    for name, table in blank.items():
        part[name] = (net[name].loc[rows[name]] if rows.get(name) else table).copy()
    needed = buses.union(*(part[table][column] for table, columns in BRANCH_BUSES.items() for column in columns))
    part["bus"] = net.bus[net.bus.index.isin(needed)].copy()
    for costs in (costs for costs in COST_TABLES if len(net.get(costs, ()))):
        own = [index for table in COSTED for index in costs_of({**part, costs: net[costs]}, costs, table).index]
        part[costs] = net[costs][net[costs].index.isin(own)].copy()
    part["res_bus"] = net.res_bus[net.res_bus.index.isin(needed)].copy()  # start values
    return part


def _add_terminal(dso: Net, net: Net, terminal: int, fused: set[int]) -> None:
    """Moves all that hangs on the HV station to its one terminal bus, and puts the ext_grid there."""
    for table, columns in {**BRANCH_BUSES, "switch": ("bus",)}.items():
        for column in columns:
            dso[table][column] = dso[table][column].mask(dso[table][column].isin(fused), terminal)
    dso["bus"] = net.bus[net.bus.index.isin({*dso.bus.index} - fused | {terminal})].copy()
    dso["user_pf_options"] = {key: value for key, value in dso.user_pf_options.items() if key != "distributed_slack"}
    pp.create_ext_grid(dso, terminal, vm_pu=1.0)
