"""The limits that a plan has to keep, and a state of the grid to hold against them.

Both go by case: the grid as it is comes first, and then the grid after each outage. All figures count in tolerances.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flexloop.arrays import Bools, Floats
from flexloop.grid.outages import UNLIMITED
from flexloop.grid.powerflow import Flow
from flexloop.grid.sensitivities import magnitudes
from flexloop.grid.topology import Topology

ACCURACY, OUTAGE_ACCURACY = 0.05, 0.1  # to which a plan keeps a limit
GOOD_ENOUGH = 0.3  # by which the grid may be worse than planned before the controller plans again


@dataclass(frozen=True)
class OperatingPoint:
    """An AC state of the controller's model, at a setting of the TSO's own controls."""

    topology: Topology
    setting: Floats
    flow: Flow
    ordered: Floats | None = None  # of the machines; without it, their bounds do not count
    _solved: dict[int, Flow | None] = field(default_factory=dict)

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
            flows = self.topology.power_flow(self.setting).after_each([outages.each[k - 1] for k in new], self.flow)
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
        voltages = np.array([(flow or self.flow).voltage for flow in flows])
        return np.abs(self.flow.network.monitored.at(voltages))


@dataclass(frozen=True)
class Limits:
    """A magnitude in the model, plus `bias`, is to stay `margin` inside what is `rated`.

    `rated` is indexed by side (floor or ceiling), case and monitored quantity. The others broadcast to that.
    """

    rated: Floats
    bias: Floats | float = 0.0  # what the grid shows beyond the model
    margin: Floats | float = 0.0
    machine_bias: Floats | float = 0.0  # what the machines give beyond the model; their bounds hold in the first case

    @classmethod
    def of(cls, topology: Topology) -> "Limits":
        monitored, outages = topology.network.monitored, topology.outages
        rated = np.array([[monitored.floor], [monitored.ceiling]])
        if outages:
            rated = rated.repeat(1 + len(outages.each), axis=1)
            rated[0, 1:], rated[1, 1:] = outages.floor, outages.ceiling
            for case, outage in enumerate(outages.each, 1):
                rated[0, case, outage.idle], rated[1, case, outage.idle] = -UNLIMITED, UNLIMITED
        return cls(rated)

    @cached_property
    def bounds(self) -> Floats:
        """On the magnitudes in the model; indexed like `rated`."""
        return np.asarray(self.rated - self.bias + np.array([1, -1])[:, None, None] * self.margin)

    @property
    def accuracy(self) -> Floats:
        """By case."""
        return np.append(ACCURACY, np.full(self.rated.shape[1] - 1, OUTAGE_ACCURACY))

    def beyond(self, point: OperatingPoint) -> Floats:
        """How far each bound is exceeded; far below 0 in a case that has collapsed."""
        beyond = np.array([self.bounds[0] - point.magnitude, point.magnitude - self.bounds[1]])
        beyond[:, point.collapsed] = -UNLIMITED
        return beyond

    def excess(self, point: OperatingPoint) -> Floats:
        """By case and monitored quantity."""
        excess = np.maximum(self.bounds[0] - point.magnitude, point.magnitude - self.bounds[1])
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
