"""Two- and three-winding transformers. One tap changer of each can move, and the others are part of its ratio."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from flexloop.errors import InputError
from flexloop.inputs.grids.cgmes.draft import Draft
from flexloop.inputs.grids.cgmes.limits import ratings_ka, temporary_limit
from flexloop.inputs.grids.cgmes.model import CimObject, Model
from flexloop.inputs.grids.cgmes.taps import KINDS, Step, TapChanger
from flexloop.inputs.grids.draft import Row
from flexloop.inputs.grids.no_limit import UNRATED_MVA, is_no_limit
from flexloop.inputs.grids.transformer_rows import (
    add_charging,
    add_tap_table,
    no_load_losses,
    rating,
    short_circuit_voltage,
    tap_setpoint,
    with_reactance,
)

_SIDES = {2: ("hv", "lv"), 3: ("hv", "mv", "lv")}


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
        row |= no_load_losses(self._magnetising, mva)
        row |= self._short_circuit_voltages(self._taps[0][1].position if self._taps else 0) | self._tap()
        opened = [one for one in windings if not one.terminal.flag("connected", True)]
        table, is_on = "trafo" + "3w" * (len(windings) == 3), self._given.in_service and len(windings) - len(opened) > 1
        index = draft.add(table, self._given, in_service=is_on, **row)
        if is_on and opened:
            draft.append("switch", bus=draft.bus_at[opened[0].terminal], element=index, et="t3", closed=False)
        if is_on:
            closed = {draft.bus_at[one.terminal]: one.kv for one in windings if one not in opened}
            add_charging(draft, f"{table} {index}", self._magnetising, closed)

    def _ratings(self) -> Row:
        """A permanent limit goes before ratedS. Two windings have one rating in pandapower, so the tighter holds."""
        windings, limits = self._windings, ratings_ka(self._draft, [one.terminal for one in self._windings])
        limit_mva = [math.sqrt(3) * ka * one.kv * abs(one.ratio) for one, ka in zip(windings, limits, strict=True)]
        temporary = temporary_limit(self._draft, [one.terminal for one in windings])
        if len(windings) == 3:
            for one, mva in zip(windings, limit_mva, strict=True):
                one.mva = min(next(size for size in (mva, one.mva, UNRATED_MVA) if size > 0), UNRATED_MVA)
            return {f"sn_{one.side}_mva": one.mva for one in windings} | temporary
        rated_mva = windings[0].mva if windings[0].mva > 0 else windings[1].mva
        row = rating(rated_mva, float(np.fmin.reduce(limit_mva)))
        windings[0].mva = row["sn_mva"]
        return row | temporary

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
            return short_circuit_voltage(with_reactance(sum(z)) * windings[0].mva)
        z = [with_reactance(own) for own in z]
        pairs = ((one.side, (z[k] + z[k - 2]) * min(one.mva, windings[k - 2].mva)) for k, one in enumerate(windings))
        return {name: value for side, pair in pairs for name, value in short_circuit_voltage(pair, f"_{side}").items()}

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
        positions = sorted({*range(math.ceil(tap.low), math.floor(tap.high) + 1), tap.position})
        steps = {position: (tap.at(position).ratio, self._short_circuit_voltages(position)) for position in positions}
        return row | add_tap_table(self._draft, steps)

    def _setpoint(self, control: CimObject) -> Row:
        """The voltage of the LV side, to which a DSO regulates."""
        draft, terminal = self._draft, control["Terminal"]
        if len(self._windings) == 2 and terminal and control.flag("enabled") and control.text("mode") == "voltage":
            kv = draft.kv(draft.bus_at[self._windings[1].terminal])
            if draft.kv(draft.bus_at[terminal]) == kv and (row := tap_setpoint(control.number("targetValue") / kv)):
                control.is_used = True
                return row
        return {}


def _winding(side: str, end: CimObject) -> _Winding:
    kv, z = end.number("ratedU"), complex(end.number("r", 0), end.number("x", 0))
    mva = math.nan if is_no_limit(end.number("ratedS")) else end.number("ratedS")
    return _Winding(side, end["Terminal"], kv, mva, z / kv**2)
