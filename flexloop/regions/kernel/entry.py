"""What Python calls in the kernel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.regions.kernel import flow, walk
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit
from flexloop.regions.kernel.jit import SOURCE_DIGEST, entry_point
from flexloop.regions.kernel.steer import steer
from flexloop.regions.kernel.walk import Outline
from flexloop.regions.kernel.work import UNSOLVED, Goal, Work, copy, evaluate, flow_tolerance

_EXACT = 1e-9


class Batch(NamedTuple):
    axis: Complexes
    target: Complexes
    x: Floats
    draw: Complexes
    excess: Floats

    @classmethod
    def of(cls, axis: Complexes, target: Complexes, start: Floats) -> "Batch":
        return cls(axis, target, np.array(start, order="C", ndmin=2), np.empty_like(axis), np.empty(len(axis)))


def _entry_points(
    digest: str,
) -> tuple[
    Callable[[Circuit, Fleet, Work, Floats, Complexes], float],
    Callable[[Circuit, Fleet, Work, Goal, Batch], None],
    Callable[[Circuit, Fleet, Work, Outline, float, float], int],
]:
    @entry_point
    def sweep(circuit: Circuit, fleet: Fleet, work: Work, voltages: Floats, draws: Complexes) -> float:
        """Writes the draw at `work.x` for each terminal voltage; NaN if unsolved. Returns the last one's excess."""
        _ = digest
        excess = UNSOLVED
        for k in range(len(voltages)):
            excess = evaluate(circuit, fleet, work, voltages[k], _EXACT)
            draws[k] = flow.draw(circuit, work.state) if excess < UNSOLVED else complex(np.nan, np.nan)
        return excess

    @entry_point
    def reach(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal, batch: Batch) -> None:
        """Steers from each start to the goal with that axis and target, and overwrites the start with the result."""
        _ = digest
        for k in range(len(batch.axis)):
            own = Goal(goal.vm, batch.axis[k], batch.target[k], *goal[3:])
            copy(batch.x[k], work.x)
            excess = evaluate(circuit, fleet, work, own.vm, flow_tolerance(own))
            batch.excess[k] = steer(circuit, fleet, work, own, excess)
            batch.draw[k] = flow.draw(circuit, work.state)
            copy(work.x, batch.x[k])

    @entry_point
    def trace(circuit: Circuit, fleet: Fleet, work: Work, outline: Outline, vm: float, span: float) -> int:
        _ = digest
        return walk.trace(circuit, fleet, work, outline, vm, span)

    return sweep, reach, trace


sweep, reach, trace = _entry_points(SOURCE_DIGEST)
