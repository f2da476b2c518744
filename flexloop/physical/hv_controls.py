"""Where the TSO's taps, shunts and voltage setpoints stand, and what moving them has cost."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from flexloop.arrays import Floats
from flexloop.grid.controls import Controls


class ControlStates:
    """A control stays where it was last put: nothing here lapses. `price` is that of a step of each."""

    def __init__(self, controls: Controls, price: Floats) -> None:
        self.controls, self._price = controls, price
        self.ordered = self.actual = controls.initial  # they differ only while a grid outside has not answered
        self.regulated = self._last_regulated = controls.initial  # without orders; and so, before this interval
        self._moves = np.zeros(len(controls))

    def begin_interval(self) -> None:
        self._last_regulated = self.regulated

    def regulate(self, bus_vm_pu: Callable[[Floats], Floats | None]) -> None:
        """The automatic taps hold the voltages of the grid without control, and an order counts on top of that.

        One that answered the true voltage would undo what the TSO has paid for. Their own steps cost nothing.
        """
        before, self.regulated = self.regulated, self.controls.regulated(self._last_regulated, bus_vm_pu)
        if (steps := self.regulated - before).any():
            self.ordered, self.actual = np.clip([self.ordered + steps, self.actual + steps], *self.controls.bounds)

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
        regulated = self.regulated[list(self.controls.regulators)].tolist()
        return {"controls": [self.ordered.tolist(), self.actual.tolist()], "regulated": regulated}

    def restore(self, state: dict[str, Any]) -> None:
        self.ordered, self.actual = np.array(state["controls"], np.float64)
        self.regulated = self.controls.initial.copy()
        self.regulated[list(self.controls.regulators)] = state["regulated"]
