"""A DSO's timed units, grouped into the few batteries that the TSO sees."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flexloop.agents.batteries import share
from flexloop.arrays import Floats, Ints
from flexloop.grid.prices import UnitPrices
from flexloop.grid.timed import TimedUnits
from flexloop.grid.units import Capability
from flexloop.regions.mv_grid import MvGrid

_MAX_BATTERIES = 4  # unless more kinds of units need their own
# Between classes of storages, in the hours that they last. Unlike ones together promise full power for too long.
_DURATION_FACTORS = 1.1, 1.3, 1.7, 3.0


class Fleet:
    def __init__(self, timed: TimedUnits, model: MvGrid, prices: UnitPrices) -> None:
        self.timed, self.prices = timed, prices
        group = _groups(timed, model, prices) if len(timed.unit) else timed.unit
        self.members: dict[str, Ints] = {str(k): np.flatnonzero(group == k) for k in np.unique(group).tolist()}

    def injections_mw(self, moves_mw: Mapping[str, float], capability: Capability, e_mwh: Floats) -> Floats:
        """Each timed unit's P for these moves of the batteries, or for as much of them as it can make."""
        timed, storages = self.timed, self.timed.storages
        p_mw, low, high = (one.real[timed.unit] for one in (capability.baseline, capability.low, capability.high))
        for name in sorted(moves_mw.keys() & self.members.keys()):
            members, more = self.members[name], moves_mw[name] > 0
            reach_mw = np.maximum((p_mw - low if more else high - p_mw)[members], 0)
            left_mwh = storages.max_e_mwh - e_mwh if more else e_mwh - storages.min_e_mwh
            left_mwh = left_mwh[members] if members[0] < len(e_mwh) else reach_mw
            p_mw[members] -= np.sign(moves_mw[name]) * share(abs(moves_mw[name]), reach_mw, left_mwh, timed.hours)
        return np.asarray(p_mw)


def _groups(timed: TimedUnits, model: MvGrid, prices: UnitPrices) -> Ints:
    """Keeps units apart by price, by feeder and by how long they last, as far as a few batteries allow."""
    storages, unit, units, stores = timed.storages, timed.unit, model.units, len(timed.storages.unit)
    kind = np.isfinite(timed.ramp_mw) + 2 * (np.arange(len(unit)) < stores)
    power_mw = np.fmax.reduce(np.abs([*units.bounds[unit, :2].T, units.power.real[unit]]))[:stores]
    hours = np.ones(len(unit))
    hours[:stores] = (storages.max_e_mwh - storages.min_e_mwh) / (power_mw + 1e-9) + 1e-9
    durations = [np.floor(np.log(hours) / np.log(factor)) for factor in _DURATION_FACTORS]
    price, feeder = prices.rise[unit] + prices.fall[unit], _feeders(model)[unit]
    finest_first: list[list[Any]] = [[price, feeder, one] for one in durations] + [[price, one] for one in durations]
    for keys in (*finest_first, [price], [price > np.median(price)]):
        group: Ints = np.unique(np.column_stack([kind, *keys]), return_inverse=True, axis=0)[1].ravel()
        if group.max() < _MAX_BATTERIES:
            break
    return group


def _feeders(model: MvGrid) -> Ints:
    """A number for the feeder of each unit, as the net is switched."""
    units = model.units
    topology = model.solver(model.initial_taps, units.capability(units.power)).grid.topology
    feeder = np.full(len(units.names), -1, np.int64)
    feeder[topology.units] = np.searchsorted(topology.first_node, topology.unit_place, side="right")
    return feeder
