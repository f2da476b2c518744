"""A DSO's timed units, grouped into the few batteries that the TSO sees."""

from collections.abc import Mapping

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
    """Units are kept apart by price, by feeder and by how long they last, as far as a few batteries allow."""

    def __init__(self, timed: TimedUnits, model: MvGrid, prices: UnitPrices) -> None:
        self.timed, self.prices = timed, prices
        units, feeder = model.units, _feeders(model)
        storages, unit, stores = timed.storages, timed.unit, len(timed.storages.unit)
        kind = np.isfinite(timed.ramp_mw) + 2 * (np.arange(len(unit)) < stores)
        power_mw = np.fmax.reduce(np.abs([*units.bounds[unit, :2].T, units.power.real[unit]]))[:stores]
        hours = (storages.max_e_mwh - storages.min_e_mwh + 1e-9) / (power_mw + 1e-9)
        log_hours = np.append(np.log(hours), np.zeros(len(unit) - stores))
        durations = [np.floor(log_hours / np.log(factor)) for factor in _DURATION_FACTORS]
        price = prices.rise[unit] + prices.fall[unit]
        dear = price > np.median(price) if len(unit) else price
        by_feeder, by_duration = ([[price, *place, one] for one in durations] for place in ([feeder[unit]], []))
        for keys in (*by_feeder, *by_duration, [price], [dear]):
            _, group = np.unique(np.column_stack([kind, *keys]), axis=0, return_inverse=True)
            if group.max(initial=0) < _MAX_BATTERIES:
                break
        self.members: dict[str, Ints] = {str(k): np.flatnonzero(group.ravel() == k) for k in np.unique(group).tolist()}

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


def _feeders(model: MvGrid) -> Ints:
    """A number for the feeder of each unit, as the net is switched."""
    units = model.units
    topology = model.solver(model.initial_taps, units.capability(units.power)).grid.topology
    feeder = np.full(len(units.names), -1, np.int64)
    feeder[topology.units] = np.searchsorted(topology.first_node, topology.unit_place, side="right")
    return feeder
