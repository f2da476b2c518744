"""The linear program at one AC state (eq. 26 of the paper).

    minimise    price · |x - baseline| + penalty · excess
    subject to  low <= x <= high                 boxes of plants, and the trust region
                v = v₀ + ∂v/∂x (x - x₀)          at the buses of regions
                a_p p + a_q q + a_v v <= b       halfspaces of regions; for the MILPs, one of their pieces
                g₀ + ∂g/∂x (x - x₀) <= limit + excess     voltages and currents

Faces and limits become rows only once a solution breaks them, and are remembered for the next state.
"""

import time
from dataclasses import dataclass, field

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.cells import choose_one
from flexloop.dispatch.highs import Model
from flexloop.dispatch.problem import Problem
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.powerflow import Flow

# Per tolerance, in units of the dearest price. Limits come before a region's voltage range, which only ends because
# no further slices were traced; a region's halfspaces come before both, as nothing beyond them is delivered.
LIMIT_PENALTY = 1e3
_RANGE_PENALTY = 1e2
_FACE_PENALTY = 1e5
_BROKEN = 5e-3  # tolerances by which a forecast must break a limit to get it a row
_FACES_AT_ONCE = 4
_MAX_PASSES = 50


@dataclass
class WorkingSet:
    """The rows that have mattered so far. A limit is Re(turn × gauge) <= ceiling, or with `side` -1, >= floor."""

    halfspaces: Bools
    gauge: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    turn: Complexes = field(default_factory=lambda: np.empty(0, np.complex128))
    side: Floats = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Solution:
    injection: Complexes
    forecast: Floats  # each gauge's magnitude, by the linear model
    binding: Ints
    timed_out: bool


class Program:
    """Built once for a problem, and solved at one state after another."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self._problem, self._model = problem, model
        resources = problem.resources
        self._gauges = problem.power_flow.network.monitored
        self._is_voltage = np.arange(len(problem.ceiling)) < len(self._gauges.nodes)
        self._shaped = np.array(sorted(resources.halfspaces), np.int64)
        self._faces = np.vstack([np.empty((0, 4)), *(resources.halfspaces[k] for k in self._shaped)])
        self._face_owner = np.repeat(np.arange(len(self._shaped)), [len(resources.halfspaces[k]) for k in self._shaped])
        self._working = WorkingSet(np.zeros(len(self._faces), np.bool_))
        self.dearest = float(max(resources.price.real.max(initial=0), resources.price.imag.max(initial=0))) or 1.0

    def solve(self, flow: Flow, injection: Complexes, low: Complexes, high: Complexes, deadline: float) -> Solution:
        self._flow, self._injection = flow, injection
        self._readings = self._gauges.matrix @ flow.voltage
        self._model.clear()
        self._add_variables(low, high)
        self._link_voltages()
        vm = np.abs(flow.voltage[self._problem.resources.node[self._shaped]])
        self._add_faces(self._working.halfspaces | self._nearest_faces(injection, vm, np.inf))
        binaries = self._add_pieces()
        self._add_limits(self._working.gauge, self._working.turn, self._working.side)
        self._keep_limits(self._readings, np.zeros(len(self._readings)), near=0.5)
        solution = self._solve_adding_rows(deadline)
        if len(binaries):  # the relaxation has found most rows, at a fraction of the price
            self._model.make_integer(binaries)
            solution = self._solve_adding_rows(deadline)
        return solution

    def _solve_adding_rows(self, deadline: float) -> Solution:
        for _ in range(_MAX_PASSES):
            values = self._model.solve(deadline - time.perf_counter())
            planned = self._planned(values)
            readings = self._forecast(planned)
            halfspaces = self._nearest_faces(planned, 1 + values[self._vm] * VOLTAGE_TOLERANCE_PU, -1e-6)
            self._add_faces(halfspaces)
            limits = self._keep_limits(readings, values[self._excess], -_BROKEN)
            if self._model.timed_out or not (limits or halfspaces.any()):
                break
        forecast = np.abs(readings)
        room = np.minimum(self._problem.ceiling - forecast, forecast - self._problem.floor)
        return Solution(planned, forecast, np.flatnonzero(room < _BROKEN), self._model.timed_out)

    def _add_pieces(self) -> Ints:
        resources = self._problem.resources
        binaries: list[Ints] = [np.empty(0, np.int32)]
        for k, pieces in resources.pieces.items():
            vm, q = self._vm[np.searchsorted(self._shaped, k)], k + len(resources.node)
            columns = np.array([[self._rise[k], self._fall[k]], [self._rise[q], self._fall[q]], [vm, vm]])
            origin, axes = np.array([resources.baseline[k].real, resources.baseline[k].imag, 1]), pieces[0].shape[1]
            moves = [(piece - origin[:axes]) / [1, 1, VOLTAGE_TOLERANCE_PU][:axes] for piece in pieces]
            factors = np.array([[1.0, -1], [1, -1], [1, 0]])
            binaries.append(choose_one(self._model, moves, columns[:axes], factors[:axes]))
        return np.concatenate(binaries)

    def _add_variables(self, low: Complexes, high: Complexes) -> None:
        """Each P and Q is its baseline plus a rise less a fall. A voltage counts in tolerances from 1 pu."""
        resources, model, count = self._problem.resources, self._model, len(self._shaped)
        price = _flat(resources.price) / self.dearest
        least, most = _flat(low - resources.baseline), _flat(high - resources.baseline)
        self._rise = model.add_columns(price, np.maximum(least, 0), np.maximum(most, 0))
        self._fall = model.add_columns(price, np.maximum(-most, 0), np.maximum(-least, 0))
        self._vm = model.add_columns(np.zeros(count), -np.inf, np.inf)
        self._off_range = model.add_columns(np.full(2 * count, _RANGE_PENALTY), 0.0, np.inf).reshape(2, count)
        self._off_face = model.add_columns(np.full(count, _FACE_PENALTY), 0.0, np.inf)
        self._excess = model.add_columns(np.full(len(self._readings), LIMIT_PENALTY), 0.0, np.inf)

    def _add_linear(self, weights: Complexes, extra: Ints, factors: list[float], low: Floats, high: Floats) -> None:
        """Rows low <= change of Re(weights · v) + factors · extra columns <= high."""
        resources = self._problem.resources
        gradient = _flat(self._flow.gradients(weights)[:, resources.node])
        at_baseline = gradient @ _flat(resources.baseline - self._injection)
        columns = np.hstack([np.tile(np.concatenate([self._rise, self._fall]), (len(weights), 1)), extra])
        values = np.hstack([gradient, -gradient, np.tile(factors, (len(weights), 1))])
        self._model.add_rows(columns, values, low - at_baseline, high - at_baseline)

    def _link_voltages(self) -> None:
        nodes = self._problem.resources.node[self._shaped]
        voltage = self._flow.voltage[nodes]
        weights = np.zeros((len(nodes), len(self._flow.voltage)), np.complex128)
        weights[np.arange(len(nodes)), nodes] = np.abs(voltage) / voltage / VOLTAGE_TOLERANCE_PU
        now = (np.abs(voltage) - 1) / VOLTAGE_TOLERANCE_PU
        self._add_linear(weights, np.column_stack([self._vm, *self._off_range]), [-1, 1, -1], -now, -now)

    def _nearest_faces(self, injection: Complexes, vm: Floats, within: float) -> Bools:
        """For each region, the few half-spaces without a row that leave the least room, if less than `within`."""
        own, halfspaces = injection[self._shaped][self._face_owner], self._faces
        room = (
            halfspaces[:, 3]
            - halfspaces[:, 0] * own.real
            - halfspaces[:, 1] * own.imag
            - halfspaces[:, 2] * vm[self._face_owner]
        )
        candidates = np.flatnonzero((room < within) & ~self._working.halfspaces)
        candidates = candidates[np.lexsort((room[candidates], self._face_owner[candidates]))]
        owner = self._face_owner[candidates]
        chosen = np.zeros(len(halfspaces), np.bool_)
        chosen[candidates[np.arange(len(owner)) - np.searchsorted(owner, owner) < _FACES_AT_ONCE]] = True
        return chosen

    def _add_faces(self, chosen: Bools) -> None:
        self._working.halfspaces |= chosen
        owner, (a_p, a_q, a_v, b) = self._face_owner[chosen], self._faces[chosen].T
        p, q = self._shaped[owner], self._shaped[owner] + len(self._injection)
        baseline = self._problem.resources.baseline[p]
        columns = [self._rise[p], self._fall[p], self._rise[q], self._fall[q], self._vm[owner], self._off_face[owner]]
        values = [a_p, -a_p, a_q, -a_q, a_v * VOLTAGE_TOLERANCE_PU, -np.hypot(a_p, a_q)]
        room = b - a_p * baseline.real - a_q * baseline.imag - a_v
        self._model.add_rows(np.column_stack(columns), np.column_stack(values), -np.inf, room)

    def _add_limits(self, gauge: Ints, turn: Complexes, side: Floats) -> None:
        """A voltage is linearised along its present phase. A current keeps the tangent at which it was too large.

        So a current near zero, whose magnitude has no useful gradient, is never linearised.
        """
        reading = self._readings[gauge]
        turn = np.asarray(np.where(self._is_voltage[gauge], np.exp(-1j * np.angle(reading)), turn) * side, complex)
        room = np.where(side > 0, self._problem.ceiling[gauge], -self._problem.floor[gauge]) - (turn * reading).real
        weights = self._gauges.matrix[gauge].toarray() * turn[:, None]
        self._add_linear(weights, self._excess[gauge][:, None], [-1], np.full(len(gauge), -np.inf), room)

    def _keep_limits(self, readings: Complexes, allowed: Floats, near: float) -> bool:
        """Adds rows for the limits that these readings come nearer to than `near`. Says whether there were any."""
        working, magnitude = self._working, np.abs(readings)
        over, under = magnitude - self._problem.ceiling, self._problem.floor - magnitude
        side = np.where(over > under, 1.0, -1.0)
        wanted = np.maximum(over, under) - allowed > -near
        reach = (working.turn * readings[working.gauge]).real
        covered = self._is_voltage[working.gauge] | (reach > magnitude[working.gauge] - _BROKEN)
        wanted[working.gauge[covered & (working.side == side[working.gauge])]] = False
        if not len(gauge := np.flatnonzero(wanted)):
            return False
        turn = np.exp(-1j * np.angle(readings[gauge]))
        self._add_limits(gauge, turn, side[gauge])
        working.gauge, working.turn = np.append(working.gauge, gauge), np.append(working.turn, turn)
        working.side = np.append(working.side, side[gauge])
        return True

    def _planned(self, values: Floats) -> Complexes:
        p, q = (values[self._rise] - values[self._fall]).reshape(2, -1)
        return np.asarray(self._problem.resources.baseline + p + 1j * q)

    def _forecast(self, planned: Complexes) -> Complexes:
        """The gauges after a move, to first order; of a voltage only the part along its present phase."""
        change = self._flow.network.gather(self._problem.resources.node, planned - self._injection)
        readings = self._readings + self._gauges.matrix @ self._flow.response(change)
        along = (readings * np.exp(-1j * np.angle(self._readings))).real
        return np.asarray(np.where(self._is_voltage, along, readings))


def _flat(power: Complexes) -> Floats:
    """All P, then all Q."""
    return np.concatenate([power.real, power.imag], axis=-1)
