"""One state of the grid, linearised in the program's variables."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.controls import Steps
from flexloop.dispatch.moves import Moves
from flexloop.grid.control_sensitivities import Effects
from flexloop.grid.powerflow import Flow
from flexloop.grid.sensitivities import dense_rows, loss_weights


class Linear(NamedTuple):
    """The expressions `coefficients @ x[columns] + constant`, one for each row."""

    columns: Ints
    coefficients: Floats
    constant: Floats
    gradient: Complexes  # ∂/∂p + j ∂/∂q by each node's injection


@dataclass(frozen=True)
class Case:
    """The AC state `flow`, in which the resources inject `injection`, with the limits that hold in it.

    The constraint families see the grid only through a case. Cases with the same `moves` are states of one interval.
    A monitored quantity is a voltage or a current in `flow.network.monitored`, and counts in tolerances.
    """

    flow: Flow
    injection: Complexes
    moves: Moves
    floor: Floats
    ceiling: Floats
    steps: Steps | None = None

    @cached_property
    def phasors(self) -> Complexes:
        """The monitored quantities in this state."""
        return np.asarray(self.flow.network.monitored.matrix @ self.flow.voltage)

    @cached_property
    def phase(self) -> Complexes:
        """Their unit phasors."""
        return np.asarray(np.exp(1j * np.angle(self.phasors)))

    @property
    def is_voltage(self) -> Bools:
        return self.flow.network.monitored.is_voltage

    def vm_pu(self, nodes: Ints) -> Linear:
        voltage = self.flow.voltage[nodes]
        weights = np.zeros((len(nodes), len(self.flow.voltage)), np.complex128)
        weights[np.arange(len(nodes)), nodes] = np.abs(voltage) / voltage
        linear = self._linearised(weights)
        return self.with_steps(linear, (self.effects.voltage @ weights.T).real) if self.steps else linear

    def gen_q_mvar(self, nodes: Ints) -> Linear:
        """The Q of the gens at these nodes: that of v conj(Y v), less what other resources there inject."""
        flow, (place, sign) = self.flow, self._places
        v = flow.voltage
        weights = 1j * v[nodes, None].conj() * dense_rows(flow.network.admittance, nodes)
        weights[np.arange(len(nodes)), nodes] -= 1j * flow.current(v)[nodes].conj()
        columns, coefficients, constant, gradient = self._linearised(weights)
        gradient[np.arange(len(nodes)), nodes] -= 1j
        constant += flow.gen_q_mvar()[nodes] - (weights @ v).real - self.to_baseline[2 * nodes + 1]
        linear = Linear(columns, coefficients - sign * (place == 2 * nodes[:, None] + 1), constant, gradient)
        return self.with_steps(linear, self.effects.q_mvar[:, nodes]) if self.steps else linear

    def losses_mw(self) -> Linear:
        weights = loss_weights(self.flow.network, self.flow.voltage)
        linear = self._linearised(weights[None])
        linear.constant[:] -= 0.5 * (weights * self.flow.voltage).real.sum()  # Re(w · v) is twice the losses
        if not self.steps:
            return linear
        return self.with_steps(linear, ((self.effects.voltage @ weights).real + self.effects.losses_mw)[:, None])

    def component(self, quantities: Ints, direction: Complexes) -> Linear:
        """The part of each of these monitored quantities that lies along its unit phasor in `direction`."""
        rows, turn = dense_rows(self.flow.network.monitored.matrix, quantities), direction.conj()
        linear = self._linearised(rows * turn[:, None])
        return self.with_steps(linear, (self.effects.monitored[:, quantities] * turn).real) if self.steps else linear

    def predict(self, values: Floats) -> Complexes:
        """The monitored quantities at a solution, to first order. A voltage keeps its phase."""
        phasors = self.phasors + self.flow.network.monitored.matrix @ self.flow.response(self.change(values))
        if self.steps:
            phasors += self.by_steps(values)
        return np.asarray(np.where(self.is_voltage, self.phase * (phasors * self.phase.conj()).real, phasors))

    def change(self, values: Floats) -> Complexes:
        """Of each node's injection, from this state to a solution."""
        return self.flow.network.gather(self.moves.resources.node, self.moves.injection(values) - self.injection)

    def by_steps(self, values: Floats) -> Complexes:
        """What a solution's steps add to the monitored quantities."""
        assert self.steps
        return np.asarray(np.einsum("c,cq", self.steps.taken(values), self.effects.monitored[self.steps.free]))

    def _linearised(self, weights: Complexes) -> Linear:
        """Re(w · v) for each row w of `weights`."""
        gradient = self.flow.gradients(weights)
        # Not `@`, whose threads take longer to wake than these sums do.
        constant = np.einsum("rn,n", weights, self.flow.voltage).real + np.einsum(
            "rn,n", gradient.view(np.float64), self.to_baseline
        )
        return self.in_moves(gradient, constant)

    def in_moves(self, gradient: Complexes, constant: Floats) -> Linear:
        """From the derivatives ∂/∂p + j ∂/∂q by each node's injection, and the values at the baseline."""
        place, sign = self._places
        return Linear(self.moves.free, gradient.view(np.float64).take(place, axis=1) * sign, constant, gradient)

    def with_steps(self, linear: Linear, per_step: Floats) -> Linear:
        """`per_step` has a row for each control, and a column for each expression."""
        assert self.steps
        steps, slopes = self.steps, per_step[self.steps.free].T
        columns = np.concatenate([linear.columns, steps.up, steps.down])
        coefficients = np.hstack([linear.coefficients, slopes, -slopes])
        return Linear(columns, coefficients, linear.constant + slopes @ steps.to_present, linear.gradient)

    @cached_property
    def effects(self) -> Effects:
        assert self.steps
        return self.steps.own.sensitivities.effects(self.flow, self.steps.at)

    @cached_property
    def _places(self) -> tuple[Ints, Floats]:
        """What each free column changes, in a list of every node's P and Q, and in which direction."""
        moves = self.moves
        node, effect = moves.resources.node[moves.resource], moves.effect
        return 2 * node + (effect.imag != 0), effect.real + effect.imag

    @cached_property
    def to_baseline(self) -> Floats:
        """The change of each node's P and Q, from this state to the baseline."""
        resources = self.moves.resources
        return self.flow.network.gather(resources.node, resources.baseline - self.injection).view(np.float64)
