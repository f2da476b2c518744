"""Tightening the limits just so far that the chance of any violation is `controller.risk`.

The margins that a plan needs depend on whom it caps, so plans and margins are made in turn. A source whose cap made
the margins smaller, and which then needs no curtailment any more, keeps a cap above its forecast.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexloop.agents.messages import Setpoint
from flexloop.agents.tso.controller import Order
from flexloop.agents.tso.exposure import Exposure, Samples, Source, SourceErrors, exceeded
from flexloop.agents.tso.margins import tightened
from flexloop.agents.tso.model import Situation
from flexloop.arrays import Floats
from flexloop.dispatch.problem import Plan

_ROUNDS = 5
_AIM, _ENOUGH = 0.92, 0.75  # shares of the risk
_EVENTS, _FEWEST_SAMPLES = 40, 1000  # so many samples that this many end violated
_BINDS, _GIVEN_UP = 0.1, 0.5  # tolerances from the tightened limit
_OF_A_VOLTAGE = 0.125  # of a loading's chance: a voltage's margin takes Q, and a loading's takes the far dearer P
_LEVEL_BISECTIONS = 10
_HIGHEST_CAP, _CAP_BISECTIONS = 4.0, 6  # in standard deviations above the forecast

Planner = Callable[[Situation], tuple[Plan, list[Order]]]


class _Candidate(NamedTuple):
    situation: Situation
    plan: Plan
    risk: float


class RiskKeeper:
    def __init__(self, risk: float) -> None:
        self._risk, self._samples = risk, Samples(max(round(_EVENTS / risk), _FEWEST_SAMPLES))

    def plan(
        self, situation: Situation, sources: Iterable[Source], least: Floats, planner: Planner
    ) -> tuple[Situation, Plan]:
        """The cheapest of a few plans that keeps the risk, or else the safest. Margins are never below `least`."""
        errors, bare = SourceErrors(sources, self._samples), tightened(situation, 0 * least)
        margins, level, capped, tried = least, self._risk, set[int](), list[_Candidate]()
        for _ in range(_ROUNDS):
            plan, orders = planner(situation := tightened(bare, margins))
            trial = _Trial(Exposure(errors, bare, plan, orders), margins, least, level)
            caps = self._caps(trial, errors, capped - trial.exposure.capped)
            capped |= trial.exposure.capped
            risk = trial.risk(caps)
            tried.append(_Candidate(replace(situation, caps_mw=_as_setpoints(caps, errors, bare, plan)), plan, risk))
            if plan.timed_out or (risk <= self._risk and (risk >= _ENOUGH * self._risk or not trial.pays_for_margins)):
                break
            margins, level = trial.margins_for(_AIM * self._risk)
        cost = bare.problem.resources.cost
        best = min(tried, key=lambda one: (max(one.risk, self._risk), cost(one.plan.injection)))
        return best.situation, replace(best.plan, linearisations=sum(one.plan.linearisations for one in tried))

    def _caps(self, trial: "_Trial", errors: SourceErrors, released: set[int]) -> dict[int, float]:
        """As far above their forecasts as the risk allows; none if that is kept without."""
        if not released or trial.risk({}) <= self._risk:
            return {}
        deviation = {source: float(errors.injected_mw(source)[1].std()) for source in sorted(released)}
        low, high = 0.0, _HIGHEST_CAP
        for _ in range(_CAP_BISECTIONS):
            middle = (low + high) / 2
            safe = trial.risk({source: middle * mw for source, mw in deviation.items()}) <= _AIM * self._risk
            low, high = (middle, high) if safe else (low, middle)
        return {source: low * mw for source, mw in deviation.items()}


class _Trial:
    """A plan under its margins, which were made for a `level`. A limit that it cannot keep is no matter of chance.

    At a level each loading has that chance of being violated, and each voltage a share of it.
    """

    def __init__(self, exposure: Exposure, margins: Floats, least: Floats, level: float) -> None:
        self.exposure, self._least, limits = exposure, least, exposure.limits
        self._binds, self._counts = limits.slack - margins[limits.place] < _BINDS, limits.slack > -_GIVEN_UP
        self.pays_for_margins = bool((self._binds & (margins > least)[limits.place]).any())
        self._ranked = np.sort(exposure.outcomes({}), axis=1)
        # What the units' ranges save of a margin frees no risk for other limits: only high forecasts save it.
        chance = self._chance(level)
        self._bearable = limits.slack + 1 + np.maximum(exceeded(self._ranked, chance) - exposure.utmost(chance), 0)

    def _chance(self, level: float) -> Floats:
        return np.minimum(np.where(self.exposure.limits.is_voltage, _OF_A_VOLTAGE * level, level), 0.5)

    def risk(self, caps: Mapping[int, float]) -> float:
        return self._share_beyond(self.exposure.outcomes(caps), self._bearable)

    def _share_beyond(self, outcomes: Floats, bound: Floats) -> float:
        return float((outcomes > np.where(self._counts, bound, np.inf)[:, None]).any(axis=0).mean())

    def margins_for(self, risk: float) -> tuple[Floats, float]:
        """The margins at the highest level that the joint chance allows, and that level."""
        outcomes, limits = self.exposure.outcomes({}), self.exposure.limits
        kept = np.where(self._binds, self._least[limits.place], limits.slack) + 1  # even without a margin
        low, high = 0.0, risk / _OF_A_VOLTAGE
        for _ in range(_LEVEL_BISECTIONS):
            middle = (low + high) / 2
            safe = self._share_beyond(outcomes, np.maximum(exceeded(self._ranked, self._chance(middle)), kept)) <= risk
            low, high = (middle, high) if safe else (low, middle)
        margins, chance = self._least.copy(), self._chance(low)
        reach = np.minimum(exceeded(self._ranked, chance), self.exposure.utmost(chance))
        margins[limits.place] = np.maximum(reach - 1, margins[limits.place])
        return margins, low


def _as_setpoints(
    caps: Mapping[int, float], errors: SourceErrors, situation: Situation, plan: Plan
) -> dict[str, float]:
    planned = dict(zip(situation.names, plan.injection.real.tolist(), strict=True))
    sources = ((errors.sources[source], beyond_mw) for source, beyond_mw in caps.items())
    return {one.name: float(one.sign * (planned[one.name] + beyond_mw)) for one, beyond_mw in sources}


def with_caps(order: Order, situation: Situation) -> Order:
    if not (caps := situation.caps_mw):
        return order
    if isinstance(order, Setpoint):
        return order.model_copy(update={"p_mw": caps.get(order.dso, order.p_mw)})
    plants = [name for name in caps if name not in situation.dsos]
    capped = {name: (caps[name], order.setpoints.get(name, (None, None))[1]) for name in plants}
    return order.model_copy(update={"setpoints": order.setpoints | capped})
