"""A solved grid with several infeeds, reduced to its terminals and a few nodes.

Each inner node c of the equivalent feeds some of the grid's nodes b in fixed shares W, as in Dimo's REI equivalent.
With the terminals t, Z = Y_bb^-1, A = -Z Y_bt and W_jc = conj(s_jc / v_j):

    v_b = A v_t + Z W i_c
    v_c = W^H A v_t + (W^H Z W + j X) i_c
    i_t = Y_tt v_t + Y_tb v_b

X is a small reactance before each inner node.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.circuits import Circuit
from flexloop.grid.powerflow import Flow
from flexloop.grid.sensitivities import by_injection, magnitudes
from flexloop.regions.clusters import grouped
from flexloop.regions.meshed_grid import FedGrid

_SHAPING = 24  # limits by whose sensitivities units are told apart
_NEAR = 10.0  # tolerances of room at which a limit counts half as much for that
_MAX_VOLTAGES, _MAX_LOADINGS = 40, 160  # that are offered
_SWING_PU = 0.1  # by which the TSO's moves and outages are taken to move one terminal's phasor against the others
_LEAD = 0.01  # a reactance before each node, as a share of its own impedance, so that two may feed the same buses
_NOTHING_MVA, _LEAST_PU = 1e-5, 1e-5


class Reduced(NamedTuple):
    """Exact in the state that it was made in. The given patterns' nodes follow the terminals, and inject nothing."""

    circuit: Circuit
    voltage: Complexes
    injection: Complexes


class Reduction:
    """`bounds` has the floor and the ceiling of each monitored quantity, if they are not the rated ones."""

    def __init__(self, grid: FedGrid, flow: Flow, bounds: Floats | None = None) -> None:
        self._wiring, self._flow, self._circuit = grid.wiring, flow, grid.wiring.circuit
        self._terminals, monitored = len(self._circuit.buses), flow.network.monitored
        bounds = np.array([monitored.floor, monitored.ceiling]) if bounds is None else bounds
        self._floor, self._ceiling, magnitude = bounds[0], bounds[1], magnitudes(flow)
        self._room = np.minimum(self._ceiling - magnitude, magnitude - self._floor)
        self._voltage, self._unit_place = flow.voltage[grid.wiring.order], grid.wiring.place[grid.unit_node]
        inside = (grid.unit_node >= 0) & (self._unit_place >= self._terminals)
        self.unit_part: Ints = np.where(inside, self._circuit.part[self._unit_place], -1)

    @cached_property
    def _effects(self) -> Complexes:
        """A row for each of the circuit's nodes: what its injection does to the terminals and the tightest limits."""
        flow, order = self._flow, self._wiring.order
        terminals, tight = order[: self._terminals], np.argsort(self._room, kind="stable")[:_SHAPING]
        weights = flow.voltage[terminals, None].conj() * flow.network.admittance[terminals].toarray()
        limits = by_injection(flow, tight, order)
        limits /= (np.abs(limits).max(axis=1, keepdims=True) + 1e-12) * (1 + self._room[tight, None].clip(0) / _NEAR)
        return np.vstack([flow.gradients(np.vstack([weights, 1j * weights]))[:, order], limits]).T

    @property
    def unit_effects(self) -> Complexes:
        return np.asarray(self._effects[self._unit_place])

    def areas(self, kind: Ints, weight: Floats, count: int) -> Floats:
        """Groups of neighbouring units of a kind. A column for each has their shares, which go by their weight."""
        own = np.flatnonzero((self.unit_part >= 0) & (weight > 0))
        kinds = (kind.max(initial=0) + 1) * self.unit_part[own] + kind[own]
        return _shares(
            len(weight), own, grouped(kinds, self.unit_effects[own].real, weight[own], count), weight[own]
        ).real

    def reduced(self, patterns: Floats, reach_mva: Floats, background: int) -> Reduced:
        """A node for each column of the units' shares, which may move by its reach, and a few for what is injected."""
        circuit, count, voltage = self._circuit, self._terminals, self._voltage
        shares = np.zeros((circuit.size, patterns.shape[1]), np.complex128)
        np.add.at(shares, self._unit_place, patterns)
        present, power = self._background(background)
        curved, slope = self._curves(background)
        present, power = np.hstack([present, curved]), np.append(power, 0 * slope)
        feeding = (np.hstack([shares, present]) / voltage[:, None]).conj()  # the currents for one at each new node
        response, current = circuit.response(feeding), np.append(np.zeros(patterns.shape[1]), power.conj())
        impedance = feeding.conj().T @ response
        impedance += np.diag(1j * _LEAD * np.abs(impedance.diagonal()))
        open_circuit, own = feeding.conj().T @ circuit.no_load, np.linalg.inv(impedance)
        inner = np.hstack([-own @ open_circuit, own])  # their currents, by all voltages of the equivalent
        whole = np.pad(circuit.no_load, [(0, 0), (0, len(own))]) + response @ inner
        monitored = self._flow.network.monitored
        rows = sp.diags_array(monitored.factor(self._flow.voltage)) @ monitored.matrix[:, self._wiring.order]
        chosen = self._reachable(rows @ circuit.no_load, np.abs(rows @ response[:, : len(reach_mva)]) @ reach_mva)
        admittance = sp.csr_array(np.vstack([circuit.admittance[:count] @ whole, inner]))
        limits = sp.csr_array(rows[chosen] @ whole), self._floor[chosen], self._ceiling[chosen]
        voltages, shares = int(monitored.is_voltage[chosen].sum()), np.zeros((2, count + len(own)), np.complex128)
        at_nodes = open_circuit @ voltage[:count] + impedance @ current
        injection = np.append(self._flow.injection[self._wiring.order[:count]], at_nodes * current.conj())
        if len(slope):  # a load that depends on the voltage can be 0 at one voltage, and have any slope there
            below_pu = 1 - np.abs(at_nodes[-len(slope) :])
            below_pu[np.abs(below_pu) < _LEAST_PU] = _LEAST_PU
            injection[-len(slope) :], shares[0, -len(slope) :] = slope * below_pu, (1 + 1j) / below_pu
        return Reduced(
            Circuit(circuit.buses, admittance, *limits, voltages, shares),
            np.append(voltage[:count], at_nodes),
            injection,
        )

    def _curves(self, count: int) -> tuple[Complexes, Complexes]:
        """How the units on curves answer their voltages, as the shares and the summed slopes of a few groups."""
        own, slope = self._flow.followers, np.zeros(self._circuit.size, np.complex128)
        if own:
            np.add.at(slope, self._wiring.place[own.node], own.at(np.abs(self._flow.voltage))[1])
        nodes = self._terminals + np.flatnonzero(slope[self._terminals :])
        weight = np.abs(slope[nodes])
        shares = _shares(
            len(slope), nodes, grouped(self._circuit.part[nodes], self._effects[nodes].imag, weight, count), weight
        )
        return shares, np.asarray(slope @ (shares != 0))

    def _background(self, count: int) -> tuple[Complexes, Complexes]:
        """All that the nodes inject, as the shares and the sums of a few groups. None holds powers that cancel."""
        power = self._voltage * (self._circuit.admittance @ self._voltage).conj()
        own = self._terminals + np.flatnonzero(np.abs(power[self._terminals :]) > _NOTHING_MVA)
        quadrant = np.round(np.angle(power[own]) / (np.pi / 2)).astype(np.int64) % 4
        group = grouped(4 * self._circuit.part[own] + quadrant, self._effects[own].real, np.abs(power[own]), count)
        shares = _shares(len(power), own, group, power[own])
        return shares, np.asarray(power @ (shares != 0))

    def _reachable(self, by_terminals: Complexes, by_moves: Floats) -> Ints:
        """The limits that moves or a swing could break, as far as they are offered: voltages first, and the nearest."""
        is_voltage = self._flow.network.monitored.is_voltage
        reach = by_moves + _SWING_PU * (np.abs(by_terminals).max(axis=1) + magnitudes(self._flow) * ~is_voltage)
        order = np.argsort(self._room / (reach + 1e-9), kind="stable")
        order = order[(self._room < reach)[order]]
        return np.append(order[is_voltage[order]][:_MAX_VOLTAGES], order[~is_voltage[order]][:_MAX_LOADINGS])


def _shares(rows: int, members: Ints, group: Ints, weight: Complexes | Floats) -> Complexes:
    table = np.zeros((rows, group.max(initial=-1) + 1), np.complex128)
    table[members, group] = weight
    return np.asarray(table / table.sum(axis=0))
