"""A grid's accounts. Its state is constant between events, so each is an exact sum over time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.machines import Machines
from flexloop.grid.network import Network
from flexloop.grid.opf_costs import WAYS, CostCurves, P, without_gain
from flexloop.grid.prices import UnitPrices
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import Capability, Units

_MOVES = ("shed_mwh", "raised_mwh", "redispatch_mwh", "storage_mwh", "redispatch_up_mwh", "redispatch_down_mwh")
_CHANGES = ("demand_change_mwh", "losses_change_mwh")  # against the grid without control
ACCOUNTS = ("curtailed_mwh", "reactive_mvarh", "cost", "unserved_mwh", *_MOVES, *_CHANGES, "curtailed_for_dsos_mwh")
UNKNOWN_MOVES = dict.fromkeys((*_MOVES, *_CHANGES))  # of a grid whose units are not seen


class Rates(NamedTuple):
    """How fast each account grows, per hour."""

    curtailed_mw: float = 0.0
    reactive_mvar: float = 0.0
    cost_per_h: float = 0.0
    unserved_mw: float = 0.0
    shed_mw: float = 0.0
    raised_mw: float = 0.0
    redispatch_mw: float = 0.0
    storage_mw: float = 0.0
    redispatch_up_mw: float = 0.0
    redispatch_down_mw: float = 0.0
    demand_change_mw: float = 0.0
    losses_change_mw: float = 0.0
    curtailed_for_dsos_mw: float = 0.0


class Integral:
    """Of rates per hour that are constant between changes."""

    def __init__(self, *shape: int) -> None:
        self._since_ms, self._rates, self.sums = 0, np.zeros(shape), np.zeros(shape)

    def enter(self, time_ms: int, rates: ArrayLike) -> None:
        """A new state begins."""
        self.sums += self._rates * ((time_ms - self._since_ms) / 3.6e6)
        self._since_ms, self._rates = time_ms, np.reshape(rates, self.sums.shape)

    def take(self, time_ms: int) -> Floats:
        """The sums up to a time, from which they begin anew."""
        self.enter(time_ms, self._rates)
        sums, self.sums = self.sums, np.zeros_like(self.sums)
        return sums


class Meter:
    def __init__(self) -> None:
        self.rates, self._integral = Rates(), Integral(len(ACCOUNTS))

    def enter(self, time_ms: int, rates: Rates) -> None:
        self.rates = rates
        self._integral.enter(time_ms, rates)

    def charge(self, cost: float) -> None:
        """What is paid once, such as a tap's move."""
        self._integral.sums[ACCOUNTS.index("cost")] += cost

    def take(self, time_ms: int) -> dict[str, float]:
        return dict(zip(ACCOUNTS, self._integral.take(time_ms).tolist(), strict=True))


class Tariff:
    """What a grid's units count for."""

    def __init__(
        self, net: Net, units: Units, prices: UnitPrices, curves: CostCurves | None = None, energy_price: float = 0.0
    ) -> None:
        self._units, self.prices, self._energy_price = units, prices, energy_price
        self._curves = (CostCurves.of(net, ()) if curves is None else curves).beyond(energy_price)
        self._of_units = self._curves.take(np.isin(self._curves.names, units.names))
        self._costed = np.array([units.position[name] for name in self._of_units.names], np.int64)
        on = net.bus.index[flags(net.bus, "in_service")]
        self._is_load = np.array([table == "load" for table in units.table], np.bool_)
        self._is_load &= units.in_service & np.isin(units.bus, on)
        load, storage = (np.array(units.table, str) == name for name in ("load", "storage"))
        sgen, gen, none = units.is_sgen & ~units.is_machine, units.is_machine, 0 * load
        # A row for each of the `_MOVES`: which units count in it when they inject more, and which when less.
        counts = [[load, none], [sgen, load], [gen, gen], [storage, storage], [gen, none], [none, gen]]
        self._counts = np.array(counts) * units.controllable
        self._other_demand_mw = _other_demand_mw(net) * flags(net.bus, "in_service")

    def rates(
        self,
        reference: Capability,
        uncontrolled: Complexes,
        injection: Complexes,
        network: Network,
        supplied: bool = True,
        on_curves: Complexes | None = None,
    ) -> Rates:
        """What has no supply does nothing, and so is neither curtailed nor paid. What a curve does is not paid."""
        live = (network.unit_node >= 0) & supplied
        moved = np.where(live, injection - (reference.baseline if on_curves is None else on_curves), 0)
        more_and_less = np.maximum([moved.real, -moved.real], 0)
        shed, raised, by_gens, by_storages, up, down = np.einsum("mdu,du->m", self._counts, more_and_less).tolist()
        curtailed = float(self._units.curtailed_mw(reference, injection)[live].sum())
        return Rates(
            curtailed_mw=curtailed,
            reactive_mvar=float(np.abs(moved.imag).sum()),
            cost_per_h=float(self.costs(reference, moved).sum()),
            unserved_mw=self.demand_mw(reference, ~live, (network.bus_node < 0) | (not supplied)),
            shed_mw=shed,
            raised_mw=raised,
            redispatch_mw=by_gens,
            storage_mw=by_storages,
            redispatch_up_mw=up,
            redispatch_down_mw=down,
            demand_change_mw=float((uncontrolled - injection).real[live].sum()) - curtailed - down + up,
        )

    def costs(self, capability: Capability, moved: Complexes) -> Floats:
        """Per hour, of each unit. One with a cost curve is paid what it spends, beyond the price of the energy."""
        costs, curves = self.prices.cost(moved), self._of_units
        if curves:
            before, move = (
                one.view(np.float64)[2 * self._costed + curves.axis] for one in (capability.baseline, moved)
            )
            np.add.at(costs, self._costed, curves.cost(before + move) - curves.cost(before))
        return costs

    def unordered_cost(self, machines: Machines, ordered: Floats, power: Floats) -> float:
        """Per hour, of what the machines give beyond their orders."""
        curves = self._curves.take(np.isin(self._curves.names, machines.names))
        own = [machines.position[name] for name in curves.names], curves.axis
        return float((curves.cost(power[own]) - curves.cost(ordered[own])).sum())

    def first_prices(self, capability: Capability) -> UnitPrices:
        """Of each unit's first MW, without gain."""
        curves, rise, fall = self._of_units, self.prices.rise.copy(), self.prices.fall.copy()
        slopes, is_p = curves.slopes(capability.baseline.real[self._costed]), curves.axis == P
        fall[self._costed[is_p]], rise[self._costed[is_p]] = without_gain(WAYS * slopes, self._energy_price)[:, is_p]
        return UnitPrices(rise, fall, self.prices.q)

    def demand_mw(self, capability: Capability, units: Bools | bool = True, buses: Bools | bool = True) -> float:
        """Of the chosen loads, and of the motors, wards and asymmetric loads at the chosen buses."""
        loads_mw = np.maximum(-capability.baseline.real, 0).sum(where=self._is_load & units)
        return float(loads_mw + self._other_demand_mw.sum(where=buses))


def _other_demand_mw(net: Net) -> Floats:
    """By bus, at nominal voltage."""
    motor, asymmetric = net.motor, net.asymmetric_load
    shaft_mw = numbers(motor, "pn_mech_mw", 0.0) * numbers(motor, "loading_percent", 100.0) / 100
    demands = [
        (motor, shaft_mw / (numbers(motor, "efficiency_percent", 100.0) / 100)),
        (asymmetric, sum(numbers(asymmetric, f"p_{phase}_mw", 0.0) for phase in "abc")),
        *((ward, numbers(ward, "ps_mw", 0.0) + numbers(ward, "pz_mw", 0.0)) for ward in (net.ward, net.xward)),
    ]
    total = np.zeros(len(net.bus))
    for rows, p_mw in (one for one in demands if len(one[0])):
        drawn = np.maximum(p_mw * numbers(rows, "scaling", 1.0), 0) * flags(rows, "in_service")
        np.add.at(total, net.bus.index.get_indexer(rows.bus), drawn)
    return total
