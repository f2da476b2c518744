"""Lines, switches and other series elements."""

import math

import numpy as np

from flexloop.inputs.grids.cgmes.draft import Draft
from flexloop.inputs.grids.cgmes.limits import ratings_ka, temporary_limit
from flexloop.inputs.grids.cgmes.model import CimObject, Model
from flexloop.inputs.grids.draft import BASE_MVA, F_HZ, JUMPER_PU

_SWITCHES = {"Breaker": "CB", "Disconnector": "DS", "LoadBreakSwitch": "LBS", "Switch": "LS"}
_RARE_SWITCHES = "DisconnectingCircuitBreaker", "Fuse", "GroundDisconnector", "Jumper", "Recloser", "Sectionaliser"


def add_branches(model: Model, draft: Draft) -> None:
    for line in model.by_mrid("ACLineSegment"):
        _add_line(draft, line)
    for branch in model.by_mrid("EquivalentBranch") + model.by_mrid("SeriesCompensator"):
        start, end = _ends(draft, branch)
        forth = _impedance(draft, branch, start) * BASE_MVA / draft.kv(start) ** 2
        sizes = {"rft_pu": forth.real, "xft_pu": forth.imag, "rtf_pu": forth.real, "xtf_pu": forth.imag}
        if back := complex(branch.number("r21", 0), branch.number("x21", 0)) * BASE_MVA / draft.kv(start) ** 2:
            sizes |= {"rtf_pu": back.real, "xtf_pu": back.imag or forth.imag}
        sizes |= dict.fromkeys(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), 0.0)
        draft.add("impedance", branch, from_bus=start, to_bus=end, sn_mva=BASE_MVA, in_service=branch.is_on, **sizes)
    for switch in model.by_mrid(*_SWITCHES) + model.by_mrid(*_RARE_SWITCHES):
        start, end = _ends(draft, switch)
        closed = switch.is_on and not switch.flag("open", switch.flag("normalOpen"))
        about = {"type": _SWITCHES.get(switch.kind), "in_ka": switch.number("ratedCurrent") / 1000}
        draft.add("switch", switch, bus=start, element=end, et="b", closed=closed, **about)


def _add_line(draft: Draft, line: CimObject) -> None:
    """Its r and x are those of the whole line, and the length is optional."""
    terminals, (start, end) = line.terminals(2), _ends(draft, line)
    km = length if (length := line.number("length")) > 0 else 1.0
    z, y = _impedance(draft, line, start), complex(line.number("gch", 0), line.number("bch", 0))
    sizes = {"length_km": km, "r_ohm_per_km": z.real / km, "x_ohm_per_km": z.imag / km}
    sizes |= {"g_us_per_km": 1e6 * y.real / km, "c_nf_per_km": 1e9 * y.imag / km / (2 * math.pi * F_HZ)}
    rating = float(np.fmin.reduce(ratings_ka(draft, terminals)))
    sizes |= temporary_limit(draft, terminals)
    index = draft.add("line", line, from_bus=start, to_bus=end, max_i_ka=rating, in_service=line.is_on, **sizes)
    connected = [draft.bus_at[one] for one in terminals if one.flag("connected", True)]
    if line.in_service and len(connected) == 1 and y:
        draft.add_admittance(f"charging of line {index}", connected[0], y / 2 + 1 / (z + 2 / y))
        draft.note(f"line {index}", "one end is open, so the line is out of service and its charging is a shunt.")


def _impedance(draft: Draft, branch: CimObject, bus: int) -> complex:
    return complex(branch.number("r", 0), branch.number("x") or JUMPER_PU * draft.kv(bus) ** 2 / BASE_MVA)


def _ends(draft: Draft, branch: CimObject) -> list[int]:
    return [draft.bus_at[terminal] for terminal in branch.terminals(2)]
