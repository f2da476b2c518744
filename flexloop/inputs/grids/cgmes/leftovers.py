"""What of a model carries power, a limit or a control, and is not in the net."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from flexloop.inputs.grids.cgmes.demand import draw
from flexloop.inputs.grids.cgmes.model import IDLE, CimObject, Model
from flexloop.inputs.grids.cgmes.taps import KINDS
from flexloop.wording import WARNING


def leftovers(model: Model) -> Iterator[str]:
    equipment, limits, controls = defaultdict[str, list[float]](list), Counter[str](), Counter[str]()
    for one in (one for one in model if not one.is_used):
        if any(terminal["ConductingEquipment"] is one for terminal in one.having("Terminal")):
            if one.kind not in IDLE:
                equipment[one.kind].append(abs(draw(one).real) * one.is_on)
        elif one.kind == "SvInjection":
            equipment[one.kind].append(abs(one.number("pInjection", 0)))
        elif one["OperationalLimitSet"]:
            limits[one.kind] += 1
        elif kind := _control(one):
            controls[kind] += 1
    if equipment:
        listed = ", ".join(f"{len(mw):,} {kind} ({sum(mw):,.1f} MW)" for kind, mw in sorted(equipment.items()))
        yield f"{WARNING * any(map(any, equipment.values()))}This equipment of the CGMES model is left out: {listed}."
    if limits:
        yield f"Limits that are temporary, or not of a line, transformer or bus, are not used: {_listed(limits)}."
    if controls:
        yield f"These controls are not used, and their equipment stays as the model has it: {_listed(controls)}."


def _control(one: CimObject) -> str | None:
    if one.kind in ("RegulatingControl", "TapChangerControl"):
        is_active = one.flag("enabled") and any(user.flag("controlEnabled") and user.is_on for user in one.referrers)
        return f"{one.kind} of {one.text('mode') or 'no mode'}" if is_active else None
    if one.kind == "ControlArea":
        return one.kind if one.number("netInterchange", 0) else None
    return one.kind if one.kind.endswith("Schedule") or one.kind in KINDS else None


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in sorted(counts.items()))
