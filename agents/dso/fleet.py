"""A DSO's intertemporal units, grouped into the few virtual storages that the TSO sees."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flexloop.agents.virtual_storages import share
from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.intertemporal import IntertemporalUnits
from flexloop.grid.prices import UnitPrices
from flexloop.grid.units import Capability
from flexloop.regions.tapped_grid import TappedGrid

_MAX_BATTERIES = 4  # unless more kinds of units need their own
# Between classes of storages, in the hours that they last. Unlike ones together promise full power for too long.
_DURATION_FACTORS = 1.1, 1.3, 1.7, 3.0


class Fleet:
    """Unless the TSO `looks_ahead`, they stay in the DSO's offer, and are virtual storages only to be given back."""

    def __init__(
        self, intertemporal: IntertemporalUnits, model: TappedGrid, prices: UnitPrices, *, looks_ahead: bool
    ) -> None:
        self.intertemporal, self.prices, self.looks_ahead = intertemporal, prices, looks_ahead
        group = _groups(intertemporal, model, prices) if len(intertemporal.unit) else intertemporal.unit
        self.members: dict[str, Ints] = {str(k): np.flatnonzero(group == k) for k in np.unique(group).tolist()}
        self._scheduled: tuple[Capability, Capability] | None = None

    def scheduled(self, capability: Capability) -> Capability:
        """With the units on their schedule."""
        if not self.looks_ahead:
            return capability
        if not self._scheduled or self._scheduled[0] is not capability:
            self._scheduled = capability, self.intertemporal.pinned(capability)
        return self._scheduled[1]

    def choices(self, capability: Capability, standing: Complexes, *, are_ordered: bool) -> list[Capability]:
        """With the units where they were told to be, and then with them free."""
        if not (self.looks_ahead or are_ordered):
            return [capability]
        p_mw = standing.real[unit := self.intertemporal.unit]
        moved = (p_mw != capability.baseline.real[unit]).any()
        told = self.intertemporal.pinned(capability, p_mw) if moved else self.scheduled(capability)
        return [told, capability] if len(unit) else [capability]

    def setpoints_mw(self, moves_mw: Mapping[str, float], capability: Capability, e_mwh: Floats) -> Floats:
        """Each unit's P for these moves of the storages, or for as much of them as it can make. NaN is no move."""
        intertemporal, storages = self.intertemporal, self.intertemporal.storages
        p_mw, low, high = (
            one.real[intertemporal.unit] for one in (capability.baseline, capability.low, capability.high)
        )
        for name in sorted(moves_mw.keys() & self.members.keys()):
            members, more = self.members[name], moves_mw[name] > 0
            reach_mw = np.maximum((p_mw - low if more else high - p_mw)[members], 0)
            left_mwh = storages.max_e_mwh - e_mwh if more else e_mwh - storages.min_e_mwh
            left_mwh = left_mwh[members] if members[0] < len(e_mwh) else reach_mw
            p_mw[members] -= np.sign(moves_mw[name]) * share(
                abs(moves_mw[name]), reach_mw, left_mwh, intertemporal.hours
            )
        return np.where(p_mw != capability.baseline.real[intertemporal.unit], p_mw, np.nan)


def _groups(intertemporal: IntertemporalUnits, model: TappedGrid, prices: UnitPrices) -> Ints:
    """Keeps units apart by price, by feeder and by how long they last, as far as a few batteries allow."""
    storages, unit, units, stores = (
        intertemporal.storages,
        intertemporal.unit,
        model.units,
        len(intertemporal.storages.unit),
    )
    kind = np.isfinite(intertemporal.ramp_mw) + 2 * (np.arange(len(unit)) < stores)
    power_mw = np.fmax.reduce(np.abs([*units.bounds[unit, :2].T, units.power.real[unit]]))[:stores]
    hours = np.ones(len(unit))
    hours[:stores] = (storages.max_e_mwh - storages.min_e_mwh) / (power_mw + 1e-9) + 1e-9
    durations = [np.floor(np.log(hours) / np.log(factor)) for factor in _DURATION_FACTORS]
    price, feeder = prices.rise[unit] + prices.fall[unit], model.feeders()[unit]
    finest_first: list[list[Any]] = [[price, feeder, one] for one in durations] + [[price, one] for one in durations]
    for keys in (*finest_first, [price], [price > np.median(price)]):
        group: Ints = np.unique(np.column_stack([kind, *keys]), return_inverse=True, axis=0)[1].ravel()
        if group.max() < _MAX_BATTERIES:
            break
    return group
