"""Storages and shiftable loads: how their energy changes, and what power it allows. Charging is positive P."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import Capability, Units

SHIFT = "shift_mwh"  # column of the load table


@dataclass(frozen=True)
class Storages:
    """Those that are controllable and have a `max_e_mwh`. Any other just follows its profile.

    After them come the loads with a `shift_mwh`: lossless, half full, and charged by any draw beyond their profile.
    """

    unit: Ints  # positions among the net's units
    min_e_mwh: Floats
    max_e_mwh: Floats
    initial_e_mwh: Floats
    efficiency: Floats  # each way
    self_discharge_per_h: Floats  # as a share of the energy held
    is_load: Bools

    @classmethod
    def of(cls, net: Net, units: Units) -> "Storages":
        rows = net.storage[flags(net.storage, "controllable") & np.isfinite(numbers(net.storage, "max_e_mwh"))]
        most = np.maximum(numbers(rows, "max_e_mwh"), 0)
        least = np.clip(numbers(rows, "min_e_mwh", 0.0), 0, most)
        stated = numbers(rows, "soc_percent") / 100 * most
        # SimBench writes shares into this column, and no storage is as bad as 1 %.
        efficiency = numbers(rows, "efficiency_percent", 100.0)
        efficiency = np.where(efficiency > 1, efficiency / 100, np.where(efficiency > 0, efficiency, 1.0))
        loads = net.load[flags(net.load, "controllable") & (numbers(net.load, SHIFT) > 0)]
        shift, none = numbers(loads, SHIFT), np.zeros(len(loads))
        names = [*(f"storage.{index}" for index in rows.index), *(f"load.{index}" for index in loads.index)]
        initial = np.clip(np.where(np.isnan(stated), (least + most) / 2, stated), 0, most)
        self_discharge = np.clip(numbers(rows, "self-discharge_percent_per_day", 0.0), 0, 100) / 2400
        return cls(
            unit=np.array([units.position[name] for name in names], np.int64),
            min_e_mwh=np.append(least, none),
            max_e_mwh=np.append(most, 2 * shift),
            initial_e_mwh=np.append(initial, shift),
            efficiency=np.append(np.minimum(efficiency, 1.0), none + 1),
            self_discharge_per_h=np.append(self_discharge, none),
            is_load=np.arange(len(names)) >= len(rows),
        )

    def idle_mw(self, free: Capability) -> Floats:
        """The draw at which each one's energy rests."""
        return np.where(self.is_load, -free.baseline.real[self.unit], 0.0)

    def charging_mw(self, free: Capability, injection: Complexes) -> Floats:
        return np.asarray(-injection.real[self.unit] - self.idle_mw(free))

    def limited(self, free: Capability, e_mwh: Floats, hours: float) -> Capability:
        """The capability for so long. Energy goes before a storage's bounds, and before its profile."""
        (least, most), idle = self.p_limits_mw(e_mwh, hours), self.idle_mw(free)
        return with_p_limits(free, self.unit, -idle - most, -idle - least)

    def soc_percent(self, e_mwh: Floats) -> Floats:
        return np.asarray(np.divide(100 * e_mwh, self.max_e_mwh, out=np.zeros(len(e_mwh)), where=self.max_e_mwh > 0))

    def after(self, e_mwh: Floats, p_mw: Floats, hours: float) -> Floats:
        """The energy after a time at constant power: the solution of de/dt = stored power - self-discharge × e."""
        stored_mw = np.where(p_mw > 0, p_mw * self.efficiency, p_mw / self.efficiency)
        kept, effective_h = decay(self.self_discharge_per_h, hours)
        return np.asarray(np.clip(kept * e_mwh + effective_h * stored_mw, 0, self.max_e_mwh))

    def p_limits_mw(self, e_mwh: Floats, hours: float) -> tuple[Floats, Floats]:
        """The least and the most P that can be held for so long. Any course between them keeps the energy limits."""
        kept, effective_h = decay(self.self_discharge_per_h, hours)
        spare, room = np.maximum(kept * e_mwh - self.min_e_mwh, 0), np.maximum(self.max_e_mwh - kept * e_mwh, 0)
        return -spare * self.efficiency / effective_h, room / self.efficiency / effective_h


def decay(per_h: Floats, hours: float) -> tuple[Floats, Floats]:
    """The share of its energy that a storage keeps over a time, and the hours for which its power then counts."""
    lost = -np.expm1(-per_h * hours)
    return 1 - lost, np.divide(lost, per_h, out=np.full(len(per_h), hours), where=per_h > 0)


def with_p_limits(capability: Capability, unit: Ints, least_mw: Floats, most_mw: Floats) -> Capability:
    """The capability with some units' injected P forced into a range."""

    def limited(injection: Complexes) -> Complexes:
        injection = injection.copy()
        injection.real[unit] = np.minimum(np.maximum(injection.real[unit], least_mw), most_mw)
        return injection

    box = replace(
        capability, baseline=limited(capability.baseline), low=limited(capability.low), high=limited(capability.high)
    )
    return replace(box, baseline=box.clip(capability.baseline)) if box.is_shaped[unit].any() else box
