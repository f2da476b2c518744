"""What a tap changer does at each step. Its ratio lies between the terminal and the winding's impedance."""

import cmath
import math
from typing import NamedTuple

from flexloop.errors import InputError
from flexloop.inputs.grids.cgmes.model import CimObject

RATIO = "RatioTapChanger"
KINDS = RATIO, *(f"PhaseTapChanger{kind}" for kind in ("Linear", "Asymmetrical", "Symmetrical", "Tabular"))
_MOST_STEPS = 1000


class Step(NamedTuple):
    ratio: complex
    r_factor: float = 1.0
    x_factor: float = 1.0


class TapChanger:
    """`x_ohm` is the reactance that it varies, as seen from its winding."""

    def __init__(self, given: CimObject, x_ohm: float) -> None:
        self.given, self._x_ohm = given, x_ohm
        self.neutral = given.number("neutralStep", 0)
        # The state's position is where the regulation has ended, and the hypothesis's where it began.
        begun = given.number("step", given.number("normalStep", self.neutral))
        self.position = given.first("SvTapStep").number("position", begun)
        self.low = min(given.number("lowStep", self.position), self.position)
        self.high = max(given.number("highStep", self.position), self.position)
        if self.high - self.low > _MOST_STEPS:
            raise InputError(f"{given} has over {_MOST_STEPS} steps. Check its lowStep, highStep and step.")
        table = given["RatioTapChangerTable"] or given["PhaseTapChangerTable"]
        self._points = {one.number("step"): one for one in table.having(f"{table.kind}Point")}
        self.is_plain = given.kind == RATIO and not self._points
        given.is_used = given.kind != KINDS[-1] or bool(self._points)

    def at(self, position: float) -> Step:
        ratio = self._ratio(position)
        if point := self._points.get(round(position)):
            ratio = (
                cmath.rect(point.number("ratio") or 1, math.radians(point.number("angle", 0)))
                if point.number("ratio", 0) or self.given.kind != RATIO
                else ratio
            )
            return Step(ratio, 1 + point.number("r", 0) / 100, 1 + point.number("x", 0) / 100)
        least, most = self.given.number("xMin", 0) or self._x_ohm, self.given.number("xMax")
        if not (0 < least < most and self._x_ohm > 0 and (widest := max(map(self._bend, (self.low, self.high))))):
            return Step(ratio)
        return Step(ratio, 1.0, (least + (most - least) * self._bend(position) / widest) / self._x_ohm)

    def _ratio(self, position: float) -> complex:
        given, steps = self.given, position - self.neutral
        added = steps * given.number("stepVoltageIncrement", given.number("voltageStepIncrement", 0)) / 100
        if given.kind.endswith("Linear"):
            return cmath.rect(1, math.radians(steps * given.number("stepPhaseShiftIncrement", 0)))
        if given.kind.endswith("Symmetrical"):
            degrees = steps * given.number("stepPhaseShiftIncrement", 0)
            return cmath.rect(1, math.radians(degrees) or 2 * math.atan(added / 2))
        return 1 + cmath.rect(added, math.radians(given.number("windingConnectionAngle", 0)))

    def _bend(self, position: float) -> float:
        """The reactance grows with this, by ENTSO-E's "Phase Shift Transformers Modelling"."""
        if self.given.kind.endswith("Asymmetrical"):  # its formula in the angles comes to the added voltage's square
            return abs(self._ratio(position) - 1) ** 2
        return math.sin(cmath.phase(self._ratio(position)) / 2) ** 2
