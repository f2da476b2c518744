"""The operator of a grid with several infeeds: its offers, its deliveries, and the care of its own limits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.base import MAX_CORRECTIONS, Operator
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.meshed_offer import Key, MeshedOffer, Standing
from flexloop.agents.messages import Offer
from flexloop.agents.settings import DsoSettings, Response
from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.highs import Model, SolverError
from flexloop.dispatch.limits import ACCURACY, GOOD_ENOUGH, Limits, OperatingPoint
from flexloop.dispatch.problem import Problem
from flexloop.dispatch.resources import Resources
from flexloop.dispatch.slp import Slp
from flexloop.grid.forecasts import IntervalForecast
from flexloop.grid.intertemporal import BaselineTrajectory
from flexloop.grid.outages import UNLIMITED
from flexloop.grid.prices import UnitPrices
from flexloop.grid.sensitivities import magnitudes
from flexloop.grid.units import Capability
from flexloop.regions.meshed_grid import NO_CONTROLS, FedGrid, MeshedGrid
from flexloop.regions.tapped_grid import Taps

_BAND = 2 * ACCURACY  # tolerances by which new terminal voltages may move a binding limit before the DSO acts again
# By so much an order may break a limit before the DSO steps in. Its own units may have little effect on a transit, so
# to take out the last of an equivalent's error would cost much.
_ALLOWANCE = GOOD_ENOUGH - _BAND
_WIDEST_BAND_PU = 0.005
_KEPT_OFFERS = 16  # on which a setpoint may still arrive

Meters = Callable[[Complexes], Floats | None]  # the monitored magnitudes in the true grid, for the units' injections


def within_limits(
    grid: FedGrid, capability: Capability, wanted: Complexes, prices: UnitPrices, limits: Limits, model: Model
) -> tuple[Complexes, float]:
    """The injections that keep the limits at the least cost from the wanted ones, or break them least.

    With them comes their excess, which is over 0 if they break one.
    """
    point = OperatingPoint(grid.topology, NO_CONTROLS, flow) if (flow := grid.solve(wanted)) else None
    if point and limits.hold(point):
        return wanted, 0.0
    network = grid.network
    own = np.flatnonzero((network.unit_node >= 0) & (capability.high != capability.low))
    resources = Resources.of_units(
        network.unit_node[own], replace(capability, baseline=wanted).take(own), prices.take(own)
    )
    background = network.fixed_injection + network.gather(network.unit_node, wanted)
    background -= network.gather(resources.node, resources.baseline)
    try:
        plan = Slp(model)(Problem(grid.topology, background, resources, limits, resources.baseline, point), np.inf)
    except SolverError:
        return wanted, np.inf
    injection = wanted.copy()
    injection[own] = plan.injection
    return capability.clip(injection), float(plan.worst[0] - 2 * ACCURACY)


class MeshedOperator(Operator):
    """It works on its own `model` of the grid, and on the terminal voltages that it was last told."""

    def __init__(
        self,
        name: str,
        model: MeshedGrid,
        prices: UnitPrices,
        clock: Clock,
        settings: DsoSettings,
        response: Response,
        fleet: Fleet | None,
    ) -> None:
        super().__init__(name, model, clock, settings, response, fleet)
        self._model, self._prices, self._solver = model, prices, Model()
        self.terminals = model.wiring(self.taps).idle_terminals
        self._maker = MeshedOffer(model.units, prices, settings.clusters, fleet)
        self._keys: dict[int, Key] = {}
        self._bias: Floats | float = 0.0
        self._expected: Offer | None = None
        self._is_update = self._is_ordered = False

    def begin_interval(self) -> None:
        self._expected, self._is_update, self._is_ordered = None, False, False

    def notice_disturbance(self) -> None:
        self._is_update = False

    def move_taps(self, capability: Capability, start: Taps) -> None:
        """To where they regulate the baseline. Voltage limits go first; a transit is the TSO's to clear."""

        def excess(taps: Taps) -> float:
            grid = self._model.fed(taps, self.terminals)
            limits = replace(
                Limits.of(grid.topology), margin=np.where(grid.network.monitored.is_voltage, 0, -UNLIMITED)
            )
            scheduled = self._scheduled(capability)
            return within_limits(grid, scheduled, capability.baseline, self._prices, limits, Model())[1]

        self.taps = self._model.keeping_limits(self._model.settle(start, capability.baseline, self.terminals), excess)

    def take_order(self, time_ms: int) -> bool:
        self._is_ordered |= (is_new := super().take_order(time_ms))
        return is_new

    def ordered(self) -> Floats | None:
        """The units' P and Q by the setpoint, as `Key.held`. None if that is for an offer that has been forgotten."""
        setpoint, units = self.setpoint, len(self._model.units.names)
        if not (setpoint and setpoint.clusters):
            return np.full((2, units), np.nan)
        return key.held(setpoint.clusters, units) if (key := self._keys.get(setpoint.equivalent)) else None

    def act(self, capability: Capability, standing: Complexes, meters: Meters | None) -> Complexes:
        """Where the units are to go. A wrong model is put right by the `meters`, until they agree with it."""
        grid, injection = self._model.fed(self.taps, self.terminals), standing
        self._bias = self._seen_beyond(grid, standing, meters)
        for _ in range(MAX_CORRECTIONS):
            for choice in self.fleet.choices(capability, standing) if self.fleet else [capability]:
                injection, over = within_limits(grid, choice, standing, self._prices, self._limits(grid), self._solver)
                if over <= 0:
                    break
            before, self._bias = self._bias, self._seen_beyond(grid, injection, meters)
            if np.abs(self._bias - before).max(initial=0) < ACCURACY:
                break
        return injection

    @staticmethod
    def _seen_beyond(grid: FedGrid, injection: Complexes, meters: Meters | None) -> Floats:
        if meters and (seen := meters(injection)) is not None and (flow := grid.solve(injection)):
            return seen - magnitudes(flow)
        return np.zeros(len(grid.network.monitored.floor))

    def _limits(self, grid: FedGrid) -> Limits:
        allowance = _ALLOWANCE if self.setpoint and self.setpoint.clusters else 0.0
        return replace(Limits.of(grid.topology), bias=self._bias, margin=-allowance)

    def band_pu(self, injection: Complexes) -> float:
        """How far a terminal's voltage phasor may move before the DSO wants to act again."""
        grid = self._model.fed(self.taps, self.terminals)
        if not (flow := grid.solve(injection)):
            return _WIDEST_BAND_PU
        room = -self._limits(grid).excess(point := OperatingPoint(grid.topology, NO_CONTROLS, flow))[0]
        gain = np.abs(flow.network.monitored.matrix @ grid.wiring.circuit.no_load[grid.wiring.place]).sum(axis=1)
        return float(((room.clip(0) + _BAND) / (gain + point.magnitude[0] + 1)).min(initial=_WIDEST_BAND_PU))

    def offer(
        self,
        time_ms: int,
        injection: Complexes,
        capability: Capability,
        forecast: IntervalForecast | None,
        ahead: Callable[[IntervalForecast | None], BaselineTrajectory | None],
    ) -> Offer:
        """From the state with these injections. Until an interval's first setpoint, a forecast's offer comes along."""
        if forecast and not (self._expected or self._is_ordered):
            expected = self._scheduled(forecast.capability)
            self._expected = self._offer(time_ms, expected.baseline, expected, ahead(forecast), forecast)
        offer = self._offer(time_ms, injection, self._scheduled(capability), ahead(None), None)
        more = {"expected": None if self._is_ordered else self._expected, "is_update": self._is_update}
        self._is_update = True
        return offer.model_copy(update=more)

    def _offer(
        self,
        time_ms: int,
        injection: Complexes,
        capability: Capability,
        ahead: BaselineTrajectory | None,
        forecast: IntervalForecast | None,
    ) -> Offer:
        """Without a steady state there is nothing to offer."""
        grid, self._offers = self._model.fed(self.taps, self.terminals), self._offers + 1
        fields: dict[str, Any] = {"baseline": None, "halfspaces": []}
        if flow := grid.solve(injection):
            now = Standing(grid, flow, self._bias, injection, capability)
            fields, self._keys[self._offers] = self._maker.make(
                self._offers, now, ahead, forecast and forecast.uncertainty
            )
            self._keys = dict(list(self._keys.items())[-_KEPT_OFFERS:])
        return Offer(time_ms=time_ms, sequence=self._offers, dso=self.name, **fields)

    def save(self) -> dict[str, Any]:
        return super().save() | {"terminals": self.terminals.view(np.float64).tolist(), "keys": [*self._keys.items()]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.terminals = np.array(state["terminals"]).view(np.complex128)
        self._keys = {number: Key.model_validate(key) for number, key in state["keys"]}
