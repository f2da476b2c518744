"""Operational limits: the ratings of branches, and the voltage limits of buses."""

import math

import numpy as np

from flexloop.grid.security import DURATION, RATING
from flexloop.inputs.grids.cgmes.buses import voltage_level
from flexloop.inputs.grids.cgmes.draft import Draft
from flexloop.inputs.grids.cgmes.model import CimObject, Model
from flexloop.inputs.grids.no_limit import is_no_limit

_FLOW_LIMITS = "CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit"
_HIGHEST_RATING = 10.0
_PLAUSIBLE_PU = {"min_vm_pu": (0.5, 1.2), "max_vm_pu": (0.8, 1.5)}


def ratings_ka(draft: Draft, terminals: list[CimObject]) -> list[float]:
    """The lowest permanent limit at each of a branch's ends: NaN without one, and infinite if it stands for none.

    A power counts at the nominal voltage.
    """
    branch, found = terminals[0]["ConductingEquipment"], _flow_limits(terminals)
    permanent = [(k, limit) for k, limit in found if _is_permanent(limit["OperationalLimitType"])]
    if found and not permanent:
        draft.note(branch, "there is no permanent limit, so the lowest temporary one is the rating.")
    ratings = [math.nan] * len(terminals)
    for k, limit in permanent or found:
        ratings[k] = float(np.fmin(ratings[k], _ka(draft, terminals[k], limit)))
        limit.is_used = True
    return ratings


def temporary_limit(draft: Draft, terminals: list[CimObject]) -> dict[str, float]:
    """The columns for the one that may last longest. At an end without one, the permanent limit holds."""
    timed = [
        (k, limit, seconds)
        for k, limit in _flow_limits(terminals)
        if not _is_permanent(kind := limit["OperationalLimitType"]) and _kind(kind) in ("", "tatl")
        if 0 < (seconds := kind.number("acceptableDuration", 0)) < math.inf and not limit.is_used
    ]
    if not timed:
        return {}
    duration_s, permanent = max(seconds for *_, seconds in timed), np.array(ratings_ka(draft, terminals))
    allowed, kv = np.full(len(terminals), np.nan), np.array([draft.kv(draft.bus_at[one]) for one in terminals])
    for k, limit in ((k, limit) for k, limit, seconds in timed if seconds == duration_s):
        allowed[k], limit.is_used = np.fmin(allowed[k], _ka(draft, terminals[k], limit)), True
    with np.errstate(invalid="ignore"):
        rating = np.fmin.reduce(np.where(np.isnan(allowed), permanent, allowed) * kv) / np.fmin.reduce(permanent * kv)
    return {RATING: min(float(rating), _HIGHEST_RATING), DURATION: duration_s} if rating > 1 else {}


def _flow_limits(terminals: list[CimObject]) -> list[tuple[int, CimObject]]:
    """Each with the number of its end. A limit on a whole transformer is for its first winding."""
    whole = [one for one in terminals[0]["ConductingEquipment"].having("OperationalLimitSet") if not one["Terminal"]]
    return [
        (k, limit)
        for k, terminal in enumerate(terminals)
        for limits in terminal.having("OperationalLimitSet") + whole * (k == 0)
        for limit in limits.having(*_FLOW_LIMITS)
        if _value(limit) > 0
    ]


def _ka(draft: Draft, terminal: CimObject, limit: CimObject) -> float:
    per_ka = 1000 if limit.kind == "CurrentLimit" else math.sqrt(3) * draft.kv(draft.bus_at[terminal])
    return math.inf if is_no_limit(_value(limit)) else _value(limit) / per_ka


def add_voltage_limits(model: Model, draft: Draft) -> None:
    """The tightest of a bus's own and of its voltage level's."""
    for terminal, bus in draft.bus_at.items():
        level = voltage_level(terminal["ConnectivityNode"] or terminal["TopologicalNode"])
        _tighten(draft, bus, "min_vm_pu", level.number("lowVoltageLimit"))
        _tighten(draft, bus, "max_vm_pu", level.number("highVoltageLimit"))
    for limit in model.of("VoltageLimit"):
        limits, kind = limit["OperationalLimitSet"], limit["OperationalLimitType"]
        column = {"low": "min_vm_pu", "high": "max_vm_pu"}.get(
            (_kind(kind) or kind.text("direction")).removesuffix("Voltage")
        )
        terminal = limits["Terminal"] or limits["Equipment"].first("Terminal")
        if column and terminal in draft.bus_at:
            limit.is_used = _tighten(draft, draft.bus_at[terminal], column, _value(limit))
    for bus, row in enumerate(draft.rows["bus"]):
        if row.get("min_vm_pu", 0) >= row.get("max_vm_pu", math.inf):
            del row["min_vm_pu"], row["max_vm_pu"]
            draft.note(f"bus {bus}", "the voltage limits leave no range, and are not used.")


def _tighten(draft: Draft, bus: int, column: str, kv: float) -> bool:
    """Exporters write 0 or a huge number for no limit."""
    (lowest, highest), vm_pu, row = _PLAUSIBLE_PU[column], kv / draft.kv(bus), draft.rows["bus"][bus]
    if is_limit := lowest < vm_pu < highest:
        row[column] = (max if column == "min_vm_pu" else min)(vm_pu, row.get(column, vm_pu))
    return is_limit


def _value(limit: CimObject) -> float:
    return limit.number("value", limit.number("normalValue"))


def _kind(limit_type: CimObject) -> str:
    return limit_type.text("kind") or limit_type.text("limitType")


def _is_permanent(limit_type: CimObject) -> bool:
    if kind := _kind(limit_type):
        return kind == "patl"
    return limit_type.flag("isInfiniteDuration", not limit_type.number("acceptableDuration", 0))
