"""What the controller makes of a wrong model and noisy meters: a Kalman filter for each monitored quantity.

A measurement shows r = b + v - n beyond the model. The model's error b lasts, and drifts as the flows change. The
meter's error v, and the effect n of the errors in the measured injections, are new in each interval. All count in
tolerances.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel

from flexloop.agents.clock import Clock
from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.case import dense_rows
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow
from flexloop.inputs.grids.inaccuracy import Errors

_OF_A_FILE = 0.1  # the impedances' error that is assumed for a model from a file
_PASSED_ON = 0.5  # of a relative error of the impedances, to a current in a mesh or to a voltage drop
_USUAL_DROP_PU = 0.02
_DRIFT_PER_H = 0.02  # of the model's error under the same flows, as a standard deviation
_SURPRISE = 5.0  # standard deviations from which the model is taken to be wrong, whatever was believed of it
_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Metered:
    """The measured injections. A plan takes the `free` ones as they were measured, and sets the others itself."""

    node: Ints
    injection: Complexes
    free: Bools


@dataclass(frozen=True)
class Estimate:
    bias: Floats  # what the grid will show beyond a plan
    deviation: Floats  # of that
    scatter: Floats  # of the model at the measured injections, about a plan that has been delivered
    magnitude: Floats  # at which the bias was seen
    error_per_move: float

    def deviation_at(self, quantities: Ints, magnitude: Floats) -> Floats:
        """A wrong model is also wrong about the way to another state."""
        move = magnitude - self.magnitude[quantities]
        return np.asarray(np.hypot(self.deviation[quantities], self.error_per_move * move))


class _Belief(BaseModel):
    """Of the model's error, after a measurement."""

    step: int
    switched: dict[str, bool]
    bias: list[float]
    variance: list[float]
    magnitude: list[float]


class Estimator:
    """A meter keeps its error for an interval, so a new measurement replaces that interval's earlier ones."""

    def __init__(self, errors: Errors, clock: Clock) -> None:
        self._errors, self._clock, self._interval_h = errors, clock, clock.interval_ms / 3.6e6
        self._error_per_move = _PASSED_ON * float(np.hypot(errors.impedance, _OF_A_FILE * bool(errors.model_file)))
        self._earlier: _Belief | None = None
        self._latest: _Belief | None = None

    def estimate(
        self, time_ms: int, switched: dict[str, bool], flow: Flow, seen: tuple[Floats, Floats], metered: Metered
    ) -> Estimate:
        """`flow` is the model at the measured injections, and `seen` has the voltages and loadings, or NaNs."""
        step = self._clock.step(time_ms)
        if self._latest and self._latest.step < step:
            self._earlier = self._latest
        network, magnitude = flow.network, magnitudes(flow)
        bias, lasting = self._prior(step, switched, flow, magnitude)
        if not (known := _is_measured(network, *seen)).any():
            return Estimate(bias, np.sqrt(lasting), 0 * bias, magnitude, self._error_per_move)
        free, planned = self._injection_variances(flow, metered)
        own = self._errors.power * magnitude
        own[: len(network.monitored.nodes)] = self._errors.vm_pu / VOLTAGE_TOLERANCE_PU
        passing, news = own**2 + free + planned, np.where(known, network.bias(flow.voltage, *seen) - bias, 0.0)
        lasting = np.where(news**2 > _SURPRISE**2 * (lasting + passing), news**2, lasting)
        total = np.where(known, np.maximum(lasting + passing, 1e-30), np.inf)
        left, unknown = lasting * (1 - lasting / total), lasting + free
        found = {"bias": bias + lasting / total * news, "variance": left, "magnitude": magnitude}
        self._latest = _Belief(step=step, switched=switched, **{key: one.tolist() for key, one in found.items()})
        deviation = np.sqrt(np.maximum(unknown * (1 - unknown / total), 0))
        return Estimate(bias + unknown / total * news, deviation, np.sqrt(planned), magnitude, self._error_per_move)

    def _prior(self, step: int, switched: dict[str, bool], flow: Flow, magnitude: Floats) -> tuple[Floats, Floats]:
        """The model's error in this state by the earlier intervals, and its variance."""
        network, size = flow.network, magnitude.copy()
        voltages, held_pu = slice(len(network.monitored.nodes)), np.abs(flow.voltage[network.slack]).mean()
        size[voltages] = np.abs(size[voltages] - held_pu / VOLTAGE_TOLERANCE_PU) + _USUAL_DROP_PU / VOLTAGE_TOLERANCE_PU
        unseen = (self._error_per_move * size) ** 2
        if (earlier := self._earlier) is None or earlier.switched != switched:
            return np.zeros(len(size)), unseen
        move, currents = magnitude - earlier.magnitude, slice(voltages.stop, None)
        # A quantity may stay the same while the flows that it depends on do not.
        shuffled = (move[currents] ** 2).sum() / max((size[currents] ** 2).sum(), 1.0)
        drift = unseen * min(shuffled + _DRIFT_PER_H**2 * (step - earlier.step) * self._interval_h, 1)
        return np.array(earlier.bias), earlier.variance + drift + (self._error_per_move * move) ** 2

    def _injection_variances(self, flow: Flow, metered: Metered) -> Floats:
        """Of each quantity in the model: a row for the errors of the free injections, and one for the others'."""
        count, live = len(flow.network.monitored.floor), metered.node >= 0
        if not self._errors.power:
            return np.zeros((2, count))
        error = self._errors.power * metered.injection[live]
        effect = (sensitivities(flow, np.arange(count), metered.node[live]) * error.conj()).real ** 2
        return np.array([effect.sum(axis=1, where=chosen[live]) for chosen in (metered.free, ~metered.free)])

    def save(self) -> dict[str, Any]:
        return {"earlier": self._earlier, "latest": self._latest}

    def restore(self, state: dict[str, Any]) -> None:
        self._earlier, self._latest = (
            state[key] and _Belief.model_validate(state[key]) for key in ("earlier", "latest")
        )


def magnitudes(flow: Flow) -> Floats:
    """Of the monitored quantities."""
    return np.asarray(np.abs(flow.network.monitored.matrix @ flow.voltage))


def sensitivities(flow: Flow, quantities: Ints, nodes: Ints) -> Complexes:
    """∂/∂p + j ∂/∂q of each of these magnitudes, by the injection at each of these nodes."""
    found = np.empty((len(quantities), len(nodes)), np.complex128)
    for first in range(0, len(quantities), _ROWS_AT_ONCE):
        rows = dense_rows(flow.network.monitored.matrix, quantities[first : first + _ROWS_AT_ONCE])
        turn = np.exp(-1j * np.angle(np.einsum("rn,n", rows, flow.voltage)))
        found[first : first + _ROWS_AT_ONCE] = flow.gradients(rows * turn[:, None])[:, nodes]
    return found


def _is_measured(network: Network, vm_pu: Floats, loading_percent: Floats) -> Bools:
    voltages = np.isin(network.monitored.nodes, network.bus_node[np.isfinite(vm_pu)])
    return np.append(voltages, np.isfinite(loading_percent)[network.end_branch])
