"""From an MV grid to its region: which slices to trace."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.regions.costs import cost_planes
from flexloop.regions.envelope import NO_PLANES
from flexloop.regions.inner import inner_form
from flexloop.regions.lumping import traced
from flexloop.regions.mv_solver import Boundary, MvSolver, Point
from flexloop.regions.outlines import with_baseline
from flexloop.regions.region import Region, nowhere
from flexloop.regions.slices import Slice, TerminalState

MAX_SPACING_PU = 0.02  # between the slices that the inner form rests on
_APART_PU = 0.002
_BISECTIONS = 3


def trace_region(
    solver: MvSolver,
    voltages: Sequence[float],
    vm_pu: float,
    *,
    all_slices: bool = False,
    gains: Sequence[float] = (1.0,),
    spacing_pu: float = MAX_SPACING_PU,
) -> tuple[Region, list[Boundary]]:
    """The region over the given voltages, with its baseline at `vm_pu`, and the boundaries behind it.

    More slices are traced where the given ones are far apart, and where the region bends or ends. They shape the inner
    form, and are among the region's slices only if `all_slices` is set, as it is for an offer.

    A solver with prices adds the cost function, for taps that multiply the voltage by anything between the `gains`.
    """
    levels = slice_voltages(voltages, spacing_pu)
    bends = _where_curtailment_begins(solver, levels) if spacing_pu > MAX_SPACING_PU else []
    starts = solver.interior(sorted([*levels, *bends]))
    if not any(start.feasible for start in starts):
        starts += _search_between(solver, starts)
    starts.sort(key=lambda start: start.vm_pu)
    starts += [end for pair in pairwise(starts) if (end := _towards_end(solver, *pair))]
    boundaries = traced(solver, [start for start in sorted(starts, key=lambda s: s.vm_pu) if start.feasible])
    baselines = [solver.solve(solver.baseline, one.vm_pu) for one in boundaries] if solver.prices else []
    boundaries = list(map(with_baseline, boundaries, baselines)) or boundaries
    points = {boundary.vm_pu: boundary.points.view(np.float64).reshape(-1, 2).copy() for boundary in boundaries}
    shown = points if all_slices else voltages
    own = solver.solve(solver.baseline, vm_pu)
    costs, least_cost = cost_planes(solver, boundaries, baselines, own, gains) if baselines else (NO_PLANES, 0.0)
    region = Region(
        slices=tuple(Slice(level, points.get(level, np.empty((0, 2)))) for level in shown),
        halfspaces=inner_form(solver, boundaries).halfspaces() if boundaries else nowhere(),
        baseline=terminal_state(own),
        least_bad=None if boundaries else terminal_state(solver.restore_feasibility(solver.baseline, vm_pu)),
        costs=costs,
        least_cost=least_cost,
    )
    return region, boundaries


def _where_curtailment_begins(solver: MvSolver, levels: list[float]) -> list[float]:
    """The voltage above which Q alone cannot hold the grid down. A chord across it would show curtailment below it."""
    if not (solver.prices and len(levels) > 1):
        return []
    x, network = solver.baseline * np.tile([1, 0], len(solver.baseline) // 2), solver.grid.network
    nodes, ceiling = network.monitored.nodes, network.monitored.ceiling[network.monitored.is_voltage]
    states = [solver.solve_with_voltages(x, level) for level in (levels[0], levels[-1])]
    low, high = ((np.abs(v[nodes]) - VOLTAGE_TOLERANCE_PU * ceiling).max(initial=-1) for _, v in states)
    if not (all(point.solved for point, _ in states) and low < 0 < high):
        return []
    level = round(float(np.interp(-VOLTAGE_TOLERANCE_PU, [low, high], [levels[0], levels[-1]])), 4)
    return [level] if np.abs(np.subtract(levels, level)).min() > _APART_PU else []


def terminal_state(point: Point) -> TerminalState | None:
    return TerminalState(point.draw.real, point.draw.imag, point.vm_pu) if point.solved else None


def slice_voltages(voltages: Sequence[float], spacing_pu: float = MAX_SPACING_PU) -> list[float]:
    given = sorted(set(voltages))
    levels = given[:1]
    for low, high in pairwise(given):
        count = max(math.ceil((high - low) / spacing_pu - 1e-6), 1)
        levels += [*(k * ((high - low) / count) + low for k in range(1, count)), high]
    return levels


def _search_between(solver: MvSolver, starts: list[Point]) -> list[Point]:
    """A narrow region can lie between two empty slices: looks on both sides of the least bad one."""
    best, step = min(starts, key=lambda start: start.excess), MAX_SPACING_PU
    for _ in range(_BISECTIONS):
        step /= 2
        near = [level for level in (best.vm_pu - step, best.vm_pu + step) if starts[0].vm_pu < level < starts[-1].vm_pu]
        best = min([best, *solver.interior(near)], key=lambda p: p.excess)
        if best.feasible:
            return [best]
    return []


def _towards_end(solver: MvSolver, one: Point, other: Point) -> Point | None:
    """Between a filled and an empty slice, a point in a filled one close to where the region ends."""
    if one.feasible == other.feasible:
        return None
    inside, outside, found = (one.vm_pu, other.vm_pu, None) if one.feasible else (other.vm_pu, one.vm_pu, None)
    for _ in range(_BISECTIONS):
        (point,) = solver.interior([0.5 * (inside + outside)])
        if point.feasible:
            inside, found = point.vm_pu, point
        else:
            outside = point.vm_pu
    return found
