"""Controllable storages: how their energy changes, and what power it allows. Charging is positive P."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import Capability, Units


@dataclass(frozen=True)
class Storages:
    """Those that are controllable and have a `max_e_mwh`. Any other just follows its profile."""

    unit: Ints  # positions among the net's units
    min_e_mwh: Floats
    max_e_mwh: Floats
    initial_e_mwh: Floats
    efficiency: Floats  # each way
    self_discharge_per_h: Floats  # as a share of the energy held

    @classmethod
    def of(cls, net: Net, units: Units) -> "Storages":
        rows = net.storage[flags(net.storage, "controllable") & np.isfinite(numbers(net.storage, "max_e_mwh"))]
        most = np.maximum(numbers(rows, "max_e_mwh"), 0)
        least = np.clip(numbers(rows, "min_e_mwh", 0.0), 0, most)
        stated = numbers(rows, "soc_percent") / 100 * most
        # SimBench writes shares into this column, and no storage is as bad as 1 %.
        efficiency = numbers(rows, "efficiency_percent", 100.0)
        efficiency = np.where(efficiency > 1, efficiency / 100, np.where(efficiency > 0, efficiency, 1.0))
        return cls(
            unit=np.array([units.position[f"storage.{index}"] for index in rows.index], np.int64),
            min_e_mwh=least,
            max_e_mwh=most,
            initial_e_mwh=np.clip(np.where(np.isnan(stated), (least + most) / 2, stated), 0, most),
            efficiency=np.minimum(efficiency, 1.0),
            self_discharge_per_h=np.clip(numbers(rows, "self-discharge_percent_per_day", 0.0), 0, 100) / 2400,
        )

    def soc_percent(self, e_mwh: Floats) -> Floats:
        return np.asarray(np.divide(100 * e_mwh, self.max_e_mwh, out=np.zeros(len(e_mwh)), where=self.max_e_mwh > 0))

    def after(self, e_mwh: Floats, p_mw: Floats, hours: float) -> Floats:
        """The energy after a time at constant power: the solution of de/dt = stored power - self-discharge × e."""
        stored_mw = np.where(p_mw > 0, p_mw * self.efficiency, p_mw / self.efficiency)
        kept, effective_h = self._decay(hours)
        return np.asarray(np.clip(kept * e_mwh + effective_h * stored_mw, 0, self.max_e_mwh))

    def p_limits_mw(self, e_mwh: Floats, hours: float) -> tuple[Floats, Floats]:
        """The least and the most P that can be held for so long. Any course between them keeps the energy limits."""
        kept, effective_h = self._decay(hours)
        spare, room = np.maximum(kept * e_mwh - self.min_e_mwh, 0), np.maximum(self.max_e_mwh - kept * e_mwh, 0)
        return -spare * self.efficiency / effective_h, room / self.efficiency / effective_h

    def _decay(self, hours: float) -> tuple[Floats, Floats]:
        rate = self.self_discharge_per_h
        lost = -np.expm1(-rate * hours)
        return 1 - lost, np.divide(lost, rate, out=np.full(len(rate), hours), where=rate > 0)


def within_energy(capability: Capability, unit: Ints, least_mw: Floats, most_mw: Floats) -> Capability:
    """The capability with some storages' P limited. Their energy goes before their bounds, and before their profile."""

    def limited(injection: Complexes) -> Complexes:
        injection = injection.copy()
        injection.real[unit] = np.clip(injection.real[unit], -most_mw, -least_mw)
        return injection

    box = replace(capability, low=limited(capability.low), high=limited(capability.high))
    return replace(box, baseline=box.clip(capability.baseline))
