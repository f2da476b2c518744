"""Looks for cures on behalf of the verdict, whichever controller runs. It knows the true grid and the DSOs' offers."""

from collections.abc import Collection

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.regions import NOISE_MVA
from flexloop.agents.messages import Measurement, Offer
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.estimation.kalman import Estimator
from flexloop.agents.tso.estimation.model import TsoModel
from flexloop.agents.tso.planning.problems import Delays, ProblemBuilder
from flexloop.agents.tso.policy.forecasts import with_baseline
from flexloop.dispatch.cures import Curer
from flexloop.dispatch.limits import Cure
from flexloop.dispatch.problem import Problem
from flexloop.grid.controls import Controls
from flexloop.grid.outages import Remedy
from flexloop.grid.security import Security
from flexloop.grid.split import Terminals
from flexloop.grid.tables import Net

_MOVED_MVA = 1e-4
_WITHIN = 0.9  # tolerances; the verdict allows 1


class Examiner:
    def __init__(
        self,
        net: Net,
        terminals: Terminals,
        clock: Clock,
        settings: ControllerSettings,
        prices: Prices,
        security: Security,
        delay_s: Delays,
    ) -> None:
        self._model = TsoModel(net, terminals, Controls.of(net, settings.controls), security, Estimator())
        convex = settings.model_copy(update={"method": "lp"})
        self._builder = ProblemBuilder(net, self._model, convex, prices, clock.interval_ms / 3.6e6, delay_s)
        self._clock, self._offers = clock, dict[str, Offer]()
        self._last: tuple[int, Problem] | None = None  # with its interval

    def hear(self, offer: Offer) -> None:
        self._offers[offer.dso] = offer

    def __call__(self, measurement: Measurement, outages: Collection[str]) -> dict[str, Remedy]:
        """The best that it finds for each. Only the offers of the state's own interval count."""
        step, offers = self._clock.step(measurement.time_ms), {}
        for name, offer in self._offers.items():
            if self._clock.step(offer.time_ms) == step and (reading := measurement.dsos.get(name)):
                offers[name] = with_baseline(offer, reading.baseline) if reading.baseline else offer
        state = self._model.estimate(measurement, step, {k: one for k, one in self._offers.items() if one.equivalent})
        found = {name: self._builder.bid(offer, measurement.dsos[name].vm_pu) for name, offer in offers.items()}
        bids = {name: bid for name, bid in found.items() if bid}
        problem = self._builder.problem(state, state.limits(), bids, offers, measurement.p_limits_mw, (), {})
        if not (problem.means and problem.point and (listed := problem.topology.outages)):
            return {}
        step_before, before = self._last or (-1, problem)
        if step_before == step and before.means and _is_alike(before, problem):
            problem.means.moves.update(before.means.moves)
        self._last = step, problem
        curer, case = (
            Curer(problem, problem.injection, problem.point),
            {one.name: k for k, one in enumerate(listed.each, 1)},
        )
        cures = {name: curer.find(case[name], np.inf, _WITHIN) for name in outages if name in case}
        return {name: _remedy(problem, cure) for name, cure in cures.items() if cure}


def _is_alike(one: Problem, other: Problem) -> bool:
    return one.topology is other.topology and one.resources.names == other.resources.names


def _remedy(problem: Problem, cure: Cure) -> Remedy:
    change, dsos = cure.injection - problem.injection, list(problem.resources.bids)
    change[dsos] *= np.abs(change[dsos]) > NOISE_MVA  # less is what the voltage does to their draw
    moves = zip(problem.resources.names, change.tolist(), strict=True)
    controls = problem.controls.controls.values(cure.setting, problem.setting) if problem.controls else {}
    return Remedy({name: move for name, move in moves if abs(move) > _MOVED_MVA}, controls, cure.worst)
