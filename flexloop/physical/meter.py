"""A grid's accounts. Its state is constant between events, so each is an exact sum over time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.gens import GenCosts
from flexloop.grid.network import Network
from flexloop.grid.prices import UnitPrices
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import Capability, Units

_MOVES = ("shed_mwh", "raised_mwh", "redispatch_mwh", "storage_mwh")
ACCOUNTS = ("curtailed_mwh", "reactive_mvarh", "cost", "unserved_mwh", *_MOVES)
UNKNOWN_MOVES = dict.fromkeys(_MOVES)  # of a grid whose units are not seen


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

    def __init__(self, net: Net, units: Units, prices: UnitPrices, gen_costs: GenCosts | None = None) -> None:
        self._units, self.prices, self._gen_costs = units, prices, gen_costs
        on = net.bus.index[flags(net.bus, "in_service")]
        self._is_load = np.array([table == "load" for table in units.table], np.bool_)
        self._is_load &= units.in_service & np.isin(units.bus, on)
        sgen, load, storage, gen = (np.array(units.table, str) == name for name in ("sgen", "load", "storage", "gen"))
        # A row for each of the `_MOVES`: which units count in it when they inject more, and which when less.
        self._counts = np.array([[load, 0 * load], [sgen, load], [gen, gen], [storage, storage]]) * units.controllable
        self._other_demand_mw = _other_demand_mw(net) * flags(net.bus, "in_service")

    def rates(self, capability: Capability, injection: Complexes, network: Network, supplied: bool = True) -> Rates:
        """What has no supply does nothing, and so is neither curtailed nor paid."""
        live = (network.unit_node >= 0) & supplied
        moved = np.where(live, injection - capability.baseline, 0)
        redispatch = self._gen_costs.at(capability).cost(moved.real) if self._gen_costs else 0.0
        more_and_less = np.maximum([moved.real, -moved.real], 0)
        shed, raised, by_gens, by_storages = np.einsum("mdu,du->m", self._counts, more_and_less).tolist()
        return Rates(
            curtailed_mw=float(self._units.curtailed_mw(capability, injection)[live].sum()),
            reactive_mvar=float(np.abs(moved.imag).sum()),
            cost_per_h=float(self.prices.cost(moved).sum()) + redispatch,
            unserved_mw=self.demand_mw(capability, ~live, (network.bus_node < 0) | (not supplied)),
            shed_mw=shed,
            raised_mw=raised,
            redispatch_mw=by_gens,
            storage_mw=by_storages,
        )

    def costs(self, capability: Capability, moved: Complexes) -> Floats:
        """Per hour, of each unit."""
        costs = self.prices.cost(moved)
        if self._gen_costs:
            costs[self._gen_costs.unit] += self._gen_costs.at(capability).each(moved.real)
        return costs

    def first_prices(self, capability: Capability) -> UnitPrices:
        """Of each unit's first MW."""
        if not self._gen_costs:
            return self.prices
        gens, rise, fall = self._gen_costs.at(capability), self.prices.rise.copy(), self.prices.fall.copy()
        rise[gens.member], fall[gens.member] = gens.rise, gens.fall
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
