"""A bus for each connectivity node, or each topological node where the model has no others."""

import json
import math
from collections import Counter

from networkx.utils import UnionFind

from flexloop.errors import InputError
from flexloop.inputs.grids.cgmes.draft import Draft
from flexloop.inputs.grids.cgmes.model import IDLE, TOGETHER, CimObject, Model
from flexloop.inputs.grids.converted import OWN_KV
from flexloop.wording import some

_SAME_LEVEL = 0.15


def add_buses(model: Model, draft: Draft) -> None:
    terminals = model.of("Terminal")
    for terminal in terminals:  # in version 3.0, only these may tie the two kinds of node together
        if (node := terminal["ConnectivityNode"]) and (merged := terminal["TopologicalNode"]):
            node.links.setdefault("TopologicalNode", merged)
    nodes = model.of("ConnectivityNode")
    if not any(node.profile == "EQ" for node in nodes):
        nodes, at = model.of("TopologicalNode"), {one: one["TopologicalNode"] for one in terminals}
    else:
        at = {one: one["ConnectivityNode"] or one["TopologicalNode"] for one in terminals}
        nodes = list(dict.fromkeys([*nodes, *filter(None, at.values())]))
    bus_of, places = draft.bus_of, _places(model)
    for node in nodes:
        if node in bus_of:  # a topological node whose connectivity node has a bus
            draft.append("bus")
            continue
        bus_of[node] = draft.add("bus", node, **_bus(node, places))
        bus_of.setdefault(node["TopologicalNode"] or node, bus_of[node])
    at = {one: node for one, node in at.items() if node or one["ConductingEquipment"].kind not in IDLE}
    if loose := [one["ConductingEquipment"] for one in at if not at[one] and one.flag("connected", True)]:
        raise InputError(f"{some(list(dict.fromkeys(loose)))} end at nodes that the files lack. {TOGETHER}.")
    for terminal, node in at.items():
        draft.bus_at[terminal] = bus_of[node] if node else draft.append("bus", **_bus(terminal, {}))
    _level(model, draft)
    _share_base_voltages(draft, {bus for node, bus in bus_of.items() if is_boundary(node)})


def is_boundary(node: CimObject) -> bool:
    return node.profile.endswith("_BD") or bool(node.having("BoundaryPoint"))


def voltage_level(node: CimObject) -> CimObject:
    container = node["ConnectivityNodeContainer"]
    return container["VoltageLevel"] or container


def _bus(node: CimObject, places: dict[CimObject, str]) -> dict[str, object]:
    level, merged = voltage_level(node), node["TopologicalNode"] or node
    busbars = [
        one for terminal in node.having("Terminal") if (one := terminal["ConductingEquipment"]).kind == "BusbarSection"
    ]
    station, stored = level["Substation"] or level, merged.first("SvVoltage")
    return {
        "vn_kv": (level["BaseVoltage"] or merged["BaseVoltage"]).number("nominalVoltage"),
        "type": "b" if busbars else "n",
        "zone": station.name,
        "geo": next((places[one] for one in (node, merged, *busbars, level, station) if one in places), None),
        "sv_kv": stored.number("v"),
        "sv_degree": stored.number("angle"),
    }


def _level(model: Model, draft: Draft) -> None:
    """A node without a base voltage, as at a boundary, takes that of its equipment or of its neighbours."""
    buses = draft.rows["bus"]
    unknown = [terminal for terminal, bus in draft.bus_at.items() if math.isnan(draft.kv(bus))]
    while unknown:
        for terminal in unknown:
            equipment, bus = terminal["ConductingEquipment"], buses[draft.bus_at[terminal]]
            if end := terminal.first("PowerTransformerEnd"):
                levels = [end["BaseVoltage"].number("nominalVoltage"), end.number("ratedU")]
            else:
                levels = [draft.kv(draft.bus_at[other]) for other in equipment.having("Terminal")]
                levels += [equipment["BaseVoltage"].number("nominalVoltage")] * (len(levels) > 1)
            bus["vn_kv"] = next((kv for kv in (bus["vn_kv"], *levels) if kv > 0), math.nan)
        if len(unknown) == len(unknown := [one for one in unknown if math.isnan(draft.kv(draft.bus_at[one]))]):
            break
    # A boundary set lists all borders' nodes, also those that this model does not reach.
    highest = max((one.number("nominalVoltage", 0) for one in model.of("BaseVoltage")), default=math.nan)
    reached = {bus for one, bus in draft.bus_at.items() if one["ConductingEquipment"].kind != "Junction"}
    for index, bus in enumerate(buses):
        if bus and index not in reached:
            bus |= {"in_service": False, "vn_kv": bus["vn_kv"] if bus["vn_kv"] > 0 else highest}


def _share_base_voltages(draft: Draft, boundary: set[int]) -> None:
    """Neighbours may call one level 380 kV and 400 kV. pandapower would take a line between them for a transformer."""
    joined = UnionFind()
    for terminal, bus in draft.bus_at.items():
        if (equipment := terminal["ConductingEquipment"]).kind != "PowerTransformer":
            ends = (draft.bus_at.get(other, bus) for other in equipment.having("Terminal"))
            joined.union(*(end for end in ends if math.isclose(draft.kv(end), draft.kv(bus), rel_tol=_SAME_LEVEL)))
    for buses in joined.to_sets():
        ((kv, _),) = Counter(map(draft.kv, sorted(buses - boundary or buses))).most_common(1)
        for bus in (bus for bus in sorted(buses) if draft.kv(bus) != kv):
            if bus not in boundary:
                draft.rows["bus"][bus][OWN_KV] = own = draft.kv(bus)
                draft.note(f"bus {bus}", f"per-unit values refer to the neighbours' {kv:g} kV, and not to {own:g} kV.")
            draft.rows["bus"][bus]["vn_kv"] = kv


def _places(model: Model) -> dict[CimObject, str]:
    """Geographical positions, or else those in the largest diagram."""
    points = [(one["Location"]["PowerSystemResources"], one) for one in model.of("PositionPoint")]
    if not any(owner.kind in ("Substation", "VoltageLevel", "BusbarSection") for owner, _ in points):
        drawn = [(one["DiagramObject"], one) for one in model.of("DiagramObjectPoint")]
        largest = dict(Counter(shape["Diagram"] for shape, _ in drawn).most_common(1))
        points = [(shape["IdentifiedObject"], one) for shape, one in drawn if shape["Diagram"] in largest]
    return {
        owner: json.dumps({"coordinates": place, "type": "Point"})
        for owner, point in reversed(points)
        if owner and math.isfinite(sum(place := [point.number("xPosition"), point.number("yPosition")]))
    }
