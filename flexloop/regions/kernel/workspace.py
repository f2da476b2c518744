"""What the kernel is given, what it is asked for, and the memory that it works in."""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.local_control import Followers
from flexloop.grid.points import MAX_POINTS
from flexloop.regions.kernel import powerflow, simplex
from flexloop.regions.kernel.jit import compiled, inlined, plain, unsigned
from flexloop.regions.kernel.matrix import Matrix, open_run
from flexloop.regions.kernel.powerflow import Circuit, Monitored, State
from flexloop.regions.kernel.scratch import table
from flexloop.regions.kernel.simplex import Simplex
from flexloop.regions.kernel.units import FlexibleUnits, inject
from flexloop.regions.kernel.vectors import clear

UNSOLVED = 1e9  # the excess of a state without a power flow solution
ELASTIC = 5  # LP columns before those of x: the worst excess, and the misses of two targets on either side
EXCESS_PRICE = 1e5
_CORNERS = 16 + MAX_POINTS


class Model(NamedTuple):
    """A grid at one tap position and one moment."""

    circuit: Circuit
    monitored: Monitored
    units: FlexibleUnits
    followers: Followers


class Objective(NamedTuple):
    """What to do with the draw s. Along `axis` and across it (j axis), s is held at `target` for `price` per MVA."""

    vm: float
    axis: complex
    target: complex  # in the axis's frame
    price: complex  # real part along, imaginary part across; 0 leaves that component free
    maximise: bool  # s along the axis; otherwise stay as near as possible to the reference
    margin: float  # how far inside the limits to aim, in tolerances
    allowance: float  # the excess that is accepted
    accuracy: float  # in MVA
    # When maximising, in MVA beyond the target: stop if the first LP promises less, or at a point that has enough.
    cutoff: float = -np.inf
    enough: float = np.inf
    losses: float = 0.0  # when not maximising, their price


class Iterate(NamedTuple):
    """All by variable."""

    x: Floats
    reference: Floats
    best: Floats
    step: Floats
    last_step: Floats
    move_limit: Floats


class Linearisation(NamedTuple):
    slope: Floats  # ∂Q/∂x
    low: Floats  # the range of x in which that holds
    high: Floats
    worth: Floats  # of each unit's P and Q, by the last LP
    corners: Floats  # scratch space
    by_node: Complexes  # gradients: of the draw's P and Q, and of the real and imaginary part of each busbar's voltage
    by_variable: Floats  # the same by x, with the draw along the objective's axis and across it
    row: Floats  # scratch space, like the two below
    form_node: Ints
    form_entry: Complexes
    predicted: Complexes  # the voltages after the step
    primed: Ints  # whether `by_node` stems from a nearby state


class WorkingSet(NamedTuple):
    """The limits that the LP has rows for, each as Re(weight × quantity) <= bound."""

    size: Ints
    quantity: Ints
    weight: Complexes
    bound: Floats
    gradient: Complexes  # by node, within the quantity's feeder
    worst: Ints  # scratch space: each zone's most violated quantity


class Workspace(NamedTuple):
    """It carries nothing from one call of the kernel to the next."""

    state: State
    iterate: Iterate
    linear: Linearisation
    limits: WorkingSet
    lp: Simplex


def allocate(nodes: int, quantities: int, variables: int, busbars: int, zones: int, followers: int) -> Workspace:
    rows, gradients = 64 + zones + min(nodes, variables) // 2, 2 + 2 * busbars
    injection, voltage, current, current_per_power, scratch = np.zeros((5, nodes), np.complex128)
    curves = np.zeros(followers, np.int64), np.zeros(followers, np.complex128), np.zeros((2, followers), np.complex128)
    return Workspace(
        state=State(injection, voltage, current, current_per_power, scratch, np.zeros(quantities), *curves),
        iterate=Iterate(*np.zeros((6, variables))),
        linear=Linearisation(
            slope=np.zeros(variables),
            low=np.zeros(variables),
            high=np.zeros(variables),
            worth=np.zeros(variables),
            corners=np.zeros((3, _CORNERS)),
            by_node=np.zeros((gradients, nodes), np.complex128),
            by_variable=np.zeros((gradients, variables)),
            row=np.zeros(variables),
            form_node=np.zeros(2, np.uint32),
            form_entry=np.zeros(nodes, np.complex128),
            predicted=np.zeros(nodes, np.complex128),
            primed=np.zeros(1, np.int64),
        ),
        limits=WorkingSet(
            size=np.zeros(1, np.int64),
            quantity=np.zeros(rows, np.int64),
            weight=np.zeros(rows, np.complex128),
            bound=np.zeros(rows),
            gradient=table("gradients", rows, nodes, np.complex128),
            worst=np.zeros(zones, np.int64),
        ),
        lp=simplex.allocate(1 + 2 * busbars, rows + 2, ELASTIC + 2 * variables),
    )


@inlined
def reset(model: Model, work: Workspace, vm: float) -> None:
    powerflow.flat_start(model.circuit, work.state, vm)
    work.limits.size[0] = work.linear.primed[0] = 0
    for k in range(len(work.linear.by_node)):
        clear(work.linear.by_node[k], plain(0), len(work.state.voltage))


@compiled
def evaluate(model: Model, state: State, x: Floats, vm: float, tolerance: float) -> float:
    """Runs the power flow, and returns the worst excess over a limit, in tolerances."""
    inject(model.units, x, state.injection)
    if not powerflow.power_flow(model.circuit, model.followers, state, vm, tolerance):
        return UNSOLVED
    powerflow.read_excess(model.monitored, state.voltage, state.voltage, state.excess)
    worst = -1e9
    for excess in state.excess:
        if excess > worst:
            worst = excess
    return worst


@inlined
def flow_tolerance(objective: Objective) -> float:
    return 2e-4 * (objective.margin + objective.allowance)


@inlined
def target_rows(objective: Objective) -> int:
    return int(objective.price.real > 0) + int(objective.price.imag > 0)


@compiled
def write_run(matrix: Matrix, run: int, by_variable: Floats, first: int, last: int, split: bool) -> None:
    """Writes a gradient by some variables into the LP's matrix. If they are split, each has two columns."""
    per_variable = 1 + split
    open_run(matrix, run, ELASTIC + per_variable * first, ELASTIC + per_variable * last)
    columns = matrix.runs[run][ELASTIC:]
    if split:
        for j in range(first, last):
            columns[2 * j] = columns[2 * j + 1] = by_variable[j]
    else:
        for j in range(unsigned(first), unsigned(last)):
            columns[j] = by_variable[j]
