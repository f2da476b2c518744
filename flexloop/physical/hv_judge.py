"""The verdict on the true HV grid, and on the same grid without control, in the terms of the run's tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexloop.agents.messages import Measurement
from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.controls import Controls
from flexloop.grid.local_control import Followers
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow
from flexloop.grid.security import TemporaryLimits
from flexloop.grid.sensitivities import losses_mw
from flexloop.physical.curves import Curves, PortStates
from flexloop.physical.hv_model import HvModel, HvState
from flexloop.physical.hv_readings import or_none
from flexloop.physical.hv_security import Cures, SecurityJudge, worst_pairs
from flexloop.physical.lasting import Lasting, Row, Spell, over_time
from flexloop.physical.meter import Tariff

_CASES = "", "_uncontrolled"
_CHANGES = (
    "balancing_mwh",
    "losses_change_mwh",
    "balancing_cost",
    "lost_to_curves_mwh",
)  # against the grid without control
_SAME_MW = 1e-4  # two solutions of one state differ by less
_FLAGS = ("unsupplied", "unmeasured", *(flag + case for flag in ("violated", "insecure") for case in _CASES))
_LOWEST = ("outages_tried", *(f"hv_min_vm_pu{case}" for case in _CASES))
_HIGHEST = (
    *("unsupplied_buses", "outage_max_loading_percent"),
    *(name + case for name in ("hv_max_vm_pu", "hv_max_loading_percent") for case in _CASES),
)


@dataclass(frozen=True)
class Uncontrolled:
    """The grid at one moment, had no setpoint ever been sent."""

    model: HvModel
    setting: Floats
    injection: Complexes
    curves: Curves
    near: Complexes | None  # node voltages to start from

    @cached_property
    def flow(self) -> Flow | None:
        free = self.model.network.followers(self.injection, is_free=True)
        return self.model.solve(self.setting, self.injection, self.curves, self.near, free)

    @cached_property
    def state(self) -> HvState | None:
        return self.model.state(self.flow, self.curves) if self.flow else None

    @property
    def ports(self) -> PortStates | None:
        return self.state.ports if self.state else None


@dataclass(frozen=True)
class Settled:
    """A state of the grid."""

    model: HvModel
    setting: Floats
    injection: Complexes
    followers: Followers | None
    curves: Curves
    state: HvState | None
    solved: Flow | None  # by this model, if that has been done
    converged: bool  # the DSOs' grids too
    is_measured: bool
    losses_mw: float | None
    unserved_mw: float
    uncontrolled: Uncontrolled
    measurement: Measurement | None = None  # without errors, if the verdict looks for cures

    @property
    def near(self) -> Complexes | None:
        """Node voltages to start from."""
        return self.solved.voltage if self.solved else None

    @cached_property
    def flow(self) -> Flow | None:
        if not self.state:
            return None
        return self.solved or self.model.solve(self.setting, self.injection, self.curves, None)

    @cached_property
    def machines(self) -> Floats | None:
        return _machines(self.flow, self.injection) if self.flow else None

    @property
    def is_violated(self) -> bool:
        breaks_bounds = _breaks_bounds(self.flow, self.injection)
        return not self.converged or breaks_bounds or _breaks_limits(self.model.network, self.state)


class HvJudge:
    """`network` is as the net has it, and `needed` marks the buses whose supply counts."""

    def __init__(
        self,
        network: Network,
        needed: Bools,
        tariff: Tariff,
        controls: Controls,
        temporary: TemporaryLimits | None,
        cures: Cures | None,
    ) -> None:
        self._controls, self._temporary = controls, temporary
        self._network, self._needed, self._tariff = network, needed, tariff
        self._security, self.states = SecurityJudge(cures), Lasting(self._judge)

    def _judge(self, now: Settled) -> Row:
        model, network = now.model, now.model.network
        alone, flow, dead = now.uncontrolled, now.uncontrolled.flow, network.bus_node < 0
        row = _figures(network, now.state, _CASES[0]) | _figures(network, alone.state, _CASES[1])
        row |= {
            "converged": now.converged,
            "violated": now.is_violated,
            "excess": {"violated": network.excess(now.state.vm_pu, now.state.loading_percent)} if now.state else {},
            "unmeasured": not now.is_measured,
            "unsupplied": now.unserved_mw > 0 or bool(dead[self._needed].any()),
            "mv_violated_uncontrolled": bool(flow and _breaks_foreign_limits(flow)),
            "unsupplied_buses": int(dead.sum()),
            "losses_mw": now.losses_mw if now.state else None,
        }
        row["violated_uncontrolled"] |= _breaks_bounds(flow, alone.injection)
        controls = (flow.remote_setpoints() if flow else {}) | self._controls.values(
            alone.setting, self._controls.initial
        )
        row |= {"control_uncontrolled": list(controls), "control_value_uncontrolled": list(controls.values())}
        if self._temporary:
            state = now.state if now.converged and not _breaks_bounds(now.flow, now.injection) else None
            row["allowed_ms"] = self._temporary.allowed_ms(network, state.vm_pu, state.loading_percent) if state else 0
        row["changes"] = self._changes(now, flow)
        if model.topology.outages:
            row |= self._security.figures(
                model, now.setting, now.injection, now.curves, now.state, now.near, now.followers, now.measurement
            )
            row["excess"]["insecure"] = self._security.excess
            row["insecure_uncontrolled"] = self._security.is_insecure(
                alone.model, alone.setting, alone.injection, alone.curves, flow, alone.state
            )
        return row

    def _changes(self, now: Settled, alone: Flow | None) -> Floats:
        """The rates of the `_CHANGES`; NaN unless both states are solved."""
        if not (now.flow and alone):
            return np.full(len(_CHANGES), np.nan)

        def rates(flow: Flow, injection: Complexes) -> Floats:
            network = flow.network
            slacks = np.flatnonzero(network.slack_weight) if len(network.slack_weight) else network.slack
            cost = self._tariff.unordered_cost(
                network.machines, network.machines.ordered(injection), _machines(flow, injection)
            )
            return np.array([flow.made_up.real[slacks].sum(), losses_mw(network, flow.voltage), cost, 0])

        changes = rates(now.flow, now.injection) - rates(alone, now.uncontrolled.injection)
        changes *= np.abs(changes[:2]).max() > _SAME_MW
        if own := alone.followers:
            changes[-1] = (own.counted - own.available).real.sum()
        return changes

    def close(self, end_ms: int) -> Row:
        spells = self.states.take(end_ms)
        row = over_time(spells, _FLAGS, _LOWEST, _HIGHEST)
        row["outage_max_loading_percent_uncontrolled"] = self._security.highest_without_control()
        self._security.forget()
        changes = sum(one.hours * one.figures["changes"] for one in spells)
        row |= dict(zip(_CHANGES, or_none(np.asarray(changes)), strict=True))
        row["has_constant_demand"] = self._network.has_constant_demand
        del row["changes"]
        if "insecure" in row:
            row["outages_left_out_worst"] = max(len(one.figures["outages_left_out"]) for one in spells)
            row |= worst_pairs(one.figures["critical"] for one in spells)
            del row["critical"]
        if len(spells) > 1:
            row["states"] = [
                {"from_s": one.begin_ms / 1000} | {name: one.figures.get(name) for name in (*_LOWEST, *_HIGHEST)}
                for one in spells
            ]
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


def _machines(flow: Flow, injection: Complexes) -> Floats:
    return flow.network.machines.power(flow.network.machines.ordered(injection), flow.made_up)


def _breaks_bounds(flow: Flow | None, injection: Complexes) -> bool:
    if not (flow and (machines := flow.network.machines).is_bounded.any()):
        return False
    return bool((machines.excess(machines.ordered(injection), _machines(flow, injection)) > 1).any())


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
