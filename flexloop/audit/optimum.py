"""The central AC optimum: one operator who sees every grid moves every unit, at the least cost.

The program is the list in `_formulate`. Each family of variables or constraints is a function that takes a case's
`Equations`, so a further state, such as that after an outage, is those functions again on another case.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.audit.equations import Equations, placement
from flexloop.audit.interval import IMPLAUSIBLE_PU
from flexloop.audit.nlp import Expression, Program, Solution, Solver
from flexloop.audit.resources import NoOptimumError, Resources
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.local_control import Followers
from flexloop.grid.powerflow import COLLAPSED_PU

_AT_SETPOINT_PU, _AT_LIMIT_MVAR = 1e-6, 1e-3
_MAX_REGIMES = 6
_CURE_WEIGHT = 1e-4  # per MVA², where a MW costs about 100
_SAMPLED_PU, _ROUNDED_PU = np.linspace(0.8, 1.2, 161), 1e-4
_INFEASIBLE = "IPOPT finds no dispatch that keeps all limits"


@dataclass(frozen=True)
class _Power:
    p: Expression
    q: Expression


@dataclass(frozen=True)
class _Voltage:
    magnitude: Expression
    real: Expression
    imag: Expression


@dataclass(frozen=True)
class Feed:
    """A DSO's connection point: its node in the whole grid, and in the HV grid after an outage."""

    before: int
    after: int
    current: sp.csr_array  # the row that gives the current into its grid, from the whole grid's voltages
    recorded: complex  # its draw in the case after the outage


@dataclass(frozen=True)
class AfterOutage:
    """The HV grid alone, with the limits that hold after the outage."""

    case: Equations
    resources: Resources  # at this case's nodes
    feeds: list[Feed]
    cure: "Curative | None" = None


@dataclass(frozen=True)
class Curative:
    """The units may move again. The DSOs' grids then keep their limits at the terminals' voltages before the outage."""

    reach: Complexes  # by unit, in P and Q
    below: Equations  # the whole grid, with all but the nodes of the DSOs that have one terminal as slacks


class Optimum(NamedTuple):
    injection: Complexes  # of all units
    voltage: Complexes


class CentralOptimum:
    def __init__(self) -> None:
        self._solver = Solver()

    def solve(self, case: Equations, resources: Resources, outages: Sequence[AfterOutage] = ()) -> Optimum:
        """A gen that reaches a Q limit lets go of its voltage, so each such regime is a program."""
        regime, tried, solutions = _regime(case), set[bytes](), []
        while regime.tobytes() not in tried and len(tried) < _MAX_REGIMES:
            tried.add(regime.tobytes())
            solutions.append(self._solver.solve(*_formulate(case, resources, regime, outages)))
            regime = _next_regime(case, regime, solutions[-1])
        best = min(solutions, key=lambda solution: (not solution.optimal, solution.objective))
        if best.status == "Infeasible_Problem_Detected":
            raise NoOptimumError(_INFEASIBLE)
        if not best.optimal:
            raise NoOptimumError(f"IPOPT stopped with {best.status}")
        injection = resources.recorded.copy()
        injection[resources.movable] = best.values[0] + 1j * best.values[1]
        _check_limits_of_gens(case, best.values[2])
        voltage = best.values[4] + 1j * best.values[5]
        return Optimum(resources.followers.added_to(injection, voltage) if resources.followers else injection, voltage)


def _formulate(
    case: Equations, resources: Resources, regime: Ints, outages: Sequence[AfterOutage]
) -> tuple[Program, list[Expression]]:
    program = Program()
    units = _unit_powers(program, resources)
    _triangles(program, resources, units)
    _circles(program, resources, units)
    _capability_curves(program, resources, units)
    voltage = _voltages(program, case, regime)
    gens = _gen_powers(program, case, regime)
    made_up = _power_balance(program, case, voltage, _nodal(program, case, resources, units, voltage), gens)
    _source_limits(program, case, resources, _Power(made_up.p, made_up.q + gens.q))
    _current_limits(program, case, voltage)
    _price_losses(program, resources, voltage)
    for outage in outages:
        _survive(
            program,
            outage,
            *(_cured(program, outage.cure, resources, units, voltage) if outage.cure else (units, voltage)),
        )
    return program, [units.p, units.q, voltage.magnitude, gens.q, voltage.real, voltage.imag]


def _cured(
    program: Program, cure: Curative, resources: Resources, units: _Power, before: _Voltage
) -> tuple[_Power, _Voltage]:
    own, case, reach = resources.capability.take(resources.movable), cure.below, cure.reach[resources.movable]
    start = resources.recorded[resources.movable]
    moved = _Power(*(program.variable(part(start), part(own.low), part(own.high)) for part in (np.real, np.imag)))
    for then, now, most in ((moved.p, units.p, reach.real), (moved.q, units.q, reach.imag)):
        rows = np.flatnonzero(np.isfinite(most))
        program.require(_rows(then - now, rows), -most[rows], most[rows])
    # Without it, the cure's moves would have no single optimum to converge on.
    program.objective += _CURE_WEIGHT * (ca.sumsqr(moved.p - units.p) + ca.sumsqr(moved.q - units.q))
    for shape in (_triangles, _circles, _capability_curves):
        shape(program, resources, moved)
    regime, is_above = _regime(case), ca.DM(1.0 * np.isin(np.arange(case.size), case.slack))
    parts = zip(vars(before).values(), vars(_voltages(program, case, regime)).values(), strict=True)
    voltage = _Voltage(*(is_above * above + (1 - is_above) * below for above, below in parts))
    _power_balance(
        program, case, voltage, _nodal(program, case, resources, moved, voltage), _gen_powers(program, case, regime)
    )
    _current_limits(program, case, voltage)
    return moved, voltage


def _survive(program: Program, outage: AfterOutage, units: _Power, before: _Voltage) -> None:
    """The same units, and each DSO's draw from the whole grid before. Gens keep the recorded state's regime."""
    case, regime = outage.case, _regime(outage.case)
    voltage, held = _voltages(program, case, regime), _gen_powers(program, case, regime)
    if outage.feeds:
        at, node = np.array([(feed.before, feed.after) for feed in outage.feeds]).T
        recorded = np.array([feed.recorded for feed in outage.feeds])
        real, imag = _product(program, sp.vstack([feed.current for feed in outage.feeds], format="csr"), before)
        e, f = _rows(before.real, at), _rows(before.imag, at)
        more = (
            e * real + f * imag - program.parameter(recorded.real),
            f * real - e * imag - program.parameter(recorded.imag),
        )
        held = _Power(held.p - _by_node(case, node, more[0]), held.q - _by_node(case, node, more[1]))
    _power_balance(program, case, voltage, _nodal(program, case, outage.resources, units, voltage), held)
    _current_limits(program, case, voltage)


def _unit_powers(program: Program, resources: Resources) -> _Power:
    """The movable units' injections within their boxes, and the cost of their distance from the baseline."""
    own = resources.capability.take(resources.movable)
    recorded, prices = resources.recorded[resources.movable], resources.prices.take(resources.movable)
    unit = _money_unit(resources)

    def priced(baseline: Floats, low: Floats, high: Floats, start: Floats, rise: Floats, fall: Floats) -> Expression:
        up = program.variable(start - baseline, 0.0, np.maximum(high - baseline, 0))
        down = program.variable(baseline - start, 0.0, np.maximum(baseline - low, 0))
        program.objective += ca.dot(program.parameter(rise / unit), up) + ca.dot(program.parameter(fall / unit), down)
        return program.parameter(baseline) + up - down

    values = np.array(
        [own.baseline, own.low, own.high, recorded, prices.rise + 1j * prices.q, prices.fall + 1j * prices.q]
    )
    return _Power(priced(*values.real), priced(*values.imag))


def _price_losses(program: Program, resources: Resources, voltage: _Voltage) -> None:
    if price := resources.prices.losses:
        real, imag = _product(program, price * resources.lossy / _money_unit(resources), voltage)
        program.objective += ca.dot(voltage.real, real) + ca.dot(voltage.imag, imag)


def _money_unit(resources: Resources) -> float:
    """The currency must not set the accuracy."""
    return float(np.median(resources.prices.fall[resources.movable])) / 100 if resources.movable.any() else 1.0


def _triangles(program: Program, resources: Resources, units: _Power) -> None:
    """|Q| <= k |P|, on the side of P = 0 where the unit's baseline is."""
    own = resources.capability.take(resources.movable)
    rows = np.flatnonzero(np.isfinite(own.max_q_per_p))
    own = own.take(rows)
    slope = own.max_q_per_p * np.sign(np.where(own.baseline.real == 0, (own.low + own.high).real, own.baseline.real))
    reach = program.parameter(slope) * _rows(units.p, rows)
    for side in (1, -1):
        # Q bounds go before the shape, so they may hold a baseline outside it.
        outside = np.maximum(side * own.baseline.imag - slope * own.baseline.real, 0)
        is_edge = side * own.q_per_p * slope > 0  # of a fixed power factor
        program.require(side * _rows(units.q, rows) - reach, np.where(is_edge, 0, -np.inf), outside)


def _circles(program: Program, resources: Resources, units: _Power) -> None:
    own = resources.capability.take(resources.movable)
    rows = np.flatnonzero(np.isfinite(own.max_s_mva))
    radius = np.maximum(own.max_s_mva, np.abs(own.baseline))[rows]
    program.require(_rows(units.p, rows) ** 2 + _rows(units.q, rows) ** 2, -np.inf, radius**2)


def _capability_curves(program: Program, resources: Resources, units: _Power) -> None:
    own = resources.capability.take(resources.movable)
    sides = np.reshape(
        [(k, *side) for k in np.flatnonzero(own.has_curve).tolist() for side in own.curve_sides(k)], (-1, 4)
    ).T
    p, q = (_rows(one, sides[0].astype(np.int64)) for one in (units.p, units.q))
    program.require(program.parameter(sides[1]) * p + program.parameter(sides[2]) * q, -np.inf, sides[3])


def _voltages(program: Program, case: Equations, regime: Ints) -> _Voltage:
    """Within their limits. Slacks hold theirs, and so do gens; one at a Q limit is on that side of its setpoint."""
    low, high = np.maximum(case.min_vm_pu, COLLAPSED_PU), np.minimum(case.max_vm_pu, IMPLAUSIBLE_PU)
    setpoint = case.setpoint_pu[case.pv]
    low[case.pv] = np.where(regime > 0, np.minimum(low[case.pv], setpoint), setpoint)
    high[case.pv] = np.where(regime < 0, np.maximum(high[case.pv], setpoint), setpoint)
    low[case.slack] = high[case.slack] = case.setpoint_pu[case.slack]
    if (low > high).any():
        raise NoOptimumError("buses that are joined by a switch have no voltage within all their limits")
    magnitude = program.variable(np.abs(case.voltage), low, high)
    start, play = np.angle(case.voltage), np.full(case.size, np.inf)
    play[case.slack] = 0
    angle = program.variable(start, start - play, start + play)
    return _Voltage(magnitude, magnitude * ca.cos(angle), magnitude * ca.sin(angle))


def _gen_powers(program: Program, case: Equations, regime: Ints) -> _Power:
    """By node. P is given, and Q is whatever holds the voltage, or else at its limit."""
    low, high = case.pv_q_range.T
    q = program.variable(np.zeros(len(case.pv)), np.where(regime > 0, high, low), np.where(regime < 0, low, high))
    return _Power(program.parameter(case.generation_mw), _by_node(case, case.pv, q))


def _nodal(program: Program, case: Equations, resources: Resources, units: _Power, voltage: _Voltage) -> _Power:
    """What each node injects, without gens and as if no load depended on the voltage."""
    fixed = case.background + placement(np.where(resources.movable, -1, resources.node), case.size) @ resources.recorded
    node = resources.node[resources.movable]
    p, q = (
        program.parameter(part) + _by_node(case, node, own)
        for part, own in ((fixed.real, units.p), (fixed.imag, units.q))
    )
    if own := resources.followers:
        more = _on_curves(program, own, _rows(voltage.magnitude, own.node))
        p, q = p + _by_node(case, own.node, more.p), q + _by_node(case, own.node, more.q)
    return _Power(p, q)


def _on_curves(program: Program, own: Followers, vm_pu: Expression) -> _Power:
    """Beyond what is counted. Each curve is sampled on a grid of voltages, and its corners are rounded a little."""
    grid = np.unique(np.round(np.append(_SAMPLED_PU, np.nan_to_num(own.curves[:, :2, :, 0], nan=1.0)), 6))
    each = own._replace(node=np.zeros(len(own.node), np.int64))
    power = np.array([each.at(np.array([one]))[0] for one in grid]).T
    turns = np.diff(np.diff(power) / np.diff(grid), prepend=0, append=0)
    unit, knot = np.nonzero(np.abs(turns) > 1e-6)
    beyond = _rows(vm_pu, unit) - program.parameter(grid[knot].astype(np.float64))
    hinges = (beyond + ca.sqrt(beyond**2 + _ROUNDED_PU**2)) / 2
    first, summed = power[:, 0] - own.counted, ca.DM(sp.csc_matrix(placement(unit, len(own.node))))
    return _Power(
        *(
            program.parameter(part(first)) + summed @ (program.parameter(part(turns[unit, knot])) * hinges)
            for part in (np.real, np.imag)
        )
    )


def _power_balance(program: Program, case: Equations, voltage: _Voltage, nodal: _Power, gens: _Power) -> _Power:
    """V conj(Y V) = S, and gives what the slacks make up.

    As in pandapower, all units at a node are as voltage-dependent as its loads.
    """
    real, imag = _product(program, case.admittance, voltage)
    flow = _Power(voltage.real * real + voltage.imag * imag, voltage.imag * real - voltage.real * imag)
    free, made_up = np.setdiff1d(np.arange(case.size), case.slack), []
    for flowing, injected, generated, part in ((flow.p, nodal.p, gens.p, np.real), (flow.q, nodal.q, gens.q, np.imag)):
        power, current, impedance = (ca.sparsify(ca.DM(shares)) for shares in part(case.load_shares))
        factor = power + current * voltage.magnitude + impedance * voltage.magnitude**2
        made_up.append(flowing - factor * injected - generated - program.parameter(part(case.constant)))
    if case.slack_weight.any():
        program.require(
            made_up[0] - program.parameter(case.slack_weight) * program.variable(np.zeros(1), -np.inf, np.inf), 0, 0
        )
    else:
        program.require(_rows(made_up[0], free), 0, 0)
    program.require(_rows(made_up[1], free), 0, 0)
    return _Power(*made_up)


def _source_limits(program: Program, case: Equations, resources: Resources, made_up: _Power) -> None:
    """The bounds of gens and slacks count from what they made up in the recorded state."""
    nodal, factor = case.background + placement(resources.node, case.size) @ resources.recorded, case.load_factor()
    recorded = case.voltage * (case.admittance @ case.voltage).conj() - case.constant - case.generation_mw
    recorded -= nodal.real * factor.real + 1j * nodal.imag * factor.imag
    for power, then, (less, more) in zip(
        (made_up.p, made_up.q), (recorded.real, recorded.imag), case.room, strict=True
    ):
        rows = np.flatnonzero(np.isfinite(less) | np.isfinite(more))
        program.require(_rows(power, rows), (then + less)[rows], (then + more)[rows])


def _current_limits(program: Program, case: Equations, voltage: _Voltage) -> None:
    real, imag = _product(program, case.utilisation, voltage)
    program.require(real**2 + imag**2, -np.inf, 1.0)


def _product(program: Program, matrix: sp.csr_array, voltage: _Voltage) -> tuple[Expression, Expression]:
    g, b = program.matrix(matrix)
    return g @ voltage.real - b @ voltage.imag, b @ voltage.real + g @ voltage.imag


def _rows(column: Expression, rows: Ints) -> Expression:
    return column[rows.tolist(), 0] if len(rows) else ca.MX(0, 1)


def _by_node(case: Equations, node: Ints, values: Expression) -> Expression:
    return ca.DM(sp.csc_matrix(placement(node, case.size))) @ values if len(node) else ca.MX(case.size, 1)


def _check_limits_of_gens(case: Equations, vm_pu: Floats) -> None:
    """In the program a gen's setpoint goes before its bus's limits."""
    if (np.maximum(vm_pu - case.max_vm_pu, case.min_vm_pu - vm_pu)[case.pv] > VOLTAGE_TOLERANCE_PU).any():
        raise NoOptimumError("a gen holds its bus beyond that bus's voltage limits")


def _regime(case: Equations) -> Ints:
    """By PV node: 1 at its upper Q limit, -1 at its lower one, and 0 while it holds its voltage."""
    sag = case.setpoint_pu[case.pv] - np.abs(case.voltage[case.pv])
    low, high = np.isfinite(case.pv_q_range).T
    return np.asarray(1 * (high & (sag > _AT_SETPOINT_PU)) - 1 * (low & (sag < -_AT_SETPOINT_PU)), np.int64)


def _next_regime(case: Equations, regime: Ints, solution: Solution) -> Ints:
    """Gens that have come to the border of their regime cross it."""
    vm_pu, q_mvar = (values[case.pv] for values in solution.values[2:4])
    low, high = case.pv_q_range.T
    limited = 1 * (q_mvar > high - _AT_LIMIT_MVAR) - 1 * (q_mvar < low + _AT_LIMIT_MVAR)
    recovered = np.abs(vm_pu - case.setpoint_pu[case.pv]) < _AT_SETPOINT_PU
    return np.where(regime == 0, limited, np.where(recovered, 0, regime)).astype(np.int64)
