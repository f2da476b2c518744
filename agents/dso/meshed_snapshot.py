"""A grid with several infeeds at one moment, outside a run. Its ext_grids give the terminals' voltages."""

from collections.abc import Sequence

import numpy as np

from flexloop.agents.dso.keys import Key
from flexloop.agents.dso.meshed_offer import MeshedOffer, Standing
from flexloop.agents.dso.own_limits import OwnLimits
from flexloop.agents.dso.stakes import Stakes
from flexloop.agents.equivalents import infeeds_of
from flexloop.agents.messages import Equivalent, Infeed
from flexloop.arrays import Complexes
from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import Limits
from flexloop.errors import InputError
from flexloop.grid.powerflow import Flow
from flexloop.grid.prices import UnitPrices
from flexloop.grid.sensitivities import paid_losses_mw
from flexloop.grid.tables import Net
from flexloop.regions.meshed_grid import MeshedGrid

_BEYOND_MVA = 1e-6


class MeshedSnapshot:
    def __init__(self, net: Net, prices: UnitPrices) -> None:
        model = MeshedGrid(net)
        wiring, self._prices, self._units = model.wiring(model.initial_taps), prices, model.units
        self._grid = model.fed(
            model.initial_taps, wiring.network.held_voltage[wiring.order[: len(wiring.circuit.buses)]]
        )
        self.capability = model.units.capability(model.units.power)
        self._offered: tuple[Equivalent, Key] | None = None

    def equivalent(self, clusters: int) -> Equivalent:
        injection, flow, _ = self._kept(self.capability.baseline)
        now = Standing(self._grid, flow, None, injection, self.capability)
        fields, key = MeshedOffer(self._units, self._prices, clusters).make(1, now)
        self._offered = fields["equivalent"], key
        return self._offered[0]

    def take(self, amounts: Sequence[tuple[float, float]]) -> tuple[Complexes, list[Infeed], bool]:
        """The units' injections, the terminals, and whether the limits hold."""
        if not self._offered:
            raise InputError("take: call equivalent() first, as it makes the clusters.")
        sizes = np.reshape([one.size for one in self._offered[0].clusters], (-1, 2))
        try:
            wanted = np.array(amounts, np.float64).reshape(sizes.shape)
        except (TypeError, ValueError):
            raise InputError(f"take: expected a pair (p_mw, q_mvar) for each of the {len(sizes)} clusters.") from None
        inside = np.abs(wanted - sizes / 2) <= np.abs(sizes) / 2 + _BEYOND_MVA
        for k in np.flatnonzero(~inside.all(axis=1))[:1]:
            raise InputError(f"take: cluster {k} offers from 0 to {sizes[k].tolist()}, not {wanted[k].tolist()}.")
        held = self._offered[1].held(wanted.tolist(), len(self._units.names))
        injection, flow, holds = self._kept(self.capability.follow(*held))
        if flow.followers:
            injection[flow.followers.unit] = flow.followers.counted
        return injection, infeeds_of(self._grid.terminals, self._grid.draws(flow)), holds

    def losses_change_mw(self, injection: Complexes) -> float:
        now, alone = self._grid.solve(injection), self._grid.solve(self.capability.baseline)
        return paid_losses_mw(now) - paid_losses_mw(alone) if now and alone else 0.0

    def _kept(self, wanted: Complexes) -> tuple[Complexes, Flow, bool]:
        grid = self._grid
        kept = OwnLimits(grid, Limits.of(grid.topology), self._prices, Stakes([]), self._units.names).keep(
            self.capability, wanted, Model()
        )
        if not (flow := grid.solve(kept.injection)):
            raise InputError("The grid has no power flow solution at the voltages and angles of its ext_grids.")
        return kept.injection, flow, kept.excess <= 0
