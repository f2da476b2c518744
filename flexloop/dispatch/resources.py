"""What the TSO can move, and what moving it costs. Powers are injections P + jQ, in MW and Mvar."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.plants import Orders, Redispatch
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.local_control import Followers
from flexloop.grid.powerflow import Flow
from flexloop.grid.prices import UnitPrices
from flexloop.grid.units import Capability

_BEARABLE_MVA = 0.1  # by so much a baseline may lie outside the polygon, and still be within the true region
_TIE_BREAK = 0.01  # of a DSO's price for Q: where its cost function is level, this keeps it near the baseline
_CIRCLE_SIDES = 48  # of the polygon inside an apparent-power circle; it gives away 0.2 % at most
_SIDES = np.pi / _CIRCLE_SIDES * np.arange(1, 2 * _CIRCLE_SIDES, 2)
_CIRCLE = np.column_stack([np.cos(_SIDES), np.sin(_SIDES), 0 * _SIDES, np.full(_CIRCLE_SIDES, np.cos(_SIDES[0]))])

# Parts of a range of P, in MW, each with the seconds that it takes. A bid's are negative above its baseline.
Ramps = Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Bid:
    """A DSO's offer as the program takes it. V is the voltage at its node."""

    baseline: complex
    low: complex  # corners of a box around the region
    high: complex
    halfspaces: Floats  # rows (a_p, a_q, a_v, b) of a_p P + a_q Q + a_v V <= b: the convex form
    costs: Floats  # rows (c_p, c_q, c_v, c_0), as in `flexloop.regions.envelope`
    price: complex  # of a usual MW and Mvar
    # Convex pieces as corners (P, Q) or (P, Q, V), one of which must hold the point. They make the program a MILP.
    pieces: list[Floats] = field(default_factory=list)
    cuts: Floats = field(default_factory=lambda: np.empty((0, 4)))  # half-spaces learnt from failed deliveries
    ramps: Ramps = ()

    @property
    def constraints(self) -> Floats:
        return self.cuts if self.pieces else np.concatenate([self.halfspaces, self.cuts])

    def cost(self, injection: complex, vm_pu: float) -> float:
        return float((self.costs @ (injection.real, injection.imag, vm_pu, 1)).max(initial=0))

    def left_alone(self, vm_pu: float) -> complex | None:
        """Where the DSO goes without an order, if some cheap Q keeps its limits; None if that takes more."""
        rows = self.halfspaces[self.halfspaces[:, :2].any(axis=1)]
        room, a_q = _BEARABLE_MVA - rows @ (self.baseline.real, self.baseline.imag, vm_pu, -1), rows[:, 1]
        q_mvar = np.clip(
            0, (room[a_q < 0] / a_q[a_q < 0]).max(initial=-np.inf), (room[a_q > 0] / a_q[a_q > 0]).min(initial=np.inf)
        )
        is_cheap = abs(q_mvar) * self.price.imag <= _BEARABLE_MVA * self.price.real
        return self.baseline + 1j * q_mvar if is_cheap and (a_q * q_mvar <= room + 1e-9).all() else None

    def around(self, baseline: complex) -> "Bid":
        """With the usual price for each MW and Mvar away from a point, in place of its cost function."""
        slopes = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) * (self.price.real, self.price.imag)
        costs = np.column_stack([slopes, np.zeros(4), -slopes @ (baseline.real, baseline.imag)])
        return replace(self, baseline=baseline, costs=costs)

    def taking_in(self, injection: complex, vm_pu: float) -> "Bid":
        """Widened to a point that lies just outside."""
        beyond = self.halfspaces @ (injection.real, injection.imag, vm_pu, -1) * self.halfspaces[:, :2].any(axis=1)
        return replace(self, halfspaces=self.halfspaces + np.outer(beyond.clip(0, _BEARABLE_MVA), [0, 0, 0, 1]))

    def without(self, asked: complex, delivered: complex) -> "Bid":
        """Less what lies beyond a point at which the DSO fell short."""
        normal = (asked - delivered) / abs(asked - delivered)
        return replace(self, cuts=np.vstack([self.cuts, [normal.real, normal.imag, 0.0, (delivered / normal).real]]))

    def shifted(self, by: complex) -> "Bid":
        halfspaces, cuts, costs = (
            rows + np.outer(rows[:, :2] @ (by.real, by.imag), [0, 0, 0, sign])
            for rows, sign in ((self.halfspaces, 1), (self.cuts, 1), (self.costs, -1))
        )
        pieces = [one + np.array([by.real, by.imag, 0])[: one.shape[1]] for one in self.pieces]
        box = self.baseline + by, self.low + by, self.high + by
        return Bid(*box, halfspaces, costs, self.price, pieces, cuts, self.ramps)


def reach_mw(ramps: Ramps, seconds: float) -> Floats:
    """How much of the positive parts takes no longer, and how much of the negative ones."""
    parts = np.array([mw * min(seconds / needed_s, 1) if needed_s else mw for mw, needed_s in ramps])
    return np.array([parts.clip(0).sum(), (-parts).clip(0).sum()])


def steepness(planes: Floats) -> Floats:
    """Of each plane, as a price per MVA. Its slope in V counts too, so that the penalty of a limit outranks that."""
    return np.asarray((np.abs(planes[:, :3]) * [1, 1, 0.1 * VOLTAGE_TOLERANCE_PU]).max(axis=1))


def shapes_of(capability: Capability) -> dict[int, Floats]:
    """The half-spaces of the units' triangles, circles and capability curves, by unit."""
    return {k: _shape(capability, k) for k in np.flatnonzero(capability.is_shaped).tolist()}


def _shape(capability: Capability, k: int) -> Floats:
    halfspaces: list[tuple[float, ...]] = []
    if np.isfinite(slope := capability.q_per_p[k]):
        halfspaces += [(-slope, 1, 0, 0), (slope, -1, 0, 0)]
    elif np.isfinite(slope := capability.max_q_per_p[k]):
        slope *= 1 if capability.low[k].real + capability.high[k].real >= 0 else -1
        halfspaces += [(-slope, 1, 0, 0), (-slope, -1, 0, 0)]
    if np.isfinite(radius := capability.max_s_mva[k]):
        halfspaces += (_CIRCLE * [1, 1, 0, radius]).tolist()
    if capability.q_curve.size and capability.has_curve[k]:
        halfspaces += [(a_p, a_q, 0, b) for a_p, a_q, b in capability.curve_sides(k)]
    return np.array(halfspaces, np.float64)


@dataclass(frozen=True)
class Resources:
    """DSOs, their clusters, and plants. Each costs its `prices` for its move, and its bid's cost if it has one."""

    node: Ints
    baseline: Complexes
    low: Complexes
    high: Complexes
    prices: UnitPrices
    names: list[str] = field(default_factory=list)
    bids: dict[int, Bid] = field(default_factory=dict)  # by position
    shapes: dict[int, Floats] = field(default_factory=dict)  # the half-spaces of plants that are no rectangle
    clusters: dict[str, Ints] = field(default_factory=dict)  # of each DSO with several infeeds; -1 without supply
    orders: Orders | None = None
    redispatch: Redispatch | None = None  # `cost` leaves that out, as it depends on the slacks
    least_unit: float = 0.0  # of `highest_price`, so that the intervals of one program count alike
    ramps: dict[int, Ramps] = field(default_factory=dict)
    curves: Followers | None = None  # of the plants that follow one unless they have a setpoint, by position

    @classmethod
    def of(cls, node: Ints, bids: Sequence[Bid], units: Capability, prices: UnitPrices) -> "Resources":
        """The bids, and then the units."""
        tie_break = np.array([_TIE_BREAK * bid.price.imag for bid in bids])
        return cls(
            node=node,
            baseline=np.append([bid.baseline for bid in bids], units.baseline),
            low=np.append([bid.low for bid in bids], units.low),
            high=np.append([bid.high for bid in bids], units.high),
            prices=UnitPrices(tie_break, tie_break, tie_break).followed_by(prices),
            bids=dict(enumerate(bids)),
            shapes={len(bids) + k: rows for k, rows in shapes_of(units).items()},
        )

    @cached_property
    def halfspaces(self) -> dict[int, Floats]:
        return {k: bid.constraints for k, bid in self.bids.items()} | self.shapes

    @cached_property
    def with_region(self) -> Ints:
        """The resources that are in `halfspaces`, in order."""
        return np.array(sorted(self.halfspaces), np.int64)

    @cached_property
    def highest_price(self) -> float:
        own = self.prices
        prices = [own.rise, own.fall, own.q, *(steepness(bid.costs) for bid in self.bids.values())]
        if self.redispatch:
            prices.append(np.append(self.redispatch.highest_price, self.redispatch.surcharge))
        return float(max(one.max(initial=self.least_unit) for one in prices)) or 1.0

    @property
    def lowest_price(self) -> complex:
        """Of a MW less as the real part, and of a Mvar as the imaginary part."""
        price = self.prices.fall + 1j * self.prices.q
        price[list(self.bids)] = [bid.price for bid in self.bids.values()]
        price, unit = price[price.real > 0], self.highest_price
        return complex(price.real.min(initial=unit), price.imag.min(initial=unit))

    def cost(self, injection: Complexes, flow: Flow) -> float:
        """Per hour."""
        change, vm_pu = injection - self.baseline, np.abs(flow.voltage[self.node])
        cost = float(self.prices.cost(change).sum())
        return cost + sum(bid.cost(injection.item(k), vm_pu.item(k)) for k, bid in self.bids.items())

    def clip(self, injection: Complexes) -> Complexes:
        low, high = self.low, self.high
        return np.clip(injection.real, low.real, high.real) + 1j * np.clip(injection.imag, low.imag, high.imag)

    def seconds_for(self, start: Complexes, end: Complexes) -> float:
        """Until all that leave their baselines have arrived. A DSO may use its slowest unit, and all of that."""
        slowest = 0.0
        for k, ramps in self.ramps.items():
            now, then = abs((start[k] - self.baseline[k]).real), abs((end[k] - self.baseline[k]).real)
            share = then > _BEARABLE_MVA if k in self.bids else (then > now) * abs((end - start)[k].real) / ramps[0][0]
            slowest = max(slowest, share * max(seconds for _, seconds in ramps))
        return float(slowest)

    def within(self, start: Complexes, seconds: float) -> "Resources":
        """As far as each can get in that time."""
        low, high = self.low.copy(), self.high.copy()
        for k, ramps in self.ramps.items():
            below_mw, above_mw = reach_mw(ramps, seconds)
            fall_mw = rise_mw = below_mw
            if k in self.bids:  # the units of the other side help only by going back
                moved_mw = (start[k] - self.baseline[k]).real
                fall_mw, rise_mw = below_mw + np.clip(moved_mw, 0, above_mw), above_mw + np.clip(-moved_mw, 0, below_mw)
            low.real[k], high.real[k] = np.clip(
                start[k].real + np.array([-fall_mw, rise_mw]), low.real[k], high.real[k]
            )
        return replace(self, low=low, high=high)

    def between(self, start: Complexes, end: Complexes) -> "Resources":
        """Each P goes no nearer to its baseline than it is in one of the two."""
        low, high, baseline = self.low.copy(), self.high.copy(), self.baseline.real
        least, most = np.sort([start.real, end.real], axis=0)
        high.real[most < baseline] = np.clip(most, low.real, high.real)[most < baseline]
        low.real[least > baseline] = np.clip(least, low.real, high.real)[least > baseline]
        return replace(self, low=low, high=high)

    def convex(self) -> "Resources":
        """With the bids' convex forms in place of their pieces."""
        if not any(bid.pieces for bid in self.bids.values()):
            return self
        return replace(self, bids={k: replace(bid, pieces=[]) for k, bid in self.bids.items()})

    def shifted(self, by: Complexes) -> "Resources":
        """Each with so much more that it injects anyway."""
        bids = {k: bid.shifted(by.item(k)) if by[k] else bid for k, bid in self.bids.items()}
        return replace(self, baseline=self.baseline + by, low=self.low + by, high=self.high + by, bids=bids)

    def with_boxes(self, node: Ints, low: Complexes, high: Complexes, prices: UnitPrices) -> tuple["Resources", Ints]:
        """With further resources, whose baseline is no injection. Gives their positions too."""
        joined = self.prices.followed_by(prices)
        more = {"node": node, "baseline": np.zeros(len(node)), "low": low, "high": high}
        grown: dict[str, Any] = {key: np.append(getattr(self, key), added) for key, added in more.items()}
        return replace(self, prices=joined, **grown), len(self.node) + np.arange(len(node))
