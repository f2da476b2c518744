"""The curves of the gens' costs."""

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.moves import Moves

# The corners of a parabola's chords, as shares of a gen's range. Chords lie at most 0.8 % above it.
_CORNERS = np.append(0.0, 1.2 ** np.arange(-34.0, 1.0))


def price_redispatch(model: Model, moves: Moves) -> None:
    """The cost of each gen's move, and that of the slack's, which makes up their sum."""
    resources = moves.resources
    if not (curves := resources.redispatch) or not len(curves.member):
        return
    rise, fall = moves.rise[0, curves.member], moves.fall[0, curves.member]
    unit = resources.highest_price
    model.set_costs(np.append(rise, fall), np.append(curves.rise, curves.fall) / unit)
    reach = np.maximum((resources.high - resources.baseline).real, (resources.baseline - resources.low).real)[
        curves.member
    ]
    chords = _add_chords(model, curves.bend / unit, reach)
    model.add_rows(chords, np.ones(chords.shape), 0.0, 0.0, (np.column_stack([rise, fall]), [-1.0, -1.0]))
    if curves.slack_bend:
        slack = _add_chords(model, np.full(2, curves.slack_bend / unit), np.full(2, reach.sum()))
        signs = np.repeat([1.0, -1.0, 1.0, -1.0], [len(rise), len(fall), *[slack.shape[1]] * 2])
        model.add_rows(np.concatenate([rise, fall, *slack]), signs[None], 0.0, 0.0)


def _add_chords(model: Model, bend: Floats, reach: Floats) -> Ints:
    """A row of columns for each parabola bend × x², which fill up in order as x grows to its reach."""
    corners = np.outer(reach, _CORNERS)
    slopes = bend[:, None] * (corners[:, 1:] + corners[:, :-1])
    return model.add_columns(slopes.ravel(), 0.0, np.diff(corners).ravel()).reshape(slopes.shape)
