"""A UCTE-DEF file's buses, loads and generators. The format counts generation as negative."""

import math

from flexloop.grid.tables import BRANCH_BUSES
from flexloop.inputs.grids.draft import NetDraft, Row
from flexloop.inputs.grids.ucte_records import Record

# By the seventh character of a node's code. The letters are an extension for generators' levels.
_KV: dict[str, float] = dict(zip("0123456789", (750, 380, 220, 150, 120, 110, 70, 27, 330, 500), strict=True))
_KV |= dict(zip("ABCDEFGHIJKLM", (26, 25, 24, 23, 22, 21, 20, 19, 18, 17, 15.7, 15, 13.7), strict=True))
_KV |= dict(zip("NOPQRSTUVWXYZ", (13, 12, 11, 9.8, 9, 8, 7, 6, 5, 4, 3, 2, 1), strict=True))
_HOLDS_VOLTAGE, _SLACK = 2, 3


def add_buses(draft: NetDraft, nodes: list[Record]) -> dict[str, int]:
    """Returns the bus of each node code."""
    bus_of: dict[str, int] = {}
    for node in nodes:
        code = node.text("node")
        if code in bus_of:
            raise node.error(f"the node {code!r} occurs twice.")
        if (level := node.line[6:7]) not in _KV:
            raise node.error(f"the seventh character of the node {code!r} is no voltage level.")
        bus_of[code] = draft.append("bus", name=code, vn_kv=float(_KV[level]))
    return bus_of


def add_loads(draft: NetDraft, nodes: list[Record]) -> None:
    for bus, node in enumerate(nodes):
        p_mw, q_mvar = node.number("P load", 0.0), node.number("Q load", 0.0)
        if p_mw or q_mvar:
            draft.append("load", name=node.text("node"), bus=bus, p_mw=p_mw, q_mvar=q_mvar)


def add_generators(draft: NetDraft, nodes: list[Record]) -> None:
    """Needs the branches, as they decide which nodes share a voltage or a slack."""
    held_pu = _held_voltages(draft, nodes)
    slacks = _slacks(draft, nodes, list(held_pu))
    # Nodes that give way to another slack come last, so that the other gens keep their indices.
    for bus, node in sorted(enumerate(nodes), key=lambda pair: _is_slack(pair[1])):
        row = {"name": node.text("node"), "bus": bus} | _generation(node)
        if bus in slacks:
            draft.append("ext_grid", name=row["name"], bus=bus, vm_pu=held_pu[bus], va_degree=0.0, slack_weight=1.0)
        elif bus in held_pu:
            draft.append("gen", vm_pu=held_pu[bus], controllable=True, **_as_gen(row, node))
        elif row["p_mw"] or row["q_mvar"]:
            draft.append("sgen", controllable=True, **row)


def _is_slack(node: Record) -> bool:
    return node.number("type") == _SLACK


def _generation(node: Record) -> Row:
    row = {"p_mw": 0 - node.number("P generation", 0.0), "q_mvar": 0 - node.number("Q generation", 0.0)}
    for power, column in (("P", "p_mw"), ("Q", "q_mvar")):
        low, high = (0 - node.number(f"{side} {power}") for side in ("minimum", "maximum"))
        if low > high:
            low, high = high, low
        row |= {f"min_{column}": low, f"max_{column}": high}
    return row


def _as_gen(row: Row, node: Record) -> Row:
    """Its Q is that of the source's solution, so its limits reach at least as far. Equal ones are unknown."""
    q_mvar, low, high = row.pop("q_mvar"), row["min_q_mvar"], row["max_q_mvar"]
    if node.text("Q generation"):
        low, high = min(low, q_mvar), max(high, q_mvar)
    if low == high:
        low = high = math.nan
    return row | {"min_q_mvar": low, "max_q_mvar": high}


def _held_voltages(draft: NetDraft, nodes: list[Record]) -> dict[int, float]:
    """By bus. Of nodes that couplers join, a slack's voltage holds, or else the first one's."""
    fused, by_fused, held_pu = draft.connected(), dict[int, float](), {}
    for bus, node in sorted(enumerate(nodes), key=lambda pair: not _is_slack(pair[1])):
        if node.number("type") not in (_HOLDS_VOLTAGE, _SLACK):
            continue
        if not (own_pu := node.number("voltage", 0.0) / draft.kv(bus)):
            draft.note(node.text("node"), "it gives no voltage to hold, and so is a PQ node.")
            continue
        held_pu[bus] = by_fused.setdefault(fused[bus], own_pu)
        if held_pu[bus] != own_pu:
            draft.note(node.text("node"), "a node that is coupled to it has another voltage, which holds.")
    return held_pu


def _slacks(draft: NetDraft, nodes: list[Record], holding: list[int]) -> set[int]:
    """An island has one angle reference."""
    island, by_island = draft.connected(*BRANCH_BUSES), dict[int, int]()
    for bus in holding:
        if _is_slack(nodes[bus]) and by_island.setdefault(island[bus], bus) != bus:
            draft.note(nodes[bus].text("node"), "an earlier node is its island's slack, so it keeps its P.")
    if by_island or not holding:
        return set(by_island.values())
    largest = min(holding, key=lambda bus: nodes[bus].number("P generation", 0.0))
    draft.note(nodes[largest].text("node"), "the file names no slack, so this largest generator is taken.")
    return {largest}
