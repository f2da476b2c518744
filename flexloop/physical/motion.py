"""A grid's units on their way to what they are told: each P at its ramp, and P and Q with a first-order lag."""

import math
from typing import Any

import numpy as np

from flexloop.agents.clock import milliseconds
from flexloop.arrays import Complexes, Floats
from flexloop.grid.units import Capability

_AT_ONCE_MVA = 1e-3
LAGS = 6.0  # time constants after which a unit counts as there; 0.25 % of its move is left
_STEPS = 8  # of a ramp
_FINEST = 0.1  # of the time in which a unit crosses its rating; the grid is linear over a shorter step


class Motion:
    """Its arrays have each unit's P and Q in turn. Between its times it stands still."""

    def __init__(self, ramp_mw_per_s: Floats, time_constant_s: float, baseline: Complexes, rated_mw: Floats) -> None:
        crossings_s = (rated_mw / ramp_mw_per_s)[np.isfinite(ramp_mw_per_s) & (rated_mw > 0)]
        self._least_step_s = _FINEST * float(np.median(crossings_s)) if len(crossings_s) else 0.0
        self._ramp = np.column_stack([ramp_mw_per_s, np.full(len(ramp_mw_per_s), np.inf)]).ravel()
        self._lag_s = np.full(len(self._ramp), time_constant_s)
        self.has_ramps = bool(np.isfinite(ramp_mw_per_s).any())
        self._is_slow = bool(time_constant_s) or self.has_ramps
        self._baseline = self._target = self._position = _flat(baseline)
        self._rate = self._ramp
        self._before: Floats | None = None  # the position before the profiles have last changed
        self.since_ms = self._ramps_end_ms = self._end_ms = self._step_ms = 0

    def leave_out(self, units: list[int]) -> None:
        """Devices take their own time."""
        self._ramp.reshape(-1, 2)[units], self._lag_s.reshape(-1, 2)[units] = np.inf, 0

    @property
    def position(self) -> Complexes:
        return self._position.view(np.complex128)

    @property
    def is_moving(self) -> bool:
        return self.since_ms < self._end_ms

    @property
    def next_ms(self) -> int | None:
        """Steps are multiples of one length, so that those of all grids fall together."""
        if not self.is_moving:
            return None
        is_ramping, lag_ms = self.since_ms < self._ramps_end_ms, self._lag_step_ms
        step_ms = max(self._step_ms * is_ramping, lag_ms, 1)
        return min((self.since_ms // step_ms + 1) * step_ms, self._ramps_end_ms if is_ramping else self._end_ms)

    @property
    def _lag_step_ms(self) -> int:
        return milliseconds(self._lag_s.max(initial=0) / 2)

    def advance(self, time_ms: int) -> None:
        seconds, was_moving, self.since_ms = (time_ms - self.since_ms) / 1000, self.is_moving, time_ms
        if was_moving and not self.is_moving:
            self._position = self._target
        elif was_moving and seconds:
            self._move(seconds)

    def _move(self, seconds: float) -> None:
        gap = self._position - self._target
        ramping_s, left = self._ramping_s(np.abs(gap)), np.abs(gap)
        left -= np.where(ramping_s > 0, self._rate, 0) * np.minimum(ramping_s, seconds)
        with np.errstate(divide="ignore", invalid="ignore"):
            left *= np.where(seconds < ramping_s, 1, np.nan_to_num(np.exp((ramping_s - seconds) / self._lag_s)))
        self._position = self._target + np.sign(gap) * left

    def _ramping_s(self, gap: Floats) -> Floats:
        """Until the lag is the slower."""
        return np.asarray(np.maximum(gap / self._rate - self._lag_s, 0))

    def follow_profiles(self, capability: Capability) -> None:
        """A unit at its baseline goes with it. Any other stays where it is, if it can."""
        self._before, baseline = self._position, _flat(capability.baseline)
        if self._is_slow or self.is_moving:
            is_free = np.abs(self._position - self._baseline) < _AT_ONCE_MVA
            self._position = _flat(capability.clip(np.where(is_free, baseline, self._position).view(np.complex128)))
        self._baseline = baseline

    def aim(
        self,
        told: Complexes,
        until_ms: int,
        shift: Complexes | float | None = None,
        *,
        in_step: bool = False,
        is_urgent: bool = False,
    ) -> None:
        """What goes back towards its baseline does so evenly up to `until_ms`, while others take its place.

        `in_step`, all arrive with the slowest, so that the grid passes only through mixtures of the two states.

        If it `is_urgent`, Q waits for nothing.

        `shift` is what units have had from a curve that they now leave, less what they get from one that they join.
        """
        target, left_s = _flat(told), (until_ms - self.since_ms) / 1000
        if not (self._is_slow or self.is_moving or left_s > 0):
            self._target, self._position, self._before = target, target, None
            return
        # A setpoint that stands stops a unit that its profile would take beyond.
        position = self._position if self._before is None else np.median([self._before, self._position, target], axis=0)
        position = position + _flat(shift) if isinstance(shift, np.ndarray) else position
        gap, self._rate = np.abs(target - position), self._ramp
        if (left_s := max(left_s, (gap / self._ramp).max(initial=0) * in_step)) > 0:
            is_paced = (in_step | (np.abs(target - self._baseline) < np.abs(position - self._baseline))) & (gap > 0)
            is_paced[1::2] &= not is_urgent
            self._rate = np.where(is_paced, np.minimum(self._ramp, gap / left_s), self._ramp)
        needs_s = (ramping_s := self._ramping_s(gap)) + LAGS * self._lag_s
        is_there = (gap < _AT_ONCE_MVA) | (needs_s == 0)
        is_new = ~is_there & ((np.abs(target - self._target) >= _AT_ONCE_MVA) | (not self.is_moving))
        self._target, self._position = target, np.where(is_there, target, position)
        self._before = None
        self._end_ms = self.since_ms if is_there.all() else self._end_ms
        if is_new.any():
            self._plan_steps(float(ramping_s[~is_there].max()), float(needs_s[~is_there].max()))

    def _plan_steps(self, ramping_s: float, needs_s: float) -> None:
        grid_ms = max(self._lag_step_ms, 1)
        self._ramps_end_ms, self._end_ms = (
            grid_ms * math.ceil((self.since_ms + 1000 * seconds) / grid_ms) for seconds in (ramping_s, needs_s)
        )
        step_ms = 1000 * max(ramping_s / _STEPS, self._least_step_s)
        self._step_ms = grid_ms * 2 ** int(math.log2(max(step_ms / grid_ms, 1)))

    def save(self) -> dict[str, Any] | None:
        if not (self._is_slow or self.is_moving or (self._position != self._baseline).any()):
            return None
        arrays = self._baseline, self._target, self._position, 1 / self._rate
        times = self.since_ms, self._ramps_end_ms, self._end_ms, self._step_ms
        return {"arrays": [one.tolist() for one in arrays], "times_ms": times}

    def restore(self, state: dict[str, Any] | None) -> None:
        if state:
            self._baseline, self._target, self._position, slowness = np.array(state["arrays"], np.float64)
            self._rate = np.divide(1, slowness, out=np.full(len(slowness), np.inf), where=slowness > 0)
            self.since_ms, self._ramps_end_ms, self._end_ms, self._step_ms = state["times_ms"]


def _flat(power: Complexes) -> Floats:
    return np.ascontiguousarray(power, np.complex128).view(np.float64)
