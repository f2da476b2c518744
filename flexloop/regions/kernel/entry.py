"""What Python calls in the kernel."""

from collections.abc import Callable

import numpy as np

from flexloop._arrays import Complexes, Floats
from flexloop.regions.kernel import flow, steer, walk
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit
from flexloop.regions.kernel.jit import SOURCE_DIGEST, entry_point
from flexloop.regions.kernel.steer import Goal, Work
from flexloop.regions.kernel.walk import Outline

_EXACT = 1e-9


def _entry_points(
    digest: str,
) -> tuple[
    Callable[[Circuit, Fleet, Work, Floats, Complexes], float],
    Callable[[Circuit, Fleet, Work, Goal], tuple[complex, float]],
    Callable[[Circuit, Fleet, Work, Outline, float, float], int],
]:
    @entry_point
    def sweep(circuit: Circuit, fleet: Fleet, work: Work, voltages: Floats, draws: Complexes) -> float:
        """Writes the draw at `work.x` for each terminal voltage; NaN if unsolved. Returns the last one's excess."""
        _ = digest
        excess = steer.UNSOLVED
        for k in range(len(voltages)):
            excess = steer.evaluate(circuit, fleet, work, voltages[k], _EXACT)
            draws[k] = flow.draw(circuit, work.state) if excess < steer.UNSOLVED else complex(np.nan, np.nan)
        return excess

    @entry_point
    def reach(circuit: Circuit, fleet: Fleet, work: Work, goal: Goal) -> tuple[complex, float]:
        """Steers from `work.x` to the goal. Returns the draw and the excess there."""
        _ = digest
        excess = steer.evaluate(circuit, fleet, work, goal.vm, steer.flow_tolerance(goal))
        excess = steer.steer(circuit, fleet, work, goal, excess)
        return flow.draw(circuit, work.state), excess

    @entry_point
    def trace(circuit: Circuit, fleet: Fleet, work: Work, outline: Outline, vm: float, span: float) -> int:
        _ = digest
        return walk.trace(circuit, fleet, work, outline, vm, span)

    return sweep, reach, trace


sweep, reach, trace = _entry_points(SOURCE_DIGEST)
