"""Units whose move now limits what they can do later: storages, shiftable loads, and units with a ramp limit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.grid.storages import Storages, with_p_limits
from flexloop.grid.tables import Net
from flexloop.grid.units import Capability, Units, unit_ratings_mva

_UNBOUNDED = 1e5  # MW or MWh, as messages hold no infinity


@dataclass(frozen=True)
class BaselineTrajectory:
    """How the units go on from now if they are left alone. Arrays have a row for each interval and a column for each
    intertemporal unit; a move is a draw beyond this trajectory."""

    capabilities: list[Capability]  # of all units, with the intertemporal ones held to their trajectory
    less_mw: Floats
    more_mw: Floats
    charging_mw: Floats
    spare_mwh: Floats  # at each interval's end
    room_mwh: Floats
    owed_mwh: Floats  # one row: what each lacks at the end, against never having been moved
    fall_mw: Floats  # of the move, from each interval to the next
    rise_mw: Floats

    def only_back(self) -> "BaselineTrajectory":
        """With no move but those that return what is owed."""
        return replace(self, less_mw=self.less_mw * (self.owed_mwh < 0), more_mw=self.more_mw * (self.owed_mwh > 0))


class IntertemporalUnits:
    def __init__(self, net: Net, units: Units, hours: float) -> None:
        self.storages, self.hours = Storages.of(net, units), hours
        ramp_mw = units.ramp_mw_per_s * 3600 * hours
        self.ramped: Ints = np.flatnonzero(np.isfinite(ramp_mw))
        self._ramp_mw = ramp_mw[self.ramped]
        # One that crosses its range within an interval ties no later one, and stays in its DSO's region.
        rated_mw = unit_ratings_mva(net)
        range_mw = np.fmax(
            rated_mw * np.where(np.array(units.table, str) == "storage", 2, 1), np.ptp(units.bounds[:, :2], axis=1)
        )
        slow = np.flatnonzero(ramp_mw < range_mw)
        self.unit: Ints = np.append(self.storages.unit, np.setdiff1d(slow, self.storages.unit))  # stores come first
        self.ramp_mw: Floats = ramp_mw[self.unit]  # from one interval to the next

    def ramp_limited(self, capability: Capability, departure_mw: Floats, baseline_mw: Floats) -> Capability:
        """The capability after an interval in which the ramped units injected so much beyond that baseline.

        P changes by no more than the ramp limit, or than the baseline does. Bounds and energy go first.
        """
        unit, last_mw = self.ramped, baseline_mw + departure_mw
        change = capability.baseline.real[unit] - baseline_mw
        window = last_mw + np.array([np.minimum(change, -self._ramp_mw), np.maximum(change, self._ramp_mw)])
        least, most = np.clip(window, capability.low.real[unit], capability.high.real[unit])
        return with_p_limits(capability, unit, least, most)

    def pinned(self, capability: Capability, p_mw: Floats | None = None) -> Capability:
        """With each intertemporal unit held at an injection, or else at its baseline."""
        p_mw = capability.baseline.real[self.unit] if p_mw is None else p_mw
        return with_p_limits(capability, self.unit, p_mw, p_mw) if len(self.unit) else capability

    def left_alone(self, free: Capability, e_mwh: Floats) -> tuple[Capability, Floats]:
        """An interval's capability within the energy limits, and the energy after it at its baseline."""
        if not len(e_mwh):
            return free, e_mwh
        limited = self.storages.limited(free, e_mwh, self.hours)
        return limited, self.storages.after(e_mwh, self.storages.charging_mw(free, limited.baseline), self.hours)

    def trajectory(
        self, present: Capability, free: Sequence[Capability], e_mwh: Floats, own_e_mwh: Floats
    ) -> BaselineTrajectory:
        """`free` has each interval's capability without regard to time, and `present` the first with it.

        `own_e_mwh` is what the storages would hold had they never been moved.
        """
        storages, unit, stores = self.storages, self.unit, len(e_mwh)
        capabilities, (less, more, charging, spare, room, draw) = [], np.zeros((6, len(free), len(unit)))
        for t, one in enumerate(free):
            limited = present if t == 0 else storages.limited(one, e_mwh, self.hours) if stores else one
            capabilities.append(self.pinned(limited))
            bounds, p_mw = present if t == 0 else one, limited.baseline.real[unit]
            less[t], more[t], draw[t] = bounds.high.real[unit] - p_mw, p_mw - bounds.low.real[unit], -p_mw
            charging[t, :stores] = storages.charging_mw(one, limited.baseline)
            e_mwh = storages.after(e_mwh, charging[t, :stores], self.hours)
            spare[t, :stores], room[t, :stores] = e_mwh - storages.min_e_mwh, storages.max_e_mwh - e_mwh
            own_e_mwh = self.left_alone(one, own_e_mwh)[1]
        owed = np.append(own_e_mwh - e_mwh, np.zeros(len(unit) - stores))
        less, more, spare, room = np.clip([less, more, spare, room], 0, _UNBOUNDED)
        own = np.diff([-one.baseline.real[unit] for one in free], axis=0)
        change = np.diff(draw, axis=0)
        fall, rise = np.maximum(self.ramp_mw, -own) + change, np.maximum(self.ramp_mw, own) - change
        return BaselineTrajectory(
            capabilities, less, more, charging, spare, room, owed, np.maximum(fall, 0), np.maximum(rise, 0)
        )
