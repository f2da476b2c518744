"""The true, non-convex boundary cut into convex pieces for the MILPs: trapezoids along P, and cells in P × V.

A trapezoid is its four corners P + jQ: lower left, lower right, upper right, upper left. It lies inside the boundary.
"""

from collections.abc import Mapping
from itertools import groupby, pairwise

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.regions.convex import area

_SLIVER = 1e-3  # of a slice's area; smaller trapezoids are not worth a binary


def cells(slices: Mapping[float, Complexes], count: int) -> list[Floats]:
    """Cells as their corners (P, Q, V): a trapezoid of one slice, then its counterpart in the next.

    Each slice has `count` strips along P. A strip holds several trapezoids only where a notch divides it.
    """
    levels = sorted(slices)
    shares = _breakpoints([slices[level] for level in levels], count)
    strips = {level: _strips(slices[level], shares) for level in levels}
    found = []
    for low, high in pairwise(levels) if len(levels) > 1 else [(levels[0], levels[0])]:
        for below, above in zip(strips[low], strips[high], strict=True):
            for one, other in _counterparts(below, above):
                corners = np.concatenate([one, other])
                found.append(np.column_stack([corners.real, corners.imag, np.repeat([low, high], 4)]))
    return found


def trapezoids(slices: Mapping[float, Complexes], count: int, vm_pu: float) -> list[Floats]:
    """The cells' cross-section at one voltage, or at the nearest that the region has, as corners (P, Q)."""
    vm_pu = min(max(vm_pu, min(slices)), max(slices))
    around = {max(v for v in slices if v <= vm_pu), min(v for v in slices if v >= vm_pu)}
    share = (vm_pu - min(around)) / (max(around) - min(around) or 1)
    return [((1 - share) * cell[:4] + share * cell[4:])[:, :2] for cell in cells({v: slices[v] for v in around}, count)]


def _crossings(boundary: Complexes, p: Floats, near: Floats) -> Floats:
    """For each P, the Q of the edges that pass over `near`, in the order that they have there; padded with NaN."""
    start, end = boundary, np.roll(boundary, -1)
    over = (start.real < near[:, None]) != (end.real < near[:, None])
    slope = (end - start).imag / np.where(end.real == start.real, 1, (end - start).real)
    order = np.where(over, start.imag + slope * (near[:, None] - start.real), np.nan).argsort(axis=1)
    return np.take_along_axis(np.where(over, start.imag + slope * (p[:, None] - start.real), np.nan), order, axis=1)


def _breakpoints(boundaries: list[Complexes], count: int) -> Floats:
    """Shares of the P range, the same for all slices. Each next one is where it wins back the most area."""
    boundaries = [boundary for boundary in boundaries if np.ptp(boundary.real) > 0]
    if not boundaries:
        return np.array([0.0, 1.0])
    shares = np.unique(
        np.concatenate([(boundary.real - boundary.real.min()) / np.ptp(boundary.real) for boundary in boundaries])
    )
    edges = []
    for boundary in boundaries:
        p = boundary.real.min() + np.ptp(boundary.real) * shares.clip(1e-7, 1 - 1e-7)
        q = _crossings(boundary, p, p)
        edges += [np.nanmin(q, axis=1), np.nanmax(q, axis=1)]
    chosen = np.array([0, len(shares) - 1])
    for _ in range(count - 1):
        gap = sum(np.abs(edge - np.interp(shares, shares[chosen], edge[chosen])) for edge in edges)
        width = np.diff(shares[chosen])[np.searchsorted(chosen, np.arange(len(shares))).clip(1) - 1]
        chosen = np.union1d(chosen, np.argmax(gap * width))
    return np.asarray(shares[chosen])


def _strips(boundary: Complexes, shares: Floats) -> list[list[Complexes]]:
    bounds = boundary.real.min() + np.ptp(boundary.real) * shares
    strips = [_inscribe(boundary, left, right) for left, right in pairwise(bounds)]
    if not any(strips):  # a point or a line
        order = boundary[
            np.lexsort(
                (boundary.real, boundary.imag) if np.ptp(boundary.imag) > np.ptp(boundary.real) else (boundary.real,)
            )
        ]
        return [[order[[0, -1, -1, 0]]]] * len(strips)
    return strips


def _inscribe(boundary: Complexes, left: float, right: float) -> list[Complexes]:
    p = np.unique(np.append(boundary.real[(boundary.real > left) & (boundary.real < right)], [left, right]))
    middles = 0.5 * (p[:-1] + p[1:])
    starts, ends = _crossings(boundary, p[:-1], middles), _crossings(boundary, p[1:], middles)
    bands = np.isfinite(starts).sum(axis=1) // 2
    found = []
    for number, group in groupby(range(len(middles)), lambda k: int(bands[k])):
        run = np.array(list(group))
        at, q = np.append(p[run], p[run + 1]), np.vstack([starts[run], ends[run]])
        found += [_between(at, q[:, 2 * band], q[:, 2 * band + 1]) for band in range(number)]
    return [one for one in found if area(one) > _SLIVER * max(area(boundary), 1e-6)]


def _between(p: Floats, floor: Floats, ceiling: Floats) -> Complexes:
    """The largest trapezoid above one chain of points and below another; a triangle where its edges meet."""
    ends = np.array([p.min(), p.max()])
    lower, upper = _line_over(p, floor, ends), -_line_over(p, -ceiling, ends)
    height = upper - lower
    if height.max() <= 0:
        return np.zeros(4, np.complex128)
    if height.min() < 0:
        share, side = height[0] / (height[0] - height[1]), height.argmin()
        ends[side] = ends[0] + share * (ends[1] - ends[0])
        lower[side] = upper[side] = lower[0] + share * (lower[1] - lower[0])
    return np.asarray(np.append(ends + 1j * lower, (ends + 1j * upper)[::-1]), np.complex128)


def _line_over(p: Floats, q: Floats, ends: Floats) -> Floats:
    """Of the lines that no point is above, the lowest in the middle: the highest chord across it."""
    middle = ends.mean()
    (p_left, q_left), (p_right, q_right) = ((p[side], q[side]) for side in (p <= middle, p > middle))
    if not len(p_right):
        return np.full(2, q.max())
    slope = (q_right - q_left[:, None]) / (p_right - p_left[:, None])
    height = q_left[:, None] + slope * (middle - p_left[:, None])
    best = slope.flat[height.argmax()]
    return np.asarray((q - best * (p - middle)).max() + best * (ends - middle))


def _counterparts(below: list[Complexes], above: list[Complexes]) -> list[tuple[Complexes, Complexes]]:
    """Pairs each trapezoid of a strip with the likest in the other slice."""
    if not below or not above:
        return []
    distance = np.abs(np.array(below)[:, None] - np.array(above)).sum(axis=2)
    pairs = {*enumerate(distance.argmin(axis=1).tolist())} | {(j, k) for k, j in enumerate(distance.argmin(axis=0))}
    return [(below[j], above[k]) for j, k in sorted(pairs)]
