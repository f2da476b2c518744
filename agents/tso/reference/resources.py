"""What can be moved: DSOs and HV units in one form. All powers are injections, P + jQ."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from flexloop.agents import Cluster, Draw, Measurement, Offer, Reading
from flexloop.agents.tso.reference.sensitivities import Array

SIGN = {"sgen": 1, "gen": 1, "load": -1, "storage": -1}  # from pandapower's powers to injections
Held = tuple[float | None, float | None]  # a setpoint; None leaves P or Q free
_CORNERS = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
_FAR_MVA, _NEAR_MVA, _ROUGH_MVA = 1e4, 1e-6, 0.1


class Resource(NamedTuple):
    name: str
    bus: int
    present: complex
    baseline: complex  # where it goes when it is released
    corners: Array  # of the convex region that it can move in
    halfplanes: Array  # the same region as rows (a_p, a_q, b) of a_p P + a_q Q <= b
    costs: Array  # rows (c_p, c_q, c_0); the largest c_p P + c_q Q + c_0 is the cost of an hour
    price: complex  # per MWh and per Mvarh, by and large

    @property
    def width(self) -> float:
        return float(np.abs(self.corners - self.corners[:, None]).max())


def plant(name: str, unit: Mapping[str, Any], measurement: Measurement) -> Resource:
    """`unit` is its row of the net, without the empty cells."""
    sign, (p, q) = SIGN[name.partition(".")[0]], measurement.available.get(name, measurement.units[name])
    least, most = sorted((p, p * unit.get("min_p_share", 0)))
    most = min(unit.get("max_p_mw", most), p if name in measurement.capped else np.inf)
    p_mw = np.clip(
        [min(unit.get("min_p_mw", least), most), most], *measurement.p_limits_mw.get(name, (-np.inf, np.inf))
    )
    q_mvar = unit.get("min_q_mvar", q), unit.get("max_q_mvar", q)
    box = sign * (p_mw[[1, 0, 0, 1]] + 1j * np.repeat(q_mvar[::-1], 2))
    rows = []
    if np.isfinite(slope := unit.get("max_q_per_p", np.inf)):
        rows += [(-np.copysign(slope, box.real.sum()), side, 0.0) for side in (1.0, -1.0)]
    if np.isfinite(radius := unit.get("max_s_mva", np.inf)):
        rows += [(np.cos(angle), np.sin(angle), radius) for angle in np.radians(range(0, 360, 10))]
    baseline, present = sign * complex(p, q), sign * complex(*measurement.units[name])
    rise, fall = (unit["raise_per_mwh"], unit["lower_per_mwh"])[::sign]
    costs = _flat_costs(baseline, rise, fall, unit["q_per_mvarh"])
    region = _cut(box, np.reshape(rows, (-1, 3)))
    return Resource(name, unit["bus"], present, baseline, *region, costs, complex(fall, unit["q_per_mvarh"]))


def box(name: str, bus: int, cluster: Cluster, usual: complex) -> Resource:
    """`usual` has the DSO's prices, for an axis on which the cluster has no size."""
    far, (p_price, q_price) = -complex(*cluster.size), cluster.price
    price = complex(p_price if far.real and p_price else usual.real, q_price if far.imag else usual.imag)
    region = _cut(np.array([0, far.real, far, 1j * far.imag]), np.empty((0, 3)))
    costs = _flat_costs(0j, price.real, price.real, price.imag)
    return Resource(name, bus, -complex(*cluster.taken), 0j, *region, costs, price)


def dso(offer: Offer, reading: Reading, terms: Mapping[str, Any], held: Held) -> Resource:
    """Its region at the measured voltage. Where a DSO is left free, its reading is the better baseline."""
    present = _injected(reading)
    offered = _injected(offer.baseline or reading)
    true = _injected(reading.baseline) if reading.baseline else offered  # differs if the offer rests on forecasts
    baseline = complex((present if held[0] is None else true).real, (present if held[1] is None else true).imag)
    rows = _halfplanes(offer, reading.vm_pu)
    rows[:, 2] += _along(rows, true - offered)
    # The polygon lies a little inside the true region, which holds the present point and mostly the baseline.
    rows[:, 2] += np.maximum(
        _along(rows, present) - rows[:, 2], np.clip(_along(rows, true) - rows[:, 2], 0, _ROUGH_MVA)
    )
    price, centre = complex(terms["p_per_mwh"], terms["q_per_mvarh"]), present if held == (None, None) else true
    costs = _flat_costs(centre, price.real, price.real, price.imag)
    if offer.costs:
        c_p, c_q, c_v, c_0 = np.array([*offer.costs, (0, 0, 0, 0)]).T
        costs = np.c_[-c_p, -c_q, c_0 + c_v * reading.vm_pu]
        costs[:, 2] -= _along(costs, centre - offered)
        price = complex(c_p[c_p > 0].mean(), price.imag) if (c_p > 0).any() else price
    return Resource(offer.dso, terms["bus"], present, baseline, *_cut(_FAR_MVA * _CORNERS, rows), costs, price)


def _injected(draw: Draw) -> complex:
    return -complex(draw.p_mw, draw.q_mvar)


def _along(rows: Array, point: complex) -> Array:
    return rows[:, 0] * point.real + rows[:, 1] * point.imag


def _halfplanes(offer: Offer, vm_pu: float) -> Array:
    outlines = [one for one in offer.slices if len(one.boundary) > 2]
    if outlines:
        points = -np.array(min(outlines, key=lambda one: abs(one.vm_pu - vm_pu)).boundary)
        # A DSO with no Q to give has a thin crescent, of which the half-spaces hold only a short chord.
        if np.ptp(points[:, 0]) > 2 * np.ptp(points[:, 1]):
            return np.asarray(ConvexHull(np.vstack([points, points + np.array([0, 1e-3])])).equations * (1, 1, -1))
    a_p, a_q, a_v, b = np.array(offer.halfspaces).T
    length = np.hypot(a_p, a_q)
    for slope, bound in zip(a_v[length == 0], b[length == 0], strict=True):  # the voltages that were traced
        vm_pu = bound / slope if slope and slope * vm_pu > bound else vm_pu
    return np.asarray(np.c_[-a_p, -a_q, b - a_v * vm_pu][length > 0] / length[length > 0, None])


def _flat_costs(baseline: complex, rise: float, fall: float, per_mvarh: float) -> Array:
    return np.array(
        [(p, q, -p * baseline.real - q * baseline.imag) for p in (rise, -fall) for q in (per_mvarh, -per_mvarh)]
    )


def clipped(corners: list[complex], beyond: list[float]) -> list[complex]:
    """The part of a polygon in which a quantity, given at its corners and linear between them, is 0 or less."""
    kept = []
    for (start, before), (end, after) in pairwise(zip(corners + corners[:1], beyond + beyond[:1], strict=True)):
        if before <= 0:
            kept.append(start)
        if before * after < 0:
            kept.append(start + (end - start) * before / (before - after))
    return kept


def _cut(corners: Array, rows: Array) -> tuple[Array, Array]:
    """A polygon cut by half-planes, the deepest first. Gives its corners, and the few half-planes that bound it."""
    normal, used = rows[:, :1] - 1j * rows[:, 1:2], []
    while len(rows):
        beyond = (normal * corners).real - rows[:, 2:]
        deepest = beyond[k := beyond.argmax() // len(corners)]
        if deepest.max() < _NEAR_MVA or not (kept := clipped(corners.tolist(), deepest.tolist())):
            break
        corners = np.array(kept)
        used.append(k)
    p, q = corners.real, corners.imag
    return corners, np.array([(1, 0, p.max()), (-1, 0, -p.min()), (0, 1, q.max()), (0, -1, -q.min()), *rows[used]])


def as_ordered(resource: Resource, missed: complex) -> Resource:
    """Moves count from the setpoint, so that a steady miss is made up for. One that is out of reach does not count."""
    ordered = resource.present - missed
    reachable = (resource.halfplanes @ (ordered.real, ordered.imag, -1)).max() < 0.01 * resource.width
    return resource._replace(present=ordered) if reachable else resource


def setpoint(resource: Resource, target: complex, *, is_dso: bool) -> Held:
    """What need not move is left free. So is the P of a DSO that is to export all it can at its Q."""
    move, rows = target - resource.baseline, resource.halfplanes
    near = 1e-4 * resource.width + _NEAR_MVA
    on_edge = (rows[:, 0] > np.abs(rows[:, 1])) & (rows @ (target.real + near, target.imag, -1) > 0)
    p_is_free = abs(move.real) < near or (is_dso and move.real < _ROUGH_MVA and on_edge.any())
    return None if p_is_free else target.real, None if abs(move.imag) < near else target.imag
