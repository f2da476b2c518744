"""One MV grid at one moment: its region, and the delivery of a setpoint."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import ValidationError

from flexloop.agents.dso.meshed_snapshot import MeshedSnapshot
from flexloop.agents.equivalents import as_one, draws_of, phasors_of
from flexloop.agents.messages import PLAUSIBLE_VM_PU, Draw, Equivalent, Infeed, is_voltage
from flexloop.agents.prices import Prices
from flexloop.agents.settings import DsoSettings
from flexloop.arrays import Complexes
from flexloop.errors import InputError
from flexloop.grid.prices import UnitPrices
from flexloop.grid.sensitivities import losses_mw
from flexloop.grid.tables import Net
from flexloop.grid.units import Q_PER_RATED, Units
from flexloop.inputs.grids.prepare import prepared
from flexloop.regions.delivery import deliver
from flexloop.regions.meshed_grid import has_several_infeeds
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import Boundary, MvSolver
from flexloop.regions.region import Region
from flexloop.regions.tracing import trace_region
from flexloop.settings import explain


@dataclass(frozen=True, eq=False)
class Delivery:
    """What a grid really draws after a setpoint: the setpoint itself if it can, or else the nearest point."""

    p_mw: float
    q_mvar: float
    vm_pu: float
    curtailed_mw: float
    within_limits: bool
    """Whether the grid keeps its own limits there."""
    _net: Net = field(repr=False)
    _injection: Complexes = field(repr=False)
    cost: float | None = None
    """Per hour. None if the grid was given no prices."""
    infeeds: tuple[Infeed, ...] = ()
    """Each terminal, if there are several. P and Q are then their sum."""

    def to_pandapower(self) -> Net:
        """A copy of the grid with the DERs' setpoints, and the terminal voltage at its ext_grid."""
        net = copy.deepcopy(self._net)
        Units.of(net).write(net, self._injection)
        if not self.infeeds:
            net.ext_grid["vm_pu"] = self.vm_pu
        return net


class Dso:
    """The operator of an MV grid: a pandapower net whose ext_grid is the HV terminal.

    P and Q are what the grid draws there, so export is negative. The net is copied, and its taps stay where they are.
    `prices` has the keys of a scenario's [prices] table, such as {"type": {"PV": {"p_per_mwh": 120}}}.
    It takes no `dso` and no `plant`. `q_per_rated` is the Q range of sgens that have no Q bounds.
    A grid with several ext_grids has `equivalent` and `take` in place of `region` and `deliver`.
    One `Dso` serves one thread at a time.
    """

    def __init__(self, net: Net, *, q_per_rated: float = Q_PER_RATED, prices: Mapping[str, Any] | None = None) -> None:
        self._net = prepared(net, q_per_rated)
        self._prices = None if prices is None else _unit_prices(prices, self._net)
        self._units, self._boundaries = Units.of(self._net), list[Boundary]()
        self._grid: MvSolver | MeshedSnapshot
        if has_several_infeeds(self._net):
            self._grid = MeshedSnapshot(self._net, self._prices or Prices().of_units(self._net, self._units))
        else:
            grid = MvGrid(self._net, prices=self._prices)
            free = grid.solver(grid.initial_taps, capability := self._units.capability(self._units.power)).left_alone
            on_curves = free.on_curves(free.baseline, abs(grid.network.held_voltage[grid.network.slack[0]]))
            baseline = np.where(self._units.controllable, on_curves, capability.baseline)
            self._grid = grid.solver(grid.initial_taps, capability.widened(baseline) if free.followers else capability)

    @property
    def has_several_infeeds(self) -> bool:
        return isinstance(self._grid, MeshedSnapshot)

    @property
    def _solver(self) -> MvSolver:
        if isinstance(self._grid, MeshedSnapshot):
            raise InputError("This grid has several ext_grids, and so no one region. Use equivalent() and take().")
        return self._grid

    @property
    def _meshed(self) -> MeshedSnapshot:
        if isinstance(self._grid, MvSolver):
            raise InputError("This grid has one terminal, and so no clusters. Use region() and deliver().")
        return self._grid

    def region(self, vm_pu: Iterable[float] | float = (0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06)) -> Region:
        """Traces a slice at each terminal voltage. The baseline is given at the ext_grid's own voltage."""
        voltages = [_voltage(value) for value in (vm_pu if isinstance(vm_pu, Iterable) else [vm_pu])]
        if not voltages:
            raise InputError("vm_pu: give at least one voltage.")
        network = self._solver.grid.network
        own_pu = float(np.abs(network.held_voltage[network.slack[0]]))
        region, self._boundaries = trace_region(self._solver, voltages, own_pu)
        return region

    def deliver(self, p_mw: float, q_mvar: float, vm_pu: float) -> Delivery:
        """Finds the DER setpoints that draw P and Q at that voltage at the least cost, or with least curtailment."""
        if not np.isfinite([p_mw, q_mvar]).all():
            raise InputError(f"A setpoint needs finite numbers, not p_mw={p_mw} and q_mvar={q_mvar}.")
        point = deliver(self._solver, self._boundaries, float(p_mw), float(q_mvar), _voltage(vm_pu))
        draw = Draw.model_construct(p_mw=point.draw.real, q_mvar=point.draw.imag, vm_pu=point.vm_pu)  # it may be NaN
        return self._delivery(draw, self._solver.on_curves(point.x, point.vm_pu), point.feasible)

    def equivalent(self, clusters: int = DsoSettings().clusters) -> Equivalent:
        """The offer at the ext_grids' voltages and angles, with so many clusters for P and so many for Q."""
        try:
            return self._meshed.equivalent(DsoSettings(clusters=clusters).clusters)
        except ValidationError as error:
            raise InputError(*explain(error, DsoSettings)) from None

    def take(self, amounts: Sequence[tuple[float, float]]) -> Delivery:
        """Shares out the MW and Mvar of each cluster of the last `equivalent`. The grid's own limits come first."""
        injection, infeeds, holds = self._meshed.take(amounts)
        return self._delivery(as_one(phasors_of(infeeds), draws_of(infeeds)), injection, holds, tuple(infeeds))

    def _delivery(self, draw: Draw, injection: Complexes, holds: bool, infeeds: tuple[Infeed, ...] = ()) -> Delivery:
        capability = self._grid.capability
        curtailed = float(self._units.curtailed_mw(capability, injection).sum())
        cost = None
        if prices := self._prices:
            cost = float(prices.cost(injection - capability.baseline).sum())
            cost += prices.losses * self._lost_mw(injection, draw)
        return Delivery(draw.p_mw, draw.q_mvar, draw.vm_pu, curtailed, holds, self._net, injection, cost, infeeds)

    def _lost_mw(self, injection: Complexes, draw: Draw) -> float:
        """Beyond the losses of the baseline, at the net's own voltages."""
        if isinstance(grid := self._grid, MeshedSnapshot):
            return grid.losses_change_mw(injection)
        network = grid.grid.network
        states = (
            (grid.variables(injection), draw.vm_pu),
            (grid.baseline, abs(network.held_voltage.item(network.slack[0]))),
        )
        (now, voltage), (alone, own) = (grid.solve_with_voltages(*one) for one in states)
        return losses_mw(network, voltage) - losses_mw(network, own) if now.solved and alone.solved else 0.0


def _unit_prices(table: Mapping[str, Any], net: Net) -> UnitPrices:
    if not isinstance(table, Mapping):
        raise InputError(f"prices: expected a mapping with the keys of [prices], not {type(table).__name__}.")
    try:
        prices = Prices.model_validate(dict(table))
    except ValidationError as error:
        raise InputError(*(f"prices.{problem}" for problem in explain(error, Prices))) from None
    if prices.dso or prices.plant:
        raise InputError("prices: one MV grid has no `dso` and no `plant`. Give p_per_mwh, `type` or `element`.")
    return prices.resolved(net).of_units(net, Units.of(net))


def _voltage(vm_pu: float) -> float:
    if not is_voltage(vm_pu):
        low, high = PLAUSIBLE_VM_PU
        raise InputError(f"vm_pu: {vm_pu} is no voltage in per unit; it must lie between {low} and {high}.")
    return float(vm_pu)
