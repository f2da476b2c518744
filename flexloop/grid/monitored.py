"""A network's voltages, currents and apparent powers as one list of phasors, whose magnitudes have limits."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Bools, Complexes, Floats, Ints

_AT_ONCE = 32


@dataclass(frozen=True)
class MonitoredLimits:
    """All limits as `floor <= |at(v)| <= ceiling`, in tolerances.

    The voltages at `nodes` come first, and then the branch ends. After these `own` ones come the foreign limits.
    Each is a row of `matrix` times v. One of the `powers` is that current times the voltage of its `power_node`.
    """

    matrix: sp.csr_array
    floor: Floats
    ceiling: Floats
    nodes: Ints
    own: int
    is_voltage: Bools
    powers: Ints
    power_node: Ints

    def at(self, voltage: Complexes) -> Complexes:
        """For the nodes' voltages, or for rows of them."""
        phasors = np.ascontiguousarray((self.matrix @ voltage.T).T)
        phasors[..., self.powers] *= np.abs(voltage[..., self.power_node])
        return phasors

    def magnitudes(self, voltages: Complexes) -> Floats:
        """For rows of voltages. A few at a time stay in the processor's cache."""
        return np.vstack([np.abs(self.at(few)) for few in np.array_split(voltages, 1 + len(voltages) // _AT_ONCE)])

    def factor(self, voltage: Complexes) -> Floats:
        """On each row of the matrix, in a state."""
        factor = np.ones(len(self.floor))
        factor[self.powers] = np.abs(voltage[self.power_node])
        return factor

    def predicted(self, voltage: Complexes, change: Complexes) -> Complexes:
        """After a change of the voltages, to first order. Both may have rows."""
        phasors = np.ascontiguousarray((self.matrix @ (voltage + change).T).T)
        if len(self.powers):
            current, at_end = (self.matrix[self.powers] @ voltage.T).T, voltage[..., self.power_node]
            phasors[..., self.powers] += current * (change[..., self.power_node] / at_end).real
            phasors[..., self.powers] *= np.abs(at_end)
        return phasors

    def gradients(self, voltage: Complexes, quantities: Ints, turn: Complexes) -> tuple[Ints, Ints, Complexes]:
        """Row, node and weight w of entries: Re(turn × quantity) changes by the sum of Re(w dv) over its row."""
        first, lengths = self.matrix.indptr[quantities], np.diff(self.matrix.indptr)[quantities]
        row = np.arange(len(quantities)).repeat(lengths)  # scipy would take longer to pick rows than all else
        entry = np.arange(len(row)) + (first + lengths - lengths.cumsum())[row]
        node, weight = self.matrix.indices[entry], self.matrix.data[entry] * turn[row]
        if not len(own := np.flatnonzero(np.isin(quantities, self.powers))):
            return row, node, weight
        end = self.power_node[self.powers.searchsorted(quantities[own])]
        current = np.bincount(row, (weight * voltage[node]).real, len(quantities))[own]
        by_voltage = current * voltage[end].conj() / np.abs(voltage[end])
        return (
            np.append(row, own),
            np.append(node, end),
            np.append(weight * self.factor(voltage)[quantities[row]], by_voltage),
        )

    def dense_gradients(self, voltage: Complexes, quantities: Ints, turn: Complexes) -> Complexes:
        dense = np.zeros((len(quantities), len(voltage)), np.complex128)
        row, node, weight = self.gradients(voltage, quantities, turn)
        np.add.at(dense, (row, node), weight)
        return dense
