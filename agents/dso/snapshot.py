"""One MV grid at one moment: its region, and the delivery of a setpoint."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import ValidationError

from flexloop.agents.messages import PLAUSIBLE_VM_PU, is_voltage
from flexloop.agents.prices import Prices
from flexloop.arrays import Complexes
from flexloop.errors import InputError
from flexloop.grid.prices import UnitPrices
from flexloop.grid.tables import Net
from flexloop.grid.units import Q_PER_RATED, Units
from flexloop.inputs.grids.prepare import prepared
from flexloop.regions.delivery import deliver
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import Boundary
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
    _net: Net = field(repr=False)
    _injection: Complexes = field(repr=False)
    cost: float | None = None  # per hour; None if the grid was given no prices

    def to_pandapower(self) -> Net:
        """A copy of the grid with the DERs' setpoints, and the terminal voltage at its ext_grid."""
        net = copy.deepcopy(self._net)
        Units.of(net).write(net, self._injection)
        net.ext_grid["vm_pu"] = self.vm_pu
        return net


class Dso:
    """The operator of an MV grid: a pandapower net whose ext_grid is the HV terminal.

    P and Q are what the grid draws there, so export is negative. The net is copied, and its taps stay where they are.
    `prices` has the keys of a scenario's [prices] table, such as {"type": {"PV": {"p_per_mwh": 120}}}.
    """

    def __init__(self, net: Net, *, q_per_rated: float = Q_PER_RATED, prices: Mapping[str, Any] | None = None) -> None:
        self._net = prepared(net, q_per_rated)
        self._prices = None if prices is None else _unit_prices(prices, self._net)
        grid = MvGrid(self._net, prices=self._prices)
        self._units = grid.units
        self._solver = grid.solver(grid.initial_taps, grid.units.capability(grid.units.power))
        self._vm_pu = float(np.abs(self._solver.grid.network.held_voltage[self._solver.grid.network.slack[0]]))
        self._boundaries: list[Boundary] = []

    def region(self, vm_pu: Iterable[float] | float = (0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06)) -> Region:
        """Traces a slice at each terminal voltage. The baseline is given at the ext_grid's own voltage."""
        voltages = [_voltage(value) for value in (vm_pu if isinstance(vm_pu, Iterable) else [vm_pu])]
        if not voltages:
            raise InputError("vm_pu: give at least one voltage.")
        region, self._boundaries = trace_region(self._solver, voltages, self._vm_pu)
        return region

    def deliver(self, p_mw: float, q_mvar: float, vm_pu: float) -> Delivery:
        """Finds the DER setpoints that draw P and Q at that voltage at the least cost, or with least curtailment."""
        if not np.isfinite([p_mw, q_mvar]).all():
            raise InputError(f"A setpoint needs finite numbers, not p_mw={p_mw} and q_mvar={q_mvar}.")
        point = deliver(self._solver, self._boundaries, float(p_mw), float(q_mvar), _voltage(vm_pu))
        injection = self._solver.injection(point.x)
        curtailed = float(self._units.curtailed_mw(self._solver.capability, injection).sum())
        cost = float(self._prices.cost(injection - self._solver.capability.baseline).sum()) if self._prices else None
        draw = point.draw
        return Delivery(draw.real, draw.imag, point.vm_pu, curtailed, point.feasible, self._net, injection, cost)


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
