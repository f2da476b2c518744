"""Splitting one net at its HV/MV transformers into the TSO's grid and a grid per DSO."""

import copy
from collections import defaultdict
from dataclasses import dataclass

import networkx as nx
import pandapower as pp
import pandas as pd

from flexloop.grid.tables import BRANCH_BUSES, Net, flags, numbers

BOUNDARY_KV = 60.0
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
BUS_ELEMENTS = (
    *("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen"),
    *("shunt", "ward", "xward", "gen", "ext_grid"),
)
_VOLTAGE_SOURCES = ("gen", "ext_grid", "xward")


@dataclass(frozen=True)
class Split:
    """All nets keep the joint net's index labels. A DSO's net has its transformers, and an ext_grid at its HV bus."""

    tso: Net
    dsos: dict[str, Net]
    terminals: dict[str, int]
    notes: tuple[str, ...]


def split(net: Net, boundary_kv: float = BOUNDARY_KV) -> Split:
    """Gives the buses below `boundary_kv` to DSOs: one DSO for all that hangs on one HV bus."""
    graph, fused = _graphs(net)
    is_mv = dict(zip(net.bus.index.tolist(), (numbers(net.bus, "vn_kv") < boundary_kv).tolist(), strict=True))
    station = {bus: min(group) for group in nx.connected_components(fused) for bus in group}
    areas: dict[int, set[int]] = defaultdict(set)
    notes = []
    for part in sorted(nx.connected_components(graph.subgraph(b for b in graph if is_mv[b])), key=min):
        feeds = sorted({station[other] for bus in part for other in graph[bus] if not is_mv[other]})
        if feeds and (obstacle := _obstacle(net, part, feeds)):
            notes.append(f"The MV grid around bus {min(part)} {obstacle}: it stays in the TSO's grid, inflexible.")
        elif feeds:
            areas[feeds[0]] |= part
    names = _names(net, areas)
    owner = {bus: names[terminal] for terminal, buses in areas.items() for bus in buses}
    rows = _rows_by_owner(net, owner)
    tso = _select(net, rows[None], set(net.bus.index) - set(owner))
    for table in ("sgen", "load", "storage"):
        if any(not mv for mv in is_mv.values()):
            tso[table]["controllable"] = flags(tso[table], "controllable") & ~tso[table].bus.map(is_mv).astype(bool)
    dsos = {}
    for terminal, buses in areas.items():
        dso = dsos[names[terminal]] = _select(net, rows[names[terminal]], buses)
        _add_terminal(dso, net, terminal, dict.fromkeys(nx.node_connected_component(fused, terminal), terminal))
    return Split(tso, dsos, {name: terminal for terminal, name in names.items()}, tuple(notes))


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
        nx.add_path(graph, sorted((bus for bus in ends if bus in live), key=net.bus.vn_kv.get))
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


def _obstacle(net: Net, part: set[int], feeds: list[int]) -> str | None:
    if len(feeds) > 1:
        return f"is fed from {len(feeds)} HV buses ({', '.join(map(str, feeds))})"
    for table in _VOLTAGE_SOURCES:
        if len(found := net[table].index[net[table].bus.isin(part) & flags(net[table], "in_service")]):
            return f"has a voltage source of its own ({table} {found[0]})"
    return None


def _names(net: Net, areas: dict[int, set[int]]) -> dict[int, str]:
    """The `subnet` of a DSO's first transformer if that tells the DSOs apart, or else "bus" and its HV bus."""
    subnets = net.trafo.reindex(columns=["subnet"]).subnet
    names = {terminal: next(iter(subnets[net.trafo.lv_bus.isin(buses)]), None) for terminal, buses in areas.items()}
    labels = {terminal: name for terminal, name in names.items() if name and isinstance(name, str)}
    return labels if len(set(labels.values())) == len(areas) else {terminal: f"bus{terminal}" for terminal in areas}


def _rows_by_owner(net: Net, owner: dict[int, str]) -> dict[str | None, dict[str, list[int]]]:
    """Each element's owner; None is the TSO. A branch goes to the DSO that it is switched to, if there is one."""
    rows: dict[str | None, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for table in BUS_ELEMENTS:
        for index, bus in net[table].bus.items():
            rows[owner.get(bus)][table].append(index)
    closed, branch_owner = _closed_ends(net), {}
    for table, columns in BRANCH_BUSES.items():
        for index, buses in zip(net[table].index, net[table][list(columns)].to_numpy().tolist(), strict=True):
            branch_owner[table, index] = next((owner[b] for b in closed.get((table, index), buses) if b in owner), None)
            rows[branch_owner[table, index]][table].append(index)
    for index, bus, element, kind in net.switch[["bus", "element", "et"]].itertuples():
        rows[owner.get(bus) if kind == "b" else branch_owner[SWITCHED[kind], element]]["switch"].append(index)
    return rows


def _select(net: Net, rows: dict[str, list[int]], buses: set[int]) -> Net:
    """A net of the given rows and buses. Others' buses behind open switches come along, bare."""
    part = copy.copy(net)
    for name, value in net.items():
        if name in (*BUS_ELEMENTS, *BRANCH_BUSES, "switch"):
            part[name] = value.loc[rows[name]].copy()
        elif isinstance(value, pd.DataFrame):
            part[name] = (value if "characteristic" in name else value.iloc[:0]).copy()
    needed = buses | set(part.switch.element[part.switch.et == "b"])
    needed.update(*(part[table][column] for table, columns in BRANCH_BUSES.items() for column in columns))
    part["bus"] = net.bus[net.bus.index.isin(needed)].copy()
    return part


def _add_terminal(dso: Net, net: Net, terminal: int, fused: dict[int, int]) -> None:
    """Moves all that hangs on the HV station to its one terminal bus, and puts the ext_grid there."""
    for table, columns in {**BRANCH_BUSES, "switch": ("bus",)}.items():
        for column in columns:
            dso[table][column] = dso[table][column].replace(fused)
    dso["bus"] = net.bus[net.bus.index.isin({*dso.bus.index} - {*fused} | {terminal})].copy()
    pp.create_ext_grid(dso, terminal, vm_pu=1.0)
