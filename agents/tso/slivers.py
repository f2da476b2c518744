"""Regions of DSOs that can curtail, but have little or no Q to give."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from flexloop.agents.messages import Offer
from flexloop.regions.convex import area, as_complex

_FILLED = 0.75  # of its hull; a crescent that fills less is hardly wider than it is bent


def is_sliver(offer: Offer) -> bool:
    """Whether the region is a thin crescent along P, bent by the reactive losses.

    Its inner form is only a short chord, and to reach that the LP would curtail for no reason. Its hull is wrong by
    no more than the bend, and in Q alone.
    """
    if not offer.slices or len(boundary := offer.slices[len(offer.slices) // 2].boundary) < 3:
        return False
    p_mw, q_mvar = zip(*boundary, strict=True)
    if max(p_mw) - min(p_mw) < 2 * (max(q_mvar) - min(q_mvar)):
        return False
    try:
        return bool(area(as_complex(boundary)) < _FILLED * ConvexHull(np.array(boundary)).volume)
    except QhullError:  # a straight line
        return False
