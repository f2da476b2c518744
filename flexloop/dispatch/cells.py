"""The choice of one convex piece of a non-convex region (eq. 5 to 11 of the paper in 2D, 12 to 20 in 3D).

Each piece has a binary, and exactly one is chosen. The operating point is a mean of the chosen piece's corners, with
weights that sum to its binary. That is the paper's set, with one binary per cell in place of one for P and one for V:
as printed, eq. 14 and 15 add up the intercepts of all V segments.
"""

import numpy as np

from flexloop.arrays import Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.moves import Moves
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU


def choose_pieces(model: Model, moves: Moves, vm: Ints) -> Ints:
    """Holds each resource that has pieces in one of them. Returns the binaries, which are not yet marked as such."""
    resources = moves.resources
    binaries: list[Ints] = [np.empty(0, np.int32)]
    for k, pieces in ((k, bid.pieces) for k, bid in resources.bids.items() if bid.pieces):
        baseline, own_vm = resources.baseline[k], vm[np.searchsorted(resources.with_region, k)]
        axes = pieces[0].shape[1]
        origin, unit = [baseline.real, baseline.imag, 1][:axes], [1, 1, VOLTAGE_TOLERANCE_PU][:axes]
        corners = (np.vstack(pieces) - origin) / unit
        weights, chosen = _add_weights(model, len(pieces), len(pieces[0]))
        model.add_rows(
            weights, corners.T[:2], 0.0, 0.0, (np.column_stack([moves.rise[:, k], moves.fall[:, k]]), [-1, 1])
        )
        model.add_rows(weights, corners.T[2:], 0.0, 0.0, (np.array([[own_vm]]), [-1]))
        binaries.append(chosen)
    return np.concatenate(binaries)


def _add_weights(model: Model, pieces: int, corners: int) -> tuple[Ints, Ints]:
    """The corners' weights and the pieces' binaries. A piece's weights sum to its binary, and the binaries to 1."""
    weights = model.add_columns(np.zeros(pieces * corners), 0.0, 1.0)
    binaries = model.add_columns(np.zeros(pieces), 0.0, 1.0)
    model.add_rows(weights.reshape(pieces, -1), np.ones((pieces, corners)), 0.0, 0.0, (binaries[:, None], [-1]))
    model.add_rows(binaries, np.ones((1, pieces)), 1.0, 1.0)
    return weights, binaries
