"""The problem of one interval, from the estimated state, the DSOs' bids and the prices."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from flexloop.agents.messages import Offer
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.estimation.model import StateEstimate, TsoModel
from flexloop.agents.tso.planning.bids import bid_of
from flexloop.agents.tso.planning.clusters import with_clusters
from flexloop.agents.tso.planning.redispatch import orders_of, redispatch_of
from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import Limits
from flexloop.dispatch.means import Means
from flexloop.dispatch.problem import OwnControls, Problem
from flexloop.dispatch.resources import Bid, Resources, steepness
from flexloop.grid.opf_costs import P
from flexloop.grid.steps import PowerSteps
from flexloop.grid.storages import Storages, with_p_limits
from flexloop.grid.tables import Net
from flexloop.grid.units import Capability

PAYBACK_H = 1.0  # a control's move is paid once and saves for long, so it is weighed against so many hours
_STEEPEST = 1e5  # times the highest known price; against a steeper plane, all other prices would round to nothing

Delays = Callable[[str | None], float]  # from an outage until a DSO, or else the TSO's own plants, have followed a cure


class ProblemBuilder:
    def __init__(
        self, net: Net, model: TsoModel, settings: ControllerSettings, prices: Prices, hours: float, delay_s: Delays
    ) -> None:
        self._delay_s, self._cures, self._stores = delay_s, Model(), Storages.of(net, model.units).unit
        self.model, self.settings, self._given = model, settings, prices
        self._prices, self._curves, self._energy_price = prices.of_hv_units(net, model.units)
        if settings.horizon == 1:
            self._prices = self._prices.there_and_back(self._stores)
        self._steps = PowerSteps.of(net)
        self._dso_prices = {name: prices.of_dso(name) for name in model.node}
        self._step_price = np.tile(prices.of_controls(model.controls) / max(hours, PAYBACK_H), (2, 1))
        known = prices.p_per_mwh, *self._prices.rise, *self._prices.fall, *np.real([*self._dso_prices.values()])
        self._steepest = _STEEPEST * float(max(known))

    def bid(self, offer: Offer, vm_pu: float) -> Bid | None:
        if offer.dso not in self._dso_prices or not (
            bid := bid_of(offer, self.settings, self._dso_prices[offer.dso], vm_pu)
        ):
            return None
        return replace(
            bid, ramps=offer.ramps, costs=bid.costs / np.maximum(steepness(bid.costs) / self._steepest, 1)[:, None]
        )

    def problem(
        self,
        state: StateEstimate,
        limits: Limits,
        bids: Mapping[str, Bid],
        flexible: Collection[str],
        p_limits_mw: Mapping[str, tuple[float, float]],
        stuck: Collection[str],
        under_way: Mapping[str, float],
    ) -> Problem:
        """DSOs that have no bid and are not `flexible`, and what is stuck, stay as they were measured.

        The other controls count as being where an order that is `under_way` puts them.
        """
        model, readings, network = self.model, state.measurement.dsos, self.model.topology.network
        units = model.units
        capability = units.capability_at(state.available, model.among(state.measurement.capped))
        free, capability = capability, self._limited(capability, p_limits_mw)
        movable = ((capability.high != capability.low) | model.among(p_limits_mw)) & ~model.among(stuck)
        plants = np.flatnonzero((network.unit_node >= 0) & movable)
        bids = {
            name: bids[name] for name, node in model.node.items() if name in bids and name in readings and node >= 0
        }
        resources = self.resources(bids, plants, capability, state.power * units.sign)
        drawn = np.array([complex(readings[name].p_mw, readings[name].q_mvar) for name in bids], np.complex128)
        injection = np.append(-drawn, (state.power * units.sign)[plants])
        for name, own in state.attached.items():
            if name in flexible:
                resources, injection = with_clusters(resources, injection, name, own)
        background = state.total - network.gather(resources.node, injection)
        controls = self._own_controls(state, stuck, under_way)
        problem = Problem(model.topology, background, resources, limits, injection, state.point, controls)
        problem = replace(problem, loss_price=self._prices.losses, must_act=self._given.saves_losses)
        problem = self.with_unit_outages(problem, state.power * units.sign)
        problem = self._with_means(problem, free, plants, state.measurement.p_limits_mw)
        problem = self._on_curves(replace(problem, followers=state.followers), state, capability, plants)
        if controls and (controls.present != state.setting).any():
            problem = problem.starting_at(injection, controls.present)
        return self.with_cost_curves(problem)

    def _limited(self, capability: Capability, p_limits_mw: Mapping[str, tuple[float, float]]) -> Capability:
        units = self.model.units
        if not (known := {units.position[name]: one for name, one in p_limits_mw.items() if name in units.position}):
            return capability
        limited = np.array(list(known))
        least, most = np.sort(np.array(list(known.values())).T * units.sign[limited], axis=0)
        return with_p_limits(capability, limited, least, most)

    def with_unit_outages(self, problem: Problem, injection: Complexes) -> Problem:
        """`injection` is that of all units."""
        if not ((outages := problem.topology.outages) and (outages.unit >= 0).any()):
            return problem
        resource = np.append(self._places(problem.resources.names), -1)[outages.unit]
        return replace(problem, outage_units=(resource, outages.lost(injection)))

    def _with_means(
        self, problem: Problem, free: Capability, plants: Ints, p_limits_mw: Mapping[str, tuple[float, float]]
    ) -> Problem:
        """A cure has its own time for the ramps, so of the interval's limits it keeps only those of energy."""
        resources, outages, names = problem.resources, problem.topology.outages, self.model.units.names
        if not (outages and outages.need_cures):
            return problem
        delay_s = np.full(len(resources.node), own_s := self._delay_s(None))
        delay_s[list(resources.bids)] = [self._delay_s(resources.names[k]) for k in resources.bids]
        for name, places in resources.clusters.items():
            delay_s[places[places >= 0]] = self._delay_s(name)
        if delay_s.min(initial=own_s) > outages.duration_s[outages.permanent < outages.ceiling].max():
            return replace(problem, limits=problem.limits.preventive())
        stored = {names[k]: p_limits_mw[names[k]] for k in self._stores.tolist() if names[k] in p_limits_mw}
        low, high, own = resources.low.copy(), resources.high.copy(), self._limited(free, stored).take(plants)
        places = len(resources.bids) + np.arange(len(plants))
        low[places], high[places] = own.low, own.high
        return replace(problem, means=Means(low, high, delay_s, own_s, self._cures))

    def _on_curves(self, problem: Problem, state: StateEstimate, capability: Capability, plants: Ints) -> Problem:
        """The baseline of a plant with a curve is where that takes it in the grid left alone."""
        network, resources = self.model.topology.network, problem.resources
        is_plant = np.isin(np.arange(len(capability.baseline)), plants)
        if not ((free := network.followers(capability.baseline, is_plant)) and is_plant[free.unit].any()):
            return problem
        counted = np.where(is_plant, capability.baseline, state.power * self.model.units.sign)[free.unit]
        alone = replace(problem, followers=free._replace(counted=counted)).starting_at(resources.baseline).point
        place, baseline = self._places(resources.names)[free.unit], resources.baseline.copy()
        if alone and alone.flow.followers:
            baseline[place[place >= 0]] = alone.flow.followers.counted[place >= 0]
        curves = free._replace(unit=place).among(place >= 0)
        return replace(problem, resources=replace(resources, baseline=baseline, curves=curves))

    def levels_mw(self, resources: Resources) -> dict[int, Floats]:
        """What each plant that takes only steps can give."""
        if not (steps := self._steps):
            return {}
        place = self._places(resources.names)[steps.unit]
        return {
            k: np.append(caps, resources.baseline[k].real).clip(resources.low[k].real, resources.baseline[k].real)
            for k, caps in zip(place.tolist(), steps.caps_mw, strict=True)
            if k >= 0
        }

    def with_cost_curves(self, problem: Problem) -> Problem:
        if not self._curves:
            return problem
        place, machines = self._places(problem.resources.names), problem.topology.network.machines
        stated = np.array(self._curves.names)[self._curves.axis == P]
        unstated = np.setdiff1d(
            np.array(machines.names)[(machines.share[:, P] != 0) & (machines.unit < 0)], stated
        ).tolist()
        costs = redispatch_of(
            problem, self._curves.with_flat(unstated, self._energy_price), self.model.units, place, self._energy_price
        )
        if self._given.losses_per_mwh != "market":
            costs = costs.without_trade(self._energy_price, unstated)
        return replace(problem, resources=replace(problem.resources, redispatch=costs))

    def _places(self, names: Sequence[str]) -> Ints:
        """Of all units among resources of these names, or -1."""
        units = self.model.units
        place = np.full(len(units.names) + 1, -1)
        place[[units.position.get(name, -1) for name in names]] = np.arange(len(names))
        return place[:-1]

    def resources(self, bids: Mapping[str, Bid], plants: Ints, of_all: Capability, standing: Complexes) -> Resources:
        """The DSOs, and then the plants, which are positions among all units. The others stay at `standing`."""
        model = self.model
        node = np.append([model.node[name] for name in bids], model.topology.network.unit_node[plants]).astype(int)
        resources = Resources.of(node, list(bids.values()), of_all.take(plants), self._prices.take(plants))
        names, machines = [*bids, *(model.units.names[k] for k in plants)], model.topology.network.machines
        orders = (
            orders_of(machines, standing, self._places(names)) if self._curves or machines.is_bounded.any() else None
        )
        range_mw = (of_all.high - of_all.low).real[plants]
        seconds = range_mw / model.units.ramp_mw_per_s[plants]
        ramps = {k: bid.ramps for k, bid in enumerate(bids.values()) if bid.ramps}
        ramps |= {len(bids) + k: [(range_mw[k], seconds[k])] for k in np.flatnonzero(seconds).tolist()}
        return replace(resources, names=names, orders=orders, ramps=ramps)

    def _own_controls(
        self, state: StateEstimate, stuck: Collection[str], under_way: Mapping[str, float]
    ) -> OwnControls | None:
        if not (sensitivities := self.model.topology.sensitivities):
            return None
        controls = self.model.controls
        held = np.array([any(one.name in stuck for one in group) for group in controls.elements])
        present = np.where(held, state.setting, controls.setting(under_way, state.setting))
        low, high = np.where(held, state.setting, controls.bounds)
        return OwnControls(sensitivities, present, low, high, self._step_price)
