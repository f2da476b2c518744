"""What Python calls in the kernel. Each result is a function of the arguments alone, whatever the workspace holds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel import boundary, powerflow, slp
from flexloop.regions.kernel.boundary import Polygon
from flexloop.regions.kernel.jit import SOURCE_DIGEST, entry_point, long_entry_point, merged
from flexloop.regions.kernel.powerflow import State
from flexloop.regions.kernel.sensitivities import Feeders
from flexloop.regions.kernel.vectors import copy
from flexloop.regions.kernel.workspace import UNSOLVED, Model, Objective, Workspace, evaluate, flow_tolerance, reset

_EXACT = 1e-9


class Batch(NamedTuple):
    """Problems that share an objective but for its first four fields. Each start `x` is replaced by the result."""

    reference: Floats
    vm: Floats
    axis: Complexes
    target: Complexes
    price: Complexes
    x: Floats
    draw: Complexes
    excess: Floats

    @classmethod
    def of(
        cls,
        reference: Floats,
        vm: Floats,
        start: Floats,
        axis: Complexes | complex = 1,
        target: Complexes | complex = 0,
        price: Complexes | complex = 0,
    ) -> "Batch":
        x, own = np.empty((len(vm), len(reference))), np.empty((4, len(vm)), np.complex128)
        x[:], own[0], own[1], own[2] = start, axis, target, price
        return cls(reference, vm, own[0], own[1], own[2], x, own[3], np.empty(len(vm)))


class Slices(NamedTuple):
    """Slices to trace, each from a start within the limits. The points of slice k run from `first[k]` to the next's."""

    vm: Floats
    start: Floats
    span: float  # their rough size in MVA
    first: Ints
    point: Complexes
    x: Floats

    @classmethod
    def of(cls, vm: Floats, start: Floats, span: float) -> "Slices":
        room = boundary.MAX_POINTS * len(vm)
        first, point = np.zeros(len(vm) + 1, np.int64), np.empty(room, np.complex128)
        return cls(vm, start, span, first, point, np.empty((room, start.shape[1])))


NO_BATCH = Batch.of(np.empty(0), np.empty(0), np.empty(0))
NO_SLICES = Slices.of(np.empty(0), np.empty((0, 0)), 0.0)


@merged
def _solve_batch(model: Model, feeders: Feeders, work: Workspace, objective: Objective, batch: Batch) -> None:
    x = work.iterate.x
    copy(batch.reference, work.iterate.reference)
    for k in range(len(batch.vm)):
        own = Objective(batch.vm[k], batch.axis[k], batch.target[k], batch.price[k], *objective[4:])
        only_limits = not own.maximise and own.price == 0
        copy(batch.x[k], x)
        excess = evaluate(model, work.state, x, own.vm, flow_tolerance(own))
        if not (only_limits and excess <= -own.margin):
            excess = slp.optimise(model, feeders, work, own, excess)
        batch.excess[k], batch.draw[k] = excess, powerflow.draw(model.circuit, work.state)
        copy(x, batch.x[k])


@merged
def _trace_slices(model: Model, feeders: Feeders, work: Workspace, polygon: Polygon, slices: Slices) -> None:
    count = 0
    for k in range(len(slices.vm)):
        copy(slices.start[k], work.iterate.x)
        first = point = boundary.trace(model, feeders, work, polygon, slices.vm[k], slices.span)
        while count == slices.first[k] or point != first:
            slices.point[count] = polygon.point[point]
            copy(polygon.x[point], slices.x[count])
            count, point = count + 1, polygon.following[point]
        slices.first[k + 1] = count


def _entry_points(
    digest: str,
) -> tuple[
    Callable[[Model, State, Floats, Floats, Complexes], float],
    Callable[[Model, Feeders, Workspace, Polygon, Objective, Batch, Slices], None],
]:
    @entry_point
    def power_flows(model: Model, state: State, x: Floats, vm: Floats, draws: Complexes) -> float:
        """Writes the draw at each terminal voltage; NaN if unsolved. Returns the last one's excess."""
        _ = digest
        excess = UNSOLVED
        for k in range(len(vm)):
            powerflow.flat_start(model.circuit, state, vm[k])
            excess = evaluate(model, state, x, vm[k], _EXACT)
            draws[k] = powerflow.draw(model.circuit, state) if excess < UNSOLVED else complex(np.nan, np.nan)
        return excess

    @long_entry_point
    def optimise(
        model: Model,
        feeders: Feeders,
        work: Workspace,
        polygon: Polygon,
        objective: Objective,
        batch: Batch,
        slices: Slices,
    ) -> None:
        """Solves a batch, traces slices, or both. With an entry point for each, numba would optimise the SLP twice."""
        _ = digest
        reset(model, work, batch.vm[0] if len(batch.vm) else slices.vm[0])
        _solve_batch(model, feeders, work, objective, batch)
        _trace_slices(model, feeders, work, polygon, slices)

    return power_flows, optimise


power_flows, optimise = _entry_points(SOURCE_DIGEST)
