"""Marginal prices at every node, from the duals of the rows that depend on the grid's state.

One more MW drawn at a node changes each such row by its gradient, and so the least cost by that times the row's dual.
"""

from dataclasses import replace

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.resources import Resources

CAP = 10.0  # times the highest price; where a limit cannot be kept, the duals show its penalty


class NodalRows:
    def __init__(self) -> None:
        self._blocks: list[tuple[int, Complexes]] = []

    def note(self, first_row: int, gradient: Complexes) -> None:
        """`gradient` has ∂/∂p + j ∂/∂q by each node's injection, for each row from that one on."""
        self._blocks.append((first_row, gradient))

    def prices(self, row_duals: Floats, nodes: int, resources: Resources) -> Complexes:
        """What a MW (real) and a Mvar (imaginary) more of draw would save in an hour."""
        # The steepest planes of a cost function are no price, and only stand for the region's edge.
        usual = replace(
            resources, bids={}, least_unit=max((one.price.real for one in resources.bids.values()), default=0)
        )
        saved, cap = np.zeros(nodes, np.complex128), max(CAP * usual.highest_price, resources.highest_price)
        for first, gradient in self._blocks:
            saved -= np.einsum("r,rn", row_duals[first : first + len(gradient)], gradient)
        return np.clip(resources.highest_price * saved.view(np.float64), -cap, cap).view(np.complex128)
