"""The choice of one convex piece of a non-convex region (eq. 5 to 11 of the paper in 2D, 12 to 20 in 3D).

Each piece has a binary, and exactly one is chosen. The operating point is a mean of the chosen piece's corners, with
weights that sum to its binary. That is the paper's set, with one binary per cell in place of one for P and one for V:
as printed, eq. 14 and 15 add up the intercepts of all V segments.
"""

from collections.abc import Sequence

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.moves import Moves
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU


def choose_pieces(model: Model, moves: Moves, vm: Ints) -> Ints:
    """Holds each resource that has pieces in one of them. Returns the binaries, which are not yet marked as such."""
    resources = moves.resources
    binaries: list[Ints] = [np.empty(0, np.int32)]
    for k, pieces in resources.pieces.items():
        own_vm, axes = vm[np.searchsorted(resources.with_region, k)], pieces[0].shape[1]
        columns = np.column_stack([[*moves.rise[:, k], own_vm], [*moves.fall[:, k], own_vm]])
        factors = np.array([[1.0, -1], [1, -1], [1, 0]])
        origin = np.array([resources.baseline[k].real, resources.baseline[k].imag, 1])
        corners = [(piece - origin[:axes]) / [1, 1, VOLTAGE_TOLERANCE_PU][:axes] for piece in pieces]
        binaries.append(_choose_one(model, corners, columns[:axes], factors[:axes]))
    return np.concatenate(binaries)


def _choose_one(model: Model, pieces: Sequence[Floats], columns: Ints, factors: Floats) -> Ints:
    """Holds the point with coordinates `(factors * columns).sum(axis=1)` in one of the pieces, given by corners."""
    corners = np.vstack(pieces)
    weights = model.add_columns(np.zeros(len(corners)), 0.0, 1.0)
    binaries = model.add_columns(np.zeros(len(pieces)), 0.0, 1.0)
    by_piece = np.column_stack([weights.reshape(len(pieces), -1), binaries])
    model.add_rows(by_piece, np.tile([1.0] * len(pieces[0]) + [-1.0], (len(pieces), 1)), 0.0, 0.0)
    model.add_rows(binaries, np.ones((1, len(pieces))), 1.0, 1.0)
    model.add_rows(
        np.hstack([columns, np.tile(weights, (len(columns), 1))]), np.hstack([factors, -corners.T]), 0.0, 0.0
    )
    return binaries
