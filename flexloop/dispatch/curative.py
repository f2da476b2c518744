"""The curative part of a program. An outage whose cure falls short gets moves of its own, tied to the plan's."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.case import Case
from flexloop.dispatch.cured_case import CuredCase
from flexloop.dispatch.cures import Curer, keep_cured
from flexloop.dispatch.grid_limits import BROKEN, CaseLimits, LimitRows
from flexloop.dispatch.halfspaces import HalfspaceRows
from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import OUTAGE_ACCURACY, Cure, OperatingPoint
from flexloop.dispatch.means import Reach
from flexloop.dispatch.moves import Moves
from flexloop.dispatch.problem import Problem
from flexloop.dispatch.trust import TrustRegion
from flexloop.grid.sensitivities import magnitudes

_ROUGH = 0.01  # of what a cure falls short by; such a one need not be known exactly


@dataclass
class _Block:
    cure: Cure
    seconds: float
    halfspaces: HalfspaceRows
    trust: TrustRegion
    rows: LimitRows = field(default_factory=LimitRows)
    case: CuredCase | None = None  # in the last program
    limits: CaseLimits | None = None


class BindingCures:
    """They are followed from one linearisation to the next. Their taps stay where the search has put them."""

    def __init__(self, problem: Problem, injection: Complexes, point: OperatingPoint, deadline: float) -> None:
        self._problem, self._deadline, self._blocks = problem, deadline, dict[int, _Block]()
        self._curer = curer = Curer(problem, injection, point)
        self._found: dict[int, Cure] = {}
        for case in curer.means.binding:
            if cure := curer.like(case, curer.means.moves[case], curer.reach(curer.seconds(case))):
                self._watch(case, cure)

    def _watch(self, case: int, cure: Cure) -> None:
        curer = self._curer
        reach = curer.reach(seconds := curer.seconds(case))
        trust = TrustRegion(reach.low.view(np.complex128), reach.high.view(np.complex128))
        self._blocks[case] = _Block(cure, seconds, curer.halfspaces(), trust)

    def add(self, model: Model, base: Case) -> list[Callable[[Floats], bool]]:
        curer, lazy = self._curer, []
        for case, block in self._blocks.items():
            reach, cure = curer.reach(block.seconds), block.cure
            # A move limit on what is tied to the plan would hold the plan back.
            corners = np.array(block.trust.around(cure.injection)).view(np.float64)
            low, high = np.where(reach.share < 1, [reach.low, reach.high], corners).view(np.complex128)
            shared = base.steps and replace(base.steps, at=cure.setting)
            steps = curer.steps(model, cure, 0) if reach.has_controls else shared
            block.case = cured = curer.case(model, case, cure, low, high, steps)
            _keep_within_reach(model, base.moves, cured.moves, reach)
            own, block.limits = keep_cured(model, cured, block.rows, block.halfspaces, self._problem.outage_penalty)
            lazy += own
        return lazy

    @property
    def limits(self) -> list[CaseLimits]:
        """In the last program."""
        return [block.limits for block in self._blocks.values() if block.limits]

    def savings(self, duals: Floats) -> Complexes:
        """By node: what a MW or Mvar more of draw would save through the cures' rows, beyond the balance's."""
        saved = np.zeros(self._curer.point.flow.network.size, np.complex128)
        for block in self._blocks.values():
            for rows, quantities, direction in block.limits.tangents if block.limits else ():
                assert block.case
                saved -= duals[rows] @ block.case.gradients(quantities, direction.conj())[1]
        return saved

    def follow(self, values: Floats, injection: Complexes, point: OperatingPoint) -> bool:
        """Moves on to a new state. Says whether the last program was right about its cures."""
        self._curer, self._found, holds = (curer := Curer(self._problem, injection, point)), {}, True
        for case, block in self._blocks.items():
            cured = block.case
            assert cured
            planned, setting = cured.moves.injection(values), cured.steps.setting(values) if cured.steps else None
            if not (cure := curer.tried(case, planned, block.cure.setting if setting is None else setting)):
                block.trust.narrow(planned - block.cure.injection)
                holds = False
                continue
            magnitude = np.abs(cured.predict(values))
            predicted = np.maximum(cured.floor - magnitude, magnitude - cured.ceiling)
            matters = (cure.excess > OUTAGE_ACCURACY) | (predicted > -BROKEN)
            allowed = np.maximum(OUTAGE_ACCURACY, _ROUGH * cure.worst)
            holds &= not (np.abs(cure.excess - predicted)[matters] > allowed).any()
            missed_voltages = (np.abs(magnitudes(cure.flow) - magnitude)[cured.is_voltage] > 1).any()
            holds &= not missed_voltages or curer.is_in_regions(cure)
            holds &= curer.seconds(case) >= block.seconds
            block.trust.record(planned - block.cure.injection)
            block.cure, block.seconds = cure, min(block.seconds, curer.seconds(case))
            self._found[case] = cure
            curer.remember(case, cure)
        return holds

    def screen(self) -> bool:
        """Looks for the other outages' cures, and says whether one falls short. A limit's worst outage goes first."""
        curer, failed = self._curer, set[int]()
        for case, limit in curer.in_need():
            if case in self._blocks or limit in failed or not (cure := curer.find(case, self._deadline)):
                continue
            self._found[case] = cure
            if cure.worst > OUTAGE_ACCURACY:
                failed.add(limit)
                self._watch(case, cure)
                curer.means.binding.append(case)
        return bool(failed)

    def of(self, injection: Complexes, point: OperatingPoint) -> OperatingPoint:
        """With all its cures."""
        if point is self._curer.point:
            return self._curer.with_cures(self._deadline, self._found.items())
        return Curer(self._problem, injection, point).with_cures(self._deadline)


def _keep_within_reach(model: Model, plan: Moves, cure: Moves, reach: Reach) -> None:
    """share · low - fixed <= y - (1 - share) x <= share · high + fixed, for the plan's x and the cure's y."""
    tied = np.flatnonzero((reach.share < 1) & (reach.low < reach.high))
    (resource, axis), share, fixed = np.divmod(tied, 2), reach.share[tied], reach.fixed[tied]
    columns = np.column_stack([one[axis, resource] for one in (cure.rise, cure.fall, plan.rise, plan.fall)])
    y, x = (one.resources.baseline.view(np.float64)[tied] for one in (cure, plan))
    factors, at_rest = np.column_stack(np.broadcast_arrays(1, -1, share - 1, 1 - share)), y - (1 - share) * x
    model.add_rows(
        columns, factors, share * reach.low[tied] - fixed - at_rest, share * reach.high[tied] + fixed - at_rest
    )
