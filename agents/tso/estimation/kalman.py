"""What the grid shows beyond the controller's model: taken as it is measured, or weighed by a Kalman filter.

A measurement shows r = b + v - n beyond the model. The model's error b lasts, and drifts as the flows change. The
meter's error v, and the effect n of the errors in the measured injections, are new in each interval. All count in
tolerances, and each monitored quantity has a filter of its own:

    K = P / (P + R),  b <- b + K (r - b),  P <- (1 - K) P

R is the meters' variance. P starts at |s|^2, where s holds the effects of the branches' uncertain impedances. Another
state, with s', takes over the part of the error that both share:

    a = s . s' / |s|^2,  b <- a b,  P <- a^2 P + |s' - a s|^2
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from flexloop.agents.equivalents import complexes, pairs
from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.limits import OperatingPoint
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.powerflow import Flow
from flexloop.grid.sensitivities import by_impedance, by_injection, magnitudes
from flexloop.inputs.grids.inaccuracy import Errors

SIGMAS = 3.0  # what an error is taken to reach
_OF_A_FILE = 0.1  # the impedances' error that is assumed for a model from a file
_DRIFT_PER_H = 0.02  # of the model's error under the same flows, as a standard deviation
_SURPRISE = 5.0  # standard deviations from which the model is taken to be wrong, whatever was believed of it


class Observation(NamedTuple):
    """One measurement. A plan takes the `free` injections as they were measured, and sets the others itself."""

    step: int
    point: OperatingPoint  # the model at the measured injections
    vm_pu: Floats  # NaN where there is no reading
    loading_percent: Floats
    node: Ints
    injection: Complexes
    free: Bools
    foreign: Floats  # what the limits in the DSOs' grids show beyond the model, as their offers tell

    @property
    def flow(self) -> Flow:
        return self.point.flow


class _Lasting(NamedTuple):
    """The part of the error that wrong impedances explain."""

    flow: Flow
    mean: Floats
    variance: Floats
    covariance: Floats  # with the whole error


@dataclass(frozen=True)
class ModelError:
    bias: Floats  # what the grid will show beyond a plan
    deviation: Floats  # of that
    scatter: Floats  # of the model at the measured injections, about a plan that has been delivered
    impedance: float = 0.0  # the standard deviation of the impedances
    lasting: _Lasting | None = None

    def at(self, flow: Flow, quantities: Ints) -> tuple[Floats, Floats]:
        """The bias and its deviation in another state, such as that after an outage."""
        bias, variance = self.bias[quantities], self.deviation[quantities] ** 2
        if own := self.lasting:
            seen, there = (self.impedance * by_impedance(one, quantities) for one in (own.flow, flow))
            slope, unexplained = _regression(seen, there, mean := own.mean[quantities])
            bias, variance = bias + slope * mean, variance + unexplained
            variance += slope * (slope * own.variance[quantities] + 2 * own.covariance[quantities])
        return bias, np.sqrt(np.maximum(variance, 0))


def _regression(seen: Floats, there: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """In another state, the quantities depend on the impedances in another way, and so their errors change.

    Gives the slope of that change on the error that has been seen, and the variance of the rest of it.
    """
    change, prior = there - seen, np.maximum((seen**2).sum(axis=1), (mean / SIGMAS) ** 2) + 1e-12
    slope = (change * seen).sum(axis=1) / prior
    return slope, (change**2).sum(axis=1) - slope**2 * prior


class Estimator:
    """This base believes the meters."""

    def estimate(self, seen: Observation) -> ModelError:
        bias = seen.flow.network.bias(seen.flow.voltage, seen.vm_pu, seen.loading_percent)
        bias[seen.flow.network.monitored.own :] = seen.foreign
        return ModelError(bias, 0 * bias, 0 * bias)

    def save(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """It has no memory."""


class _Belief(BaseModel):
    """Of the model's error, after a measurement."""

    step: int
    switched: dict[str, float]
    bias: list[float]
    variance: list[float]
    setting: list[float]  # of the model
    voltage: list[tuple[float, float]]  # at the own nodes


class KalmanFilter(Estimator):
    """A meter keeps its error for an interval, so a new measurement replaces that interval's earlier ones."""

    def __init__(self, errors: Errors, interval_h: float) -> None:
        self._errors, self._interval_h = errors, interval_h
        self._impedance = float(np.hypot(errors.impedance, _OF_A_FILE * bool(errors.model_file)))
        self._earlier: _Belief | None = None
        self._latest: _Belief | None = None

    def estimate(self, seen: Observation) -> ModelError:
        if self._latest and self._latest.step < seen.step:
            self._earlier = self._latest
        network, magnitude, known = seen.flow.network, magnitudes(seen.flow), _is_measured(seen)
        bias, lasting = self._prior(seen)
        free, planned = self._injection_variances(seen) if known.any() else np.zeros((2, len(bias)))
        own = self._errors.power * magnitude
        own[: len(network.monitored.nodes)] = self._errors.vm_pu / VOLTAGE_TOLERANCE_PU
        foreign = slice(count := network.monitored.own, None)
        own[foreign] = free[foreign] = planned[foreign] = 0  # an offer tells of the true state
        passing, news = own**2 + free + planned, np.where(known, super().estimate(seen).bias - bias, 0.0)
        lasting = np.where(news**2 > _SURPRISE**2 * (lasting + passing), news**2, lasting)
        total, unknown = np.where(known, np.maximum(lasting + passing, 1e-30), np.inf), lasting + free
        mean, left, unexplained = bias + lasting / total * news, lasting * (1 - lasting / total), 1 - unknown / total
        if known.any():
            self._latest = _Belief(
                step=seen.step,
                switched=seen.point.topology.switched,
                bias=mean[:count].tolist(),
                variance=left[:count].tolist(),
                setting=seen.point.setting.tolist(),
                voltage=pairs(seen.flow.voltage[: seen.point.topology.own_nodes]),
            )
        part = _Lasting(seen.flow, mean, left, lasting * unexplained) if self._impedance else None
        deviation = np.sqrt(np.maximum(unknown * unexplained, 0))
        return ModelError(bias + unknown / total * news, deviation, np.sqrt(planned), self._impedance, part)

    def _prior(self, seen: Observation) -> tuple[Floats, Floats]:
        """The model's error in this state by the earlier intervals, and its variance."""
        topology, monitored, earlier = seen.point.topology, seen.flow.network.monitored, self._earlier
        now = self._by_impedance(seen.flow, len(monitored.floor))
        bias, variance, own = np.zeros(len(now)), (now**2).sum(axis=1), monitored.own
        shape = earlier and (earlier.switched, len(earlier.bias), len(earlier.voltage))
        if not earlier or shape != (topology.switched, own, topology.own_nodes):
            return bias, variance
        # The foreign limits are others in each offer.
        then = topology.state(np.array(earlier.setting), complexes(earlier.voltage), seen.flow)
        mean = np.array(earlier.bias)
        slope, unexplained = _regression(self._by_impedance(then, own), now[:own], mean)
        drift = _DRIFT_PER_H**2 * (seen.step - earlier.step) * self._interval_h * np.maximum(variance[:own], mean**2)
        bias[:own], variance[:own] = (1 + slope) * mean, (1 + slope) ** 2 * earlier.variance + unexplained + drift
        return bias, variance

    def _by_impedance(self, flow: Flow, count: int) -> Floats:
        """Of the first quantities: the effect of one standard deviation of each impedance."""
        return self._impedance * by_impedance(flow, np.arange(count)) if self._impedance else np.zeros((count, 0))

    def _injection_variances(self, seen: Observation) -> Floats:
        """Of each quantity in the model: a row for the errors of the free injections, and one for the others'."""
        count, live = len(seen.flow.network.monitored.floor), seen.node >= 0
        if not self._errors.power:
            return np.zeros((2, count))
        error = self._errors.power * seen.injection[live]
        effect = (by_injection(seen.flow, np.arange(count), seen.node[live]) * error.conj()).real ** 2
        return np.array([effect.sum(axis=1, where=chosen[live]) for chosen in (seen.free, ~seen.free)])

    def save(self) -> dict[str, Any]:
        return {"earlier": self._earlier, "latest": self._latest}

    def restore(self, state: dict[str, Any]) -> None:
        self._earlier, self._latest = (state[k] and _Belief.model_validate(state[k]) for k in ("earlier", "latest"))


def _is_measured(seen: Observation) -> Bools:
    network = seen.flow.network
    voltages = np.isin(network.monitored.nodes, network.bus_node[np.isfinite(seen.vm_pu)])
    currents = np.isfinite(seen.loading_percent)[network.end_branch]
    return np.concatenate([voltages, currents, np.full(len(seen.foreign), voltages.any() or currents.any())])
