"""The grid after an outage and its cure, linearised in the cure's own moves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.controls import Steps
from flexloop.dispatch.highs import Linear
from flexloop.dispatch.moves import Moves
from flexloop.grid.control_sensitivities import Effects
from flexloop.grid.controls import GEN_STEP_PU
from flexloop.grid.powerflow import Flow


@dataclass(frozen=True)
class CuredCase:
    """Serves where a `Case` does. It has no variables for the state, as it needs only a few rows.

    `node` has that of each resource, or -1 for one that the outage has taken.
    """

    flow: Flow
    injection: Complexes
    moves: Moves
    floor: Floats
    ceiling: Floats
    steps: Steps | None
    node: Ints

    @cached_property
    def phasors(self) -> Complexes:
        return self.flow.network.monitored.at(self.flow.voltage)

    @cached_property
    def phase(self) -> Complexes:
        return np.asarray(np.exp(1j * np.angle(self.phasors)))

    @property
    def is_voltage(self) -> Bools:
        return self.flow.network.monitored.is_voltage

    @cached_property
    def _effects(self) -> Effects:
        assert self.steps
        return self.steps.own.sensitivities.effects(self.flow, self.steps.at)

    @cached_property
    def _gens(self) -> tuple[Ints, Ints, Complexes]:
        """The controls that hold a voltage, their nodes, and by how much a step moves those."""
        assert self.steps
        own, voltage = self.steps.own.sensitivities, self.flow.voltage
        control, node = (one[self.flow.holds_voltage[own.gen_node]] for one in (own.gens, own.gen_node))
        return control, node, GEN_STEP_PU * voltage[node] / np.abs(voltage[node])

    def vm_pu(self, nodes: Ints) -> Linear:
        voltage, weights = self.flow.voltage[nodes], np.zeros((len(nodes), len(self.flow.voltage)), np.complex128)
        weights[np.arange(len(nodes)), nodes] = voltage.conj() / np.abs(voltage)
        return self._linear(np.abs(voltage), weights, np.full(len(nodes), -1), np.zeros_like(voltage))

    def gradients(self, quantities: Ints, turn: Complexes) -> tuple[Complexes, Complexes]:
        """Of Re(turn × quantity): by the nodes' voltages, and by their injections."""
        weights = self.flow.network.monitored.dense_gradients(self.flow.voltage, quantities, turn)
        return weights, self.flow.gradients(weights)

    def component(self, quantities: Ints, direction: Complexes) -> Linear:
        weights = self.flow.network.monitored.dense_gradients(self.flow.voltage, quantities, turn := direction.conj())
        return self._linear((self.phasors[quantities] * turn).real, weights, quantities, turn)

    def _linear(self, value: Floats, weights: Complexes, quantities: Ints, turn: Complexes) -> Linear:
        """Of what has these gradients by the voltages. A control may also act on the `quantities` directly."""
        flow, moves, gradient = self.flow, self.moves, self.flow.gradients(weights)
        by_resource = gradient[:, self.node].conj() * (self.node >= 0)
        constant = value + (by_resource @ (moves.resources.baseline - self.injection)).real
        columns, slopes = moves.free, (by_resource[:, moves.resource] * moves.effect).real
        if steps := self.steps:
            by_step, (control, node, change) = self._effects.on(gradient, quantities, turn, len(steps.at)), self._gens
            if len(control):
                by_step[:, control] = ((weights - flow.power_weights(gradient))[:, node] * change).real
            by_step = by_step[:, steps.free]
            columns, slopes = np.concatenate([columns, steps.up, steps.down]), np.hstack([slopes, by_step, -by_step])
            constant += by_step @ steps.to_present
        row, place = np.nonzero(slopes)
        return Linear(row, columns[place], slopes[row, place], constant)

    def predict(self, values: Floats) -> Complexes:
        flow, network, steps = self.flow, self.flow.network, self.steps
        change = network.gather(self.node, self.moves.injection(values) - self.injection)
        held, direct = np.zeros(network.size, np.complex128), np.zeros(len(self.floor), np.complex128)
        if steps:
            taken = np.zeros(len(steps.at))
            taken[steps.free] = steps.taken(values)
            (control, node, power), (gens, gen_node, per_step) = self._effects.power, self._gens
            held[gen_node] = taken[gens] * per_step
            change -= network.gather(node, power * taken[control]) + flow.power_change(held)
            control, quantity, by_step = self._effects.monitored
            np.add.at(direct, quantity, by_step * taken[control])
        phasors = network.monitored.predicted(flow.voltage, held + flow.response(change)) + direct
        return np.asarray(np.where(self.is_voltage, self.phase * (phasors * self.phase.conj()).real, phasors))
