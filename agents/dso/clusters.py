"""A DSO with several ports, or with operators below it, sums up its resources as an equivalent with clusters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.aggregator import Aggregator
from flexloop.agents.dso.correction import metered
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.keys import Keys
from flexloop.agents.dso.meshed_offer import MeshedOffer, Standing
from flexloop.agents.dso.own_limits import Kept, OwnLimits
from flexloop.agents.dso.stakes import Stakes, orders_at
from flexloop.agents.dso.subordinates import Subordinates
from flexloop.agents.dso.telemetry import Meters, Telemetry
from flexloop.agents.held import Held
from flexloop.agents.messages import Offer, Setpoint
from flexloop.agents.settings import DsoSettings
from flexloop.arrays import Complexes, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import ACCURACY, GOOD_ENOUGH, Limits, OperatingPoint
from flexloop.grid.circuits import drift
from flexloop.grid.forecasts import IntervalForecast
from flexloop.grid.outages import UNLIMITED
from flexloop.grid.prices import UnitPrices
from flexloop.grid.taps import Taps
from flexloop.grid.units import Capability
from flexloop.regions.meshed_grid import NO_CONTROLS, FedGrid, MeshedGrid
from flexloop.regions.mv_solver import ACCURACY_MVA

_BAND = 2 * ACCURACY  # tolerances by which new terminal voltages may move a binding limit before the DSO acts again
# By so much an order may break a limit before the DSO steps in. Its own units may have little effect on a transit, so
# to take out the last of an equivalent's error would cost much.
_ALLOWANCE = GOOD_ENOUGH - _BAND
_WIDEST_BAND_PU = 0.005


class _Offered(NamedTuple):
    """The state that the last offer describes."""

    ports: Complexes
    injection: Complexes
    moving: bool


class ClusterAggregator(Aggregator):
    """To its model and its planner, the offers from `below` are further units."""

    OFFERS_A_STATE = True
    model: MeshedGrid

    def __init__(
        self,
        name: str,
        model: MeshedGrid,
        fleet: Fleet | None,
        clock: Clock,
        settings: DsoSettings,
        prices: UnitPrices,
        below: Subordinates | None = None,
    ) -> None:
        super().__init__(name, model, fleet, model.wiring(model.initial_taps).idle_terminals)
        self._prices, self._below, self._solver = prices, below, Model()
        self._maker = MeshedOffer(model.units, prices, settings.clusters, fleet)
        self._keys = Keys(clock.patience_ms(None))
        self._bias = np.empty(0)  # what the meters show beyond the model, at its own limits
        self._expected: Offer | None = None
        self._is_update = self._is_ordered = self._gives_way = False
        self._acted: tuple[FedGrid, Complexes, Limits]
        self._limit_rows: Callable[[], list[dict[str, Any]]] = list
        self._offered: _Offered | None = None
        self._band_pu = 0.0
        self._own_need_mw: float | None = None
        self._offers_taps = settings.taps.mode == "offered"

    def _stakes(self, *, by_forecast: bool = False) -> Stakes:
        return self._below.stakes(by_forecast=by_forecast) if self._below else Stakes([])

    def _fed(self, taps: Taps, stakes: Stakes) -> FedGrid:
        return stakes.in_grid(self.model.fed(taps, self.ports, stakes.circuits))

    def renew(self, seen: Telemetry, *, is_new_interval: bool) -> None:
        self._bias, self._is_update, self._gives_way, self.owes_offer = np.empty(0), False, False, True
        self._own_need_mw = None
        if is_new_interval:
            self._expected, self._is_ordered = None, False

    def notice_offer(self, offer: Offer) -> None:
        super().notice_offer(offer)
        if not offer.is_update:
            self._expected, self._is_update = None, False

    def regulate(self, seen: Telemetry, start: Taps) -> None:
        """Voltage limits go first; a transit is for the operator above to clear.

        Taps on offer then move on for as long as that makes keeping all limits cheaper.
        """
        stakes, own = self._stakes(), self.scheduled(seen.units.capability)
        baseline = stakes.behind(own).baseline

        def kept(taps: Taps, *, all_limits: bool) -> Kept:
            grid = self._fed(taps, stakes)
            counts = grid.network.monitored.is_voltage | all_limits
            limits = replace(Limits.of(grid.topology), margin=np.where(counts, 0, -UNLIMITED))
            return OwnLimits(grid, limits, self._prices, stakes, self.model.units.names).keep(own, baseline, Model())

        regulated = self.model.settle(start, lambda taps: self._fed(taps, stakes).solve(baseline, is_free=True))
        self.taps = self.model.keeping_limits(regulated, lambda taps: kept(taps, all_limits=False).excess)
        if self._offers_taps:
            self.taps = self.model.downhill(self.taps, lambda taps: kept(taps, all_limits=True).rank)

    def adopt(self, setpoint: Setpoint | None, held: Held) -> None:
        self.setpoint, self._is_ordered, self._gives_way = setpoint, True, False
        held.release()
        if found := self._keys.amounts(setpoint):
            count = len(self.model.units.names)
            held.power[:] = found[0].held(found[1], count)[:, :count]

    def pass_on(self, setpoint: Setpoint | None) -> dict[str, Setpoint]:
        if not (setpoint and (found := self._keys.amounts(setpoint))):
            return {}
        count = len(self.model.units.names)
        p_mw, q_mvar = np.nan_to_num(found[0].held(found[1], count)[:, count:])
        return orders_at(found[0].places, p_mw + 1j * q_mvar, setpoint.batteries_mw)

    def deliver(self, choices: Sequence[Capability], standing: Complexes) -> Complexes:
        """The ports are not as stiff as the model has them. So an order stands where no move keeps the limits."""
        stakes = self._stakes()
        grid = self._fed(self.taps, stakes)
        wanted = np.append(standing, self._below.wanted_in(stakes) if self._below else [])
        is_ordered = bool(self.setpoint and self.setpoint.clusters)
        prices = replace(self._prices, losses=0.0) if is_ordered else self._prices  # the order has weighed them
        limits = replace(self._limits(grid, stakes), margin=-_ALLOWANCE * is_ordered)
        ordered = self._below.ordered if self._below else ()
        planner = OwnLimits(grid, limits, prices, stakes, self.model.units.names, ordered)
        for choice in [] if self._gives_way else choices:
            if (kept := planner.keep(choice, wanted, self._solver)).excess <= 0:
                break
        else:
            self._gives_way = is_ordered
        if self._gives_way:
            kept = Kept(wanted)
        if self._below:
            self._below.plan(stakes, wanted, kept)
        self._acted, self.keeps_limits = (grid, kept.injection, limits), not self._gives_way and kept.excess <= 0
        self._limit_rows = list if is_ordered else kept.limit_rows
        return kept.injection[: len(standing)]

    def _left_alone(self, capability: Capability) -> Complexes:
        stakes, baseline = self._stakes(), capability.baseline.copy()
        flow = self._fed(self.taps, stakes).solve(stakes.behind(capability).baseline, is_free=True)
        if flow and flow.followers:
            baseline[flow.followers.unit] = flow.followers.counted
        return baseline

    def alike(self) -> Ints:
        group = super().alike()
        if found := self._keys.amounts(self.setpoint):
            unit, cluster, is_q = (np.array(one, np.int64) for one in (found[0].unit, found[0].cluster, found[0].is_q))
            own = (unit < len(group)) & (is_q == 0)
            group[unit[own]] = 1 + cluster[own]
        return group

    def own_need_mw(self, seen: Telemetry) -> float | None:
        """It is worked out once for each interval and disturbance."""
        if not (self.setpoint and self.setpoint.clusters):
            return None
        if self._own_need_mw is None:
            stakes, own = self._stakes(), self.scheduled(self.on_curves(seen.units.capability))
            grid, baseline, count = self._fed(self.taps, stakes), stakes.behind(own).baseline, len(own.baseline)
            kept = OwnLimits(grid, self._limits(grid, stakes), self._prices, stakes, self.model.units.names).keep(
                own, baseline, Model()
            )
            below_mw = max((baseline - kept.injection).real[count:].sum(), 0)
            self._own_need_mw = float(self.model.units.curtailed_mw(own, kept.injection[:count]).sum() + below_mw)
        return self._own_need_mw

    def limit_rows(self, seen: Telemetry) -> list[dict[str, Any]]:
        return self._limit_rows()

    def correct(self, meters: Meters) -> bool:
        stakes, count = self._stakes(), len(self.model.units.names)
        if not (flow := self._fed(self.taps, stakes).solve(np.append(self._acted[1][:count], stakes.present))):
            return False
        network, modelled = flow.network, metered(flow.network, flow.voltage)
        own = np.append(network.monitored.nodes, np.arange(-network.end_loading.shape[0], 0))
        before, self._bias = self._bias if len(self._bias) else 0.0, meters.magnitudes[own] - modelled[own]
        return bool(np.abs(self._bias - before).max(initial=0) >= ACCURACY)

    def _limits(self, grid: FedGrid, stakes: Stakes) -> Limits:
        bias = np.pad(self._bias, (0, len(grid.network.monitored.floor) - len(self._bias)))
        return replace(stakes.limits(grid), bias=bias)

    def observe(self, seen: Telemetry) -> None:
        if (then := self._offered) and not (self.owes_offer or seen.is_moving):
            has_drifted = np.abs(drift(then.ports, self.ports)).max() > self._band_pu
            has_moved = then.moving or np.abs(seen.present - then.injection).sum() > ACCURACY_MVA
            self.owes_offer = bool(has_drifted or has_moved)

    def band_pu(self, *, starting: bool) -> float:
        grid, injection, limits = self._acted
        self._band_pu = _WIDEST_BAND_PU
        if flow := grid.solve(injection):
            room = -limits.excess(point := OperatingPoint(grid.topology, NO_CONTROLS, flow))[0]
            gain = np.abs(flow.network.monitored.matrix @ grid.wiring.circuit.no_load[grid.wiring.place]).sum(axis=1)
            self._band_pu = float(((room.clip(0) + _BAND) / (gain + point.magnitude[0] + 1)).min(initial=self._band_pu))
        return self._band_pu

    def offer(self, time_ms: int, seen: Telemetry) -> Offer:
        """Until an interval's first setpoint, the offer by the forecasts comes along."""
        if (forecast := seen.units.forecast) and not (self._expected or self._is_ordered):
            self._expected = self._offer(time_ms, seen, forecast)
        more = {"expected": None if self._is_ordered else self._expected, "is_update": self._is_update}
        self._offered = _Offered(self.ports, seen.present, seen.is_moving)
        self._is_update, self.owes_offer = True, False
        return self._offer(time_ms, seen, None).model_copy(update=more | {"moving": seen.is_moving})

    def _offer(self, time_ms: int, seen: Telemetry, forecast: IntervalForecast | None) -> Offer:
        """Without a steady state there is nothing to offer."""
        stakes, own = (
            self._stakes(by_forecast=bool(forecast)),
            self.scheduled(self.on_curves((forecast or seen.units).capability)),
        )
        grid, self._offers = self._fed(self.taps, stakes), self._offers + 1
        capability = stakes.behind(own)
        injection = capability.baseline if forecast else np.append(seen.present, stakes.present)
        fields: dict[str, Any] = {"baseline": None, "halfspaces": []}
        if flow := grid.solve(injection):
            now = Standing(grid, flow, self._limits(grid, stakes).bounds[:, 0], injection, capability, stakes)
            ahead = seen.units.trajectory(forecast, always=any(stake.batteries for stake in stakes.each))
            fields, key = self._maker.make(self._offers, now, ahead, forecast and forecast.uncertainty)
            self._keys.add(self._offers, time_ms, key)
        return Offer(time_ms=time_ms, sequence=self._offers, dso=self.name, **fields)

    def warm_up(self, capability: Capability, *, all_taps: bool) -> None:
        self.model.fed(self.taps, self.ports).solve(capability.baseline)

    def save(self) -> dict[str, Any]:
        return super().save() | {"keys": self._keys.save()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._keys.restore(state["keys"])
