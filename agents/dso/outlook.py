"""What a DSO tells of the intervals ahead: a rough region for each, and its batteries."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel

from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.messages import MAX_MVA, Outlook, Prospect
from flexloop.agents.virtual_storages import battery
from flexloop.arrays import Bools, Floats
from flexloop.grid.intertemporal import BaselineTrajectory
from flexloop.grid.taps import Taps
from flexloop.grid.units import Capability
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import ACCURACY_MVA, MvSolver

_MAX_STEPS = 4  # of a merit order; it shows no more of the units than that
_TRIAL_MW = 0.01
_BISECTIONS = 4
_RESERVE = 0.97  # of a move that the grid limits: the voltage, the Q and the units' shares will differ a little
# A period is worked out when it comes into view, at these leads, and when its units' powers have changed by this share.
_RENEWED, _SAME = (0, 1, 4), 0.002


class Period(BaseModel):
    """What the DSO has worked out for one interval ahead."""

    basis: list[float]  # sums of the powers that it rests on
    switched: dict[str, float]
    taps: Taps
    prospect: Prospect
    reliefs: list[float]  # by battery
    bearable: tuple[float, float]  # the shares of the batteries' full moves, to less draw and to more

    def holds(self, basis: list[float], switched: dict[str, float]) -> bool:
        return switched == self.switched and bool(np.abs(np.subtract(basis, self.basis)).sum() <= _SAME * sum(basis))


@dataclass(frozen=True)
class _Kept:
    """A state in which the DSO keeps its own limits."""

    draw: complex
    injection_mw: Floats
    curtailed_mw: Floats  # by unit
    feasible: bool


class MultiPeriodOffer:
    """Works out one outlook, on the DSO's model and at the present terminal voltage."""

    def __init__(self, model: MvGrid, fleet: Fleet, trajectory: BaselineTrajectory, taps: Taps, vm_pu: float) -> None:
        self._model, self._fleet, self._trajectory, self._taps, self._vm_pu = model, fleet, trajectory, taps, vm_pu

    def outlook(self, known: Mapping[int, Period]) -> tuple[Outlook, list[Period]]:
        """`known` has the periods of the last one, by their lead now."""
        fleet, trajectory, periods = self._fleet, self._trajectory, list[Period]()
        solver = self._model.solver(self._taps, trajectory.capabilities[0])
        gains = {name: self._gain(solver, name) for name in fleet.members}
        for t, capability in enumerate(trajectory.capabilities):
            p_mw, q_mvar = capability.baseline.real, capability.baseline.imag
            sizes = p_mw.clip(0), p_mw.clip(max=0), q_mvar, trajectory.less_mw[t], trajectory.more_mw[t]
            basis = [float(np.abs(one).sum()) for one in sizes]
            if t in _RENEWED or t not in known or not known[t].holds(basis, self._model.switched):
                self._taps, solver = (
                    self._model.settle(self._taps, capability, self._vm_pu) if t else (self._taps, solver)
                )
                periods.append(self._period(t, solver, basis))
            else:
                periods.append(known[t])
                self._taps = known[t].taps
        found, (less, more) = [], np.transpose([one.bearable for one in periods])
        for name, relief in zip(fleet.members, np.transpose([one.reliefs for one in periods]), strict=True):
            one = battery(name, fleet.members[name], fleet.intertemporal, trajectory, fleet.prices)
            reach = {"less_mw": (less * (relief <= 0) * one.less_mw).tolist(), "more_mw": (more * one.more_mw).tolist()}
            found.append(
                one.model_copy(update=reach | {"gain": gains[name], "relief": relief.tolist() if relief.any() else []})
            )
        return Outlook(batteries=found, prospects=[one.prospect for one in periods]), periods

    def _period(self, t: int, solver: MvSolver, basis: list[float]) -> Period:
        kept, names = self._kept(solver), self._fleet.members
        reliefs = [self._relief(t, name, kept) for name in names]
        helpful = {name: relief > 0 for name, relief in zip(names, reliefs, strict=True)}
        less, more = (self._bearable(t, way, kept, helpful) if names else 1.0 for way in (-1, 1))
        prospect = self._prospect(solver.capability, kept, solver.grid.network.unit_node >= 0)
        return Period(
            basis=basis,
            switched=self._model.switched,
            taps=self._taps,
            prospect=prospect,
            reliefs=reliefs,
            bearable=(less, more),
        )

    def _kept(self, solver: MvSolver) -> _Kept:
        point = solver.restore_feasibility(solver.baseline, self._vm_pu)
        injection, live = solver.injection(point.x), solver.grid.network.unit_node >= 0
        draw = point.draw if point.solved else complex(-injection[live].sum())
        return _Kept(draw, injection.real, solver.capability.baseline.real - injection.real, point.feasible)

    def _solver(self, t: int, moves_mw: Floats) -> MvSolver:
        intertemporal, capability = self._fleet.intertemporal, self._trajectory.capabilities[t]
        return self._model.solver(
            self._taps, intertemporal.pinned(capability, capability.baseline.real[intertemporal.unit] - moves_mw)
        )

    def _alone(self, t: int, name: str, move_mw: float) -> Floats:
        """One battery's move, shared by its units' reach."""
        members, moves = self._fleet.members[name], np.zeros(len(self._fleet.intertemporal.unit))
        reach = (self._trajectory.more_mw + self._trajectory.less_mw * (move_mw <= _TRIAL_MW))[t, members] + 1e-12
        moves[members] = move_mw * reach / reach.sum()
        return moves

    def _gain(self, solver: MvSolver, name: str) -> tuple[float, float]:
        moved = self._solver(0, self._alone(0, name, _TRIAL_MW))
        before, after = (one.solve(one.baseline, self._vm_pu) for one in (solver, moved))
        gain = (after.draw - before.draw) / _TRIAL_MW if before.solved and after.solved else 1 + 0j
        return gain.real, gain.imag

    def _relief(self, t: int, name: str, kept: _Kept) -> float:
        curtailed_mw = kept.curtailed_mw.sum()
        move_mw = min(curtailed_mw, self._trajectory.more_mw[t, self._fleet.members[name]].sum())
        if move_mw <= _TRIAL_MW or not (moved := self._kept(self._solver(t, self._alone(t, name, move_mw)))).feasible:
            return 0.0
        saved_mw = curtailed_mw - moved.curtailed_mw.sum()
        return float(min(saved_mw / move_mw, 10.0)) if saved_mw > 2 * ACCURACY_MVA + 0.05 * move_mw else 0.0

    def _bearable(self, t: int, way: int, kept: _Kept, helpful: dict[str, bool]) -> float:
        """The share of all batteries' full move one way that takes no other unit's P to keep the DSO's limits."""
        moves = self._trajectory.more_mw[t] if way > 0 else -self._trajectory.less_mw[t]
        for name in (name for name in helpful if helpful[name] and way < 0):
            moves[self._fleet.members[name]] = 0
        allowed_mw = np.abs(kept.curtailed_mw).sum() + 2 * ACCURACY_MVA
        low, high, part = 0.0, 1.0, 1.0
        for _ in range(_BISECTIONS + 1 if moves.any() else 0):
            moved = self._kept(self._solver(t, part * moves))
            excess_mw = np.abs(moved.curtailed_mw).sum() - allowed_mw
            if moved.feasible and excess_mw <= 0:
                low = part
            else:
                high = part
            if high - low < 1e-3:
                break
            # Where others make up for the move, what they give up tells how far it went beyond the limit.
            guess = part - 1.01 * excess_mw / np.abs(moves).sum()
            part = guess if moved.feasible and low < guess < high else (low + high) / 2
        return low if low == 1 else _RESERVE * low

    def _prospect(self, capability: Capability, kept: _Kept, live: Bools) -> Prospect:
        prices, curtailed = self._fleet.prices, np.maximum(kept.curtailed_mw, 0)
        above = np.where(live, capability.high.real - np.maximum(capability.baseline.real, kept.injection_mw), 0)
        below = np.where(live, kept.injection_mw - capability.low.real, 0)
        q_reach_mvar = np.diff([one.imag[live].sum() for one in (capability.low, capability.baseline, capability.high)])
        total_mw = float(curtailed.sum())
        return Prospect(
            p_mw=kept.draw.real,
            q_mvar=kept.draw.imag,
            less=[] if total_mw > _TRIAL_MW else merit_order(above, prices.rise),
            more=merit_order(below, prices.fall),
            q_reach_mvar=tuple(np.clip(q_reach_mvar[::-1], 0, MAX_MVA)),
            curtailed=(total_mw, float(curtailed @ prices.fall) / total_mw) if total_mw > _TRIAL_MW else (0.0, 0.0),
        )


def merit_order(reach_mw: Floats, price: Floats) -> list[tuple[float, float]]:
    """The merit order in a few steps, each at its mean price."""
    if not (able := reach_mw > 1e-9).any():
        return []
    reach_mw, price = np.minimum(reach_mw[able], MAX_MVA), price[able]
    if price.min() == price.max():
        return [(reach_mw.sum(), price[0])]
    levels, step = np.unique(price, return_inverse=True)
    step = step * min(_MAX_STEPS, len(levels)) // len(levels)
    sizes = np.bincount(step, reach_mw)
    return list(zip(sizes.tolist(), (np.bincount(step, reach_mw * price) / sizes).tolist(), strict=True))
