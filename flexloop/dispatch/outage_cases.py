"""The states after outages, as expressions in the variables of the grid as it is.

A quantity after an outage has a gradient g with respect to the injections. Since J z = x - x0, its row is g' J z.
The two grids differ in one branch, so nearly all entries cancel, and the row stays sparse.

All are handled as one, since the rows of many outages are far cheaper together than one by one.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.case import UNIT, Case
from flexloop.dispatch.highs import Linear
from flexloop.grid.control_sensitivities import Effects
from flexloop.grid.powerflow import Flow

_NEGLIGIBLE = 1e-4  # of a row's largest entry


class OutageCases:
    """Serves where a `Case` does. Its monitored quantities are those of all outages, one after another.

    `states` has each outage's flow, with the injection of the resources in it. `lost` has the resource that each
    takes away, or -1.
    """

    def __init__(
        self, base: Case, states: Sequence[tuple[Complexes, Flow]], lost: Ints, floor: Floats, ceiling: Floats
    ) -> None:
        self._base, self.flows, network = base, [flow for _, flow in states], base.flow.network
        self._monitored, self._voltage = network.monitored, np.array([flow.voltage for flow in self.flows])
        node, self._lost = base.moves.resources.node, lost
        self._to_base = [
            None if at is base.injection else network.gather(node, (base.injection - at) * (np.arange(len(at)) != k))
            for (at, _), k in zip(states, lost, strict=True)
        ]
        self.injection, self.floor, self.ceiling = base.injection, floor.ravel(), ceiling.ravel()
        self.is_voltage: Bools = np.tile(base.is_voltage, len(states))
        self._effects: dict[int, Effects] = {}

    @cached_property
    def phasors(self) -> Complexes:
        return self._monitored.at(self._voltage).ravel()

    @cached_property
    def phase(self) -> Complexes:
        """Of the voltages; 1 for the currents."""
        phase, voltages = np.ones_like(self.phasors), self.phasors[self.is_voltage]
        phase[self.is_voltage] = voltages / np.abs(voltages)
        return phase

    def _effects_after(self, k: int) -> Effects:
        steps = self._base.steps
        assert steps
        if k not in self._effects:
            self._effects[k] = steps.own.sensitivities.effects(self.flows[k], steps.at)
        return self._effects[k]

    @cached_property
    def _moves_taps(self) -> bool:
        return bool((steps := self._base.steps) and steps.own.controls.stepped[steps.free].any())

    @cached_property
    def _moves_setpoints(self) -> bool:
        return bool((self._base.steps and len(self._base.steps.own.sensitivities.gens)) or self._base.flow.regulation)

    def predict(self, values: Floats) -> Complexes:
        base, network, moved = self._base, self._base.flow.network, np.empty_like(self._voltage)
        node, moves = base.moves.resources.node, base.moves.injection(values) - base.injection
        shared = network.gather(node, moves)
        setpoints, taken = base.relative(values).real * base.flow.holds_voltage, values[base.taken]
        for k, (flow, to_base) in enumerate(zip(self.flows, self._to_base, strict=True)):
            change = shared if to_base is None else shared + to_base
            if (lost := self._lost[[k]])[0] >= 0:
                change = change - network.gather(node[lost], moves[lost])
            held = setpoints * flow.holds_voltage * flow.voltage if self._moves_setpoints else None
            if self._moves_taps:
                control, at, power = self._effects_after(k).power
                change = change - network.gather(at, power * taken[control])
            moved[k] = flow.response(change) if held is None else held + flow.response(change - flow.power_change(held))
        phasors = self._monitored.predicted(self._voltage, moved)
        for k in range(len(phasors) * self._moves_taps):
            control, quantity, change = self._effects_after(k).monitored
            np.add.at(phasors[k], quantity, change * taken[control])
        phasors, phase = phasors.ravel(), self.phase[self.is_voltage]
        phasors[self.is_voltage] = phase * (phasors[self.is_voltage] * phase.conj()).real
        return phasors

    def component(self, quantities: Ints, direction: Complexes) -> Linear:
        """What the nodes inject more is what they feed in more before the outage. So most terms cancel."""
        base, turn, size = self._base, direction.conj(), self._voltage.shape[1]
        which, quantity = np.divmod(quantities, len(base.ceiling))
        gradient, slopes = np.empty((len(turn), size), np.complex128), np.zeros((len(turn), len(base.state)))
        constant = (self.phasors[quantities] * turn).real
        for k in set(which.tolist()):
            flow, own = self.flows[k], np.flatnonzero(which == k)
            weights = self._monitored.dense_gradients(flow.voltage, quantity[own], turn[own])
            gradient[own] = found = flow.gradients(weights)
            if (to_base := self._to_base[k]) is not None:
                constant[own] += found.view(np.float64) @ to_base.view(np.float64)
            if self._moves_setpoints:
                direct = (weights - flow.power_weights(found)) * flow.voltage
                slopes[own, 1 : 2 * size : 2] = UNIT * direct.real * (flow.holds_voltage & base.flow.holds_voltage)
            if self._moves_taps:
                slopes[own, 2 * size :] = self._effects_after(k).on(found, quantity[own], turn[own], len(base.taken))
        share = base.flow.is_balanced / base.flow.voltage_dependence.view(np.float64)
        by_fed_in = gradient.view(np.float64) * share
        slopes += (self._fed_in @ by_fed_in.T).T
        row, place = _significant(slopes, size)
        linear = Linear(row, base.state[place], slopes[row, place], constant)
        return self._without_shares(self._with_moves(linear, gradient, which), by_fed_in[:, ::2])

    def _with_moves(self, linear: Linear, gradient: Complexes, which: Ints) -> Linear:
        """A move that a gen makes up before the outage may count after it. That of a lost resource does not."""
        moves, resources, lost = self._base.moves, self._base.moves.resources, self._lost[which]
        made_up = ~self._base.flow.is_balanced.reshape(-1, 2)[resources.node]
        can_move = (resources.high - resources.low).view(np.float64).reshape(-1, 2) > 0
        chosen = np.union1d(np.flatnonzero((made_up & can_move).any(axis=1)), lost[lost >= 0])
        own = gradient[:, resources.node[chosen]]
        slopes = np.stack([own.real, own.imag], -1) * (1.0 * made_up[chosen] - (chosen == lost[:, None])[..., None])
        linear.constant[:] += slopes.reshape(len(own), -1) @ (resources.baseline - self.injection)[chosen].view(float)
        row, k, axis = slopes.nonzero()
        columns = np.append(moves.rise[axis, chosen[k]], moves.fall[axis, chosen[k]])
        return linear.plus(np.tile(row, 2), columns, np.append(slopes[row, k, axis], -slopes[row, k, axis]))

    def _without_shares(self, linear: Linear, by_power: Floats) -> Linear:
        """What is fed in holds the shares of a distributed slack. They cancel, unless one of its gens is lost."""
        if not len(weight := self._base.flow.network.slack_weight):
            return linear
        largest, of_all = int(weight.argmax()), by_power @ weight
        rows = np.where(np.abs(of_all) > _NEGLIGIBLE * np.abs(by_power).max(axis=1), 2 * largest, -1)
        shares = self._base.mismatch.rows(rows).times(-of_all / weight[largest])
        return linear._replace(constant=linear.constant + shares.constant).plus(*shares[:3])

    @cached_property
    def _fed_in(self) -> sp.csr_array:
        """Transposed."""
        (row, column, value, constant), state = self._base.fed_in, self._base.state
        return sp.csr_array((value, (column - state[0], row)), (len(state), len(constant)))


def _significant(slopes: Floats, nodes: int) -> tuple[Ints, Ints]:
    """Drops the small entries. All angles move much alike, so the largest takes theirs over, and so for magnitudes."""
    size, rows = np.abs(slopes), np.arange(len(slopes))
    kept = size > _NEGLIGIBLE * size[:, : 2 * nodes].max(axis=1, keepdims=True)
    for axis in (0, 1):
        own = slice(axis, 2 * nodes, 2)
        slopes[rows, 2 * size[:, own].argmax(axis=1) + axis] += (slopes[:, own] * ~kept[:, own]).sum(axis=1)
    row, place = np.nonzero(kept)
    return row, place
