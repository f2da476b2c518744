"""What a planner is given, and what it returns. Powers are injections P + jQ, in MW and Mvar."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.limits import ACCURACY, Limits, OperatingPoint
from flexloop.dispatch.marginal import Marginal
from flexloop.dispatch.means import Means
from flexloop.dispatch.resources import Resources
from flexloop.grid.control_sensitivities import ControlSensitivities
from flexloop.grid.controls import Controls
from flexloop.grid.local_control import Followers
from flexloop.grid.outages import UNLIMITED
from flexloop.grid.powerflow import Flow
from flexloop.grid.sensitivities import magnitudes, paid_losses_mw
from flexloop.grid.shadow_prices import Row
from flexloop.grid.topology import Topology

BINDS = 2 * ACCURACY  # tolerances from a limit within which it has shaped a plan
LIMIT_PENALTY, OUTAGE_PENALTY = 1e3, 1e2  # per tolerance, in units of the highest price


@dataclass(frozen=True)
class OwnControls:
    """The TSO's taps, shunts and voltage setpoints. The first three arrays are settings."""

    sensitivities: ControlSensitivities
    present: Floats  # from which moves count
    low: Floats
    high: Floats
    price: Floats  # per hour: a row for a step up, and a row for a step down

    @property
    def controls(self) -> Controls:
        return self.sensitivities.controls

    def cost(self, setting: Floats) -> float:
        return float(np.where(setting > self.present, *self.price) @ self.controls.moves(self.present, setting))

    def back_from(self, setting: Floats) -> "OwnControls":
        """Voltage setpoints may take back their move to this setting. Taps and shunts stay there."""
        start = np.where(self.controls.stepped, setting, self.present)
        return replace(self, low=np.minimum(start, setting), high=np.maximum(start, setting))


@dataclass(frozen=True)
class Problem:
    """One interval. Planning starts at the resources' `injection`, and at its `point` unless the grid collapses."""

    topology: Topology
    background: Complexes  # what all else injects, per node
    resources: Resources
    limits: Limits
    injection: Complexes
    point: OperatingPoint | None
    controls: OwnControls | None = None
    loss_price: float = 0.0
    outage_penalty: float = OUTAGE_PENALTY
    must_act: bool = False  # also where the model sees no limit that calls for it
    followers: Followers | None = None  # among all else
    means: Means | None = None  # for cures
    outage_units: tuple[Ints, Complexes] | None = None  # by outage: its unit's resource, or -1 and what that stays at

    def lost_resource(self, case: int) -> int:
        return int(self.outage_units[0][case - 1]) if self.outage_units and case else -1

    def lost(self, injection: Complexes, cases: Sequence[int] | None = None) -> Complexes | None:
        """The injection that each outage takes away."""
        if not self.outage_units:
            return None
        resource, standing = self.outage_units
        lost = np.where(resource >= 0, np.append(injection, 0)[resource], standing)
        return lost if cases is None else lost[np.array(cases) - 1]

    @property
    def setting(self) -> Floats:
        """Of the TSO's own controls, at the start."""
        return self.point.setting if self.point else self.controls.present if self.controls else np.empty(0)

    def solve(self, injection: Complexes, setting: Floats, near: OperatingPoint | None) -> OperatingPoint | None:
        start = near.flow.voltage if near else None
        flow = self.topology.power_flow(setting).solve(self._total(injection), start, None, self.followers)
        return self._point(injection, setting, flow) if flow else None

    def guess(self, injection: Complexes, setting: Floats, voltage: Complexes | None) -> OperatingPoint:
        """A state that does not solve the power flow."""
        return self._point(
            injection, setting, self.topology.power_flow(setting).unsolved(self._total(injection), voltage)
        )

    def _total(self, injection: Complexes) -> Complexes:
        return self.background + self.topology.network.gather(self.resources.node, injection)

    def _point(self, injection: Complexes, setting: Floats, flow: Flow) -> OperatingPoint:
        orders = self.resources.orders
        return OperatingPoint(
            self.topology, setting, flow, orders.at(injection) if orders else None, self.lost(injection)
        )

    def without_outages(self) -> "Problem":
        if not self.topology.outages:
            return self
        topology = copy.copy(self.topology)
        topology.outages = None
        alone = replace(self, topology=topology, limits=self.limits.intact(), means=None, outage_units=None)
        return alone.starting_at(self.injection)

    def starting_at(self, injection: Complexes, setting: Floats | None = None) -> "Problem":
        point = self.solve(injection, self.setting if setting is None else setting, self.point)
        return replace(self, injection=injection, point=point)

    def solvable(self, case: int = 0) -> tuple[Complexes, OperatingPoint] | None:
        """The start. Where the grid collapses there in this case: the baseline, drawn ever nearer to no exchange."""
        if self.point and not case:
            return self.injection, self.point
        for share in (1.0, 0.75, 0.5, 0.25, 0.0):
            point = self.solve(injection := self.resources.clip(share * self.resources.baseline), self.setting, None)
            if point and not (case and point.collapsed[case]):
                return injection, point
        return None


@dataclass(frozen=True)
class Plan:
    problem: Problem  # as it was solved, with the margins and the storages' moves that the planners chose
    injection: Complexes
    point: OperatingPoint
    linearisations: int
    marginal: Marginal | None = None
    cut_short: Literal["time limit", "failed"] | None = None
    caps_mw: dict[int, float] = field(default_factory=dict)  # by resource: a setpoint above its forecast
    storages_mw: Floats = field(default_factory=lambda: np.empty(0))  # the moves of the virtual storages
    marginal_ahead: Marginal | None = None  # with the storages free to move, where `marginal` takes them as given
    is_present: bool = False  # it is the state as it was measured, and needs no orders
    within_s: float = 0.0  # in which the ramps reach it
    evenly: bool = False  # all keep in step on their way
    is_hurried: bool = False  # a cheaper one takes longer
    cure_s: float | None = None  # it only ends the overloads of an outage that has happened, this long after it

    @cached_property
    def excess(self) -> Floats:
        """By case and monitored quantity."""
        return self.problem.limits.excess(self.point)

    @cached_property
    def worst(self) -> Floats:
        """By case: the excess over the worst limit."""
        return self.problem.limits.worst(self.point)

    @cached_property
    def cost(self) -> float:
        """Per hour. All planners weigh by it."""
        return self._paid + float(self._redispatch.sum())

    @cached_property
    def turnover(self) -> float:
        """The size of the cost, against which small savings are weighed. What a plant gives back counts as paid."""
        return self._paid + float(np.abs(self._redispatch).sum())

    @cached_property
    def _paid(self) -> float:
        problem, flow = self.problem, self.point.flow
        moves = problem.controls.cost(self.point.setting) if problem.controls else 0.0
        losses = problem.loss_price and problem.loss_price * paid_losses_mw(flow)
        return problem.resources.cost(self.injection, flow) + moves + losses

    @cached_property
    def _redispatch(self) -> Floats:
        costs = self.problem.resources.redispatch
        return costs.costs(costs.powers(self.injection, self.point.machines)) if costs else np.empty(0)

    @cached_property
    def broken(self) -> float:
        """The sum of all excess in the grid as it is."""
        limits, magnitude = self.problem.limits, magnitudes(self.point.flow)
        floor, ceiling = limits.bounds[:, 0]
        excess = np.append(np.maximum(floor - magnitude, magnitude - ceiling), limits.machine_excess(self.point))
        return float((excess - ACCURACY).clip(0).sum())

    @cached_property
    def penalty(self) -> float:
        """For all that it breaks, on the scale of the cost."""
        problem, point = self.problem, self.point
        broken = (self.excess - problem.limits.accuracy[:, None]).clip(0).sum(axis=1)
        broken[point.collapsed] = UNLIMITED
        return float(LIMIT_PENALTY * self.broken + OUTAGE_PENALTY * broken[1:].sum()) * problem.resources.highest_price

    @cached_property
    def violated(self) -> Bools:
        """By case. A plan that cannot keep its margins may still keep the limits."""
        return (self.worst > 1) & (replace(self.problem.limits, margin=0.0).worst(self.point) > 1)

    @property
    def status(self) -> str:
        if self.violated.any() and not self.cut_short:
            return "not clearable" if self.violated[0] else "not securable"
        return self.cut_short or ("cleared" if self.linearisations else "idle")

    def limit_rows(self, names: Sequence[str]) -> list[Row]:
        """For the run's table `limits`. `names` has the party of each resource."""
        if not (marginal := self.marginal_ahead or self.marginal):
            return []
        return marginal.rows(names, self.problem.resources, self.injection, self.point.machines)

    def as_start(self, problem: Problem) -> Problem:
        return replace(problem, injection=self.injection, point=self.point)


# Plans until a deadline on `time.perf_counter`, and raises SolverError if it has no plan to give by then.
Planner = Callable[[Problem, float], Plan]
