"""Samples of what the forecasts' errors may do to a plan, on its linear sensitivities."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from flexloop.agents.messages import Spread
from flexloop.agents.tso.controller import Order
from flexloop.agents.tso.estimation import magnitudes, sensitivities
from flexloop.agents.tso.model import Situation
from flexloop.agents.tso.setpoints import by_target
from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.problem import Plan
from flexloop.grid.draws import Draws
from flexloop.grid.powerflow import Flow

_ONE_THREAD = 2**17  # multiplications
_OF_THE_OTHERS = 0.25  # of a limit's chance. A margin that is the lesser of two can fail by either.
_FAR = 4.5  # standard deviations
_MORE_AFTER_OUTAGE = 2.5  # the most by which an outage is taken to raise a quantity's spread
# A forecast is itself kept within the unit's range. Cut off there again, samples would lie too far inside.
_BEYOND_RANGE = 2.0  # of a part's own standard deviation

_Rows = tuple[Ints, Ints, Ints, Floats, Floats, Complexes]  # of `Limits`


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


class SourceErrors:
    """The sources' errors. A part is one of a source's spreads."""

    def __init__(self, sources: Iterable[Source], samples: Samples) -> None:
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


@dataclass(frozen=True)
class Limits:
    """Some of the limits. `place` indexes an array of margins."""

    place: tuple[Ints, Ints, Ints]
    is_voltage: Bools
    slack: Floats  # in the plan, in tolerances
    magnitude: Floats
    gradient: Complexes  # towards the limit, by each source's injection


class Exposure:
    """Whoever has a setpoint for P keeps it as far as the truth allows. All others pass their errors on."""

    def __init__(self, errors: SourceErrors, situation: Situation, plan: Plan, orders: Iterable[Order]) -> None:
        self._errors, self._situation, self._plan = errors, situation, plan
        self._resource = {name: k for k, name in enumerate(situation.names)}
        ordered = {name: powers for order in orders for name, powers in by_target(order).items()}
        asked = [ordered.get(one.name, (None, None)) for one in errors.sources]
        self._has_p, self._has_q = np.array([(p is not None, q is not None) for p, q in asked], bool).reshape(-1, 2).T
        self._has_p &= np.array([one.name in self._resource for one in errors.sources], bool)
        self.capped = set(np.flatnonzero(self._has_p).tolist())
        self.limits = self._near_limits()

    def outcomes(self, caps: Mapping[int, float]) -> Floats:
        """A row of samples for each limit: how far the grid ends towards it from the plan.

        The sources in `caps` may inject so many MW more than planned, at most.
        """
        outcomes = self._uncapped
        for source, cap_mw in caps.items():
            beyond = np.maximum(self._errors.injected_mw(source)[1] - cap_mw, 0)
            outcomes = outcomes - np.outer(self.limits.gradient.real[:, source], beyond)
        return outcomes

    def utmost(self, chance: Floats) -> Floats:
        """What each limit's outcome exceeds with its chance, with the units near an end of their range put there.

        At nearly full wind that is less than the samples say, as no park gives more than its rating.
        """
        chosen, total = self._errors.at_their_ends(self._weights, ndtri(1 - np.maximum(chance, 1e-6)))
        found, rows = np.full(len(chance), np.inf), np.flatnonzero(chosen.any(axis=1))
        others = self._uncapped[rows] - _product((self._weights * chosen)[rows], self._errors.mw)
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
        if estimate := self._situation.estimate:
            names = [self._plan.flow.network.limit_names[quantity] for quantity in limits.place[2].tolist()]
            deviation = estimate.deviation_at(limits.place[2], limits.magnitude) * (2 * limits.place[1] - 1)
            outcomes += deviation[:, None] * errors.samples.of(names)
        return np.asarray(outcomes)

    def _shortfall_mw(self, source: int) -> Floats:
        resources, k = self._situation.problem.resources, self._resource[self._errors.sources[source].name]
        planned, (least, most) = self._plan.injection[k].real, self._errors.injected_mw(source)
        below, above = min(resources.low[k].real - planned, 0), max(resources.high[k].real - planned, 0)
        return np.asarray(np.minimum(np.maximum(below + least, 0), above + most))

    def _near_limits(self) -> Limits:
        """Those that errors can reach, as the grid is or after their worst outage."""
        problem, flow = self._situation.problem.at(self._plan.setting), self._plan.flow
        magnitude = magnitudes(flow)
        gradient = sensitivities(flow, np.arange(len(magnitude)), self._errors.node)
        reach = _FAR * self._deviation(np.arange(len(magnitude)), magnitude, gradient)
        slack = np.array([magnitude - problem.floor, problem.ceiling - magnitude])
        side, quantity = np.nonzero(slack < reach)
        found: list[_Rows] = [
            (0 * side, side, quantity, slack[side, quantity], magnitude[quantity], gradient[quantity])
        ]
        if (screening := problem.screen(flow)) and len(screening.flows):
            worst, near = screening.excess.argmax(axis=0), screening.excess.max(axis=0) > -_MORE_AFTER_OUTAGE * reach
            for k in np.unique(worst[near]).tolist():
                if after := screening.flows[k]:
                    found.append(self._after(after, np.flatnonzero(near & (worst == k)), problem.limits_after(k)))
        case, side, quantity, slack, magnitude, gradient = map(np.concatenate, zip(*found, strict=True))
        is_voltage = quantity < len(flow.network.monitored.nodes)
        return Limits((case, side, quantity), is_voltage, slack, magnitude, gradient * (2 * side - 1)[:, None])

    def _after(self, flow: Flow, quantity: Ints, limits: tuple[Floats, Floats]) -> _Rows:
        magnitude = magnitudes(flow)[quantity]
        slack = np.array([magnitude - limits[0][quantity], limits[1][quantity] - magnitude])
        gradient = sensitivities(flow, quantity, self._errors.node)
        return np.ones_like(quantity), slack.argmin(axis=0), quantity, slack.min(axis=0), magnitude, gradient

    def _deviation(self, quantity: Ints, magnitude: Floats, gradient: Complexes) -> Floats:
        """If nobody had a setpoint."""
        errors, estimate = self._errors, self._situation.estimate
        deviation = errors.deviation((gradient[:, errors.source] * errors.effect.conj()).real)
        return np.hypot(deviation, estimate.deviation_at(quantity, magnitude)) if estimate else deviation


def exceeded(ranked: Floats, chance: Floats) -> Floats:
    """For each row of rising samples, the value above which that share of them lies."""
    count = ranked.shape[1]
    return np.asarray(ranked[np.arange(len(ranked)), count - 1 - (chance * count).astype(np.int64)])


def _product(left: Floats, right: Floats) -> Floats:
    """`left @ right` in pieces too small for BLAS to wake its threads, which takes longer than the sums do."""
    left, width = np.ascontiguousarray(left), max(_ONE_THREAD // max(left.size, 1), 1)
    return np.hstack([left @ right[:, first : first + width] for first in range(0, max(right.shape[1], 1), width)])
