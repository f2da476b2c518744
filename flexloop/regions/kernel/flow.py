"""Power flow and sensitivities of a grid with one slack, radial or meshed, through sparse factors of Y.

With Z the inverse of the admittance matrix without the slack, the voltages solve v = vm w + Z conj(s / v), where w
is the voltage at no load. Fixed-point iteration converges at about the rate of the relative voltage drop.

A "gauge" is a linear form of the voltages: a node's voltage, the current at a branch end, or the slack's current.
"""

from typing import NamedTuple

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel.jit import compiled, inlined

MAX_SWEEPS = 80


class Triangle(NamedTuple):
    """The off-diagonal entries of a unit triangular factor, each as (earlier node, later node, value)."""

    earlier: Ints
    later: Ints
    value: Complexes


class Circuit(NamedTuple):
    """Nodes are in elimination order, the slack last. Gauge g is `near[g] v[near_node[g]] + far[g] v[far_node[g]]`."""

    lower: Triangle
    upper: Triangle
    inverse_diagonal: Complexes  # 0 at the slack
    no_load: Complexes
    slack_node: Ints  # the slack's row of Y
    slack_admittance: Complexes
    current_share: Complexes  # empty if no load depends on the voltage
    impedance_share: Complexes
    near_node: Ints
    far_node: Ints
    near: Complexes
    far: Complexes
    floor: Floats  # limits of the gauges' magnitudes, in tolerances
    ceiling: Floats
    voltage_gauges: int  # they come first


class State(NamedTuple):
    injection: Complexes
    voltage: Complexes
    current: Complexes  # conj(s / v)
    current_per_power: Complexes  # 1 / conj(v)
    scratch: Complexes


@compiled
def solve_linear(first: Triangle, inverse_diagonal: Complexes, second: Triangle, x: Complexes) -> None:
    """Overwrites x with Z x given (lower, upper), or with Zᵀ x given (upper, lower)."""
    for e in range(len(first.value)):
        x[first.later[e]] -= first.value[e] * x[first.earlier[e]]
    for i in range(len(x)):
        x[i] *= inverse_diagonal[i]
    for e in range(len(second.value) - 1, -1, -1):
        x[second.earlier[e]] -= second.value[e] * x[second.later[e]]


@inlined
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@compiled
def reset(circuit: Circuit, state: State, vm: float) -> None:
    for i in range(len(state.voltage)):
        state.voltage[i] = vm * circuit.no_load[i]


@compiled
def power_flow(circuit: Circuit, state: State, vm: float, tolerance: float) -> bool:
    """Iterates from the state's voltages until their root mean square moves by less than `tolerance`."""
    voltage, scratch = state.voltage, state.scratch
    for _ in range(MAX_SWEEPS):
        _update_currents(circuit, state)
        solve_linear(circuit.lower, circuit.inverse_diagonal, circuit.upper, scratch)
        change = 0.0
        for i in range(len(voltage)):
            new = scratch[i] + vm * circuit.no_load[i]
            change += squared(new - voltage[i])
            voltage[i] = new
        if change < tolerance * tolerance * len(voltage):
            return True
    reset(circuit, state, vm)
    return False


@inlined
def _update_currents(circuit: Circuit, state: State) -> None:
    for i in range(len(state.voltage)):
        v = state.voltage[i]
        inverse = 1 / squared(v)
        state.current_per_power[i] = complex(v.real * inverse, v.imag * inverse)
        state.current[i] = state.scratch[i] = state.injection[i].conjugate() * state.current_per_power[i]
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
def read_gauge(circuit: Circuit, voltage: Complexes, g: int) -> complex:
    return complex(circuit.near[g] * voltage[circuit.near_node[g]] + circuit.far[g] * voltage[circuit.far_node[g]])


@compiled
def read_excess(circuit: Circuit, voltage: Complexes, excess: Floats) -> float:
    """Writes by how much each gauge is beyond its limits, and returns the largest."""
    for g in range(circuit.voltage_gauges):
        excess[g] = circuit.near[g].real ** 2 * squared(voltage[circuit.near_node[g]])
    near, far, currents = (
        circuit.near[circuit.voltage_gauges :],
        circuit.far[circuit.voltage_gauges :],
        excess[circuit.voltage_gauges :],
    )
    near_node, far_node = circuit.near_node[circuit.voltage_gauges :], circuit.far_node[circuit.voltage_gauges :]
    for g in range(len(currents)):
        currents[g] = squared(near[g] * voltage[near_node[g]] + far[g] * voltage[far_node[g]])
    for g in range(len(excess)):
        magnitude = excess[g] ** 0.5
        excess[g] = max(magnitude - circuit.ceiling[g], circuit.floor[g] - magnitude)
    worst = -1e9
    for g in range(len(excess)):
        if excess[g] > worst:
            worst = excess[g]
    return worst


@compiled
def refine_gradient(circuit: Circuit, state: State, g: int, weight: complex, gradient: Complexes) -> None:
    """One fixed-point step towards ∂/∂p + j ∂/∂q of Re(weight × gauge g), by every node's injection.

    For f = Re(a · v) that is h = Zᵀ (a - conj(h i)) / conj(v), with i the injected currents. Each step gains about
    a digit, so one is enough from the gradient of a nearby state. Gauge -1 is the current from the slack.
    """
    scratch = state.scratch
    for i in range(len(scratch)):
        scratch[i] = -(gradient[i] * state.current[i]).conjugate()
    if g >= 0:
        scratch[circuit.near_node[g]] += weight * circuit.near[g]
        scratch[circuit.far_node[g]] += weight * circuit.far[g]
    else:
        for e in range(len(circuit.slack_node)):
            scratch[circuit.slack_node[e]] += weight * circuit.slack_admittance[e]
    solve_linear(circuit.upper, circuit.inverse_diagonal, circuit.lower, scratch)
    if g < 0:
        scratch[-1] = -weight  # units at the slack bus relieve it directly
    for i in range(len(scratch)):
        gradient[i] = scratch[i] * state.current_per_power[i]
