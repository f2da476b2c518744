"""The TSO's own controls as variables."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.problem import OwnControls

_WHOLE = 1e-6


@dataclass(frozen=True)
class Steps:
    """Each control in `free` is its present setting plus so many steps up, less so many down."""

    own: OwnControls
    at: Floats  # the setting at which the cases were solved
    free: Ints
    up: Ints
    down: Ints

    def make_whole(self, model: Model, values: Floats, solve: Callable[[], Floats]) -> Floats:
        """Fixes one tap or shunt after another at the better of its two nearest steps, while the others make up for it.

        These few warm LPs take a tenth of the time of one MILP.
        """
        loose: Ints = np.flatnonzero(self.own.controls.stepped[self.free])
        while len(loose):
            steps = values[self.up[loose]] - values[self.down[loose]]
            if not (fraction := np.abs(steps - steps.round())).max() > _WHOLE:
                break
            k, tried = int(loose[at := fraction.argmax()]), []
            for whole in (math.floor(steps[at]), math.ceil(steps[at])):
                self._fix(model, k, whole)
                found = solve()
                tried.append((model.objective, whole, found))
            _, whole, values = min(tried, key=lambda one: one[0])
            self._fix(model, k, whole)
            loose = np.delete(loose, at)
        for k in loose.tolist():
            self._fix(model, k, round(values[self.up[k]] - values[self.down[k]]))
        return solve()

    def _fix(self, model: Model, k: int, steps: int) -> None:
        both = np.maximum([steps, -steps], 0.0)
        model.set_bounds(np.array([self.up[k], self.down[k]]), both, both)

    @property
    def to_present(self) -> Floats:
        """The steps from `at` to the setting from which the columns count."""
        return np.asarray(((self.own.present - self.at) / self.own.controls.step)[self.free])

    def taken(self, values: Floats) -> Floats:
        """The steps from the cases' setting to a solution's."""
        return np.asarray(self.to_present + values[self.up] - values[self.down])

    def setting(self, values: Floats) -> Floats:
        setting, controls = self.at.copy(), self.own.controls
        steps = self.taken(values)
        setting[self.free] += np.where(controls.stepped[self.free], np.round(steps), steps * controls.step[self.free])
        return setting


def add_steps(model: Model, own: OwnControls | None, at: Floats, highest_price: float) -> Steps | None:
    """low <= u <= high, at the cost price · |u - present| in steps. None if no control is free."""
    if own is None or not len(free := np.flatnonzero(own.low < own.high)):
        return None
    least, most = (((bound - own.present) / own.controls.step)[free] for bound in (own.low, own.high))
    price = own.price[:, free] / highest_price
    up = model.add_columns(price[0], np.maximum(least, 0), np.maximum(most, 0))
    down = model.add_columns(price[1], np.maximum(-most, 0), np.maximum(-least, 0))
    return Steps(own, at, free, up, down)
