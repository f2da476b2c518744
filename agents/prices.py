"""What moving a unit costs."""

from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field

from flexloop.arrays import Floats
from flexloop.grid.controls import Controls
from flexloop.grid.gens import GenCosts
from flexloop.grid.opf_costs import LEAST_SHARE, marginal_costs
from flexloop.grid.prices import UnitPrices
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import INJECTION_SIGN, Units
from flexloop.inputs.grids.flexibility import chosen
from flexloop.inputs.text import folded
from flexloop.settings import Settings

_MAX_PRICE = 1e9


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
    losses_per_mwh: float = Field(default=0.0, ge=0, le=_MAX_PRICE)
    """For the losses in the TSO's lines and transformers. With it, the controller lowers them in a sound grid too."""
    tap_move: float = Field(default=0.25, ge=0, le=_MAX_PRICE)
    """For each step of one of the TSO's tap changers. Parallel transformers count once."""
    shunt_move: float = Field(default=0.25, ge=0, le=_MAX_PRICE)
    """For each step of a switched shunt."""
    gen_vm_move: float = Field(default=0.25, ge=0, le=_MAX_PRICE)
    """For each 0.01 pu by which a gen's voltage setpoint is moved."""
    dso: dict[str, Price] = Field(default_factory=dict)
    """By DSO name."""
    plant: dict[str, Price] = Field(default_factory=dict)
    """By element of the HV grid, such as "sgen.3"."""
    poly_cost: bool = False
    """Prices sgens, loads and storages by the net's `poly_cost` and `pwl_cost`. That goes before a DSO's price."""
    type: dict[str, UnitPrice] = Field(default_factory=dict)
    """By the units' `type`, such as "PV". It goes before `poly_cost`."""
    element: dict[str, UnitPrice] = Field(default_factory=dict)
    """By element, such as "storage.0" or "load.Dairy". It goes before all others."""

    def resolved(self, net: Net) -> Self:
        """The same prices, in a form that holds for each part of the net. Raises InputError for unknown names."""
        if not (self.type or self.element or self.poly_cost):
            return self
        typed = {f"{table}.{index}": own for (table, index), own in chosen(net, "prices", {}, self.type, {})}
        named = {f"{table}.{index}": own for (table, index), own in chosen(net, "prices", {}, {}, self.element)}
        for name, own in _from_poly_cost(net) if self.poly_cost else ():
            layers = own, typed.get(name), self.plant.get(name), named.get(name)
            raised, lowered, q = _layered(layers)
            named[name] = UnitPrice(raise_per_mwh=raised, lower_per_mwh=lowered, q_per_mvarh=q)
        return self.model_copy(update={"element": named, "poly_cost": False})

    def of_dso(self, name: str | None) -> complex:
        """Per MWh as the real part, and per Mvarh as the imaginary part. Without a name, those for all."""
        _, p, q = _layered([self, None if name is None else self.dso.get(name)])
        return complex(p or 0, q or 0)

    def of_units(self, net: Net, units: Units, dso: str | None = None) -> UnitPrices:
        """Of a DSO's grid, or else of the HV grid."""
        plants, flat = self.plant if dso is None else {}, self.of_dso(dso)
        if not (plants or self.type or self.element or self.poly_cost):
            return UnitPrices.flat(flat, len(units.names))
        base = Price(p_per_mwh=flat.real, q_per_mvarh=flat.imag)
        costed, types = dict(_from_poly_cost(net) if self.poly_cost else ()), self._by_type(net)
        each = [
            _layered([base, costed.get(name), types.get(name), plants.get(name), self.element.get(name)])
            for name in units.names
        ]
        raised, lowered, q = np.array(each, np.float64).reshape(-1, 3).T
        return UnitPrices(np.where(units.sign > 0, raised, lowered), np.where(units.sign > 0, lowered, raised), q)

    def _by_type(self, net: Net) -> dict[str, UnitPrice]:
        known = {folded(kind): own for kind, own in self.type.items()}
        return {
            f"{table}.{index}": known[folded(kind)]
            for table in INJECTION_SIGN
            for index, kind in net[table].get("type", pd.Series()).items()
            if isinstance(kind, str) and folded(kind) in known
        }

    def of_hv_units(self, net: Net, units: Units) -> tuple[UnitPrices, GenCosts | None]:
        """The prices are 0 for the gens that go by their `poly_cost`."""
        prices = self.of_units(net, units)
        priced = [name for name, own in (*self.plant.items(), *self.element.items()) if any(_layered([own])[:2])]
        if costs := GenCosts.of(net, units, priced):
            prices.rise[costs.unit] = prices.fall[costs.unit] = prices.q[costs.unit] = 0
        return prices, costs

    def of_controls(self, controls: Controls) -> Floats:
        """For a step of each."""
        price = {"taps": self.tap_move, "shunts": self.shunt_move, "gens": self.gen_vm_move}
        return np.array([price[kind] for kind in controls.kind], np.float64)


def _layered(layers: Iterable[Prices | Price | None]) -> tuple[float | None, float | None, float | None]:
    """For raising, for lowering, and for Q. A later layer goes before an earlier one."""
    raised = lowered = q = None
    for own in filter(None, layers):
        raised = getattr(own, "raise_per_mwh", None) or own.p_per_mwh or raised
        lowered = getattr(own, "lower_per_mwh", None) or own.p_per_mwh or lowered
        q = q if own.q_per_mvarh is None else own.q_per_mvarh
    return raised, lowered, q


def _from_poly_cost(net: Net) -> Iterator[tuple[str, UnitPrice]]:
    """As in an optimal power flow, a move costs what it adds to the units' own costs, and lowering saves them.

    What is lowered has to be made up, at the `replacement` price. That is 0 unless generation costs something. Then it
    lies above the dearest sgen's cost, so that this is lowered first, and yet nothing is lowered for gain.
    """
    slopes, q_costs = {}, {}
    for table, sign in INJECTION_SIGN.items():
        costs = marginal_costs(net, table)
        bend = 2 * costs.square.to_numpy() * numbers(net[table], "p_mw", 0.0)
        # By the injection, of a lower one and of a higher one.
        slopes[table] = sign * (np.nan_to_num(costs[["below", "above"]].to_numpy().T) + bend)[:: int(sign)]
        q_costs[table] = costs.q.abs()[costs.any(axis=1) | costs.below.notna()]
    movable = flags(net.sgen, "in_service") & flags(net.sgen, "controllable", default=True)
    if replacement := (1 + LEAST_SHARE) * slopes["sgen"][0, movable].max(initial=0):
        replacement = np.fmax.reduce(marginal_costs(net, "ext_grid").above.to_numpy(), initial=replacement)
    for table, (below, above) in slopes.items():
        prices = np.maximum([replacement - below, above], LEAST_SHARE * np.abs([below, above]))
        lowered, raised = np.fmin(prices, _MAX_PRICE)[:: int(INJECTION_SIGN[table])].tolist()
        for k, q in zip(net[table].index.get_indexer(q_costs[table].index), q_costs[table].fillna(0), strict=True):
            own = {"raise_per_mwh": raised[k], "lower_per_mwh": lowered[k], "q_per_mvarh": min(q, _MAX_PRICE)}
            yield f"{table}.{net[table].index[k]}", UnitPrice(**{key: price or None for key, price in own.items()})
