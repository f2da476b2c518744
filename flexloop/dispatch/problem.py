"""What the dispatch is given, and what it returns. Powers are injections P + jQ, in MW and Mvar."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.powerflow import Flow, PowerFlow


@dataclass(frozen=True)
class Resources:
    """What the TSO can move: DSOs, HV plants and compensators. `price` is per MW (real) and per Mvar (imaginary)."""

    node: Ints
    baseline: Complexes
    low: Complexes
    high: Complexes
    price: Complexes
    # By resource: rows (a_p, a_q, a_v, b) of a_p P + a_q Q + a_v V <= b, with V the voltage at its node.
    halfspaces: dict[int, Floats] = field(default_factory=dict)
    # By resource, which must also be in `halfspaces`: convex pieces as corners (P, Q) or (P, Q, V), one of which
    # must hold the operating point. They make the program a MILP.
    pieces: dict[int, list[Floats]] = field(default_factory=dict)

    @cached_property
    def with_region(self) -> Ints:
        """The resources that are in `halfspaces`, in order."""
        return np.array(sorted(self.halfspaces), np.int64)

    @cached_property
    def highest_price(self) -> float:
        return float(max(self.price.real.max(initial=0), self.price.imag.max(initial=0))) or 1.0

    def cost(self, injection: Complexes) -> float:
        change = injection - self.baseline
        return float(self.price.real @ np.abs(change.real) + self.price.imag @ np.abs(change.imag))


@dataclass(frozen=True)
class Problem:
    """`background` is what all else injects, per node. The limits are the network's monitored ones, less any bias."""

    power_flow: PowerFlow
    background: Complexes
    resources: Resources
    floor: Floats
    ceiling: Floats

    def flow(self, injection: Complexes, near: Flow | None = None) -> Flow | None:
        total = self.background + self.power_flow.network.gather(self.resources.node, injection)
        return self.power_flow.solve(total, near.voltage if near else None)

    def excess(self, flow: Flow) -> Floats:
        """By how many tolerances each monitored quantity is beyond its limits."""
        magnitude = np.abs(flow.network.monitored.matrix @ flow.voltage)
        return np.asarray(np.maximum(magnitude - self.ceiling, self.floor - magnitude))


@dataclass(frozen=True)
class Plan:
    injection: Complexes
    flow: Flow
    excess: float  # over the worst limit in the AC model, in tolerances
    binding: tuple[int, ...]  # the monitored quantities that shaped the plan
    linearisations: int
    timed_out: bool = False
