"""One state of the grid, linearised in the program's variables."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.moves import Moves, p_then_q
from flexloop.grid.powerflow import Flow


class Linear(NamedTuple):
    """The expressions `coefficients @ x[columns] + constant`, one for each row."""

    columns: Ints
    coefficients: Floats
    constant: Floats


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

    @cached_property
    def phasors(self) -> Complexes:
        """The monitored quantities in this state."""
        return np.asarray(self.flow.network.monitored.matrix @ self.flow.voltage)

    @cached_property
    def is_voltage(self) -> Bools:
        return np.arange(len(self.ceiling)) < len(self.flow.network.monitored.nodes)

    def vm_pu(self, nodes: Ints) -> Linear:
        voltage = self.flow.voltage[nodes]
        weights = np.zeros((len(nodes), len(self.flow.voltage)), np.complex128)
        weights[np.arange(len(nodes)), nodes] = np.abs(voltage) / voltage
        return self._linearised(weights)

    def component(self, quantities: Ints, direction: Complexes) -> Linear:
        """The part of each of these monitored quantities that lies along its unit phasor in `direction`."""
        return self._linearised(self.flow.network.monitored.matrix[quantities].toarray() * direction.conj()[:, None])

    def forecast(self, values: Floats) -> Complexes:
        """The monitored quantities at a solution, to first order. A voltage keeps its phase."""
        network = self.flow.network
        change = network.gather(self.moves.resources.node, self.moves.injection(values) - self.injection)
        phasors = self.phasors + network.monitored.matrix @ self.flow.response(change)
        count = len(network.monitored.nodes)
        phase = self.phasors[:count] / np.abs(self.phasors[:count])
        phasors[:count] = phase * (phasors[:count] * phase.conj()).real
        return np.asarray(phasors)

    def _linearised(self, weights: Complexes) -> Linear:
        """Re(w · v) for each row w of `weights`."""
        moves, resources = self.moves, self.moves.resources
        gradient = p_then_q(self.flow.gradients(weights)[:, resources.node])
        at_baseline = (weights @ self.flow.voltage).real + gradient @ p_then_q(resources.baseline - self.injection)
        return Linear(np.append(moves.rise, moves.fall), np.hstack([gradient, -gradient]), at_baseline)
