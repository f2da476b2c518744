"""A convex cost function as the maximum of a few planes, from points at which the cost is known.

A plane is a row (c_p, c_q, c_v, c_0). The function is the largest c_p P + c_q Q + c_v V + c_0, and at least 0.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel.facets import fewest

MAX_PLANES = 96
NO_PLANES = np.empty((0, 4))
_SHARE = 2e-3  # of the cost, by which the planes may fall short
_Q_SLIP = 2e-4  # and by the price of this share of the region's size in Q
_SPAN_PU = 0.03  # counts as much as the region's size
_FAR = 30.0  # sizes


def cost_at(planes: Floats, p_mw: ArrayLike, q_mvar: ArrayLike, vm_pu: ArrayLike) -> Floats:
    points = np.stack(np.broadcast_arrays(p_mw, q_mvar, vm_pu, 1.0), axis=-1)
    cost: Floats = (points @ planes.T).max(axis=-1, initial=0.0)
    return cost


def size_of(draws: Complexes) -> float:
    return float(max(np.ptp(draws.real), np.ptp(draws.imag), 1e-3))


def envelope(points: Floats, steepest: float, negligible: float) -> Floats:
    """Planes of the lower convex hull of the rows (P, Q, V, cost). No slope in P or Q is much above `steepest`.

    They follow the hull closely, as a dispatch goes wherever they fall short, but not to less than a `negligible` cost.
    """
    size = size_of(points[:, 0] + 1j * points[:, 1])
    origin, unit = np.append(points[:, :3].mean(axis=0), 0), np.array([size, size, _SPAN_PU, size * steepest])
    axes = [0, *(k for k in (1, 2) if np.ptp(points[:, k]) > 0), 3]
    facets, centres = _lower_hull(((points - origin) / unit)[:, axes])
    planes, checks = np.zeros((2, len(facets), 4))
    planes[:, axes], checks[:, axes] = facets, centres
    allowed = _SHARE * checks[:, 3] + _Q_SLIP * np.abs(planes[:, 1]) + negligible / unit[3]
    chosen = planes[_fewest(planes, checks, allowed)] * (unit[3] / np.append(unit[:3], 1))
    chosen[:, 3] -= chosen[:, :3] @ origin[:3]
    return np.asarray(chosen)


def _lower_hull(points: Floats) -> tuple[Floats, Floats]:
    """Each facet as a plane, and its centre. The last coordinate is the height, and the others are of size 1.

    Far points at a slope of 1 bound the facets' slopes, and give a hull to points that lie on a line or in a plane.
    """
    count, dimensions = len(points), points.shape[1] - 1
    far = _FAR * np.column_stack([np.vstack([np.eye(dimensions), -np.eye(dimensions)]), np.ones(2 * dimensions)])
    cloud = np.vstack([points, far, 2 * _FAR * np.eye(dimensions + 1)[-1]])
    hull = ConvexHull(cloud, qhull_options="QJ")  # its joggle is seeded, and many points are coplanar
    own = hull.simplices < count
    lower = own.any(axis=1) & (hull.equations[:, -2] < -0.1)
    equations, own = hull.equations[lower], own[lower]
    centres = np.einsum("fk,fkd->fd", own / own.sum(axis=1, keepdims=True), cloud[hull.simplices[lower]])
    return np.delete(equations, -2, axis=1) / -equations[:, -2:-1], centres


def _fewest(planes: Floats, checks: Floats, allowed: Floats) -> Ints:
    at, chosen = np.ones((5, len(checks))), np.empty(MAX_PLANES, np.int64)
    at[:3], at[4] = checks.T[:3], checks[:, 3]
    at /= allowed
    return chosen[: fewest(planes, at, at[4].copy(), chosen)]
