"""Tap changers on offer: they widen the region, and delivery chooses their position. All move together."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from flexloop.grid.taps import Taps
from flexloop.grid.units import Capability
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import Boundary, MvSolver, Point
from flexloop.regions.region import Region
from flexloop.regions.tracing import slice_voltages, trace_region
from flexloop.regions.widening import widened

_REACH_PU = 0.06  # how far to either side of the regulated voltage taps are offered; MV limits end before
_WORTH_A_STEP_MW = 0.02
_MW_PER_TOLERANCE = 1e4  # the grid's own limits come first

Attempt = Callable[[MvSolver, Sequence[Boundary]], tuple[Point, float]]  # a point, and what it gives up in MW


class OfferedTaps:
    """For one state of the units, around the positions `centre` that regulate the baseline."""

    def __init__(self, model: MvGrid, centre: Taps, capability: Capability) -> None:
        self._model, self.centre, self.capability = model, centre, capability
        pairs = [(one, tap) for one, tap in zip(model.tap_changers, centre, strict=True) if not one.is_inner]
        self._lowest = min(int(max((changer.low - tap for changer, tap in pairs), default=0)), 0)
        self._highest = max(int(min((changer.high - tap for changer, tap in pairs), default=0)), 0)
        self._boundaries: list[Boundary] = []

    def _shifted(self, steps: int) -> Taps:
        return tuple(
            tap + steps * (not one.is_inner) for one, tap in zip(self._model.tap_changers, self.centre, strict=True)
        )

    def _gain(self, steps: int) -> float:
        """By what factor the HV voltage would have to change to do what these steps do."""
        moved, centre = (self._model.no_load_vm_pu(self._shifted(count)) for count in (steps, 0))
        return float(np.mean(moved[centre > 0] / centre[centre > 0])) if centre.any() else 1.0

    def region(self, voltages: Sequence[float], vm_pu: float) -> Region:
        """Where the taps cannot widen it, as when it is thin, it is that of the centre positions."""
        solver, levels = self._model.solver(self.centre, self.capability), slice_voltages(voltages)
        gains = np.unique([self._gain(steps) for steps in range(self._lowest, self._highest + 1)])
        if len(gains) > 1:
            ends = np.clip([vm_pu - _REACH_PU, vm_pu + _REACH_PU], levels[0] * gains[0], levels[-1] * gains[-1])
            fixed, self._boundaries = trace_region(
                solver, ends.tolist(), vm_pu, all_slices=True, gains=(gains[0], gains[-1])
            )
            if not fixed.is_empty and (union := widened(fixed, gains, levels)):
                return union
        fixed, self._boundaries = trace_region(solver, voltages, vm_pu, all_slices=True)
        return fixed

    def choose(self, taps: Taps, attempt: Attempt) -> tuple[Taps, MvSolver, Point]:
        """Steps away from `taps` for as long as that is worth it."""

        def at(steps: int) -> tuple[float, Taps, MvSolver, Point]:
            solver, gain = self._model.solver(self._shifted(steps), self.capability), self._gain(steps)
            point, loss_mw = attempt(solver, [replace(one, vm_pu=one.vm_pu / gain) for one in self._boundaries])
            loss_mw += 0 if point.feasible else _MW_PER_TOLERANCE * solver.weights.spread * point.excess
            return loss_mw if point.solved else np.inf, self._shifted(steps), solver, point

        start = min(max(round(taps[0] - self.centre[0]), self._lowest), self._highest)
        best = at(start)
        for way in (1, -1) if best[0] > _WORTH_A_STEP_MW else ():
            steps = start + way
            while self._lowest <= steps <= self._highest and (tried := at(steps))[0] < best[0] - _WORTH_A_STEP_MW:
                best, steps = tried, steps + way
            if steps != start + way:
                break
        return best[1:]
