"""A transformer's physical data in pandapower's columns."""

import cmath
import math
from collections.abc import Mapping

from flexloop.inputs.grids.draft import BASE_MVA, JUMPER_PU, NetDraft, Row
from flexloop.inputs.grids.no_limit import UNRATED_MVA

_TAP_TABLE = "trafo_characteristic_table"
_SETPOINT_PU = 0.8, 1.2


def rating(rated_mva: float, limit_mva: float) -> Row:
    """A limit goes before the rated power. Either may be missing, and the limit infinite."""
    limit_mva = min(limit_mva, UNRATED_MVA)
    sn_mva = next(size for size in (rated_mva, limit_mva, UNRATED_MVA) if size > 0)
    return {"sn_mva": sn_mva, "df": limit_mva / sn_mva if limit_mva > 0 else 1.0}


def with_reactance(z: complex) -> complex:
    """For an impedance in per unit of 1 MVA. pandapower divides by the reactance."""
    return complex(z.real, z.imag or JUMPER_PU / BASE_MVA)


def short_circuit_voltage(z: complex, side: str = "") -> Row:
    """For an impedance in per unit of the transformer's own power."""
    return {f"vk{side}_percent": 100 * math.copysign(abs(z), z.imag), f"vkr{side}_percent": 100 * z.real}


def no_load_losses(y_mva: complex, sn_mva: float) -> Row:
    """For a magnetising admittance times the rated voltage's square. A capacitive one needs `add_charging` too."""
    return {"pfe_kw": 1000 * y_mva.real, "i0_percent": 100 * math.hypot(y_mva.real, min(y_mva.imag, 0)) / sn_mva}


def add_charging(draft: NetDraft, name: str, y_mva: complex, rated_kv: Mapping[int, float]) -> None:
    """pandapower's transformers can only absorb Q, so a shunt at each winding's bus takes a share."""
    if y_mva.imag > 0:
        for bus, kv in rated_kv.items():
            draft.add_admittance(f"charging of {name}", bus, 1j * y_mva.imag / len(rated_kv) / kv**2)


def add_tap_table(draft: NetDraft, steps: Mapping[float, tuple[complex, Row]]) -> Row:
    """From each position's ratio and short-circuit voltages. Returns the columns that refer to the table."""
    table = len(draft.rows[_TAP_TABLE])
    for position, (ratio, voltages) in steps.items():
        turns = {"voltage_ratio": abs(ratio), "angle_deg": math.degrees(cmath.phase(ratio))}
        draft.append(_TAP_TABLE, id_characteristic=table, step=position, **turns, **voltages)
    return {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": table}


def tap_setpoint(vm_pu: float) -> Row:
    """The LV side's voltage to which a DSO regulates, if that is plausible."""
    return {"tap_setpoint_pu": vm_pu} if _SETPOINT_PU[0] <= vm_pu <= _SETPOINT_PU[1] else {}
