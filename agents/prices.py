"""What moving a unit costs."""

import numpy as np
from pydantic import Field

from flexloop.arrays import Complexes, Floats
from flexloop.grid.controls import Controls
from flexloop.grid.gens import GenCosts
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.settings import Settings


class Price(Settings):
    """Prices of one DSO or plant; what is left out is as for all."""

    p_per_mwh: float | None = Field(default=None, gt=0, le=1e9)
    """For each MWh away from the baseline."""
    q_per_mvarh: float | None = Field(default=None, ge=0, le=1e9)
    """For each Mvarh away from the baseline."""


class Prices(Settings):
    """What moving a DSO or an HV plant costs, in any one currency."""

    p_per_mwh: float = Field(default=100.0, gt=0, le=1e9)
    """For each MWh away from the baseline, in either direction."""
    q_per_mvarh: float = Field(default=0.1, ge=0, le=1e9)
    """Likewise for Q. At 0 the optimum is not unique, and setpoints jump."""
    tap_move: float = Field(default=0.25, ge=0, le=1e9)
    """For each step of one of the TSO's tap changers. Parallel transformers count once."""
    shunt_move: float = Field(default=0.25, ge=0, le=1e9)
    """For each step of a switched shunt."""
    gen_vm_move: float = Field(default=0.25, ge=0, le=1e9)
    """For each 0.01 pu by which a gen's voltage setpoint is moved."""
    dso: dict[str, Price] = Field(default_factory=dict)
    """By DSO name."""
    plant: dict[str, Price] = Field(default_factory=dict)
    """By element of the HV grid, such as "sgen.3"."""

    def of_dso(self, name: str) -> complex:
        """Per MWh as the real part, and per Mvarh as the imaginary part."""
        return self._filled(self.dso.get(name))

    def of_plants(self, units: Units) -> Complexes:
        """Likewise for each unit of the HV grid."""
        return np.array([self._filled(self.plant.get(name)) for name in units.names], np.complex128)

    def of_hv_units(self, net: Net, units: Units) -> tuple[Complexes, GenCosts | None]:
        """Like `of_plants`. The price is 0 for the gens that go by their `poly_cost`."""
        price = self.of_plants(units)
        if costs := GenCosts.of(net, units, [name for name, own in self.plant.items() if own.p_per_mwh]):
            price[costs.unit] = 0
        return price, costs

    def of_controls(self, controls: Controls) -> Floats:
        """For a step of each."""
        price = {"taps": self.tap_move, "shunts": self.shunt_move, "gens": self.gen_vm_move}
        return np.array([price[kind] for kind in controls.kind], np.float64)

    def _filled(self, own: Price | None) -> complex:
        own = own or Price()
        q = self.q_per_mvarh if own.q_per_mvarh is None else own.q_per_mvarh
        return complex(own.p_per_mwh or self.p_per_mwh, q)
