"""One recorded interval, solved again as a whole grid by pandapower."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.audit.equations import Equations
from flexloop.grid.local_control import Followers, LocalControl
from flexloop.grid.runpp import solve_net
from flexloop.grid.tables import Net, flags
from flexloop.grid.units import Capability, unit_tables
from flexloop.results.replay import FinalState, Replay

IMPLAUSIBLE_PU = 2.0  # Newton's method also finds solutions in which no grid operates
_WARD_ROUNDS = 4


@dataclass(frozen=True)
class Interval:
    state: FinalState
    solved: bool  # if so, the state's net holds the results
    case: Equations
    capability: Capability
    unit_node: Ints  # -1 where a unit is off, has no supply, or lies in a grid that the run did not simulate
    is_device: Bools
    followers: Followers | None  # all units that have a curve

    @classmethod
    def of(cls, replay: Replay, state: FinalState) -> "Interval":
        net, units = state.net, replay.units
        solved, case = solve(net, [ward for wards in state.wards.values() for ward in wards])
        in_service = np.concatenate([flags(rows, "in_service") for rows in unit_tables(net).values()])
        node = np.where(in_service, case.bus_node[net.bus.index.get_indexer(units.bus)], -1)
        capability, local = _capability(replay, state), LocalControl.of(replay.net)
        followers = local.followers(node, capability.baseline, is_free=True) if local and solved else None
        return cls(state, solved, case, capability, node, np.isin(units.names, state.devices), followers)

    @cached_property
    def baseline(self) -> Complexes:
        """On the curves, at this state's voltages."""
        own = self.capability.baseline
        return self.followers.added_to(own, self.case.voltage) if self.followers else own

    def beyond_capability_mva(self) -> Floats:
        """How far each unit is outside its shape. Its baseline is allowed wherever it lies."""
        own, power = self.capability, self.state.injection
        gaps = [part(gap) for gap in (power - own.high, own.low - power) for part in (np.real, np.imag)]
        with np.errstate(invalid="ignore"):  # an absent triangle at P = 0 is inf * 0, which fmax passes over
            triangle = np.abs(power.imag) - own.max_q_per_p * np.abs(power.real)
        shape = np.where(own.has_curve, np.inf, np.fmax(triangle, np.abs(power) - own.max_s_mva))
        shape = np.minimum(shape, np.abs(power - own.clip(power)))
        return np.asarray(np.minimum(np.max([*gaps, shape], axis=0, initial=0.0), np.abs(power - self.baseline)))


def _capability(replay: Replay, state: FinalState) -> Capability:
    """At the interval's end: from the profiles, and the events up to then."""
    units, scenario = replay.units, replay.run.scenario
    end_ms = (state.step + 1) * round(1000 * scenario["time"]["interval_s"])
    added = np.zeros(len(units.names), np.complex128)
    for event in scenario["events"]:
        if event["in_service"] is None and round(1000 * event["at_s"]) < end_ms:
            added[units.position[event["element"]]] += complex(event["step_p_mw"] or 0, event["step_q_mvar"] or 0)
    own = units.disturbed(state.profile, state.profiled, added)
    stops = units.controllable & (np.array(units.table, str) == "storage")  # when it is full or empty
    low, high = own.low - stops * np.maximum(own.low.real, 0), own.high - stops * np.minimum(own.high.real, 0)
    return replace(own, low=low, high=high)


def solve(net: Net, wards: list[int]) -> tuple[bool, Equations]:
    """pandapower makes a ward as voltage-dependent as the loads at its bus. A DSO's recorded draw must not be."""
    recorded = net.ward.copy()
    for _ in range(_WARD_ROUNDS):
        solved, tried = run_pandapower(net), net.ward
        net["ward"] = recorded
        case = Equations.of(net, solved=solved, constant_wards=wards)
        node = case.bus_node[net.bus.index.get_indexer(recorded.bus[wards])]
        factor = np.where(node >= 0, case.load_factor()[node], 1 + 1j)
        net["ward"] = recorded.copy()
        net.ward.loc[wards, ["ps_mw", "qs_mvar"]] /= np.column_stack([factor.real, factor.imag])
        if not solved or np.allclose(*(one[["ps_mw", "qs_mvar"]].to_numpy(float) for one in (net.ward, tried))):
            break
    return solved, case


def run_pandapower(net: Net) -> bool:
    return solve_net(net, max_iteration=30) and bool(net.res_bus.vm_pu.max() < IMPLAUSIBLE_PU)
