"""A DSO's offer, which is in draws, as a bid in injections."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from flexloop.agents.messages import MAX_MVA, Offer
from flexloop.agents.settings import ControllerSettings
from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.resources import Bid
from flexloop.regions.convex import THICKNESS_MVA, Polytope, area, as_complex
from flexloop.regions.envelope import cost_at
from flexloop.regions.segments import cells, trapezoids

_FILLED = 0.75  # of its hull; a crescent that fills less is hardly wider than it is bent
_AS_INJECTION = np.array([-1.0, -1.0, 1.0, 1.0])


def bid_of(offer: Offer, settings: ControllerSettings, price: complex, vm_pu: float) -> Bid | None:
    """None if the offer holds no region. `vm_pu` is the voltage measured at the DSO's bus.

    An offer without a cost function costs the DSO's `price` for each MW and Mvar between its draw and its baseline.
    """
    if not offer.halfspaces:
        return None
    halfspaces, pieces = _rows(offer.halfspaces), []
    low, high = complex(-MAX_MVA, -MAX_MVA), complex(MAX_MVA, MAX_MVA)
    if points := [point for one in offer.slices for point in one.boundary]:
        (p, q), rim = zip(*points, strict=True), THICKNESS_MVA * (1 + 1j)
        low, high = complex(min(p), min(q)) - rim, complex(max(p), max(q)) + rim
        if settings.method == "milp-2d":
            pieces = trapezoids(_outlines(offer), settings.segments, vm_pu)
        elif settings.method == "milp-3d":
            pieces = cells(_outlines(offer), settings.segments)
        elif settings.convex == "hull" or _is_sliver(offer):
            slices = _outlines(offer)
            halfspaces = np.column_stack(Polytope.around(list(slices), list(slices.values())).halfspaces())
    baseline = complex(offer.baseline.p_mw, offer.baseline.q_mvar) if offer.baseline else low.real + 0j
    costs, usual = _rows(offer.costs), price.real
    if len(costs) and (reach_mw := high.real - baseline.real) > 0.1 * abs(
        high - low
    ):  # enough to read a mean price from
        usual = float(cost_at(costs, high.real, baseline.imag, offer.baseline.vm_pu if offer.baseline else vm_pu))
        usual = usual / reach_mw or price.real
    if len(costs) and settings.method == "milp-2d":
        costs = _with_edge_at(costs, vm_pu)
    pieces = [corners * _AS_INJECTION[: corners.shape[1]] for corners in pieces]
    bid = Bid(
        -baseline, -high, -low, halfspaces * _AS_INJECTION, costs * _AS_INJECTION, complex(usual, price.imag), pieces
    )
    return bid if len(costs) else bid.around(bid.baseline)


def _with_edge_at(costs: Floats, vm_pu: float) -> Floats:
    """The steepest planes are no price but the region's edge, and a 2D method is not to know how V moves that."""
    slope = np.abs(costs[:, :2]).max(axis=1)
    held = np.column_stack([costs[:, :2], np.zeros(len(costs)), costs[:, 2:] @ (vm_pu, 1)])
    return np.where((slope > slope.max() / 2)[:, None], held, costs)


def _outlines(offer: Offer) -> dict[float, Complexes]:
    return {one.vm_pu: as_complex(one.boundary) for one in offer.slices if one.boundary}


def _is_sliver(offer: Offer) -> bool:
    """Whether the region is a thin crescent along P, as that of a DSO which can curtail but has no Q to give.

    Its inner form is only a short chord, and to reach that the LP would curtail for no reason. Its hull is wrong by
    no more than the bend, which the reactive losses make, and in Q alone.
    """
    if len(boundary := offer.slices[len(offer.slices) // 2].boundary) < 3:
        return False
    p_mw, q_mvar = zip(*boundary, strict=True)
    if max(p_mw) - min(p_mw) < 2 * (max(q_mvar) - min(q_mvar)):
        return False
    try:
        return bool(area(as_complex(boundary)) < _FILLED * ConvexHull(np.array(boundary)).volume)
    except QhullError:  # a straight line
        return False


def _rows(rows: Iterable[Iterable[float]]) -> Floats:
    """Twice as fast as np.array, which has to find the shape first."""
    return np.fromiter(chain.from_iterable(rows), np.float64).reshape(-1, 4)
