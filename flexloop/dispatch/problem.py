"""What the dispatch is given, and what it returns. Powers are injections P + jQ, in MW and Mvar."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.controls import Controls
from flexloop.grid.gens import Redispatch
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.outages import UNLIMITED, Outages, Screening
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.prices import UnitPrices
from flexloop.grid.steering import Steering

Q_TOLERANCE_MVAR = 2.0  # in which a gen's excess over its Q limits counts
OUTAGE_PENALTY = 1e2  # per tolerance after an outage, in units of the highest price


class CostFunction(NamedTuple):
    planes: Floats  # rows (c_p, c_q, c_v, c_0), as in `flexloop.regions.envelope`
    vm_pu: float  # at which it was offered
    price: complex  # per MW and Mvar from the baseline, on top of the planes


def steepness(planes: Floats) -> Floats:
    """Of each plane, as a price per MVA. Its slope in V counts too, so that the penalty of a limit outranks that."""
    return np.asarray((np.abs(planes[:, :3]) * [1, 1, 0.1 * VOLTAGE_TOLERANCE_PU]).max(axis=1))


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
    redispatch: Redispatch | None = None  # for the gens whose P costs that, and has no price
    fall_price: Floats | None = None  # per MW of less injection, where that differs
    least_unit: float = 0.0  # of `highest_price`, so that the intervals of one program count alike
    # By resource, which must also be in `halfspaces`: what it costs, in place of its price.
    costs: dict[int, CostFunction] = field(default_factory=dict)

    @property
    def fall(self) -> Floats:
        return self.price.real if self.fall_price is None else self.fall_price

    @cached_property
    def move_prices(self) -> UnitPrices:
        """What each MW and Mvar away from the baseline costs, besides the planes of cost functions."""
        price, fall = self.price.astype(np.complex128), self.fall.astype(np.float64)
        for k, own in self.costs.items():
            price[k], fall[k] = own.price, own.price.real
        return UnitPrices(price.real, fall, price.imag)

    @cached_property
    def with_region(self) -> Ints:
        """The resources that are in `halfspaces`, in order."""
        return np.array(sorted(self.halfspaces), np.int64)

    @cached_property
    def highest_price(self) -> float:
        own = self.move_prices
        prices = [own.rise, own.fall, own.q, *(steepness(one.planes) for one in self.costs.values())]
        if curves := self.redispatch:
            reach = (self.high - self.low).real[curves.member]
            prices.append(np.maximum(curves.rise, curves.fall) + curves.bend * reach)
        return float(max(one.max(initial=self.least_unit) for one in prices)) or 1.0

    @cached_property
    def mean_fall(self) -> Floats:
        """The price of a MW less. A cost function counts with its mean slope down to the least injection."""
        prices = self.move_prices.fall.copy()
        for k, (planes, vm_pu, _) in self.costs.items():
            end = (planes @ [self.low[k].real, self.baseline[k].imag, vm_pu, 1]).max(initial=0)
            prices[k] += end / max((self.baseline[k] - self.low[k]).real, 1e-3)
        return prices

    @property
    def lowest_price(self) -> float:
        return float(self.mean_fall[self.mean_fall > 0].min(initial=self.highest_price))

    def cost(self, injection: Complexes, flow: Flow | None = None) -> float:
        """Per hour. Without a flow, cost functions are read at the voltages of their offers."""
        change = injection - self.baseline
        cost = float(self.move_prices.cost(change).sum())
        for k, (planes, offered, _) in self.costs.items():
            vm_pu = abs(flow.voltage[self.node[k]]) if flow else offered
            cost += float((planes @ [injection[k].real, injection[k].imag, vm_pu, 1]).max(initial=0))
        return cost + self.redispatch.cost(change.real) if self.redispatch else cost

    def clip(self, injection: Complexes) -> Complexes:
        low, high = self.low, self.high
        return np.clip(injection.real, low.real, high.real) + 1j * np.clip(injection.imag, low.imag, high.imag)


@dataclass(frozen=True)
class OwnControls:
    """The TSO's taps, shunts and voltage setpoints. The first four arrays are settings."""

    steering: Steering
    present: Floats  # from which moves count
    setting: Floats  # at which the problem's power flow is
    low: Floats
    high: Floats
    price: Floats  # of a step, per hour
    q_range: Floats  # a row of the least and one of the most Q, at each of the steering's `gen_node`
    cutoff: float = np.inf  # an objective above which whole steps are of no interest

    @property
    def controls(self) -> Controls:
        return self.steering.controls

    def cost(self, setting: Floats) -> float:
        return float(self.price @ self.controls.moves(self.present, setting))

    def q_excess(self, flow: Flow) -> Floats:
        q_mvar = flow.gen_q_mvar()[self.steering.gen_node]
        return np.asarray(np.maximum(q_mvar - self.q_range[1], self.q_range[0] - q_mvar) / Q_TOLERANCE_MVAR)


@dataclass(frozen=True)
class Problem:
    """`background` is what all else injects, per node. The limits are the network's monitored ones, less any bias."""

    power_flow: PowerFlow
    background: Complexes
    resources: Resources
    floor: Floats
    ceiling: Floats
    controls: OwnControls | None = None
    outages: Outages | None = None
    outage_penalty: float = OUTAGE_PENALTY
    # The last screening, which the next step of the work usually asks for again.
    _screened: list[tuple[Flow, Screening]] = field(default_factory=list, repr=False)

    @property
    def setting(self) -> Floats:
        return self.controls.setting if self.controls else np.empty(0)

    def at(self, setting: Floats) -> "Problem":
        """With the TSO's controls at this setting."""
        if not self.controls or np.array_equal(setting, self.setting):
            return self
        power_flow = self.controls.steering.power_flow(setting)
        return replace(self, power_flow=power_flow, controls=replace(self.controls, setting=setting))

    def flow(self, injection: Complexes, near: Flow | None = None) -> Flow | None:
        total = self.background + self.power_flow.network.gather(self.resources.node, injection)
        return self.power_flow.solve(total, near.voltage if near else None)

    def excess(self, flow: Flow) -> Floats:
        """By how many tolerances each monitored quantity is beyond its limits."""
        magnitude = np.abs(flow.network.monitored.matrix @ flow.voltage)
        return np.asarray(np.maximum(magnitude - self.ceiling, self.floor - magnitude))

    def solvable(self, outage: int | None = None) -> tuple[Complexes, Flow] | None:
        """Where the grid collapses, as it is or after an outage: the baseline, drawn ever nearer to no exchange."""
        for share in (1.0, 0.75, 0.5, 0.25, 0.0):
            injection = self.resources.clip(share * self.resources.baseline)
            flow = self.flow(injection)
            if flow and self.outages and outage is not None:
                (flow,) = self.power_flow.after_each([self.outages.each[outage]], flow)
            if flow:
                return injection, flow
        return None

    @property
    def _bias(self) -> Floats:
        return self.power_flow.network.monitored.ceiling - self.ceiling

    def screen(self, flow: Flow) -> Screening | None:
        if not self.outages:
            return None
        if not self._screened or self._screened[0][0] is not flow:
            self._screened[:] = [(flow, self.outages.screen(self.power_flow, flow, self._bias))]
        return self._screened[0][1]

    def outage_excess(self, flow: Flow) -> float:
        """Over the worst limit after any outage, in tolerances."""
        return screening.worst_excess if (screening := self.screen(flow)) else -np.inf

    def limits_after(self, outage: int) -> tuple[Floats, Floats]:
        assert self.outages
        ceiling = self.outages.ceiling - self._bias
        ceiling[self.outages.each[outage].ends] = UNLIMITED
        return self.outages.floor - self._bias, ceiling


@dataclass(frozen=True)
class Plan:
    injection: Complexes
    flow: Flow
    excess: float  # over the worst limit in the AC model, in tolerances
    binding: tuple[int, ...]  # the monitored quantities that shaped the plan
    linearisations: int
    timed_out: bool = False
    setting: Floats = field(default_factory=lambda: np.empty(0))  # of the TSO's own controls
    outage_excess: float = -np.inf  # like `excess`, after any outage
    penalty: float = 0.0  # for all that it breaks, in units of the highest price
    marginal: Complexes | None = None  # by node: what one more MW or Mvar drawn there would save in an hour
