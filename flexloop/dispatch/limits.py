"""The limits that a plan has to keep, and a state of the grid to hold against them.

Both go by case: the grid as it is comes first, and then the grid after each outage. All figures count in tolerances.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.outages import UNLIMITED
from flexloop.grid.powerflow import Flow
from flexloop.grid.sensitivities import magnitudes
from flexloop.grid.topology import Topology

ACCURACY, OUTAGE_ACCURACY = 0.05, 0.1  # to which a plan keeps a limit
GOOD_ENOUGH = 0.3  # by which the grid may be worse than planned before the controller plans again


class Cure(NamedTuple):
    """Where the resources and the TSO's controls go after an outage."""

    injection: Complexes
    setting: Floats
    flow: Flow
    relief: Floats  # what it takes off each monitored quantity
    excess: Floats  # over the limits that have to be kept for good

    @property
    def worst(self) -> float:
        return float(self.excess.max(initial=-UNLIMITED))


@dataclass(frozen=True)
class OperatingPoint:
    """An AC state of the controller's model, at a setting of the TSO's own controls."""

    topology: Topology
    setting: Floats
    flow: Flow
    ordered: Floats | None = None  # of the machines; without it, their bounds do not count
    lost: Complexes | None = None  # the injection that each outage takes away
    cures: Mapping[int, Cure] | None = None  # by case; without them, only the temporary limits count
    _solved: dict[int, Flow | None] = field(default_factory=dict)

    def with_cures(self, cures: Mapping[int, Cure] | None) -> "OperatingPoint":
        """It keeps what has been solved."""
        twin = copy.copy(self)
        object.__setattr__(twin, "cures", cures)
        return twin

    @cached_property
    def machines(self) -> Floats:
        """The P and Q of each."""
        return (
            np.empty((0, 2))
            if self.ordered is None
            else self.flow.network.machines.power(self.ordered, self.flow.made_up)
        )

    def after(self, cases: Sequence[int]) -> list[Flow | None]:
        """Some of the outages' `flows`, without solving the others."""
        if (new := [case for case in cases if case not in self._solved]) and (outages := self.topology.outages):
            each, lost = [outages.each[k - 1] for k in new], None if self.lost is None else self.lost[np.array(new) - 1]
            flows = self.topology.power_flow(self.setting).after_each(each, self.flow, lost=lost)
            self._solved.update(zip(new, flows, strict=True))
        return [self._solved[case] for case in cases]

    @cached_property
    def flows(self) -> list[Flow | None]:
        """By case; None where the grid collapses."""
        return [self.flow, *self.after(range(1, 1 + len(self.topology.outages.each) if self.topology.outages else 1))]

    @cached_property
    def collapsed(self) -> Bools:
        return np.array([flow is None for flow in self.flows], np.bool_)

    @cached_property
    def magnitude(self) -> Floats:
        """By case and monitored quantity."""
        return self.magnitude_in(self.flows)

    def magnitude_in(self, flows: Sequence[Flow | None]) -> Floats:
        return self.flow.network.monitored.magnitudes(np.array([(flow or self.flow).voltage for flow in flows]))


@dataclass(frozen=True)
class Limits:
    """A magnitude in the model, plus `bias`, is to stay `margin` inside what is `rated`.

    `rated` is indexed by side (floor or ceiling), case and monitored quantity. The others broadcast to that.
    """

    rated: Floats
    bias: Floats | float = 0.0  # what the grid shows beyond the model
    margin: Floats | float = 0.0
    machine_bias: Floats | float = 0.0  # what the machines give beyond the model; their bounds hold in the first case
    permanent: Floats | None = None  # the ceilings after an outage and its cure, if they are lower than before it

    @classmethod
    def of(cls, topology: Topology) -> "Limits":
        monitored, outages = topology.network.monitored, topology.outages
        rated = np.array([[monitored.floor], [monitored.ceiling]])
        if outages:
            rated = rated.repeat(1 + len(outages.each), axis=1)
            rated[0, 1:], rated[1, 1:] = outages.floor, outages.ceiling
            for case, outage in enumerate(outages.each, 1):
                rated[0, case, outage.idle], rated[1, case, outage.idle] = -UNLIMITED, UNLIMITED
        return cls(rated, permanent=outages.permanent if outages and outages.need_cures else None)

    @cached_property
    def bounds(self) -> Floats:
        """On the magnitudes in the model; indexed like `rated`."""
        return np.asarray(self.rated + (np.array([1, -1])[:, None, None] * self.margin - self.bias))

    @cached_property
    def lasting(self) -> Floats:
        """The `bounds` that hold after a cure."""
        return self.preventive().bounds

    def intact(self) -> "Limits":
        """Of the first case alone."""
        bias, margin = (np.broadcast_to(one, self.rated.shape)[:, :1] for one in (self.bias, self.margin))
        return Limits(self.rated[:, :1], bias[0], margin, self.machine_bias)

    def preventive(self) -> "Limits":
        """Without temporary ones."""
        if self.permanent is None:
            return self
        rated = self.rated.copy()
        rated[1, 1:] = np.where(rated[1, 1:] < UNLIMITED, self.permanent, UNLIMITED)
        return replace(self, rated=rated, permanent=None)

    def at(self, point: OperatingPoint) -> Floats:
        """The `bounds` that a state has to keep right after each outage, so that its cures suffice."""
        if self.permanent is None or point.cures is None:
            return self.bounds
        floor, ceiling = self.lasting.copy()
        for case, cure in point.cures.items():
            floor[case] += cure.relief
            ceiling[case] += cure.relief
        return np.array([np.maximum(self.bounds[0], floor), np.minimum(self.bounds[1], ceiling)])

    @property
    def accuracy(self) -> Floats:
        """By case."""
        return np.append(ACCURACY, np.full(self.rated.shape[1] - 1, OUTAGE_ACCURACY))

    def beyond(self, point: OperatingPoint) -> Floats:
        """How far each bound is exceeded; far below 0 in a case that has collapsed."""
        floor, ceiling = self.at(point)
        beyond = np.array([floor - point.magnitude, point.magnitude - ceiling])
        beyond[:, point.collapsed] = -UNLIMITED
        return beyond

    def excess(self, point: OperatingPoint) -> Floats:
        """By case and monitored quantity."""
        floor, ceiling = self.at(point)
        excess = np.maximum(floor - point.magnitude, point.magnitude - ceiling)
        excess[point.collapsed] = -UNLIMITED
        return np.asarray(excess)

    def machine_excess(self, point: OperatingPoint) -> Floats:
        if point.ordered is None:
            return np.empty((0, 2))
        return point.flow.network.machines.excess(point.ordered, point.machines + self.machine_bias)

    def worst(self, point: OperatingPoint, allowed: Floats | float = 0.0) -> Floats:
        """By case: the greatest excess beyond what is allowed."""
        worst = np.where(point.collapsed, UNLIMITED, (self.excess(point) - allowed).max(axis=1, initial=-UNLIMITED))
        worst[0] = self.machine_excess(point).max(initial=worst[0])
        return worst

    def hold(self, point: OperatingPoint) -> bool:
        """The outages are solved only if the grid as it is keeps its limits."""
        magnitude, (floor, ceiling) = magnitudes(point.flow), self.bounds[:, 0]
        intact = (np.maximum(floor - magnitude, magnitude - ceiling) <= ACCURACY).all()
        return bool(intact and (self.worst(point) <= self.accuracy).all())
