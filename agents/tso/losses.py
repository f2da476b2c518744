"""What an offer without a cost function shows of its grid's losses.

A flat price is paid for what units give up, and the region tells what the terminal draws. The two differ by the losses.
Where a DSO exports all it has, its region's edge of greatest export bends with the losses alone. So a move along that
edge curtails nothing, and the bend gives the resistance R in losses of R (P² + Q²), which fall as the DSO curtails.
"""

import numpy as np

from flexloop.agents.messages import Draw, Offer, Outline
from flexloop.arrays import Floats
from flexloop.regions.envelope import NO_PLANES

BEARABLE_MVA = 0.1  # by so much a baseline may lie outside the polygon, and still be within the true region
_MOST = 0.05  # MW of losses per MW or Mvar; an edge that is any steeper curtails
_MOST_PER_PU = 0.2  # of the draw; losses that are a tenth of it change so with the voltage
_CORNER = 0.15  # MW per Mvar; the edge ends where it gets steeper
_LEAST_Q = 0.1  # of P; less Q bends the edge too little to tell


def curtailment_plane(offer: Offer, halfspaces: Floats) -> Floats:
    """The MW curtailed, as a cost function with one plane; or with none, if the baseline is not on such an edge.

    A plane cannot follow the bend. It is 0 at the baseline's Q, and at the end towards which the voltage asks for Q.
    """
    if not (baseline := offer.baseline) or not len(edge := halfspaces[halfspaces[:, 0] < -0.5]):
        return NO_PLANES
    depth = edge * [1, 1, 1, -1] / edge[:, :1]
    depth = depth[(np.abs(depth[:, 1]) < _MOST) & (np.abs(depth[:, 2]) < _MOST_PER_PU * (abs(baseline.p_mw) + 1))]
    if not len(depth):
        return NO_PLANES
    at_baseline = depth @ [baseline.p_mw, baseline.q_mvar, baseline.vm_pu, 1]
    plane, gap_mw = depth[at_baseline.argmin()], -at_baseline.min()
    if not -0.1 * BEARABLE_MVA < gap_mw < BEARABLE_MVA:
        return NO_PLANES
    if not (filled := [one for one in offer.slices if one.boundary]):
        return np.asarray(plane[None])
    nearest = min(filled, key=lambda one: abs(one.vm_pu - baseline.vm_pu))
    p_mw, q_mvar = _end_of_edge(nearest, 1 if baseline.vm_pu >= 1 else -1)
    rise_mw, reach_mvar = plane @ [p_mw, q_mvar, nearest.vm_pu, 1], q_mvar - baseline.q_mvar
    if 0 < rise_mw < _MOST * abs(reach_mvar):
        plane = plane - rise_mw / reach_mvar * np.array([0, 1, 0, -baseline.q_mvar])
    return np.asarray(plane[None] / (1 - _marginal_losses(baseline, nearest)))


def _end_of_edge(outline: Outline, side: int) -> tuple[float, float]:
    return min(outline.boundary, key=lambda point: point[0] - side * _CORNER * point[1])


def _marginal_losses(baseline: Draw, outline: Outline) -> float:
    """By how much the losses fall with each MW more of draw, over the first half of the region."""
    # The side that feeds Q in mostly ends at a voltage limit, where Q flows to and fro between the units.
    p_mw, q_mvar = _end_of_edge(outline, 1)
    if (squares := q_mvar**2 - baseline.q_mvar**2) <= (_LEAST_Q * baseline.p_mw) ** 2:
        return 0.0
    resistance, reach_mw = max(p_mw - baseline.p_mw, 0) / squares, max(outline.boundary)[0] - baseline.p_mw
    return min(max(-resistance * (2 * baseline.p_mw + 0.5 * reach_mw), -_MOST), _MOST)
