"""What steering is asked for, and the memory that it works in."""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel import fleet as units
from flexloop.regions.kernel import flow, simplex
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit, State
from flexloop.regions.kernel.jit import compiled, inlined
from flexloop.regions.kernel.simplex import Simplex

UNSOLVED = 1e9  # the excess of a state without a power flow solution
ELASTIC = 5  # LP columns before those of x: the worst excess, and the misses of two targets on either side
EXCESS_PRICE = 1e5
KEPT, SUSPECTS = range(2)


class Goal(NamedTuple):
    """What to do with the draw s. Along `axis` and across it (j axis), s is held at `target` for `price` per MVA."""

    vm: float
    axis: complex
    target: complex  # in the axis's frame
    price: complex  # real part along, imaginary part across; 0 leaves that component free
    push: bool  # go as far as possible along the axis; otherwise stay as near as possible to the reference
    margin: float  # how far inside the limits to aim, in tolerances
    slack: float  # the excess that is accepted
    accuracy: float  # in MVA
    # Short cuts when pushing, in MVA beyond the target: stop if the first LP promises less, or at a point that has it.
    futile: float = -np.inf
    enough: float = np.inf


class Work(NamedTuple):
    """All memory that steering needs. Rows 0 and 1 of `gradient` are P and Q; the rest belong to the kept limits."""

    state: State
    lp: Simplex
    x: Floats
    reference: Floats
    best: Floats
    q: Floats
    slope: Floats
    step: Floats
    last_step: Floats
    radius: Floats
    cost: Floats
    low: Floats
    high: Floats
    row: Floats
    columns: Floats
    prices: Floats
    excess: Floats
    forecast: Complexes
    mixed: Complexes
    gradient: Complexes
    along: Floats  # the draw's gradient by x along the goal's axis
    across: Floats
    gauge: Ints
    weight: Complexes  # a kept limit is Re(weight × gauge) <= bound
    bound: Floats
    suspect: Ints  # gauges that have been broken
    filled: Ints  # how many limits are kept, and how many suspects there are
    doubt: Floats  # the largest excess that the forecast has wrongly claimed, for currents and for voltages
    tally: Ints  # so far: goals, rounds, LP rows, and limits found, for profiling


def allocate(circuit: Circuit, fleet: Fleet) -> Work:
    nodes, variables, gauges = len(circuit.no_load), len(fleet.low), len(circuit.ceiling)
    limits, columns = min(2 * gauges + 8, 64 + nodes // 3), ELASTIC + 2 * variables
    state = State(*np.zeros((5, nodes), np.complex128))
    state.voltage[:] = circuit.no_load
    x, reference, best, slope, step, last_step, radius, along, across = np.zeros((9, variables))
    cost, low, high, row, values = np.zeros((5, columns))
    return Work(
        state=state,
        lp=simplex.allocate(limits + 2, columns),
        x=x,
        reference=reference,
        best=best,
        q=np.zeros(len(fleet.node)),
        slope=slope,
        step=step,
        last_step=last_step,
        radius=radius,
        cost=cost,
        low=low,
        high=high,
        row=row,
        columns=values,
        prices=np.zeros(limits + 2),
        excess=np.zeros(gauges),
        forecast=np.zeros(nodes, np.complex128),
        mixed=np.zeros(nodes, np.complex128),
        gradient=np.zeros((limits + 2, nodes), np.complex128),
        along=along,
        across=across,
        gauge=np.zeros(limits, np.int64),
        weight=np.zeros(limits, np.complex128),
        bound=np.zeros(limits),
        suspect=np.zeros(gauges, np.uint32),
        filled=np.zeros(2, np.int64),
        doubt=np.zeros(2),
        tally=np.zeros(4, np.int64),
    )


@inlined
def copy(source: Floats, target: Floats) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@compiled
def evaluate(circuit: Circuit, fleet: Fleet, work: Work, vm: float, tolerance: float) -> float:
    """Runs the power flow at `work.x`, and returns the worst excess over a limit, in tolerances."""
    units.inject(fleet, work.x, work.q, work.state.injection)
    if not flow.power_flow(circuit, work.state, vm, tolerance):
        return UNSOLVED
    return flow.read_excess(circuit, work.state.voltage, work.excess)


@inlined
def flow_tolerance(goal: Goal) -> float:
    return 2e-4 * (goal.margin + goal.slack)


@inlined
def target_rows(goal: Goal) -> int:
    return int(goal.price.real > 0) + int(goal.price.imag > 0)


@inlined
def finish_row(work: Work, goal: Goal) -> float:
    """Spreads a gradient by x over the LP's columns. Returns what the row's value is when x does not move."""
    count, row, standstill = len(work.x), work.row[ELASTIC:], 0.0
    for j in range(ELASTIC):
        work.row[j] = 0.0
    if not goal.push:
        for j in range(count):
            row[count + j] = row[j]
            standstill += row[j] * (work.x[j] - work.reference[j])
    return standstill
