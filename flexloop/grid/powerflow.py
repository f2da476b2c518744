"""Newton-Raphson power flow on a `Network`, and its sensitivities (eq. 3 and 4 of the paper).

Each node has two equations, for P and Q, and two unknowns, δ and ln |v|. A pair is held as one complex number. What a
slack or PV node holds stays in the Jacobian as a row and column of the identity, so its pattern never changes.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.block_lu import Factors, Pattern, SingularError, compiled
from flexloop.grid.local_control import Followers
from flexloop.grid.network import Network
from flexloop.grid.remote_control import Regulation
from flexloop.grid.start import flat_start, under_load

TOLERANCE_MVA = 1e-6
MAX_ITERATIONS = 20
_MAX_CURVE_ROUNDS = 50
_SETTLED_PU = 1e-8
COLLAPSED_PU = 0.5  # Newton's method also finds solutions below this, in which no grid operates


@dataclass(frozen=True)
class LostSource:
    unit: int  # -1 for a gen that is none
    node: int
    network: dict[str, Any]  # the fields that a gen's loss changes


@dataclass(frozen=True)
class Outage:
    """The loss of one line or transformer, of one of its parallel systems, or of a `source`."""

    name: str
    links: Ints  # its own, and those between the idle nodes
    share: float  # of their admittance that is lost
    idle_nodes: Ints  # that it cuts off: a star point, a reactor's bus
    idle: Ints  # the monitored quantities that are gone with it
    source: LostSource | None = None


class PowerFlow:
    """Solves one network for changing injections. A result depends on the arguments alone."""

    def __init__(self, network: Network, start: Complexes | None = None) -> None:
        self.network, self._pattern = network, Pattern(network.admittance)
        shares = network.current_share, network.impedance_share
        self._load_model = np.array([1 + 1j - sum(shares), *shares], np.complex128)
        self._has_q_limits = bool(np.isfinite(network.pv_q_range).any())
        self.start = flat_start(network) if start is None else start
        self.holds_start = False

    @cached_property
    def _admittance(self) -> Complexes:
        entries, admittance = self.network.admittance.tocoo(), np.zeros(len(self._pattern.row), np.complex128)
        np.add.at(admittance, self._pattern.slots(entries.row, entries.col), entries.data)
        return admittance

    @cached_property
    def _free(self) -> Complexes:
        """1 for an unknown angle, and 1j for an unknown magnitude."""
        free = np.full(self.network.size, 1 + 1j)
        free[self.network.pv], free[self.network.slack] = 1, 0
        return free

    def _without(self, source: LostSource) -> "PowerFlow":
        """The nodes of attached circuits come last, and have no gens."""
        twin, fields = copy.copy(self), dict(source.network)
        for key in fields.keys() & {"generation", "slack_weight"}:
            fields[key] = np.pad(fields[key], (0, len(getattr(self.network, key)) - len(fields[key])))
        if fields:
            twin.network = replace(self.network, **fields)
            vars(twin).pop("_free", None)
        return twin

    def on(self, network: Network) -> "PowerFlow":
        """For the same topology with other admittances and voltage setpoints."""
        twin = copy.copy(self)
        twin.network = network
        vars(twin).pop("_admittance", None)
        return twin

    def starting_at(self, start: Complexes) -> "PowerFlow":
        """Its slacks hold the voltages that they start at."""
        twin = copy.copy(self)
        twin.start, twin.holds_start = start, True
        return twin

    def solve(
        self,
        injection: Complexes,
        start: Complexes | None = None,
        dependent: Complexes | None = None,
        followers: Followers | None = None,
    ) -> "Flow | None":
        """The state under the given injections per node, or None if Newton's method finds none.

        The three rows of `dependent` are further injections per node, to be multiplied by 1, |v| and |v|².
        """
        if followers:
            return self._on_curves(followers, injection, dependent, self.start if start is None else start, self._from)
        return self._from(injection, self._schedule(injection, dependent), start)

    def _on_curves(
        self,
        followers: Followers,
        injection: Complexes,
        dependent: Complexes | None,
        start: Complexes,
        solve: Callable[[Complexes, Complexes, Complexes], "Flow | None"],
    ) -> "Flow | None":
        """Each round has the curves' tangents in the Jacobian, or their chords where a voltage has swung back."""
        gather, node = partial(self.network.gather, followers.node), followers.node
        (power, slope), step = followers.at(vm_pu := np.abs(start)), np.zeros(len(node))
        for _ in range(_MAX_CURVE_ROUNDS):
            total = injection + gather(power - followers.counted)
            schedule = self._schedule(total, dependent)
            schedule[:2] += gather(slope) * [-vm_pu, np.ones(len(vm_pu))]
            if not (flow := solve(total, schedule, start)):
                return None
            start, last_step, last_power = flow.voltage, step, power
            step, vm_pu = (np.abs(start) - vm_pu)[node], np.abs(start)
            power, slope = followers.at(vm_pu)
            if np.abs(power - last_power).max() < TOLERANCE_MVA:
                return replace(flow, followers=followers._replace(counted=power))
            swings = (step * last_step < 0) & (2 * np.abs(step) > np.abs(last_step))
            np.divide(power - last_power, step, out=slope, where=swings)
        return None

    def _from(self, injection: Complexes, schedule: Complexes, start: Complexes | None) -> "Flow | None":
        setpoint_pu = np.abs(self.network.held_voltage)
        flow = self._solve(injection, schedule, setpoint_pu, start) if start is not None else None
        flow = flow or self._solve(injection, schedule, setpoint_pu, self.start)
        if not (flow or self.network.foreign or self.holds_start):
            flow = self._solve(
                injection, schedule, setpoint_pu, under_load(self.network, self.start, schedule.real.sum(axis=0))
            )
        # Each round is a plain power flow, so pandapower gives the same state for the same setpoints.
        for _ in range(MAX_ITERATIONS):
            if not (flow and flow.regulation):
                break
            setpoint_pu = flow.regulation.next_setpoints(flow.setpoint_pu, flow.holds_voltage)
            if np.abs(setpoint_pu - flow.setpoint_pu).max() < _SETTLED_PU:
                break
            if not (nearer := self._solve(injection, schedule, setpoint_pu, flow.voltage)):
                break
            flow = nearer
        return flow

    def after_each(
        self,
        outages: Sequence[Outage],
        before: "Flow",
        dependent: Complexes | None = None,
        lost: Complexes | None = None,
    ) -> "list[Flow | None]":
        """The state after each outage, at the injections and the gens' terminal setpoints of the state before.

        `lost` has the injection of each one's unit.
        """
        schedule, flows = self._schedule(before.injection, dependent), []
        for k, outage in enumerate(outages):
            own, injection, followers = self, before.injection, before.followers
            if source := outage.source:
                own, injection = self._without(source), injection.copy()
                on_curve = followers.counted[followers.unit == source.unit] if followers else ()
                injection[source.node] -= sum(on_curve) if len(on_curve) else 0 if lost is None else lost[k]
                followers = followers and followers.without(source.unit)
            solve = partial(PowerFlow._after, own, outage, before.setpoint_pu)
            if followers:
                flows.append(PowerFlow._on_curves(own, followers, injection, dependent, before.voltage, solve))
            else:
                given = PowerFlow._schedule(own, injection, dependent) if source else schedule
                flows.append(solve(injection, given, before.voltage))
        return flows

    def _after(
        self, outage: Outage, setpoint_pu: Floats, injection: Complexes, schedule: Complexes, start: Complexes
    ) -> "Flow | None":
        solve = partial(self._solve, injection, schedule, setpoint_pu)
        return solve(start, outage) or solve(self.start, outage)

    def at(self, voltage: Complexes, like: "Flow") -> "Flow":
        """The state with these voltages, for its sensitivities. Loads and gens follow the voltage as in the other."""
        factorise = partial(self._factors, None, like.schedule, like.unknown, voltage)
        return replace(like, network=self.network, voltage=voltage, outage=None, _factorise=factorise)

    def unsolved(self, injection: Complexes, voltage: Complexes | None = None) -> "Flow":
        """A guess, by default the start, at which to linearise where there is no solution."""
        schedule, setpoint_pu = self._schedule(injection, None), np.abs(self.network.held_voltage)
        voltage = self._held(self.start if voltage is None else voltage, setpoint_pu)
        factorise = partial(self._factors, None, schedule, self._free, voltage)
        return Flow(
            self.network, voltage, injection, schedule, setpoint_pu, None, self._free, factorise, is_solved=False
        )

    def _held(self, start: Complexes, setpoint_pu: Floats) -> Complexes:
        voltage, held = np.array(start, np.complex128), self._free.imag == 0
        if not self.holds_start:
            voltage[held] *= setpoint_pu[held] / np.abs(voltage[held])
        return voltage

    def _schedule(self, injection: Complexes, dependent: Complexes | None) -> Complexes:
        schedule = _scale(injection, self._load_model)
        schedule[0] += self.network.generation
        if dependent is not None:
            schedule += dependent
        return schedule

    @cached_property
    def _link_slots(self) -> Ints:
        return self._pattern.slots(*self.network.links.cells)

    def _solve(
        self,
        injection: Complexes,
        schedule: Complexes,
        setpoint_pu: Floats,
        start: Complexes,
        outage: Outage | None = None,
    ) -> "Flow | None":
        """Like pandapower, turns generators that leave their Q range into PQ nodes until none does."""
        network, pv, admittance = self.network, self.network.pv, self._admittance_after(outage)
        voltage, free, limited = self._held(start, setpoint_pu), self._free.copy(), schedule.copy()
        if outage:
            free[outage.idle_nodes] = 0
        solve = self._distributed if len(network.slack_weight) else self._newton
        while (mismatch := solve(admittance, limited, free, voltage)) is not None:
            if not (self._has_q_limits and self._fix_q_at_limits(mismatch[pv].imag, limited, free)):
                factorise = partial(self._factors, outage, limited, free, voltage)
                return Flow(network, voltage, injection, schedule, setpoint_pu, outage, free, factorise)
        return None

    def _distributed(
        self, admittance: Complexes, schedule: Complexes, free: Complexes, voltage: Complexes
    ) -> Complexes | None:
        """Shares out what the slack would make up, by the secant method, and adds the shares to the schedule."""
        step_mw, before_mw = -schedule.real.sum(), None
        for _ in range(MAX_ITERATIONS):
            schedule[0] += step_mw * self.network.slack_weight
            if (mismatch := self._newton(admittance, schedule, free, voltage)) is None:
                return None
            if abs(left_mw := mismatch[self.network.slack].real.sum()) < TOLERANCE_MVA:
                return mismatch
            step_mw = left_mw if before_mw in (None, left_mw) else step_mw * left_mw / (before_mw - left_mw)
            before_mw = left_mw
        return None

    def _admittance_after(self, outage: Outage | None) -> Complexes:
        if not outage:
            return self._admittance
        admittance, lost = self._admittance.copy(), outage.share * self.network.links.stamp[outage.links]
        np.subtract.at(admittance, self._link_slots[outage.links], lost)
        return admittance

    def _factors(self, outage: Outage | None, schedule: Complexes, free: Complexes, voltage: Complexes) -> Factors:
        """Of the Jacobian at a solution. It is made again, as few of a thousand outages are asked for theirs."""
        pattern, admittance = self._pattern, self._admittance_after(outage)
        jacobian, mismatch = pattern.empty(), np.zeros(len(voltage), np.complex128)
        _linearise(pattern.row, pattern.column, admittance, schedule, free, voltage, jacobian, mismatch)
        return Factors(pattern, jacobian)

    def _fix_q_at_limits(self, q: Floats, schedule: Complexes, free: Complexes) -> bool:
        pv, within = self.network.pv, np.clip(q, *self.network.pv_q_range.T)
        beyond = (free[pv].imag == 0) & (within != q)
        schedule[0, pv[beyond]] += 1j * within[beyond]
        free[pv[beyond]] = 1 + 1j
        return bool(beyond.any())

    def _newton(
        self, admittance: Complexes, schedule: Complexes, free: Complexes, voltage: Complexes
    ) -> Complexes | None:
        """Moves `voltage` to the solution. Returns what the slack and PV nodes make up there."""
        pattern = self._pattern
        jacobian = pattern.empty()
        for _ in range(MAX_ITERATIONS):
            mismatch = np.zeros(len(voltage), np.complex128)
            worst = _linearise(pattern.row, pattern.column, admittance, schedule, free, voltage, jacobian, mismatch)
            if worst < TOLERANCE_MVA:
                return mismatch if np.abs(voltage).min() > COLLAPSED_PU else None
            if not worst < 1e12:
                return None
            try:
                _correct(voltage, free, Factors(pattern, jacobian).solve(mismatch))
            except SingularError:
                return None
        return None


@dataclass(frozen=True)
class Flow:
    """A solved state, and how it changes with the injections."""

    network: Network
    voltage: Complexes
    injection: Complexes
    schedule: Complexes  # all that is given at each node: a row each for 1, |v| and |v|²
    setpoint_pu: Floats  # per node; counts at slack and PV nodes
    outage: Outage | None
    unknown: Complexes  # by node: 1 if its angle is, plus 1j if its magnitude is
    _factorise: Callable[[], Factors]
    is_solved: bool = True
    followers: Followers | None = None  # `injection` has their powers, and `schedule` their slopes

    @cached_property
    def _factors(self) -> Factors:
        return self._factorise()

    @cached_property
    def voltage_dependence(self) -> Complexes:
        """The factors on each node's P and Q."""
        return voltage_factor(self.network, np.abs(self.voltage))

    @cached_property
    def _effect(self) -> Complexes:
        """How much of a change of each node's injection enters its equations."""
        return _scale(self.voltage_dependence, self.unknown)

    def jacobian(self) -> tuple[Ints, Ints, Complexes, Complexes]:
        """Entries for all nodes, held or not: how one's mismatch changes with another's δ and ln |v|. No outage."""
        network, v, each = self.network, self.voltage, np.arange(len(self.voltage))
        node, other, admittance = (
            each.repeat(np.diff(network.admittance.indptr)),
            network.admittance.indices,
            network.admittance.data,
        )
        term, vm = v[node] * (admittance * v[other]).conj(), np.abs(v)
        power = network.gather(node, term)
        loads = (self.schedule[1] + 2 * self.schedule[2] * vm) * vm
        return (
            np.append(node, each),
            np.append(other, each),
            1j * np.append(-term, power),
            np.append(term, power - loads),
        )

    @cached_property
    def regulation(self) -> Regulation | None:
        """Of the gens that regulate another bus. It is too slow to count in the state right after an outage."""
        if self.outage or not (control := self.network.remote):
            return None
        held = (control.members & self.holds_voltage) * self.voltage / np.abs(self.voltage)
        moves = held - self._change(_scale(self.power_change(held), self.unknown))
        return Regulation(control, self.voltage, moves, self.holds_voltage)

    def remote_setpoints(self) -> dict[str, float]:
        """The `vm_pu` of the gens that regulate another bus."""
        gens = self.network.remote.gens if self.network.remote else {}
        return {name: self.setpoint_pu.item(node) for name, node in gens.items()}

    def _change(self, power: Complexes) -> Complexes:
        return np.asarray(1j * self.voltage * self._factors.solve(power).conj())

    def _regulated(self, change: Complexes) -> Complexes:
        return self.regulation.held(change) if self.regulation else change

    def response(self, change: Complexes) -> Complexes:
        """The first-order change of the node voltages for a change of the injections: J⁻¹ [Δp; Δq]."""
        power = _scale(change, self._effect)
        if len(weight := self.network.slack_weight):
            power += weight * self.unknown.real * np.vdot(self._balancing, change).real
        return self._regulated(self._change(power))

    @cached_property
    def _balancing(self) -> Complexes:
        """The derivatives of what a distributed slack gives in all, by every node's injection."""
        at_slack = np.zeros((1, self.network.size), np.complex128)
        at_slack[0, self.network.slack] = 1
        unbalanced = self._by_power(self.power_weights(at_slack))[0] - at_slack[0]
        return _scale(unbalanced, self.voltage_dependence) / -float(unbalanced.real @ self.network.slack_weight)

    @cached_property
    def is_balanced(self) -> Bools:
        """For each node's P and Q in turn: whether it has an equation, and is not just made up."""
        balanced = self.unknown.view(np.float64) > 0
        balanced[2 * self.network.slack] = len(self.network.slack_weight) > 0
        return np.asarray(balanced)

    @property
    def holds_voltage(self) -> Bools:
        """By node: a slack, or a gen that is not at an enforced Q limit."""
        return np.asarray(self.unknown.imag == 0)

    def current(self, voltage: Complexes) -> Complexes:
        """Y v in this state's grid, for a vector v or for each row v of a matrix."""
        current, links = (self.network.admittance @ voltage.T).T, self.network.links
        if self.outage:
            rows, columns = (part[self.outage.links].ravel() for part in links.cells)
            lost = self.outage.share * links.stamp[self.outage.links].ravel()
            np.subtract.at(current.T, rows, (lost * voltage[..., columns]).T)
        return np.asarray(current)

    @cached_property
    def _current(self) -> Complexes:
        return self.current(self.voltage)

    @property
    def live_share(self) -> Floats:
        """Of each link's admittance, in this state's grid."""
        share = np.ones(len(self.network.links.start))
        if self.outage:
            share[self.outage.links] -= self.outage.share
        return share

    @cached_property
    def made_up(self) -> Complexes:
        """By node: what it feeds into the grid beyond its schedule. That comes from its slacks and gens."""
        (constant, linear, square), vm_pu = self.schedule, np.abs(self.voltage)
        return np.asarray(self.voltage * self._current.conj() - constant - (linear + square * vm_pu) * vm_pu)

    def power_change(self, change: Complexes) -> Complexes:
        """The first-order change of what the nodes feed into the grid, for each row of changes of their voltages."""
        return np.asarray(self.voltage * self.current(change).conj() + change * self._current.conj())

    def power_weights(self, gradient: Complexes) -> Complexes:
        """The transpose of `power_change`: for rows of derivatives by the powers, the weights w of Re(w · dv)."""
        pull, links = gradient * self.voltage.conj(), self.network.links
        weights = pull @ self.network.admittance + (gradient * self._current).conj()
        if self.outage:
            rows, columns = (part[self.outage.links].ravel() for part in links.cells)
            lost = self.outage.share * links.stamp[self.outage.links].ravel()
            np.subtract.at(weights.T, columns, (lost * pull[..., rows]).T)
        return np.asarray(weights)

    def gradients(self, weights: Complexes) -> Complexes:
        """For each row w of `weights`, the derivatives ∂/∂p + j ∂/∂q of Re(w · v) by every node's injection.

        A voltage magnitude is such a form, with w = conj(v) / |v| at its node. So is a current along a given phase.
        """
        by_power = self._by_power(weights)
        gradients = _scale(by_power, self.voltage_dependence)
        if len(weight := self.network.slack_weight):
            gradients += (by_power.real @ weight)[..., None] * self._balancing
        return gradients

    def _by_power(self, weights: Complexes) -> Complexes:
        weights = self.regulation.weights(weights) if self.regulation else weights
        return _scale(self._factors.solve(weights * (1j * self.voltage), transposed=True), self.unknown)


def voltage_factor(network: Network, vm: Floats) -> Complexes:
    """pandapower applies a node's load shares to the sum of all its units, generation included."""
    return 1 + 1j + network.current_share * (vm - 1) + network.impedance_share * (vm**2 - 1)


def _scale(power: Complexes, factor: Complexes) -> Complexes:
    """Scales P by the factor's real part and Q by its imaginary part."""
    return (np.ascontiguousarray(power, np.complex128).view(np.float64) * factor.view(np.float64)).view(np.complex128)


@compiled
def _linearise(
    row: Ints,
    column: Ints,
    admittance: Complexes,
    schedule: Complexes,
    free: Complexes,
    voltage: Complexes,
    jacobian: Complexes,
    mismatch: Complexes,
) -> float:
    """Sums s - scheduled(|v|) into `mismatch` and writes its Jacobian. Returns the largest mismatch that counts.

    A node's s is the sum of the terms t = vᵢ conj(yᵢₖ vₖ). Each has the derivatives -j t by δₖ and t by ln |vₖ|, and
    j t by δᵢ and t by ln |vᵢ|.
    """
    worst = 0.0
    for back in range(len(row)):  # the diagonal is stored first, and so is reached when its node's sum is complete
        slot = len(row) - 1 - back
        i, k = row[slot], column[slot]
        current = admittance[slot] * voltage[k]
        term = voltage[i] * complex(current.real, -current.imag)
        mismatch[i] += term
        by_angle, by_magnitude, own, other = complex(term.imag, -term.real), term, free[i], free[k]
        if i == k:
            power, vm = mismatch[i], math.sqrt(voltage[i].real * voltage[i].real + voltage[i].imag * voltage[i].imag)
            linear, square = schedule[1, i] * vm, schedule[2, i] * (vm * vm)
            by_angle += complex(-power.imag, power.real)
            by_magnitude += power - linear - square - square
            mismatch[i] = error = power - schedule[0, i] - linear - square
            size = max(abs(error.real * own.real), abs(error.imag * own.imag))
            worst = max(worst, size) if error == error else np.inf
        held = 1.0 if i == k else 0.0
        p_by_angle = by_angle.real * own.real * other.real + held * (1 - own.real)
        q_by_magnitude = by_magnitude.imag * own.imag * other.imag + held * (1 - own.imag)
        jacobian[slot, 0] = complex(p_by_angle, by_angle.imag * own.imag * other.real)
        jacobian[slot, 1] = complex(by_magnitude.real * own.real * other.imag, q_by_magnitude)
    return worst


@compiled
def _correct(voltage: Complexes, free: Complexes, step: Complexes) -> None:
    for i in range(len(voltage)):
        angle, factor = step[i].real * free[i].real, 1 - step[i].imag * free[i].imag
        voltage[i] *= complex(factor * math.cos(angle), -factor * math.sin(angle))
