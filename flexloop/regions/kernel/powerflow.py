"""The Z-bus power flow of a grid with one slack, radial or meshed, through sparse factors Y = L D U.

With Z the inverse of the admittance matrix without the slack, the voltages solve v = vm w + Z conj(s / v), where w
is the voltage at no load. Fixed-point iteration converges at about the rate of the relative voltage drop.

Units on a curve would make it swing on a weak grid. With g as the gain of that loop, each round takes only the share
2 / (2 + g) of what their curves ask. The error then shrinks by g / (2 + g), for any slope from none to the steepest.
"""

import math
from typing import NamedTuple

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.local_control import Followers, on_curve, slope_of
from flexloop.regions.kernel.jit import compiled, inlined, plain, unsigned
from flexloop.regions.kernel.vectors import squared

_PU_PER_MVA = 0.01
_SLOWEST_RATE = 0.88  # of convergence; a state that is nearer to voltage collapse counts as unsolved


class Factors(NamedTuple):
    """The off-diagonal entries L[later, earlier] and U[earlier, later], in an order in which they can be eliminated."""

    earlier: Ints
    later: Ints
    lower: Complexes
    upper: Complexes


class Circuit(NamedTuple):
    """Nodes are in elimination order: feeder by feeder, then the busbars, and last the slack."""

    factors: Factors
    inverse_diagonal: Complexes  # 0 at the slack
    no_load: Complexes
    slack_node: Ints  # the slack's row of Y
    slack_admittance: Complexes
    current_share: Complexes  # empty if no load depends on the voltage
    impedance_share: Complexes
    damping: float  # that share; 1 without curves
    rounds: int  # that it takes the curves' slopes to enter a gradient


class Monitored(NamedTuple):
    """The quantities whose magnitudes have limits, in tolerances: every node's voltage, and then the branch currents.

    Voltage i is `per_pu v[i]`, and current e is `near[e] v[near_node[e]] + far[e] v[far_node[e]]`.
    Where the rating is a power, that is multiplied by the voltage of its `power_node`.
    """

    per_pu: float
    near_node: Ints
    far_node: Ints
    near: Complexes
    far: Complexes
    power_node: Ints  # -1 for a current; empty if all are currents
    floor: Floats
    ceiling: Floats


class State(NamedTuple):
    injection: Complexes
    voltage: Complexes
    current: Complexes  # conj(s / v)
    current_per_power: Complexes  # 1 / conj(v)
    scratch: Complexes
    excess: Floats  # of each monitored quantity over its limits
    follower: Ints  # their nodes; the next two have an entry for each
    added: Complexes  # to the injection
    slope: Complexes  # a row of those by the voltage's magnitude, and a row of scratch space


@inlined
def forward(factors: Factors, value: Complexes, x: Complexes, first: int, last: int) -> None:
    """Solves with L given `lower`, or with Uᵀ given `upper`."""
    for e in range(unsigned(first), unsigned(last)):
        x[factors.later[e]] -= value[e] * x[factors.earlier[e]]


@inlined
def backward(factors: Factors, value: Complexes, x: Complexes, first: int, last: int) -> None:
    """Solves with U given `upper`, or with Lᵀ given `lower`."""
    for back in range(last - first):
        e = unsigned(last - 1 - back)
        x[factors.earlier[e]] -= value[e] * x[factors.later[e]]


@inlined
def scale(x: Complexes, factor: Complexes, first: int, last: int) -> None:
    for i in range(unsigned(first), unsigned(last)):
        x[i] *= factor[i]


@compiled
def solve_linear(
    factors: Factors, first: Complexes, inverse_diagonal: Complexes, then: Complexes, x: Complexes
) -> None:
    """Overwrites x with Z x given (lower, upper), or with Zᵀ x given (upper, lower)."""
    forward(factors, first, x, plain(0), len(first))
    scale(x, inverse_diagonal, plain(0), len(x))
    backward(factors, then, x, plain(0), len(then))


@inlined
def flat_start(circuit: Circuit, state: State, vm: float) -> None:
    for i in range(len(state.voltage)):
        state.voltage[i] = vm * circuit.no_load[i]
    for k in range(len(state.added)):
        state.added[k] = 0.0


@inlined
def power_flow(circuit: Circuit, followers: Followers, state: State, vm: float, tolerance: float) -> bool:
    """Iterates from the state's voltages until their root mean square moves by less than `tolerance`."""
    voltage, scratch, factors = state.voltage, state.scratch, circuit.factors
    for _ in range(int(math.log(tolerance) / math.log(_SLOWEST_RATE))):
        _update_currents(circuit, state)
        change = _follow(followers, state, circuit.damping) if len(followers.node) else 0.0
        solve_linear(factors, factors.lower, circuit.inverse_diagonal, factors.upper, scratch)
        for i in range(len(voltage)):
            new = scratch[i] + vm * circuit.no_load[i]
            change += squared(new - voltage[i])
            voltage[i] = new
        if change < tolerance * tolerance * len(voltage):
            return True
    flat_start(circuit, state, vm)
    return False


@compiled
def _follow(followers: Followers, state: State, damping: float) -> float:
    """Adds their currents. Gives how far they are from their curves, on the scale of the voltages' change."""
    miss = 0.0
    for k in range(len(followers.node)):
        i = state.follower[k] = followers.node[k]
        gap = on_curve(followers, k, squared(state.voltage[i]) ** 0.5) - followers.counted[k] - state.added[k]
        state.added[k] += damping * gap
        state.current[i] += state.added[k].conjugate() * state.current_per_power[i]
        state.scratch[i] = state.current[i]
        miss += squared(gap) * _PU_PER_MVA**2
    return miss


@compiled
def read_slopes(followers: Followers, state: State) -> None:
    for k in range(len(followers.node)):
        state.slope[0, k] = slope_of(followers, k, squared(state.voltage[followers.node[k]]) ** 0.5)


@inlined
def _update_currents(circuit: Circuit, state: State) -> None:
    for i in range(len(state.voltage)):
        v = state.voltage[i]
        inverse = 1 / squared(v)
        state.current_per_power[i] = per_power = complex(v.real * inverse, v.imag * inverse)
        state.current[i] = state.scratch[i] = state.injection[i].conjugate() * per_power
    for i in range(len(circuit.current_share)):
        square, s = squared(state.voltage[i]), state.injection[i]
        extra = circuit.current_share[i] * (square**0.5 - 1) + circuit.impedance_share[i] * (square - 1)
        state.current[i] += complex(s.real * extra.real, -s.imag * extra.imag) * state.current_per_power[i]
        state.scratch[i] = state.current[i]


@inlined
def draw(circuit: Circuit, state: State) -> complex:
    """The power P + jQ that the grid draws from its slack."""
    current = -state.current[-1]
    for e in range(len(circuit.slack_node)):
        current += circuit.slack_admittance[e] * state.voltage[circuit.slack_node[e]]
    return complex(state.voltage[-1] * current.conjugate())


@inlined
def phasor(monitored: Monitored, voltage: Complexes, quantity: int) -> complex:
    e = quantity - len(voltage)
    if e < 0:
        return complex(monitored.per_pu * voltage[quantity])
    current = monitored.near[e] * voltage[monitored.near_node[e]] + monitored.far[e] * voltage[monitored.far_node[e]]
    return complex(current * abs(voltage[monitored.power_node[e]]) if is_power(monitored, e) else current)


@inlined
def is_power(monitored: Monitored, end: int) -> bool:
    return len(monitored.power_node) > 0 and bool(monitored.power_node[end] >= 0)


@inlined
def losses(circuit: Circuit, state: State) -> float:
    total = draw(circuit, state).real
    for i in range(len(state.voltage)):
        total += (state.voltage[i] * state.current[i].conjugate()).real
    for added in state.added:  # what a curve gives up is lost too
        total -= added.real
    return total


@compiled
def read_excess(monitored: Monitored, voltage: Complexes, phase: Complexes, excess: Floats) -> None:
    """Writes by how much each quantity is beyond its limits. A voltage counts with its part along `phase`."""
    for i in range(len(voltage)):
        along = monitored.per_pu * (voltage[i].real * phase[i].real + voltage[i].imag * phase[i].imag)
        excess[i] = along * along / squared(phase[i])
    currents = excess[len(voltage) :]
    for e in range(len(currents)):
        near, far = voltage[monitored.near_node[e]], voltage[monitored.far_node[e]]
        currents[e] = squared(monitored.near[e] * near + monitored.far[e] * far)
    for e, node in enumerate(monitored.power_node):
        if node >= 0:
            currents[e] *= squared(voltage[node])
    for k in range(len(excess)):
        magnitude = excess[k] ** 0.5
        excess[k] = max(magnitude - monitored.ceiling[k], monitored.floor[k] - magnitude)
