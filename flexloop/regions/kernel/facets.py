"""Choosing the few facets of a lower convex hull that stand for all of it."""

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.regions.kernel.jit import entry_point


@entry_point
def fewest(planes: Floats, at: Floats, short: Floats, chosen: Ints) -> int:
    """Writes the positions of the planes that are needed, and counts them.

    Each column of `at` is a point (P, Q, V, 1, cost), scaled so that the planes may fall `short` by 1 there. One is
    taken where those so far fall furthest short. Of those that will do there, the flattest serves most other points.
    """
    for count in range(len(chosen)):
        worst = 0
        for k in range(len(short)):
            worst = k if short[k] > short[worst] else worst
        if not len(short) or short[worst] <= 1:
            return count
        best, highest = 0, -np.inf
        for k in range(len(planes)):
            c_p, c_q, c_v, c_0 = planes[k, 0], planes[k, 1], planes[k, 2], planes[k, 3]
            height = c_p * at[0, worst] + c_q * at[1, worst] + c_v * at[2, worst] + c_0 * at[3, worst]
            if (height := height - 0.5 * max(abs(c_p), abs(c_q), abs(c_v))) > highest:
                best, highest = k, height
        chosen[count], c_p, c_q, c_v, c_0 = best, planes[best, 0], planes[best, 1], planes[best, 2], planes[best, 3]
        for k in range(len(short)):
            short[k] = min(short[k], at[4, k] - c_p * at[0, k] - c_q * at[1, k] - c_v * at[2, k] - c_0 * at[3, k])
    return len(chosen)


def warm_up() -> None:
    """Compiles or loads it."""
    fewest(np.zeros((1, 4)), np.zeros((5, 1)), np.zeros(1), np.zeros(1, np.int64))
