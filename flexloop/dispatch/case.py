"""One state of the grid, linearised in the program's variables."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.moves import Moves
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
    def phase(self) -> Complexes:
        """Their unit phasors."""
        return np.asarray(np.exp(1j * np.angle(self.phasors)))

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
        return self._linearised(_dense_rows(self.flow.network.monitored.matrix, quantities) * direction.conj()[:, None])

    def forecast(self, values: Floats) -> Complexes:
        """The monitored quantities at a solution, to first order. A voltage keeps its phase."""
        network = self.flow.network
        change = network.gather(self.moves.resources.node, self.moves.injection(values) - self.injection)
        phasors = self.phasors + network.monitored.matrix @ self.flow.response(change)
        return np.asarray(np.where(self.is_voltage, self.phase * (phasors * self.phase.conj()).real, phasors))

    def _linearised(self, weights: Complexes) -> Linear:
        """Re(w · v) for each row w of `weights`."""
        gradient, (place, sign) = self.flow.gradients(weights).view(np.float64), self._places
        # Not `@`, whose threads take longer to wake than these sums do.
        constant = np.einsum("rn,n", weights, self.flow.voltage).real + np.einsum("rn,n", gradient, self._to_baseline)
        return Linear(self.moves.free, gradient.take(place, axis=1) * sign, constant)

    @cached_property
    def _places(self) -> tuple[Ints, Floats]:
        """What each free column changes, in a list of every node's P and Q, and in which direction."""
        moves = self.moves
        node, effect = moves.resources.node[moves.resource], moves.effect
        return 2 * node + (effect.imag != 0), effect.real + effect.imag

    @cached_property
    def _to_baseline(self) -> Floats:
        resources = self.moves.resources
        return self.flow.network.gather(resources.node, resources.baseline - self.injection).view(np.float64)


def _dense_rows(matrix: sp.csr_array, rows: Ints) -> Complexes:
    """`matrix[rows].toarray()`, which takes scipy longer than all else that a few rows need."""
    first, lengths = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    row = np.arange(len(rows)).repeat(lengths)
    entry = np.arange(len(row)) + (first + lengths - lengths.cumsum())[row]
    dense = np.zeros((len(rows), matrix.shape[1]), np.complex128)
    np.add.at(dense, (row, matrix.indices[entry]), matrix.data[entry])
    return dense
