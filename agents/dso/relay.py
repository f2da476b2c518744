"""The automatic voltage regulators of a DSO's tap changers, as relays that see only the measured busbar."""

from collections.abc import Sequence
from typing import Any

from flexloop.agents.clock import milliseconds
from flexloop.grid.taps import TapChanger, TapControl, Taps

_Timer = tuple[int, int] | None  # the step that a relay is about to make, and when


class Relays:
    """Each steps once its busbar has been out of band on one side for a definite time."""

    def __init__(self, changers: Sequence[TapChanger], control: TapControl) -> None:
        self._changers = changers
        self._delay_ms, self._step_ms = milliseconds(control.delay_s), milliseconds(control.step_delay_s)
        self._timers: list[_Timer] = [None] * len(changers)
        self._instant_ms, self._before = -1, self._timers

    @property
    def next_ms(self) -> int | None:
        return min((timer[1] for timer in self._timers if timer), default=None)

    def measure(self, time_ms: int, taps: Taps, vm_pu: Sequence[float]) -> None:
        """NaN is a busbar without voltage. Of several states at one instant only the last one lasts, and so counts."""
        if time_ms != self._instant_ms:
            self._instant_ms, self._before = time_ms, self._timers
        steps = (changer.step(*state) for changer, *state in zip(self._changers, taps, vm_pu, strict=True))
        self._timers = [
            None if not step else timer if timer and timer[0] == step else (step, time_ms + self._delay_ms)
            for step, timer in zip(steps, self._before, strict=True)
        ]

    def act(self, time_ms: int, taps: Taps) -> Taps:
        """The positions after the steps that are due. A further step the same way follows sooner."""
        steps = [timer[0] if timer and timer[1] <= time_ms else 0 for timer in self._timers]
        if any(steps):
            due = zip(steps, self._timers, strict=True)
            self._timers = [(step, time_ms + self._step_ms) if step else timer for step, timer in due]
            self._instant_ms, self._before = time_ms, self._timers
        return tuple(tap + step for tap, step in zip(taps, steps, strict=True))

    def save(self) -> list[_Timer]:
        return self._timers

    def restore(self, state: list[Any]) -> None:
        self._timers = [timer and (timer[0], timer[1]) for timer in state]
