"""What an offer without a cost function shows of its grid's losses.

A flat price is paid for what units give up, and the region tells what the terminal draws. The two differ by the losses.
Where a DSO exports all it has, its region's edge of greatest export bends with the losses alone. So a move along that
edge curtails nothing, and the bend gives the resistance R in losses of R (P² + Q²), which fall as the DSO curtails.
"""

import numpy as np

from flexloop.agents.messages import Offer
from flexloop.arrays import Floats
from flexloop.regions.envelope import NO_PLANES

BEARABLE_MVA = 0.1  # by so much a baseline may lie outside the polygon, and still be within the true region
_MOST = 0.05  # MW of losses per MW or Mvar; an edge that is any steeper curtails
_CORNER = 0.15  # MW per Mvar; the edge ends where it gets steeper
_LEAST_Q = 0.1  # of P; less Q bends the edge too little to tell


def curtailment_plane(offer: Offer, halfspaces: Floats) -> Floats:
    """The MW curtailed, as a cost function with one plane; or with none, if the baseline is not on such an edge."""
    if not (baseline := offer.baseline) or not len(edge := halfspaces[halfspaces[:, 0] < -0.5]):
        return NO_PLANES
    depth = edge * [1, 1, 1, -1] / edge[:, :1]
    at_baseline = depth @ [baseline.p_mw, baseline.q_mvar, baseline.vm_pu, 1]
    nearest = at_baseline.argmin()
    if not -BEARABLE_MVA < at_baseline[nearest] < 0.1 * BEARABLE_MVA or abs(depth[nearest, 1]) > _MOST:
        return NO_PLANES
    return np.asarray(depth[nearest, None] / (1 - _marginal_losses(offer)))


def _marginal_losses(offer: Offer) -> float:
    """By how much the losses fall with each MW more of draw, over the first half of the region."""
    baseline, filled = offer.baseline, [one for one in offer.slices if one.boundary]
    if not (baseline and filled):
        return 0.0
    boundary = min(filled, key=lambda one: abs(one.vm_pu - baseline.vm_pu)).boundary
    # On the side that absorbs Q, since the other one ends at a voltage limit, which takes Q that flows to and fro.
    p_mw, q_mvar = min(boundary, key=lambda point: point[0] - _CORNER * point[1])
    if (squares := q_mvar**2 - baseline.q_mvar**2) <= (_LEAST_Q * baseline.p_mw) ** 2:
        return 0.0
    resistance, reach_mw = max(p_mw - baseline.p_mw, 0) / squares, max(boundary)[0] - baseline.p_mw
    return min(max(-resistance * (2 * baseline.p_mw + 0.5 * reach_mw), -_MOST), _MOST)
