"""The chance constraint: limits are tightened just so far that the chance of any violation is `controller.risk`.

The margins that a plan needs depend on whom it caps, so plans and margins are made in turn. A source whose cap made
the margins smaller, and which then needs no curtailment any more, keeps a cap above its forecast.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from flexloop.agents.tso.estimation.kalman import ModelError
from flexloop.agents.tso.margins.monte_carlo import ForecastSamples, MonteCarlo, Samples, exceeded
from flexloop.arrays import Floats
from flexloop.dispatch.highs import SolverTimeoutError
from flexloop.dispatch.problem import BINDS, Plan, Planner, Problem
from flexloop.dispatch.resources import Resources

_ROUNDS = 5
_EVENTS, _FEWEST_SAMPLES = 40, 1000  # so many samples that this many end violated
_ERROR = _EVENTS**-0.5  # the standard error of a risk that is counted so, as a share of it
_AIM, _ENOUGH = 1 - _ERROR / 2, 1 - 3 * _ERROR / 2  # shares of the risk
_FEWEST_EVENTS = 5  # on which a limit's margin may rest
_BISECTIONS = 10
_HIGHEST_CAP = 4.0  # standard deviations above the forecast


@lru_cache(maxsize=1)
def samples_for(risk: float) -> Samples:
    return Samples(max(round(_EVENTS / risk), _FEWEST_SAMPLES))


@dataclass(frozen=True)
class ChanceConstraint:
    """The cheapest of a few plans that keeps the risk, or else the safest. No margin is below the `least`."""

    planner: Planner
    risk: float
    forecasts: ForecastSamples
    model_error: ModelError
    least: Floats

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        # A margin for each side, for the grid as it is and after any outage, and for each quantity.
        margins = least = np.tile(self.least, (2, 2, 1))
        cases, share = np.minimum(np.arange(problem.limits.rated.shape[1]), 1), _share_of_a_voltage(problem.resources)
        level, capped, tried, late = self.risk, set[int](), list[tuple[float, Plan]](), False
        for _ in range(_ROUNDS):
            try:
                plan = self.planner(
                    replace(problem, limits=replace(problem.limits, margin=margins[:, cases])), deadline
                )
            except SolverTimeoutError:
                if not (late := bool(tried)):
                    raise
                break
            trial = _Trial(MonteCarlo(self.forecasts, self.model_error, plan), margins, least, level, share)
            caps = self._caps(trial, capped - trial.samples.capped)
            capped, risk, late = capped | trial.samples.capped, trial.risk(caps), bool(plan.cut_short)
            tried.append((max(risk, self.risk), replace(plan, caps_mw=trial.samples.as_injections(caps))))
            if late or (risk <= self.risk and (risk >= _ENOUGH * self.risk or not trial.pays_for_margins)):
                break
            margins, level = trial.margins_for(_AIM * self.risk)
        _, best = min(tried, key=lambda one: (one[0], one[1].cost))
        count = sum(plan.linearisations for _, plan in tried)
        return replace(best, linearisations=count, cut_short="time limit" if late else None)

    def _caps(self, trial: "_Trial", released: set[int]) -> dict[int, float]:
        """As far above their forecasts as the risk allows; none if that is kept without."""
        if not released or trial.risk({}) <= self.risk:
            return {}
        deviation = {source: float(self.forecasts.injected_mw(source)[1].std()) for source in sorted(released)}
        sigmas = _highest(
            _HIGHEST_CAP, lambda sigmas: trial.risk({k: sigmas * mw for k, mw in deviation.items()}) <= _AIM * self.risk
        )
        return {source: sigmas * mw for source, mw in deviation.items()}


def _share_of_a_voltage(resources: Resources) -> float:
    """Of a loading's chance. Risk is best spent where margins cost most: a voltage's takes Q, and a loading's P."""
    price = resources.lowest_price
    return float(np.clip(price.imag / price.real, _FEWEST_EVENTS / _EVENTS, 1))


def _highest(high: float, is_safe: Callable[[float], bool]) -> float:
    low = 0.0
    for _ in range(_BISECTIONS):
        low, high = (middle, high) if is_safe(middle := (low + high) / 2) else (low, middle)
    return low


class _Trial:
    """A plan under its margins, which were made for a `level`. A limit that it cannot keep is no matter of chance.

    At a level each loading has that chance of being violated, and each voltage a `share` of it.
    """

    def __init__(self, samples: MonteCarlo, margins: Floats, least: Floats, level: float, share: float) -> None:
        self.samples, self._least, self._share, limits = samples, least, share, samples.limits
        self._binds, self._counts = limits.slack - margins[limits.place] < BINDS, limits.slack > -0.5
        self.pays_for_margins = bool((self._binds & (margins > least)[limits.place]).any())
        self._own_chance = self._chance(level)

    def _chance(self, level: float) -> Floats:
        return np.minimum(np.where(self.samples.limits.is_voltage, self._share * level, level), 0.5)

    def risk(self, caps: Mapping[int, float]) -> float:
        outcomes, chance = self.samples.outcomes(caps), self._own_chance
        # What the units' ranges save of a margin frees no risk for other limits: only high forecasts save it.
        saved = np.maximum(exceeded(np.sort(outcomes, axis=1), chance) - self.samples.quantile(chance, caps), 0)
        return self._share_beyond(outcomes, self.samples.limits.slack + 1 + saved)

    def _share_beyond(self, outcomes: Floats, bound: Floats) -> float:
        return float((outcomes > np.where(self._counts, bound, np.inf)[:, None]).any(axis=0).mean())

    def margins_for(self, risk: float) -> tuple[Floats, float]:
        """The margins at the highest level that the joint chance allows, and that level."""
        outcomes, limits = self.samples.outcomes({}), self.samples.limits
        ranked = np.sort(outcomes, axis=1)
        kept = np.where(self._binds, self._least[limits.place], limits.slack) + 1  # even without a margin

        def is_safe(level: float) -> bool:
            return self._share_beyond(outcomes, np.maximum(exceeded(ranked, self._chance(level)), kept)) <= risk

        margins, chance = self._least.copy(), self._chance(level := _highest(risk / self._share, is_safe))
        reach = np.minimum(exceeded(ranked, chance), self.samples.quantile(chance, {}))
        margins[limits.place] = np.maximum(reach - 1, margins[limits.place])
        return margins, level
