"""What moving a unit costs."""

from collections.abc import Iterable
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from flexloop.arrays import Floats
from flexloop.grid.controls import Controls
from flexloop.grid.gens import burn_fuel
from flexloop.grid.opf_costs import COST_TABLES, COSTED, WAYS, CostCurves, P, energy_price, without_gain
from flexloop.grid.prices import UnitPrices
from flexloop.grid.tables import Net
from flexloop.grid.units import INJECTION_SIGN, Units
from flexloop.inputs.grids.flexibility import chosen
from flexloop.inputs.text import folded
from flexloop.settings import Settings

_MAX_PRICE = 1e9
_TOKEN_MWH = 1e-4  # what costs nothing is charged so much energy, or it would wander
_FUEL_SHARE = 0.1  # as in Germany, where renewables are curtailed only if that is ten times as effective

_Layer = tuple[float | None, float | None, float | None]


class Price(Settings):
    """Prices of one DSO or plant; what is left out is as for all."""

    p_per_mwh: float | None = Field(default=None, gt=0, le=_MAX_PRICE)
    """For each MWh away from the baseline."""
    q_per_mvarh: float | None = Field(default=None, ge=0, le=_MAX_PRICE)
    """For each Mvarh away from the baseline."""


class UnitPrice(Price):
    """Prices of some units, in the HV grid or behind a DSO."""

    raise_per_mwh: float | None = Field(default=None, gt=0, le=_MAX_PRICE)
    """In place of `p_per_mwh`, for a higher `p_mw`: more generation, more load, or more charging."""
    lower_per_mwh: float | None = Field(default=None, gt=0, le=_MAX_PRICE)
    """Likewise for a lower one."""


class Prices(Settings):
    """What moving a DSO or an HV plant costs, in any one currency."""

    p_per_mwh: float = Field(default=100.0, gt=0, le=_MAX_PRICE)
    """For each MWh away from the baseline, in either direction."""
    q_per_mvarh: float = Field(default=0.1, ge=0, le=_MAX_PRICE)
    """Likewise for Q. At 0 the optimum is not unique, and setpoints jump."""
    fuel_per_mwh: float | None = Field(default=None, gt=0, le=_MAX_PRICE)
    """In place of `p_per_mwh`, for plants that burn fuel. Default: a tenth of it, so that renewables give way last."""
    energy_per_mwh: float | None = Field(default=None, gt=0, le=_MAX_PRICE)
    """What energy is worth. Default: the marginal cost by the net's own costs, or else `p_per_mwh`."""
    losses_per_mwh: Annotated[float, Field(ge=0, le=_MAX_PRICE)] | Literal["market"] | None = None
    """For the losses in all grids. Default: the price of energy. With a number above 0 the controller acts in a sound
    grid too. With "market" it does so at the price of energy, and dispatches all plants in merit order."""
    tap_move: float = Field(default=0.25, ge=0, le=_MAX_PRICE)
    """For each step of one of the TSO's tap changers. Parallel transformers count once."""
    shunt_move: float = Field(default=0.25, ge=0, le=_MAX_PRICE)
    """For each step of a switched shunt."""
    gen_vm_move: float | None = Field(default=None, ge=0, le=_MAX_PRICE)
    """For each 0.01 pu by which a gen's voltage setpoint is moved. Default: the price of 0.1 kWh of energy."""
    dso: dict[str, Price] = Field(default_factory=dict)
    """By DSO name."""
    plant: dict[str, Price] = Field(default_factory=dict)
    """By element of the HV grid, such as "sgen.3"."""
    poly_cost: bool = True
    """Prices sgens, loads and storages by the net's `poly_cost` and `pwl_cost`. Gens and slacks always are."""
    type: dict[str, UnitPrice] = Field(default_factory=dict)
    """By the units' `type`, such as "PV". It goes before `poly_cost`."""
    element: dict[str, UnitPrice] = Field(default_factory=dict)
    """By element, such as "storage.0" or "load.Dairy". It goes before all others."""

    def resolved(self, net: Net) -> Self:
        """The same prices, in a form that holds for each part of the net. Raises InputError for unknown names."""
        chosen(net, "prices", {}, self.type, {})
        named = {f"{table}.{index}": own for (table, index), own in chosen(net, "prices", {}, {}, self.element)}
        return self.model_copy(update={"element": named, "energy_per_mwh": self._energy_price(net)})

    @property
    def saves_losses(self) -> bool:
        """Whether the controller acts in a sound grid too."""
        return bool(self.losses_per_mwh)

    @property
    def _costed(self) -> tuple[str, ...]:
        return COSTED if self.poly_cost else ("gen", "ext_grid")

    def _energy_price(self, net: Net) -> float | None:
        if self.energy_per_mwh or not any(len(net.get(table, ())) for table in COST_TABLES):
            return self.energy_per_mwh
        return (found := energy_price(net, self._costed)) and min(found, _MAX_PRICE)

    def of_dso(self, name: str | None) -> complex:
        """Per MWh as the real part, and per Mvarh as the imaginary part. Without a name, those for all."""
        _, p, q = _layered([self, None if name is None else self.dso.get(name)])
        return complex(p or 0, q or 0)

    def of_units(self, net: Net, units: Units, dso: str | None = None) -> UnitPrices:
        """Of a DSO's grid, or else of the HV grid. A cost curve gives the price of its first MW, and no gain."""
        flat, energy = self.of_dso(dso), self._energy_price(net)
        usual = np.where(burn_fuel(net, units), self.fuel_per_mwh or _FUEL_SHARE * flat.real, flat.real)
        rise, fall, q = usual, usual.copy(), np.full(len(usual), flat.imag)
        curves = CostCurves.of(net, self._costed)
        curves = curves.take(np.isin(curves.names, units.names))
        unit, is_p = np.array([units.position[name] for name in curves.names], np.int64), curves.axis == P
        slopes = curves.slopes((units.power * units.sign).view(np.float64)[2 * unit + curves.axis])
        first = without_gain(WAYS * (slopes - (energy or 0.0)), energy or 0.0).clip(max=_MAX_PRICE)
        fall[unit[is_p]], rise[unit[is_p]] = np.where(first > 0, first, usual[unit])[:, is_p]
        q[unit[units.is_machine[unit]]] = _TOKEN_MWH * (energy or self.p_per_mwh)  # a gen's Q is free too
        q[unit[~is_p]] = np.maximum(np.abs(slopes[:, ~is_p]).max(axis=0), q[unit[~is_p]]).clip(max=_MAX_PRICE)
        for name, (raised, lowered, own_q) in self._given(net, units, dso).items():
            k = units.position[name]
            more, less = (raised, lowered) if units.sign[k] > 0 else (lowered, raised)
            rise[k], fall[k], q[k] = more or rise[k], less or fall[k], q[k] if own_q is None else own_q
        is_number = isinstance(self.losses_per_mwh, float)
        return UnitPrices(rise, fall, q, float(self.losses_per_mwh or 0) if is_number else energy or self.p_per_mwh)

    def _given(self, net: Net, units: Units, dso: str | None) -> dict[str, _Layer]:
        """What the scenario says of single units and of types."""
        layers = self._by_type(net) if self.type else {}, self.plant if dso is None else {}, self.element
        names = {name for layer in layers for name in layer} & units.position.keys()
        return {name: _layered(layer.get(name) for layer in layers) for name in names}

    def _by_type(self, net: Net) -> dict[str, UnitPrice]:
        known = {folded(kind): own for kind, own in self.type.items()}
        return {
            f"{table}.{index}": known[folded(kind)]
            for table in (*INJECTION_SIGN, "gen")
            for index, kind in net[table].get("type", pd.Series()).items()
            if isinstance(kind, str) and folded(kind) in known
        }

    def of_hv_units(self, net: Net, units: Units) -> tuple[UnitPrices, CostCurves, float]:
        """Prices, cost curves, and the price of energy from which those count. What has a curve has no price."""
        prices, energy = self.of_units(net, units), self._energy_price(net) or 0.0
        curves, given = CostCurves.of(net, self._costed), self._given(net, units, None)
        is_priced = [
            any(one is not None for one in (own[:2] if axis == P else own[2:]))
            for own, axis in zip((given.get(name, ()) for name in curves.names), curves.axis, strict=True)
        ]
        curves = curves.take(~np.array(is_priced, np.bool_))
        for name, axis in zip(curves.names, curves.axis, strict=True):
            if (k := units.position.get(name)) is not None:
                for own in (prices.rise, prices.fall) if axis == P else (prices.q,):
                    own[k] = 0
        return prices, curves, energy

    def of_controls(self, controls: Controls) -> Floats:
        """For a step of each."""
        token = _TOKEN_MWH * (self.energy_per_mwh or self.p_per_mwh)
        price = {
            "taps": self.tap_move,
            "shunts": self.shunt_move,
            "gens": token if self.gen_vm_move is None else self.gen_vm_move,
        }
        return np.array([price[kind] for kind in controls.kind], np.float64)


def _layered(layers: Iterable[Prices | Price | None]) -> _Layer:
    """For raising, for lowering, and for Q. A later layer goes before an earlier one."""
    raised = lowered = q = None
    for own in filter(None, layers):
        raised = getattr(own, "raise_per_mwh", None) or own.p_per_mwh or raised
        lowered = getattr(own, "lower_per_mwh", None) or own.p_per_mwh or lowered
        q = q if own.q_per_mvarh is None else own.q_per_mvarh
    return raised, lowered, q
