"""One state of the grid, linearised. The changes of its angles and voltages are variables of the program."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.controls import Steps
from flexloop.dispatch.highs import Linear, Model
from flexloop.dispatch.moves import Moves
from flexloop.grid.control_sensitivities import Effects
from flexloop.grid.controls import GEN_STEP_PU
from flexloop.grid.powerflow import Flow
from flexloop.grid.sensitivities import loss_weights, paid_losses_mw

UNIT = 1e-3  # of the variables, in radians and in shares of a voltage, so that HiGHS needs no scaling


@dataclass(frozen=True)
class Case:
    """The AC state `flow`, in which the resources inject `injection`, with the limits that hold in it.

    The constraint families see the grid only through a case. A monitored quantity is a voltage or a current in
    `flow.network.monitored`, and counts in tolerances. `state` has the columns of δ and ln |v| for each node in turn,
    and then those of the steps that the taps and shunts take.
    """

    flow: Flow
    injection: Complexes
    moves: Moves
    floor: Floats
    ceiling: Floats
    steps: Steps | None
    state: Ints

    @cached_property
    def phasors(self) -> Complexes:
        """The monitored quantities in this state."""
        return self.flow.network.monitored.at(self.flow.voltage)

    @cached_property
    def phase(self) -> Complexes:
        """Their unit phasors."""
        return np.asarray(np.exp(1j * np.angle(self.phasors)))

    @property
    def is_voltage(self) -> Bools:
        return self.flow.network.monitored.is_voltage

    @property
    def taken(self) -> Ints:
        return self.state[2 * self.flow.network.size :]

    @cached_property
    def effects(self) -> Effects:
        assert self.steps
        return self.steps.own.sensitivities.effects(self.flow, self.steps.at)

    @cached_property
    def fed_in(self) -> Linear:
        """How much more P and Q each node in turn feeds into the grid, by the state."""
        node, other, by_angle, by_magnitude = self.flow.jacobian()
        column = self.state[np.append(2 * other, 2 * other + 1)]
        node, slope = np.append(node, node), UNIT * np.append(by_angle, by_magnitude)
        if self.steps:
            control, at, power = self.effects.power
            node, column, slope = np.append(node, at), np.append(column, self.taken[control]), np.append(slope, power)
        rows, constant = both_axes(node), np.zeros(2 * self.flow.network.size)
        return Linear(rows, column.repeat(2), slope.view(np.float64), constant)

    @cached_property
    def mismatch(self) -> Linear:
        """The same, less what the resources there inject more."""
        moves, network, share = self.moves, self.flow.network, self.flow.voltage_dependence.view(np.float64)
        place = 2 * moves.resources.node[moves.resource] + (moves.effect.imag != 0)
        to_baseline = network.gather(moves.resources.node, moves.resources.baseline - self.injection).view(np.float64)
        linear = self.fed_in.plus(place, moves.free, -(moves.effect.real + moves.effect.imag) * share[place])
        return linear._replace(constant=-share * to_baseline)

    def vm_pu(self, nodes: Ints) -> Linear:
        vm_pu = np.abs(self.flow.voltage[nodes])
        return Linear(np.arange(len(nodes)), self.state[2 * nodes + 1], UNIT * vm_pu, vm_pu)

    def losses_mw(self) -> Linear:
        terms = loss_weights(self.flow.network, self.flow.voltage) * self.flow.voltage
        linear = self._sums(
            np.zeros(len(terms), np.int64), np.arange(len(terms)), terms, np.array([paid_losses_mw(self.flow)])
        )
        return linear.plus(0 * self.taken, self.taken, self.effects.losses_mw) if self.steps else linear

    def component(self, quantities: Ints, direction: Complexes) -> Linear:
        """The part of each of these monitored quantities that lies along its unit phasor in `direction`."""
        voltage, turn = self.flow.voltage, direction.conj()
        row, node, weight = self.flow.network.monitored.gradients(voltage, quantities, turn)
        linear = self._sums(row, node, weight * voltage[node], (self.phasors[quantities] * turn).real)
        if not self.steps:
            return linear
        control, quantity, change = self.effects.monitored
        row, entry = np.nonzero(quantities[:, None] == quantity)
        return linear.plus(row, self.taken[control[entry]], (change[entry] * turn[row]).real)

    def predict(self, values: Floats) -> Complexes:
        """The monitored quantities at a solution, to first order. A voltage keeps its phase."""
        phasors = self.flow.network.monitored.predicted(self.flow.voltage, self.flow.voltage * self.relative(values))
        if self.steps:
            control, quantity, change = self.effects.monitored
            np.add.at(phasors, quantity, change * values[self.taken[control]])
        return np.asarray(np.where(self.is_voltage, self.phase * (phasors * self.phase.conj()).real, phasors))

    def relative(self, values: Floats) -> Complexes:
        """The change of each node's voltage phasor in a solution, over that phasor."""
        return np.asarray(1j * UNIT * values[self.state[: 2 * self.flow.network.size]].view(np.complex128).conj())

    def _sums(self, row: Ints, node: Ints, terms: Complexes, constant: Floats) -> Linear:
        """The change of the real part of each row's terms, each of which is proportional to its node's voltage."""
        columns, slopes = self.state[both_axes(node)], (1j * UNIT * terms).view(np.float64)
        return Linear(row.repeat(2), columns, slopes, constant)


def both_axes(nodes: Ints) -> Ints:
    """Their places in a list that has two entries for each node in turn."""
    return np.column_stack([2 * nodes, 2 * nodes + 1]).ravel()


def add_state(model: Model, flow: Flow, steps: Steps | None) -> Ints:
    """The columns of a case. What is held stays 0, unless a control or a regulator moves it."""
    free = np.append(flow.unknown.view(np.float64) > 0, np.zeros(len(steps.at) if steps else 0, np.bool_))
    if flow.regulation:
        free[2 * flow.regulation.nodes + 1] = True
    if steps:
        place, per_step = _moved_by(steps, flow)
        free[place] = True
    bound = np.where(free, np.inf, 0.0)
    state = model.add_columns(np.zeros(len(free)), -bound, bound, basic=free)
    if steps:
        moved = Linear(np.arange(len(place)), state[place], 1 / per_step, -steps.to_present)
        model.add(moved, 0.0, 0.0, (np.column_stack([steps.up, steps.down]), [-1.0, 1.0]), basic=False)
    return state


def _moved_by(steps: Steps, flow: Flow) -> tuple[Ints, Floats]:
    """For each free control, the variable of the state that it moves, and by how much in a step."""
    sensitivities, count = steps.own.sensitivities, len(steps.at)
    place, per_step = 2 * flow.network.size + np.arange(count), np.ones(count)
    gens, nodes = (
        one[flow.holds_voltage[sensitivities.gen_node]] for one in (sensitivities.gens, sensitivities.gen_node)
    )
    place[gens], per_step[gens] = 2 * nodes + 1, GEN_STEP_PU / UNIT / np.abs(flow.voltage[nodes])
    return place[steps.free], per_step[steps.free]
