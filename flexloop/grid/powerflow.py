"""Newton-Raphson power flow on a `Network`, and its sensitivities (eq. 3 and 4 of the paper)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.network import Network
from flexloop.grid.start import flat_start

TOLERANCE_MVA = 1e-6
MAX_ITERATIONS = 20


class PowerFlow:
    """Solves one network for changing injections. Holds what does not change: the Jacobian's sparsity."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._jacobians: dict[bytes, _Jacobian] = {}
        self._flat_start = flat_start(network)

    def solve(self, injection: Complexes, start: Complexes | None = None) -> "Flow | None":
        """The state under the given injections per node, or None if Newton's method finds none."""
        flow = self._solve(injection, start) if start is not None else None
        return flow or self._solve(injection, self._flat_start)

    def _solve(self, injection: Complexes, start: Complexes) -> "Flow | None":
        """Like pandapower, turns generators that leave their Q range into PQ nodes until none does."""
        network, pv = self.network, self.network.pv
        voltage = start.copy()
        voltage[pv] *= np.abs(network.held_voltage[pv] / voltage[pv])
        regulating = np.ones(len(pv), np.bool_)
        generation = network.generation.astype(np.complex128)
        while flow := self._newton(injection, generation, voltage, regulating):
            voltage = flow.voltage
            q = _mismatch(network, injection, generation, voltage)[pv].imag
            beyond = regulating & ((q < network.pv_q_range[:, 0]) | (q > network.pv_q_range[:, 1]))
            if not beyond.any():
                break
            generation[pv[beyond]] += 1j * np.clip(q, *network.pv_q_range.T)[beyond]
            regulating = regulating & ~beyond
        return flow

    def _newton(
        self, injection: Complexes, generation: Complexes, voltage: Complexes, regulating: Bools
    ) -> "Flow | None":
        if (key := regulating.tobytes()) not in self._jacobians:
            self._jacobians[key] = _Jacobian(self.network, self.network.pv[regulating])
        jacobian = self._jacobians[key]
        for _ in range(MAX_ITERATIONS):
            mismatch = jacobian.pack(_mismatch(self.network, injection, generation, voltage))
            worst = np.abs(mismatch).max(initial=0.0)
            if worst < TOLERANCE_MVA:
                # Newton's method also finds the collapsed solution, in which no grid operates.
                return Flow(self.network, voltage, injection, jacobian) if np.abs(voltage).min() > 0.5 else None
            if not worst < 1e12:
                return None
            try:
                step = jacobian.unpack(jacobian.factorise(injection, voltage).solve(-mismatch))
            except RuntimeError:  # singular
                return None
            voltage = voltage * (1 + step.imag / np.abs(voltage)) * np.exp(1j * step.real)
        return None


@dataclass(frozen=True)
class Flow:
    """A solved state, and how it changes with the injections."""

    network: Network
    voltage: Complexes
    injection: Complexes
    _jacobian: "_Jacobian"

    @cached_property
    def _factors(self) -> SuperLU:
        return self._jacobian.factorise(self.injection, self.voltage)

    @cached_property
    def _effect(self) -> Complexes:
        return voltage_factor(self.network, np.abs(self.voltage))

    def response(self, change: Complexes) -> Complexes:
        """The first-order change of the node voltages for a change of the injections: J⁻¹ [Δp; Δq]."""
        step = self._jacobian.unpack(self._factors.solve(self._jacobian.pack(_scale(change, self._effect))))
        return self.voltage * (step.imag / np.abs(self.voltage) + 1j * step.real)

    def gradients(self, weights: Complexes) -> Complexes:
        """For each row w of `weights`, the derivatives ∂/∂p + j ∂/∂q of Re(w · v) by every node's injection.

        A voltage magnitude is such a form, with w = conj(v) / |v| at its node. So is a current along a given phase.
        """
        turned = weights * self.voltage
        by_state = -turned.imag + 1j * turned.real / np.abs(self.voltage)
        solved = self._factors.solve(self._jacobian.pack(by_state).T, trans="T")
        return _scale(self._jacobian.unpack(solved.T), self._effect)


class _Jacobian:
    """∂(p, q) / ∂(δ, |v|), without the rows and columns of what slack and regulating nodes hold."""

    def __init__(self, network: Network, regulating: Ints) -> None:
        self._network = network
        size, every = network.size, np.arange(network.size)
        self._angles = np.setdiff1d(every, network.slack)
        self._magnitudes = np.setdiff1d(self._angles, regulating)
        self._size = len(self._angles) + len(self._magnitudes)
        place = np.full(2 * size, -1)
        place[np.concatenate([self._angles, size + self._magnitudes])] = np.arange(self._size)
        self._entries = network.admittance.tocoo()
        row, column = np.concatenate([self._entries.row, every]), np.concatenate([self._entries.col, every])
        rows = place[np.concatenate([row, row, size + row, size + row])]
        columns = place[np.concatenate([column, size + column, column, size + column])]
        self._kept = (rows >= 0) & (columns >= 0)
        cells, self._cell = np.unique((columns * self._size + rows)[self._kept], return_inverse=True)
        self._indices = (cells % max(self._size, 1)).astype(np.int32)
        self._indptr = np.searchsorted(cells, np.arange(self._size + 1) * self._size).astype(np.int32)

    def pack(self, by_node: Complexes) -> Floats:
        """Real parts where the angle is free, then imaginary parts where the magnitude is."""
        return np.concatenate([by_node.real[..., self._angles], by_node.imag[..., self._magnitudes]], axis=-1)

    def unpack(self, packed: Floats) -> Complexes:
        by_node = np.zeros((*packed.shape[:-1], self._network.size), np.complex128)
        by_node.real[..., self._angles] = packed[..., : len(self._angles)]
        by_node.imag[..., self._magnitudes] = packed[..., len(self._angles) :]
        return by_node

    def factorise(self, injection: Complexes, voltage: Complexes) -> SuperLU:
        network, entries, vm = self._network, self._entries, np.abs(voltage)
        terms = voltage[entries.row] * np.conj(entries.data * voltage[entries.col])
        power = voltage * np.conj(network.admittance @ voltage)
        load_slope = _scale(injection, network.current_share + 2 * vm * network.impedance_share)
        by_angle = np.concatenate([-1j * terms, 1j * power])
        by_magnitude = np.concatenate([terms / vm[entries.col], power / vm - load_slope])
        values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])[self._kept]
        data = np.bincount(self._cell, values, len(self._indices))
        return splu(sp.csc_array((data, self._indices, self._indptr), shape=(self._size, self._size)))


def _scale(power: Complexes, factor: Complexes) -> Complexes:
    """Scales P by the factor's real part and Q by its imaginary part."""
    return power.real * factor.real + 1j * (power.imag * factor.imag)


def voltage_factor(network: Network, vm: Floats) -> Complexes:
    """pandapower applies a node's load shares to the sum of all its units, generation included."""
    return 1 + 1j + network.current_share * (vm - 1) + network.impedance_share * (vm**2 - 1)


def _mismatch(network: Network, injection: Complexes, generation: Complexes, voltage: Complexes) -> Complexes:
    scheduled = _scale(injection, voltage_factor(network, np.abs(voltage))) + generation
    return np.asarray(voltage * np.conj(network.admittance @ voltage) - scheduled)
