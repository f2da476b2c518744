"""The setpoints that stand for a grid's units."""

from collections.abc import Sequence

import numpy as np

from flexloop.arrays import Complexes
from flexloop.grid.units import Capability

MOVED_MVA = 1e-6


class Held:
    """`power` has a row of P and one of Q, as injections. A NaN follows the unit's baseline."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = np.array(names, object)
        self.power = np.full((2, len(names)), np.nan)

    def injection(self, capability: Capability) -> Complexes:
        if np.isnan(self.power).all():
            return capability.baseline.copy()
        return capability.follow(self.power[0], self.power[1])

    def hold(self, injection: Complexes, capability: Capability) -> None:
        """Makes setpoints of whatever differs from the baseline."""
        change = injection - capability.baseline
        self.power[0] = np.where(np.abs(change.real) > MOVED_MVA, injection.real, np.nan)
        self.power[1] = np.where(np.abs(change.imag) > MOVED_MVA, injection.imag, np.nan)

    def release(self) -> None:
        self.power[:] = np.nan

    def save(self) -> list[dict[str, float]]:
        rows = zip(self.power, np.isfinite(self.power), strict=True)
        return [dict(zip(self._names[kept].tolist(), row[kept].tolist(), strict=True)) for row, kept in rows]

    def restore(self, state: list[dict[str, float]]) -> None:
        self.power[:] = [[saved.get(name, np.nan) for name in self._names] for saved in state]
