"""Monte Carlo samples of what the errors of forecasts and of the model may do to a plan, on its sensitivities."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from flexloop.agents.messages import Spread
from flexloop.agents.tso.estimation.kalman import ModelError
from flexloop.agents.tso.estimation.model import TsoModel
from flexloop.agents.tso.margins.shapes import taken_by_shape
from flexloop.agents.tso.planning.clusters import cluster_name
from flexloop.agents.tso.planning.setpoints import held
from flexloop.agents.tso.policy.controller import ControllerInput
from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.problem import Plan
from flexloop.grid.draws import Draws
from flexloop.grid.sensitivities import by_injection
from flexloop.grid.units import Units

_MAX_SPREADS = 200  # of one DSO; a peer's further ones do not count
_ONE_THREAD = 2**17  # multiplications
_OF_THE_OTHERS = 0.25  # of a limit's chance. A margin that is the lesser of two can fail by either.
_FAR = 4.5  # standard deviations
_MORE_AFTER_OUTAGE = 2.5  # the most by which an outage is taken to raise a quantity's spread
# A forecast is itself kept within the unit's range. Cut off there again, samples would lie too far inside.
_BEYOND_RANGE = 2.0  # of a part's own standard deviation


class Samples:
    """Standard normal numbers by name. Each name has every quantile once, and the same numbers all through a run."""

    def __init__(self, count: int) -> None:
        self.count, self._quantiles = count, ndtri((np.arange(count) + 0.5) / count)
        self._known: dict[str, Floats] = {}

    def of(self, names: Collection[str]) -> Floats:
        for name in (name for name in names if name not in self._known):
            self._known[name] = self._quantiles[Draws(0, "sample", [name]).over(np.arange(self.count))[:, 0].argsort()]
        return np.array([self._known[name] for name in names]).reshape(len(names), self.count)


class Source(NamedTuple):
    """A DSO or an HV unit whose forecast may be wrong. `sign` makes an injection of its power."""

    name: str
    node: int
    sign: float
    spreads: list[Spread]


def sources_of(given: ControllerInput, model: TsoModel) -> Iterator[Source]:
    if not (given.is_schedule and (forecast := given.measurement.forecast)):
        return
    for name, offer in given.offers.items():
        spreads = offer.spreads[:_MAX_SPREADS]
        if name in model.node:
            yield Source(name, model.node[name], -1.0, spreads)
        elif offer.equivalent:
            capping = {one.node: cluster_name(name, k) for k, one in enumerate(offer.equivalent.clusters)}
            for node in dict.fromkeys(one.node for one in spreads if one.node is not None):
                own = [one for one in spreads if one.node == node]
                yield Source(capping.get(node, f"{name} {node}"), model.topology.nodes[name][node], -1.0, own)
    for name, spread in forecast.spreads.items():
        if (k := model.units.position.get(name)) is not None:
            yield Source(name, model.topology.network.unit_node[k], model.units.sign[k], [spread])


class ForecastSamples:
    """The sources' errors. A part is one of a source's spreads."""

    def __init__(self, sources: Iterable[Source], samples: Samples, units: Units) -> None:
        self.units = units
        self.sources, self.samples = [one for one in sources if one.node >= 0 and one.spreads], samples
        self.node = np.array([one.node for one in self.sources], np.int64)
        self.source = np.array([k for k, one in enumerate(self.sources) for _ in one.spreads], np.int64)
        self._parts = parts = [part for one in self.sources for part in one.spreads]
        signs = np.array([one.sign for one in self.sources])[self.source]
        self.effect: Complexes = signs * np.array([complex(*part.effect) for part in parts], np.complex128)
        self._common, self._own = np.array([(part.common_mw, part.own_mw) for part in parts]).reshape(-1, 2).T
        self._room_mw = np.array([part.room_mw for part in parts]).reshape(-1, 2).T
        self._factors, self._factor = np.unique(np.array([part.factor for part in parts], str), return_inverse=True)

    def deviation(self, weights: Floats) -> Floats:
        """Of the sum of the parts' errors, for each row of weights."""
        common = _product(weights * self._common, np.eye(len(self._factors))[self._factor])
        return np.asarray(np.sqrt((common**2).sum(axis=1) + ((weights * self._own) ** 2).sum(axis=1)))

    @cached_property
    def mw(self) -> Floats:
        """A row of samples for each part."""
        names = [f"{one.name} {part.factor} {part.curtailable}" for one in self.sources for part in one.spreads]
        errors = self._common[:, None] * self.samples.of(self._factors.tolist())[self._factor]
        errors += self._own[:, None] * self.samples.of(names)
        down, up = self._room_mw + _BEYOND_RANGE * self._own
        return np.asarray(np.clip(errors, -down[:, None], up[:, None], out=errors))

    def at_their_ends(self, weights: Floats, sigmas: Floats) -> tuple[Bools, Floats]:
        """For each row of weights: the parts whose range ends within so many standard deviations, and their sum there.

        The parts of one factor that pull the same way count together.
        """
        chosen, total = np.zeros(weights.shape, np.bool_), np.zeros(len(weights))
        members = np.eye(len(self._factors))[self._factor]
        for way, room_mw in zip((-1, 1), self._room_mw, strict=True):
            pull = np.maximum(way * weights, 0)
            end, common, variance = (
                _product(one, members) for one in (pull * room_mw, pull * self._common, (pull * self._own) ** 2)
            )
            near = end < sigmas[:, None] * np.sqrt(common**2 + variance)
            chosen |= near[:, self._factor] & (pull > 0)
            total += end.sum(axis=1, where=near)
        return chosen, total

    def injected_mw(self, source: int) -> tuple[Floats, Floats]:
        """Samples of the error in the least P that a source can inject, and in the most."""
        own = np.flatnonzero(self.source == source)
        errors = self.mw[own] * self.effect.real[own, None]
        return errors[[not self._parts[k].curtailable for k in own]].sum(axis=0), errors.sum(axis=0)


class NearLimits(NamedTuple):
    """Those that errors can reach."""

    side: Ints
    after_outage: Ints
    quantity: Ints
    is_voltage: Bools
    slack: Floats  # in the plan and without a margin, in tolerances
    deviation: Floats  # of the model's error
    gradient: Complexes  # towards the limit, by each source's injection

    @property
    def place(self) -> tuple[Ints, Ints, Ints]:
        return self.side, self.after_outage, self.quantity


class MonteCarlo:
    """Whoever has a setpoint for P keeps it as far as the truth allows. All others pass their errors on."""

    def __init__(self, errors: ForecastSamples, model_error: ModelError, plan: Plan) -> None:
        self._errors, self._model_error, self._plan = errors, model_error, plan
        position = {name: k for k, name in enumerate(plan.problem.resources.names)}
        self._resource = np.array([position.get(one.name, -1) for one in errors.sources], np.int64)
        self._has_p, self._has_q = (np.append(one, False)[self._resource] for one in held(plan))
        self.capped = set(np.flatnonzero(self._has_p).tolist())
        self.limits = NearLimits(*map(np.concatenate, zip(*self._near_limits(), strict=True)))

    def as_injections(self, caps: Mapping[int, float]) -> dict[int, float]:
        """By resource."""
        return {
            (k := self._resource.item(source)): self._plan.injection.item(k).real + mw for source, mw in caps.items()
        }

    def outcomes(self, caps: Mapping[int, float]) -> Floats:
        """A row of samples for each limit: how far the grid ends towards it from the plan.

        The sources in `caps` may inject so many MW more than planned, at most.
        """
        outcomes = self._uncapped
        for source, cap_mw in caps.items():
            more_mw = self._errors.injected_mw(source)[1] + self._by_shapes.get(source, np.zeros(1)).real
            beyond = np.maximum(more_mw - cap_mw, 0)
            outcomes = outcomes - np.outer(self.limits.gradient.real[:, source], beyond)
        return outcomes

    def quantile(self, chance: Floats, caps: Mapping[int, float]) -> Floats:
        """What each limit's outcome exceeds with its chance, with the units near an end of their range put there.

        At nearly full wind that is less than the samples say, as no park gives more than its rating.
        A source with a cap does not get to that end.
        """
        free = self._weights * ~np.isin(self._errors.source, list(caps))
        chosen, total = self._errors.at_their_ends(free, ndtri(1 - np.maximum(chance, 1e-6)))
        found, rows = np.full(len(chance), np.inf), np.flatnonzero(chosen.any(axis=1))
        others = self.outcomes(caps)[rows] - _product((free * chosen)[rows], self._errors.mw)
        found[rows] = total[rows] + exceeded(np.sort(others, axis=1), _OF_THE_OTHERS * chance[rows])
        return found

    @cached_property
    def _weights(self) -> Floats:
        """Of each part's error in each limit's outcome; 0 for a source with a setpoint for P."""
        errors = self._errors
        effect = errors.effect.real + 1j * errors.effect.imag * ~self._has_q[errors.source]
        return np.asarray((self.limits.gradient[:, errors.source] * (effect * ~self._has_p[errors.source]).conj()).real)

    @cached_property
    def _uncapped(self) -> Floats:
        errors, gradient, limits = self._errors, self.limits.gradient, self.limits
        outcomes = _product(self._weights, errors.mw)
        if capped := sorted(self.capped):
            outcomes += _product(gradient.real[:, capped], np.array([self._shortfall_mw(one) for one in capped]))
        if self._by_shapes:
            taken, towards = np.array(list(self._by_shapes.values())), gradient[:, list(self._by_shapes)]
            outcomes += _product(np.hstack([towards.real, towards.imag]), np.vstack([taken.real, taken.imag]))
        if limits.deviation.any():
            names = [self._plan.point.flow.network.limit_names[quantity] for quantity in limits.quantity.tolist()]
            outcomes += (limits.deviation * (2 * limits.side - 1))[:, None] * errors.samples.of(names)
        return np.asarray(outcomes)

    @cached_property
    def _by_shapes(self) -> dict[int, Complexes]:
        """Samples of the further change in the injection of each sgen that holds a Q."""
        errors, units, found = self._errors, self._errors.units, {}
        for source in np.flatnonzero(self._has_q).tolist():
            if (unit := units.position.get(errors.sources[source].name)) is not None and units.is_sgen[unit]:
                error_mw = self._shortfall_mw(source) if self._has_p[source] else errors.injected_mw(source)[1]
                found[source] = taken_by_shape(units, unit, self._plan.injection[self._resource[source]] + error_mw)
        return found

    def _shortfall_mw(self, source: int) -> Floats:
        resources, k = self._plan.problem.resources, self._resource[source]
        planned, (least, most) = self._plan.injection[k].real, self._errors.injected_mw(source)
        below, above = min(resources.low[k].real - planned, 0), max(resources.high[k].real - planned, 0)
        return np.asarray(np.minimum(np.maximum(below + least, 0), above + most))

    def _near_limits(self) -> Iterator[NearLimits]:
        """As the grid is, and after each quantity's worst outage."""
        point, errors = self._plan.point, self._errors
        slack, every = (
            -replace(self._plan.problem.limits, margin=0.0).beyond(point),
            np.arange(point.magnitude.shape[1]),
        )
        slack[..., point.flow.network.monitored.own :] = np.inf  # a DSO sees to its own limits
        gradient = by_injection(point.flow, every, errors.node)
        _, deviation = self._model_error.at(point.flow, every)
        reach = _FAR * np.hypot(errors.deviation((gradient[:, errors.source] * errors.effect.conj()).real), deviation)

        def near(case: int, side: Ints, quantity: Ints, deviation: Floats, gradient: Complexes) -> NearLimits:
            is_voltage, towards = quantity < len(point.flow.network.monitored.nodes), (2 * side - 1)[:, None]
            own = np.full(len(side), min(case, 1)), quantity, is_voltage, slack[side, case, quantity]
            return NearLimits(side, *own, deviation, gradient * towards)

        side, quantity = np.nonzero(slack[:, 0] < reach)
        yield near(0, side, quantity, deviation[quantity], gradient[quantity])
        if len(after := slack[:, 1:].min(axis=0)):
            by_model = _FAR * self._model_error.impedance * np.ptp(point.magnitude, axis=0)
            worst = np.where(after.min(axis=0) < _MORE_AFTER_OUTAGE * reach + by_model, 1 + after.argmin(axis=0), 0)
            for case in np.unique(worst[worst > 0]).tolist():
                if flow := point.flows[case]:
                    quantity = np.flatnonzero(worst == case)
                    own = self._model_error.at(flow, quantity)[1], by_injection(flow, quantity, errors.node)
                    yield near(case, slack[:, case, quantity].argmin(axis=0), quantity, *own)


def exceeded(ranked: Floats, chance: Floats) -> Floats:
    """For each row of rising samples, the value above which that share of them lies."""
    count = ranked.shape[1]
    return np.asarray(ranked[np.arange(len(ranked)), count - 1 - (chance * count).astype(np.int64)])


def _product(left: Floats, right: Floats) -> Floats:
    """`left @ right` in pieces too small for BLAS to wake its threads, which takes longer than the sums do."""
    left, width = np.ascontiguousarray(left), max(_ONE_THREAD // max(left.size, 1), 1)
    return np.hstack([left @ right[:, first : first + width] for first in range(0, max(right.shape[1], 1), width)])
