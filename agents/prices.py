"""What moving a unit costs."""

import numpy as np
from pydantic import Field

from flexloop.arrays import Complexes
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

    def _filled(self, own: Price | None) -> complex:
        own = own or Price()
        q = self.q_per_mvarh if own.q_per_mvarh is None else own.q_per_mvarh
        return complex(own.p_per_mwh or self.p_per_mwh, q)
