"""Damping an iteration between two simulators, which plain repetition would make swing."""

from flexloop.arrays import Floats


class Relaxation:
    """Aitken's method. The share at most doubles in a pass, or the level part of a curve would throw it far off."""

    def __init__(self) -> None:
        self.passes, self._share = 0, 1.0
        self._last: Floats | None = None

    def share(self, error: Floats) -> float:
        """Of the error, by which the next trial is to move."""
        if self._last is not None and (change := error - self._last).any():
            secant = float(-self._share * (self._last @ change) / (change @ change))
            self._share = min(secant, 2 * self._share, 1.0) if secant > 0 else self._share
        self._last, self.passes = error, self.passes + 1
        return self._share
