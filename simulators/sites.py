"""Building a DSO and its simulated grid from a net."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from flexloop.agents.clock import Clock
from flexloop.agents.dso.aggregator import Aggregator
from flexloop.agents.dso.clusters import ClusterAggregator
from flexloop.agents.dso.correction import CorrectedMvGrid
from flexloop.agents.dso.dso import Dso
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.regions import RegionAggregator
from flexloop.agents.dso.subordinates import Subordinates
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings, DsoSettings, Event, Response
from flexloop.agents.tso.policy.offer_ages import OfferAges
from flexloop.grid.forecasts import Forecasts
from flexloop.grid.prices import UnitPrices
from flexloop.grid.profiles import Profiles
from flexloop.grid.security import Security
from flexloop.grid.split import Terminals
from flexloop.grid.steps import PowerSteps
from flexloop.grid.tables import Net
from flexloop.inputs.grids.inaccuracy import Errors, with_wrong_impedances
from flexloop.physical.circuit_coupling import CircuitCoupling
from flexloop.physical.coupling import Coupling
from flexloop.physical.dso_area import DsoArea
from flexloop.physical.links import Links
from flexloop.physical.meter import Tariff
from flexloop.physical.parabola_coupling import ParabolaCoupling
from flexloop.physical.unit_states import UnitStates
from flexloop.regions.meshed_grid import MeshedGrid, has_several_infeeds
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.tapped_grid import TappedGrid
from flexloop.simulators.site import Site


@dataclass(frozen=True)
class SitePlan:
    """The net must have its limits and flexibility filled in. `devices` names what is real equipment.

    `below` has the terminals of the operators below, and `links` tells how long setpoints take to them. With
    `forecasts` the offers rest on those. Of `controller`, the risk and the age limit of offers count.
    """

    name: str
    net: Net
    clock: Clock
    profiles: Profiles | None = None
    settings: DsoSettings = field(default_factory=DsoSettings)
    response: Response = field(default_factory=Response)
    prices: Prices = field(default_factory=Prices)
    events: Sequence[Event] = ()
    devices: Sequence[str] = ()
    errors: Errors = field(default_factory=Errors)
    forecasts: Forecasts | None = None
    controller: ControllerSettings = field(default_factory=ControllerSettings)
    below: Terminals = field(default_factory=dict)
    links: Links = field(default_factory=Links)
    security: Security | None = None

    def build(self, *, all_taps: bool = False) -> Site:
        """`all_taps` prepares every tap position, so that no interval waits for that."""
        units = UnitStates(self.net, self.profiles, self.clock, self.events, self.forecasts)
        prices, below = self.prices.of_units(self.net, units.units, self.name), self._subordinates()
        believed, tariff = self.net, Tariff(self.net, units.units, prices)
        if self.clock.horizon == 1:
            prices = prices.there_and_back(units.storages.unit)
        if self.errors.dso_impedance:
            believed = with_wrong_impedances(self.net, self.errors.dso_impedance, self.errors.seed)
        if below or has_several_infeeds(self.net):
            coupling, aggregator = self._with_clusters(believed, units, prices, below)
        else:
            coupling, aggregator = self._with_region(believed, units, prices)
        aggregator.warm_up(units.capability, all_taps=all_taps)
        area = DsoArea(
            self.name,
            self.net,
            coupling,
            units,
            tariff,
            self.clock,
            self.below,
            self.devices,
            self.response.time_constant_s,
            self.security,
        )
        dso = Dso(aggregator, below, self.clock, self.settings, self.response, PowerSteps.of(self.net), prices)
        return Site(area, dso, has_wrong_model=believed is not self.net)

    def _subordinates(self) -> Subordinates | None:
        if not self.below:
            return None
        ages = OfferAges(self.clock, self.controller.max_region_age_s)
        return Subordinates(
            self.below, self.prices.of_dso, self.clock, self.response, ages, self.links.setpoint_transit_ms
        )

    def _fleet(self, units: UnitStates, model: TappedGrid) -> Fleet | None:
        looks_ahead, prices = self.clock.horizon > 1, self.prices.of_units(self.net, units.units, self.name)
        is_needed = looks_ahead or len(units.storages.unit) or self.below
        return Fleet(units.intertemporal, model, prices, looks_ahead=looks_ahead) if is_needed else None

    def _is_true(self, believed: Net) -> bool:
        """Whether the DSO's model can be the simulated grid itself."""
        return believed is self.net and not self.security

    def _with_region(self, believed: Net, units: UnitStates, prices: UnitPrices) -> tuple[Coupling, Aggregator]:
        true = MvGrid(self.net, self.settings.taps, prices)
        kind = MvGrid if believed is self.net else CorrectedMvGrid
        model = true if self._is_true(believed) else kind(believed, self.settings.taps, prices, self.security)
        fleet, risk = self._fleet(units, model), self.controller.risk
        return ParabolaCoupling(true), RegionAggregator(
            self.name, self.net, model, fleet, self.clock, self.settings, risk
        )

    def _with_clusters(
        self, believed: Net, units: UnitStates, prices: UnitPrices, below: Subordinates | None
    ) -> tuple[Coupling, Aggregator]:
        true = MeshedGrid(self.net, self.settings.taps)
        model = true if self._is_true(believed) else MeshedGrid(believed, self.settings.taps, self.security)
        fleet = self._fleet(units, model)
        aggregator = ClusterAggregator(self.name, model, fleet, self.clock, self.settings, prices, below)
        return CircuitCoupling(true, self.below), aggregator
