"""The verdict on the true HV grid, and on the same grid without control, in the terms of the run's tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow
from flexloop.physical.curves import Curves
from flexloop.physical.hv_model import HvModel, HvState
from flexloop.physical.hv_readings import or_none
from flexloop.physical.hv_security import SecurityJudge, worst_pairs
from flexloop.physical.lasting import Lasting, Row, Spell, over_time

_CASES = "", "_uncontrolled"
_FLAGS = ("unsupplied", "unmeasured", *(flag + case for flag in ("violated", "insecure") for case in _CASES))
_LOWEST = ("outages_tried", *(f"hv_min_vm_pu{case}" for case in _CASES))
_HIGHEST = (
    *("unsupplied_buses", "outage_max_loading_percent"),
    *(name + case for name in ("hv_max_vm_pu", "hv_max_loading_percent") for case in _CASES),
)


@dataclass(frozen=True)
class Settled:
    """A state of the grid, and what the grid would be given at that time without control."""

    model: HvModel
    setting: Floats
    injection: Complexes
    curves: Curves
    state: HvState | None
    near: Complexes | None  # node voltages to start from
    converged: bool  # the DSOs' grids too
    is_measured: bool
    losses_mw: float | None
    unserved_mw: float
    uncontrolled_setting: Floats
    uncontrolled_injection: Complexes
    uncontrolled_curves: Curves

    @property
    def is_violated(self) -> bool:
        return not self.converged or _breaks_limits(self.model.network, self.state)


class HvJudge:
    """`network` is as the net has it, and `needed` marks the buses whose supply counts."""

    def __init__(self, network: Network, needed: Bools) -> None:
        self._network, self._needed = network, needed
        self._security, self.states = SecurityJudge(), Lasting(self._judge)

    def _judge(self, now: Settled) -> Row:
        model, network = now.model, now.model.network
        alone = model.under(model.topology.switched, now.uncontrolled_curves.circuits)
        flow = alone.solve(now.uncontrolled_setting, now.uncontrolled_injection, now.uncontrolled_curves, now.near)
        uncontrolled, dead = alone.state(flow, now.uncontrolled_curves) if flow else None, network.bus_node < 0
        row = _figures(network, now.state, _CASES[0]) | _figures(network, uncontrolled, _CASES[1])
        row |= {
            "converged": now.converged,
            "violated": now.is_violated,
            "unmeasured": not now.is_measured,
            "unsupplied": now.unserved_mw > 0 or bool(dead[self._needed].any()),
            "mv_violated_uncontrolled": bool(flow and _breaks_foreign_limits(flow)),
            "unsupplied_buses": int(dead.sum()),
            "losses_mw": now.losses_mw if now.state else None,
        }
        if model.topology.outages:
            row |= self._security.figures(model, now.setting, now.injection, now.curves, now.state, now.near)
            row["insecure_uncontrolled"] = self._security.is_insecure(
                alone, now.uncontrolled_setting, now.uncontrolled_curves, flow, uncontrolled
            )
        return row

    def close(self, end_ms: int) -> Row:
        spells = self.states.take(end_ms)
        self._security.forget()
        row = over_time(spells, _FLAGS, _LOWEST, _HIGHEST)
        if "insecure" in row:
            row["outages_left_out_worst"] = max(len(one.figures["outages_left_out"]) for one in spells)
            row |= worst_pairs(one.figures["critical"] for one in spells)
            del row["critical"]
        if len(spells) > 1:
            row |= {f"{name}{case}_worst": values for case in _CASES for name, values in self._worst(spells, case)}
        return {name: or_none(value) if isinstance(value, np.ndarray) else value for name, value in row.items()}

    def _worst(self, spells: Sequence[Spell], case: str) -> list[tuple[str, Floats]]:
        """Of each bus the voltage nearest to a limit, or furthest beyond, and of each branch the highest loading."""
        if not (solved := [one.figures for one in spells if f"vm_pu{case}" in one.figures]):
            return []
        vm_pu, loading = (np.array([one[name + case] for one in solved]) for name in ("vm_pu", "loading_percent"))
        lowest, highest, network = np.fmin.reduce(vm_pu), np.fmax.reduce(vm_pu), self._network
        is_low = network.bus_min_vm_pu - lowest > highest - network.bus_max_vm_pu
        return [("vm_pu", np.asarray(np.where(is_low, lowest, highest))), ("loading_percent", np.fmax.reduce(loading))]


def _breaks_foreign_limits(flow: Flow) -> bool:
    """Those of the DSOs whose circuits are solved along."""
    if not (limits := flow.network.foreign):
        return False
    magnitude = np.abs(limits.matrix @ flow.voltage)
    return bool((np.maximum(magnitude - limits.ceiling, limits.floor - magnitude) > 1).any())


def _breaks_limits(network: Network, state: HvState | None) -> bool:
    return state is None or network.excess(state.vm_pu, state.loading_percent) > 1


def _figures(network: Network, state: HvState | None, case: str) -> Row:
    found: Row = {"violated": _breaks_limits(network, state)}
    if state:
        known = np.isfinite(state.vm_pu)
        watched = state.vm_pu[known & network.watched if (known & network.watched).any() else known]
        found |= {
            "hv_min_vm_pu": float(watched.min()),
            "hv_max_vm_pu": float(watched.max()),
            "hv_max_loading_percent": float(np.nanmax(state.loading_percent, initial=0)),
            "vm_pu": state.vm_pu,
            "loading_percent": state.loading_percent,
        }
    return {name + case: value for name, value in found.items()}
