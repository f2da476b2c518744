"""Loads, shunts and the injections that stand for other grids."""

import itertools
import math

from flexloop.inputs.grids.cgmes.buses import is_boundary
from flexloop.inputs.grids.cgmes.draft import Draft
from flexloop.inputs.grids.cgmes.model import CimObject, Model
from flexloop.inputs.grids.draft import Row

_TABLE = "shunt_characteristic_table"
_DEPENDENCE = [f"{power}{kind}" for power in "pq" for kind in ("ConstantCurrent", "ConstantImpedance")]


def place(draft: Draft, equipment: CimObject) -> Row:
    return {"bus": draft.bus_at[equipment.terminals(1)[0]], "in_service": equipment.is_on}


def draw(equipment: CimObject, p: str = "p", q: str = "q") -> complex:
    """By the hypothesis, or else by the state."""
    solved = equipment.first("Terminal").first("SvPowerFlow")
    return complex(equipment.number(p, solved.number("p", 0)), equipment.number(q, solved.number("q", 0)))


def add_load(draft: Draft, load: CimObject) -> None:
    power, response = draw(load), load["LoadResponse"]
    draft.add("load", load, p_mw=power.real, q_mvar=power.imag, **place(draft, load))
    shares = ("pVoltageExponent", "qVoltageExponent") if response.flag("exponentModel") else _DEPENDENCE
    if power and any(response.number(name, 0) for name in shares):
        draft.note(load, "the LoadResponseCharacteristic is not used, so the power is the same at any voltage.")


def add_ward(draft: Draft, equipment: CimObject, power: complex, in_service: bool) -> None:
    sizes = {"ps_mw": power.real, "qs_mvar": power.imag, "pz_mw": 0.0, "qz_mvar": 0.0}
    draft.add("ward", equipment, **place(draft, equipment) | {"in_service": in_service}, **sizes)


def is_replaced(injection: CimObject) -> bool:
    """Whether it is at a boundary whose other side the model holds too."""
    terminal = injection.terminals(1)[0]
    nodes = terminal["ConnectivityNode"], terminal["TopologicalNode"] or terminal["ConnectivityNode"]["TopologicalNode"]
    attached = [one["ConductingEquipment"] for node in nodes for one in node.having("Terminal")]
    sides = {one.document for one in attached if one.profile == "EQ" and one.kind != injection.kind}
    return any(map(is_boundary, nodes)) and len(sides) > 1


def add_demand(model: Model, draft: Draft) -> None:
    for load in model.of("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply"):
        add_load(draft, load)
    for shunt in model.of("LinearShuntCompensator", "NonlinearShuntCompensator"):
        _add_shunt(draft, shunt)
    for shunt in model.of("EquivalentShunt"):
        draft.add_admittance(
            str(shunt.name), siemens=complex(shunt.number("g", 0), shunt.number("b", 0)), **place(draft, shunt)
        )
        shunt.is_used = True


def _add_shunt(draft: Draft, shunt: CimObject) -> None:
    row = place(draft, shunt)
    kv, begun = draft.kv(row["bus"]), shunt.number("sections", shunt.number("normalSections", 0))
    step = shunt.first("SvShuntCompensatorSections").number("sections", begun)
    each = complex(shunt.number("gPerSection", 0), -shunt.number("bPerSection", 0)) * kv**2
    # Some exporters count the state's sections otherwise than its flows do.
    if each and (solved := shunt.first("Terminal").first("SvPowerFlow")).number("q", 0):
        counted = solved.number("q") / (each.imag or math.nan) / draft.stored_pu(row["bus"]) ** 2
        step = begun if abs(counted - begun) < abs(counted - step) else step
    if points := sorted(shunt.having("NonlinearShuntCompensatorPoint"), key=lambda one: one.number("sectionNumber", 0)):
        table, step = len(draft.rows[_TABLE]), min(max(round(step), 0), len(points))
        sections = (complex(one.number("g", 0), -one.number("b", 0)) * kv**2 for one in points)
        for count, power in enumerate(itertools.accumulate(sections, initial=0j)):
            draft.append(_TABLE, id_characteristic=table, step=count, p_mw=power.real, q_mvar=power.imag)
        row |= {"step_dependency_table": True, "id_characteristic_table": table}
    most = max(len(points) or shunt.number("maximumSections", step), step)
    draft.add("shunt", shunt, p_mw=each.real, q_mvar=each.imag, vn_kv=kv, step=step, max_step=most, **row)
