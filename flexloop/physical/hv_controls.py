"""Where the TSO's taps, shunts and voltage setpoints stand, and what moving them has cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flexloop.arrays import Floats
from flexloop.grid.controls import Controls


class ControlStates:
    """A control stays where it was last put: nothing here lapses. `price` is that of a step of each."""

    def __init__(self, controls: Controls, price: Floats) -> None:
        self.controls, self._price = controls, price
        self.ordered = self.actual = controls.initial  # they differ only while a grid outside has not answered
        self._moves = np.zeros(len(controls))

    def order(self, values: Mapping[str, float]) -> None:
        self.ordered = self.controls.setting(values, self.ordered)

    def settle(self, reported: Mapping[str, float] | None) -> float:
        """Gives the cost of the moves. Of a grid outside, only what it has `reported` has moved."""
        setting = self.ordered if reported is None else self.controls.setting(reported, self.actual)
        moves = self.controls.moves(self.actual, setting)
        self.ordered = self.actual = setting
        self._moves += moves
        return float(self._price @ moves)

    def take(self) -> dict[str, Any]:
        """Columns of the run's tables. The counts begin anew."""
        controls, moves, self._moves = self.controls, self._moves, np.zeros(len(self._moves))
        return {
            "tap_moves": round(moves[controls.of_kind("taps")].sum()),
            "shunt_moves": round(moves[controls.of_kind("shunts")].sum()),
        }

    def save(self) -> dict[str, Any]:
        return {"controls": [self.ordered.tolist(), self.actual.tolist()]}

    def restore(self, state: dict[str, Any]) -> None:
        self.ordered, self.actual = np.array(state["controls"], np.float64)
