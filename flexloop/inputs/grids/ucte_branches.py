"""A UCTE-DEF file's lines, busbar couplers and transformers.

A transformer's impedance and current limit are those at node 1, and its taps are at node 2.
"""

import cmath
import math
from collections.abc import Mapping

from flexloop.inputs.grids.draft import F_HZ, NetDraft, Row
from flexloop.inputs.grids.no_limit import is_no_limit
from flexloop.inputs.grids.transformer_rows import (
    add_charging,
    add_tap_table,
    no_load_losses,
    rating,
    short_circuit_voltage,
    tap_setpoint,
)
from flexloop.inputs.grids.ucte_records import Record

_IS_CLOSED = {"0": True, "1": True, "2": True, "7": False, "8": False, "9": False}  # by status
_COUPLERS = "2", "7"
_JUMPER_OHM = 1e-3  # the reactance of a branch that has none


def add_lines(draft: NetDraft, lines: list[Record], bus_of: Mapping[str, int]) -> None:
    # Series capacitors come last, so that the other lines keep their indices.
    for line in sorted(lines, key=lambda line: line.number("X") < 0):
        start, end = _ends(line, bus_of)
        if draft.kv(start) != draft.kv(end):
            raise line.error(f"a line cannot join {draft.kv(start):g} kV and {draft.kv(end):g} kV.")
        ka = line.number("current limit") / 1000 or math.nan
        if line.text("status") in _COUPLERS or not any(line.number(field, 0.0) for field in "RXB"):
            about = {"name": _name(line), "type": "LS", "in_ka": ka}
            draft.append("switch", bus=start, element=end, et="b", closed=_is_closed(line), **about)
            continue
        z = _impedance(line)
        row: Row = {"from_bus": start, "to_bus": end, "length_km": 1.0, "r_ohm_per_km": z.real, "x_ohm_per_km": z.imag}
        row |= {"c_nf_per_km": 1000 * line.number("B", 0.0) / (2 * math.pi * F_HZ), "g_us_per_km": 0.0}
        draft.append("line", name=_name(line), max_i_ka=ka, in_service=_is_closed(line), **row)


def add_transformers(
    draft: NetDraft, transformers: list[Record], regulations: list[Record], bus_of: Mapping[str, int]
) -> None:
    known, regulation_of = set(map(_code, transformers)), dict[str, Record]()
    for regulation in regulations:
        if _code(regulation) not in known:
            draft.note(_code(regulation), "##T has no such transformer, so its regulation is left out.")
        if regulation_of.setdefault(_code(regulation), regulation) is not regulation:
            raise regulation.error(f"##R names the transformer {_code(regulation)!r} twice.")
    for transformer in transformers:
        _add_transformer(draft, transformer, regulation_of.get(_code(transformer)), _ends(transformer, bus_of))


def _add_transformer(draft: NetDraft, transformer: Record, regulation: Record | None, buses: list[int]) -> None:
    kv = [transformer.number(f"voltage {end}", None) for end in (1, 2)]
    if min(kv) <= 0:
        raise transformer.error("a transformer's rated voltages must be above 0.")
    sides = ("hv", "lv") if kv[0] > kv[1] else ("lv", "hv")
    row = _rating(transformer, kv[0]) | {"shift_degree": 0.0}
    for side, bus, rated_kv in zip(sides, buses, kv, strict=True):
        row |= {f"{side}_bus": bus, f"vn_{side}_kv": rated_kv}
    voltages = short_circuit_voltage(_impedance(transformer) * row["sn_mva"] / kv[0] ** 2)
    y_mva = complex(transformer.number("G", 0.0), transformer.number("B", 0.0)) * 1e-6 * kv[0] ** 2
    row |= voltages | no_load_losses(y_mva, row["sn_mva"])
    if regulation:
        row |= _taps(draft, regulation, row, sides[1], voltages)
    index = draft.append("trafo", name=_name(transformer), in_service=_is_closed(transformer), **row)
    if _is_closed(transformer):
        add_charging(draft, f"trafo {index}", y_mva, dict(zip(buses, kv, strict=True)))


def _rating(transformer: Record, kv: float) -> Row:
    mva, amperes = transformer.number("power"), transformer.number("current limit")
    limit_mva = math.inf if is_no_limit(amperes) else math.sqrt(3) * kv * amperes / 1000
    return rating(math.nan if is_no_limit(mva) else mva, limit_mva)


def _taps(draft: NetDraft, regulation: Record, trafo: Row, side: str, voltages: Row) -> Row:
    """The phase regulation changes the voltage in phase. Beside it, the angle regulation is part of the ratio."""
    has_phase = _is_given(draft, regulation, "phase", "phase step", "phase taps", "phase tap")
    has_angle = _is_given(draft, regulation, "angle", "angle step", "angle taps", "angle tap", "theta")
    if not (has_phase or has_angle):
        return {}
    kind = "phase" if has_phase else "angle"
    position = regulation.whole_number(f"{kind} tap")
    reach = max(regulation.whole_number(f"{kind} taps"), abs(position))
    row: Row = {"tap_side": side, "tap_neutral": 0, "tap_pos": position, "tap_min": -reach, "tap_max": reach}
    if not has_phase and _is_symmetrical(regulation):
        steps = {float(tap): (_angle_ratio(regulation, tap), voltages) for tap in range(-reach, reach + 1)}
        return row | add_tap_table(draft, steps)
    row |= {"tap_changer_type": "Ratio", "tap_step_percent": regulation.number(f"{kind} step")}
    if not has_phase:
        return row | {"tap_step_degree": regulation.number("theta")}
    if side == "lv":
        row |= tap_setpoint(regulation.number("voltage") / draft.kv(trafo["lv_bus"]))
    if has_angle:
        ratio = _angle_ratio(regulation, regulation.number("angle tap"))
        row[f"vn_{side}_kv"] = trafo[f"vn_{side}_kv"] * abs(ratio)
        row["shift_degree"] = math.degrees(cmath.phase(ratio if side == "hv" else 1 / ratio))
        draft.note(_code(regulation), "the angle regulation is its transformer's second tap changer, and stays put.")
    return row


def _is_given(draft: NetDraft, regulation: Record, kind: str, step: str, taps: str, tap: str, *more: str) -> bool:
    """Exporters fill an absent regulation's fields with blanks or with zeros."""
    if regulation.number(taps) > 0 and all(regulation.text(field) for field in (step, tap, *more)):
        return True
    if regulation.number(tap, 0.0):
        draft.note(_code(regulation), f"the {kind} regulation is incomplete, and is left out.")
    return False


def _is_symmetrical(regulation: Record) -> bool:
    if (kind := regulation.text("type").upper()) not in ("SYMM", "ASYM", ""):
        raise regulation.error(f"the type is {kind!r}, and must be SYMM or ASYM.")
    return kind == "SYMM"


def _angle_ratio(regulation: Record, tap: float) -> complex:
    """A symmetrical shifter adds half of its voltage on either side, and so changes the angle alone."""
    added = cmath.rect(tap * regulation.number("angle step") / 100, math.radians(regulation.number("theta")))
    return cmath.rect(1, 2 * math.atan2(added.imag / 2, 1 + added.real)) if _is_symmetrical(regulation) else 1 + added


def _impedance(branch: Record) -> complex:
    return complex(branch.number("R", 0.0), branch.number("X", None) or _JUMPER_OHM)


def _ends(branch: Record, bus_of: Mapping[str, int]) -> list[int]:
    codes = branch.text("node 1"), branch.text("node 2")
    if unknown := [code for code in codes if code not in bus_of]:
        raise branch.error(f"##{branch.block} names the node {unknown[0]!r}, which ##N lacks.")
    return [bus_of[code] for code in codes]


def _is_closed(branch: Record) -> bool:
    if (status := branch.text("status")) not in _IS_CLOSED:
        raise branch.error(f"the status is {status!r}, and must be one of {', '.join(_IS_CLOSED)}.")
    return _IS_CLOSED[status]


def _code(branch: Record) -> str:
    return "_".join(branch.text(field) for field in ("node 1", "node 2", "order code"))


def _name(branch: Record) -> str:
    return branch.text("name") or _code(branch)
