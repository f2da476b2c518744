"""Gradients of voltages and currents by the nodes' injections, as ∂/∂p + j ∂/∂q, and linear predictions.

For f = Re(a · v) the gradient h solves the adjoint of the power flow, h = Zᵀ (a - conj(h i)) / conj(v), with i the
injected currents. Each fixed-point step gains about a digit, so one is enough from the gradient of a nearby state.

Feeders meet only in the busbars. So f within a feeder depends on that feeder's injections and on the busbar voltages:

    ∇f = h_feeder + Σ_b (Re c_b ∇Re v_b - Im c_b ∇Im v_b)

Here h_feeder is the gradient with the busbar voltages held, which costs only the feeder's own nodes, and c_b is what
its forward substitution leaves at busbar b. The gradients of the busbar voltages serve all f.
"""

from typing import NamedTuple

from flexloop.arrays import Complexes, Ints
from flexloop.regions.kernel.jit import compiled, inlined, plain, unsigned
from flexloop.regions.kernel.powerflow import Circuit, Factors, State, backward, forward, scale, solve_linear
from flexloop.regions.kernel.vectors import clear, squared


class Feeders(NamedTuple):
    """The parts into which a grid falls without its busbars and its slack.

    After them comes an empty feeder, for the quantities that depend on busbar voltages alone.
    """

    factors: Factors  # the circuit's, sorted by feeder
    first_entry: Ints  # of each feeder in `factors`, and the end of the last
    first_node: Ints  # of each feeder, then of the busbars, and then the slack
    source: Ints  # for each feeder a busbar that feeds it, or the slack
    at_slack: int  # how many feeders have a branch to the slack; they come first
    feeder: Ints  # of each monitored quantity
    zone: Ints  # likewise: a feeder's voltages or its currents, on one side of its transformers
    zones: int


@inlined
def load_feedback(state: State, gradient: Complexes, first: int, last: int) -> None:
    """Puts -conj(h i) into the state's scratch space, and the effect of the curves, for the caller to add a."""
    for i in range(unsigned(first), unsigned(last)):
        state.scratch[i] = -(gradient[i] * state.current[i]).conjugate()
    for k, i in enumerate(state.follower):
        if first <= i < last:
            effect = (gradient[i] * state.slope[0, k].conjugate()).real
            state.scratch[i] += state.voltage[i].conjugate() * (effect / squared(state.voltage[i]) ** 0.5)


@inlined
def _store(state: State, gradient: Complexes, first: int, last: int, damping: float) -> None:
    for i in range(unsigned(first), unsigned(last)):
        gradient[i] += damping * (state.scratch[i] * state.current_per_power[i] - gradient[i])


@inlined
def refine_in_grid(circuit: Circuit, state: State, node: int, weight: complex, gradient: Complexes) -> None:
    """One step towards the gradient of Re(weight v[node]) by all injections."""
    factors = circuit.factors
    load_feedback(state, gradient, plain(0), len(gradient))
    state.scratch[node] += weight
    solve_linear(factors, factors.upper, circuit.inverse_diagonal, factors.lower, state.scratch)
    _store(state, gradient, plain(0), len(gradient), circuit.damping)


@compiled
def refine_in_feeders(
    feeders: Feeders,
    inverse_diagonal: Complexes,
    state: State,
    span: tuple[int, int],
    form: tuple[Ints, Complexes],
    gradient: Complexes,
    damping: float,
) -> None:
    """One step towards h_feeder of Re(a · v) in a span of feeders, with a given as its nodes and entries.

    Leaves c_b in the busbars' entries of `gradient`.
    """
    factors, scratch, busbars = feeders.factors, state.scratch, feeders.first_node[-2]
    first, last = feeders.first_node[span[0]], feeders.first_node[span[1]]
    first_entry, last_entry = feeders.first_entry[span[0]], feeders.first_entry[span[1]]
    load_feedback(state, gradient, first, last)
    clear(scratch, busbars, len(scratch))
    for k in range(len(form[0])):
        scratch[form[0][k]] += form[1][k]
    forward(factors, factors.upper, scratch, first_entry, last_entry)
    for b in range(busbars, len(scratch) - 1):
        gradient[b], scratch[b] = scratch[b], 0.0
    scale(scratch, inverse_diagonal, first, last)
    backward(factors, factors.lower, scratch, first_entry, last_entry)
    _store(state, gradient, first, last, damping)


@inlined
def predict_voltages(circuit: Circuit, feeders: Feeders, state: State, change: Complexes, predicted: Complexes) -> None:
    """The voltages after a step, from δv at the busbars and the slack and conj(δs) elsewhere, all given in `change`.

    δi = conj(δs / v) - i conj(δv / v), in which a feeder's δv / v is taken to be that of its busbar.
    """
    factors, busbars, entries = circuit.factors, feeders.first_node[-2], feeders.first_entry[-1]
    for f in range(len(feeders.source)):
        turn = change[feeders.source[f]].conjugate() * state.current_per_power[feeders.source[f]]
        for i in range(unsigned(feeders.first_node[f]), unsigned(feeders.first_node[f + 1])):
            predicted[i] = change[i] * state.current_per_power[i] - state.current[i] * turn
    forward(factors, factors.lower, predicted, plain(0), entries)
    scale(predicted, circuit.inverse_diagonal, plain(0), busbars)
    for b in range(busbars, len(predicted)):
        predicted[b] = change[b]
    backward(factors, factors.upper, predicted, plain(0), entries)
    for i in range(len(predicted)):
        predicted[i] += state.voltage[i]


@compiled
def follow_prediction(state: State, change: Complexes, predicted: Complexes, busbars: int, damping: float) -> None:
    """Takes into `change` more of what the curves in the feeders give at the predicted voltages."""
    for k, i in enumerate(state.follower):
        if i < busbars:
            voltage = state.voltage[i]
            rise = ((predicted[i] - voltage) * voltage.conjugate()).real / squared(voltage) ** 0.5
            more = damping * (state.slope[0, k] * rise - state.slope[1, k])
            state.slope[1, k] += more
            change[i] += more.conjugate()
