"""Two- and three-winding transformers. One tap changer of each can move, and the others are part of its ratio."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexloop.errors import InputError
from flexloop.inputs.grids.cgmes.draft import BASE_MVA, JUMPER_PU, Draft, Row
from flexloop.inputs.grids.cgmes.limits import ratings_ka
from flexloop.inputs.grids.cgmes.model import CimObject, Model
from flexloop.inputs.grids.cgmes.taps import KINDS, Step, TapChanger
from flexloop.inputs.grids.converted import UNRATED_MVA

_SIDES = {2: ("hv", "lv"), 3: ("hv", "mv", "lv")}
_TABLE = "trafo_characteristic_table"


@dataclass
class _Winding:
    side: str
    terminal: CimObject
    kv: float
    mva: float
    z: complex  # per unit of 1 MVA
    ratio: complex = 1


def add_transformers(model: Model, draft: Draft) -> None:
    for transformer in model.by_mrid("PowerTransformer"):
        _Transformer(draft, transformer).add()


class _Transformer:
    def __init__(self, draft: Draft, given: CimObject) -> None:
        self._draft, self._given = draft, given
        ends = given.having("PowerTransformerEnd")
        if len(ends) not in _SIDES or not all(end.number("ratedU") > 0 and end["Terminal"] for end in ends):
            raise InputError(f"{given} needs two or three ends, each with a terminal and a ratedU above 0.")
        ends.sort(key=lambda end: (-draft.kv(draft.bus_at[end["Terminal"]]), end.number("endNumber", 0)))
        self._windings = [_winding(side, end) for side, end in zip(_SIDES[len(ends)], ends, strict=True)]
        self._magnetising = sum(
            complex(end.number("g", 0), end.number("b", 0)) * end.number("ratedU") ** 2 for end in ends
        )
        self._taps = [
            (winding, TapChanger(tap, self._varied(winding).imag * winding.kv**2))
            for end, winding in zip(ends, self._windings, strict=True)
            for kind in KINDS
            for tap in end.having(kind)
        ]
        for winding, tap in self._taps[1:]:
            winding.ratio *= tap.at(tap.position).ratio
            draft.note(tap.given, "it is its transformer's second tap changer, and stays where it is.")

    def _varied(self, winding: _Winding) -> complex:
        """The impedance that a winding's tap changer varies. Of two windings, either may hold the whole."""
        return sum(one.z for one in self._windings) if len(self._windings) == 2 else winding.z

    def add(self) -> None:
        draft, windings = self._draft, self._windings
        row: Row = {f"{one.side}_bus": draft.bus_at[one.terminal] for one in windings}
        row |= {f"vn_{one.side}_kv": one.kv * abs(one.ratio) for one in windings}
        row |= self._ratings()
        mva, shifts = (
            windings[0].mva,
            [math.degrees(cmath.phase(windings[0].ratio / one.ratio)) for one in windings[1:]],
        )
        row |= dict(
            zip(["shift_degree"] if len(shifts) == 1 else ["shift_mv_degree", "shift_lv_degree"], shifts, strict=True)
        )
        g, b = self._magnetising.real, self._magnetising.imag
        row |= {"pfe_kw": 1000 * g, "i0_percent": 100 * math.hypot(g, min(b, 0)) / mva}
        row |= self._short_circuit_voltages(self._taps[0][1].position if self._taps else 0) | self._tap()
        opened = [one for one in windings if not one.terminal.flag("connected", True)]
        table, is_on = "trafo" + "3w" * (len(windings) == 3), self._given.in_service and len(windings) - len(opened) > 1
        index = draft.add(table, self._given, in_service=is_on, **row)
        if is_on and opened:
            draft.add("switch", None, bus=draft.bus_at[opened[0].terminal], element=index, et="t3", closed=False)
        if is_on and b > 0:  # pandapower's transformers can only absorb Q
            draft.add_admittance(f"charging of {table} {index}", row["hv_bus"], 1j * b / windings[0].kv ** 2)

    def _ratings(self) -> Row:
        """A permanent limit goes before ratedS. Two windings have one rating in pandapower, so the tighter holds."""
        windings, limits = self._windings, ratings_ka(self._draft, [one.terminal for one in self._windings])
        limit_mva = [math.sqrt(3) * ka * one.kv * abs(one.ratio) for one, ka in zip(windings, limits, strict=True)]
        if len(windings) == 3:
            for one, mva in zip(windings, limit_mva, strict=True):
                one.mva = next(size for size in (mva, one.mva, UNRATED_MVA) if size > 0)
            return {f"sn_{one.side}_mva": one.mva for one in windings}
        limit = float(np.fmin.reduce(limit_mva))
        rated = windings[0].mva = next(
            size for size in (windings[0].mva, windings[1].mva, limit, UNRATED_MVA) if size > 0
        )
        return {"sn_mva": rated, "df": limit / rated if limit > 0 else 1.0}

    def _short_circuit_voltages(self, position: float) -> Row:
        """With the first tap changer at a position."""
        windings, z = self._windings, []
        for winding in windings:
            own = winding.z
            for k, (tapped, tap) in enumerate(self._taps):
                step = tap.at(tap.position if k else position) if tapped is winding or len(windings) == 2 else Step(1)
                own = complex(own.real * step.r_factor, own.imag * step.x_factor)
            z.append(own)
        if len(windings) == 2:
            return dict(_percent("", _with_reactance(sum(z)) * windings[0].mva))
        z = [_with_reactance(own) for own in z]
        pairs = ((one.side, (z[k] + z[k - 2]) * min(one.mva, windings[k - 2].mva)) for k, one in enumerate(windings))
        return {name: value for side, pair in pairs for name, value in _percent(f"_{side}", pair)}

    def _tap(self) -> Row:
        if not self._taps:
            return {}
        winding, tap = self._taps[0]
        control = tap.given["TapChangerControl"]
        row: Row = {"tap_side": winding.side, "tap_neutral": tap.neutral, "tap_pos": tap.position}
        if tap.given.flag("ltcFlag", True) or control.flag("enabled"):  # an off-load tap has no range
            row |= {"tap_min": tap.low, "tap_max": tap.high}
        row |= self._setpoint(control)
        if tap.is_plain:
            return row | {"tap_changer_type": "Ratio", "tap_step_percent": tap.given.number("stepVoltageIncrement", 0)}
        table = len(self._draft.rows[_TABLE])
        for position in sorted({*range(math.ceil(tap.low), math.floor(tap.high) + 1), tap.position}):
            ratio, voltages = tap.at(position).ratio, self._short_circuit_voltages(position)
            turns = {"voltage_ratio": abs(ratio), "angle_deg": math.degrees(cmath.phase(ratio))}
            self._draft.add(_TABLE, None, id_characteristic=table, step=position, **turns, **voltages)
        return row | {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": table}

    def _setpoint(self, control: CimObject) -> Row:
        """The voltage of the LV side, to which a DSO regulates."""
        draft, terminal = self._draft, control["Terminal"]
        if len(self._windings) == 2 and terminal and control.flag("enabled") and control.text("mode") == "voltage":
            kv = draft.kv(draft.bus_at[self._windings[1].terminal])
            if draft.kv(draft.bus_at[terminal]) == kv and 0.8 <= (vm_pu := control.number("targetValue") / kv) <= 1.2:
                control.is_used = True
                return {"tap_setpoint_pu": vm_pu}
        return {}


def _winding(side: str, end: CimObject) -> _Winding:
    kv, z = end.number("ratedU"), complex(end.number("r", 0), end.number("x", 0))
    return _Winding(side, end["Terminal"], kv, end.number("ratedS"), z / kv**2)


def _with_reactance(z: complex) -> complex:
    return complex(z.real, z.imag or JUMPER_PU / BASE_MVA)


def _percent(side: str, z: complex) -> Iterator[tuple[str, float]]:
    yield f"vk{side}_percent", 100 * math.copysign(abs(z), z.imag)
    yield f"vkr{side}_percent", 100 * z.real
