"""The offers from below as further units of a DSO's grid. Powers are injections.

A stake's units are its steps, each a move from 0 one way, then any batteries, and then what its nodes inject anyway.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pydantic import BaseModel

from flexloop.agents.equivalents import pairs
from flexloop.agents.messages import Battery, Prospect, Setpoint, Spread
from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.limits import Limits
from flexloop.dispatch.resources import Bid
from flexloop.grid.circuits import Circuit
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.prices import UnitPrices
from flexloop.grid.units import Capability
from flexloop.regions.meshed_grid import FedGrid
from flexloop.regions.mv_solver import ACCURACY_MVA


class Place(BaseModel):
    """All that it takes to turn moves of a stake's steps into an order, also when its offer has long been replaced."""

    dso: str
    units: int
    steps: int
    base: tuple[float, float] = (0.0, 0.0)  # of a region: the injection when it is released
    gains: dict[str, tuple[float, float]] = {}  # of its batteries
    equivalent: int = 0  # the number of the equivalent whose clusters the steps are

    def order(self, moves: Complexes, batteries_mw: Mapping[str, float]) -> Setpoint:
        moves, batteries = moves[: self.steps], {name: mw for name, mw in batteries_mw.items() if name in self.gains}
        if self.equivalent:
            if not batteries and np.abs(moves).sum() < ACCURACY_MVA:
                return Setpoint(dso=self.dso)
            return Setpoint(dso=self.dso, clusters=pairs(0 - moves), equivalent=self.equivalent, batteries_mw=batteries)
        move = complex(moves.sum())
        draw = self.by_batteries(batteries) - complex(*self.base) - move
        p_mw = draw.real if abs(move.real) >= ACCURACY_MVA else None
        q_mvar = draw.imag if abs(move.imag) >= ACCURACY_MVA else None
        return Setpoint(dso=self.dso, p_mw=p_mw, q_mvar=q_mvar, batteries_mw=batteries)

    def on_top(self, order: Setpoint, planned: Setpoint) -> Setpoint:
        """An order for a region, but for the P and the Q that are `planned`. Those leave the batteries out."""
        moves = self.by_batteries(order.batteries_mw)
        p_mw = order.p_mw if planned.p_mw is None else planned.p_mw + moves.real
        q_mvar = order.q_mvar if planned.q_mvar is None else planned.q_mvar + moves.imag
        return order.model_copy(update={"p_mw": p_mw, "q_mvar": q_mvar, "vm_pu": planned.vm_pu})

    def by_batteries(self, batteries_mw: Mapping[str, float]) -> complex:
        """What their moves add to the draw."""
        return sum((mw * complex(*self.gains[name]) for name, mw in batteries_mw.items() if name in self.gains), 0j)


def battery_name(dso: str, battery: str) -> str:
    """Under which a battery from below is offered upwards."""
    return f"{dso}/{battery}"


def orders_at(places: Sequence[Place], moves: Complexes, batteries_mw: Mapping[str, float]) -> dict[str, Setpoint]:
    orders, first = {}, 0
    for place in places:
        names = {name: battery_name(place.dso, name) for name in place.gains}
        own = {name: batteries_mw[offered] for name, offered in names.items() if offered in batteries_mw}
        orders[place.dso] = place.order(moves[first : first + place.units], own)
        first += place.units
    return orders


@dataclass(frozen=True)
class Stake:
    """One operator's. `node` counts the nodes of its `circuit`, or without one its `buses`."""

    place: Place
    buses: list[int]
    node: Ints
    sizes: Complexes  # of the steps; 0 for the other units
    price: Complexes  # per MWh and per Mvarh
    baseline: Complexes
    present: Complexes  # as it is measured
    circuit: Circuit | None = None
    batteries: dict[int, list[Battery]] = field(default_factory=dict)  # by unit, like the next two
    prospects: dict[int, list[Prospect]] = field(default_factory=dict)  # in addition to the baseline
    spreads: dict[int, list[Spread]] = field(default_factory=dict)
    vm_pu: tuple[float, float] | None = None  # the voltages at which a region holds
    bid: Bid | None = None  # the region itself
    seconds: Floats | float = 0.0  # that each step takes

    def without_batteries(self, injection: Complexes) -> complex:
        """The point in its region, for its units' injection."""
        return complex(injection[: self.place.steps].sum() + injection[-1])

    def at(self, order: Setpoint) -> Complexes:
        """Where an order puts the units. Clusters of an earlier offer have been taken as the present one shows."""
        injection, place = self.baseline.copy(), self.place
        if not self.circuit:
            draw = place.by_batteries(order.batteries_mw) - complex(*place.base)
            p_mw = 0.0 if order.p_mw is None else draw.real - order.p_mw
            q_mvar = 0.0 if order.q_mvar is None else draw.imag - order.q_mvar
            injection += (steps := filled(self.sizes, complex(p_mw, q_mvar)))
            injection[-1] += complex(p_mw, q_mvar) - steps.sum()  # the steps span only a cross in the region
        elif order.equivalent == place.equivalent and len(order.clusters) == place.steps:
            injection[: place.steps] = [-complex(*amount) for amount in order.clusters]
        elif order.clusters:
            return self.present
        for unit, batteries in self.batteries.items():
            injection[unit] = -place.by_batteries({one.name: order.batteries_mw.get(one.name, 0) for one in batteries})
        return injection


def filled(sizes: Complexes, move: complex) -> Complexes:
    """The steps that make up a move, as far as they reach. Those that go one way come in their order."""
    taken = np.zeros((len(sizes), 2))
    for axis, (steps, wanted) in enumerate(((sizes.real, move.real), (sizes.imag, move.imag))):
        reach = np.where(steps * wanted > 0, np.abs(steps), 0)
        taken[:, axis] = np.sign(wanted) * np.clip(abs(wanted) - (reach.cumsum() - reach), 0, reach)
    return taken.view(np.complex128).ravel()


@dataclass(frozen=True)
class Stakes:
    """Those of all operators below one DSO, one after the other."""

    each: list[Stake]

    @cached_property
    def circuits(self) -> dict[str, Circuit]:
        return {one.place.dso: one.circuit for one in self.each if one.circuit}

    @cached_property
    def present(self) -> Complexes:
        return self._joined("present")

    def spans(self, first: int = 0) -> Iterator[tuple[Stake, slice]]:
        """Each with the positions of its units."""
        for stake in self.each:
            yield stake, slice(first, first := first + stake.place.units)

    def _joined(self, name: str) -> Complexes:
        return np.concatenate([np.empty(0, np.complex128), *(getattr(one, name) for one in self.each)])

    def behind(self, own: Capability) -> Capability:
        """That of a DSO's own units, followed by the stakes'."""
        if not self.each:
            return own
        baseline, sizes = self._joined("baseline"), self._joined("sizes").view(np.float64)
        low, high = (baseline + end(sizes, 0).view(np.complex128) for end in (np.minimum, np.maximum))
        return own.followed_by(Capability.boxes(baseline, low, high))

    def ramps_behind(self, own_mw_per_s: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = [np.abs(one.sizes.real) / one.seconds for one in self.each]
        return np.concatenate([own_mw_per_s, *(np.where(one > 0, one, np.inf) for one in rates)])

    def prices_behind(self, own: UnitPrices) -> UnitPrices:
        price = self._joined("price")
        return own.followed_by(UnitPrices(price.real, price.real, price.imag))

    def limits(self, grid: FedGrid) -> Limits:
        """The grid's own, narrowed to the voltages at which the operators below can keep theirs."""
        rated, nodes = Limits.of(grid.topology).rated, grid.network.monitored.nodes
        for one in (one for one in self.each if one.vm_pu):
            rows = np.flatnonzero(nodes == grid.nodes_of(one.place.dso, one.buses).item())
            ends = np.array(one.vm_pu)[:, None] / VOLTAGE_TOLERANCE_PU
            rated[:, 0, rows] = np.clip(ends, *rated[:, 0, rows])
        return Limits(rated)

    def in_grid(self, grid: FedGrid) -> FedGrid:
        """`grid` must have the circuits attached."""
        if not self.each:
            return grid
        nodes = [grid.nodes_of(one.place.dso, one.buses)[one.node] for one in self.each]
        return grid.with_units(np.concatenate(nodes))
