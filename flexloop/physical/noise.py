"""The errors of the HV grid's meters. They are put on the measurement alone, and the grid never feels them."""

import numpy as np

from flexloop.agents.messages import Draw, Measurement, Reading
from flexloop.arrays import Floats
from flexloop.grid.draws import Draws
from flexloop.grid.split import Terminals, all_buses, buses_of
from flexloop.inputs.grids.inaccuracy import Errors

_LEAST_FACTOR = 0.1
_POWERS = ("loading_percent", "units", "dsos")


class Noise:
    """A meter keeps its error for an interval. `terminals` gives each DSO's buses."""

    def __init__(self, errors: Errors, terminals: Terminals) -> None:
        self._errors, self._terminals = errors, terminals
        self._draws: dict[str, tuple[list[str], Draws]] = {}

    def on(self, true: Measurement, step: int) -> Measurement:
        """A unit's `units` and `available` share one error, so that a setpoint does not look like a disturbance."""
        buses = [*true.vm_pu, *map(str, all_buses(self._terminals))]
        shift = dict(zip(buses, (self._errors.vm_pu * self._at(step, "voltage", buses)).tolist(), strict=True))
        branch, unit, dso = (self._factors(step, kind, [*getattr(true, kind)]) for kind in _POWERS)
        return true.model_copy(
            update={
                "vm_pu": {bus: _voltage(value, shift[bus]) for bus, value in true.vm_pu.items()},
                "loading_percent": {name: value * branch[name] for name, value in true.loading_percent.items()},
                "units": {name: (p * unit[name], q * unit[name]) for name, (p, q) in true.units.items()},
                "available": {name: (p * unit[name], q * unit[name]) for name, (p, q) in true.available.items()},
                "dsos": {
                    name: _reading(one, dso[name], [shift[str(bus)] for bus in buses_of(self._terminals[name])])
                    for name, one in true.dsos.items()
                },
            }
        )

    def _factors(self, step: int, kind: str, names: list[str]) -> dict[str, float]:
        factors = np.maximum(1 + self._errors.power * self._at(step, kind, names), _LEAST_FACTOR)
        return dict(zip(names, factors.tolist(), strict=True))

    def _at(self, step: int, kind: str, names: list[str]) -> Floats:
        if kind not in self._draws or self._draws[kind][0] != names:
            self._draws[kind] = names, Draws(self._errors.seed, kind, names)
        return self._draws[kind][1].at(step)


def _reading(true: Reading, factor: float, shifts_pu: list[float]) -> Reading:
    shift_pu, each = sum(shifts_pu) / len(shifts_pu), zip(true.infeeds, shifts_pu, strict=False)
    seen: dict[str, object] = dict(_draw(true, factor, shift_pu))
    seen["infeeds"] = [one.model_copy(update=dict(_draw(one, factor, shift))) for one, shift in each]
    return true.model_copy(update=seen | {"baseline": true.baseline and _draw(true.baseline, factor, shift_pu)})


def _draw(true: Draw, factor: float, shift_pu: float) -> Draw:
    return Draw(p_mw=true.p_mw * factor, q_mvar=true.q_mvar * factor, vm_pu=_voltage(true.vm_pu, shift_pu))


def _voltage(true_pu: float, shift_pu: float) -> float:
    """A bus without supply shows 0."""
    return max(true_pu + shift_pu, 0.0) if true_pu else 0.0
