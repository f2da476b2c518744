"""A DSO's MV grid with its tap changers."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.errors import InputError
from flexloop.grid.network import Network
from flexloop.grid.prices import UnitPrices
from flexloop.grid.security import Security
from flexloop.grid.tables import Net, as_given
from flexloop.grid.taps import TapControl, Taps, at_rest
from flexloop.grid.units import Capability
from flexloop.regions.circuit import Factorised
from flexloop.regions.mv_solver import ALLOWANCE, MvSolver
from flexloop.regions.retapping import Retapper
from flexloop.regions.tapped_grid import TappedGrid

_REMEMBERED_SWITCHINGS, _REMEMBERED_SOLVERS = 8, 4


@dataclass
class _Switching:
    """The grid with one set of branches in service, at the tap positions that have been asked for."""

    grids: dict[Taps, Factorised] = field(default_factory=dict)
    retapper: Retapper | None = None


class MvGrid(TappedGrid):
    """With `prices` its units move in the order of those, and its regions carry their cost."""

    def __init__(
        self,
        net: Net,
        control: TapControl | None = None,
        prices: UnitPrices | None = None,
        security: Security | None = None,
    ) -> None:
        super().__init__(net, control, security)
        if self.network.size < 2:
            raise InputError("A DSO's grid needs at least one bus that is connected to its ext_grid.")
        self._prices, grid = prices, Factorised.of(self.network)
        self._solvers = deque[MvSolver](maxlen=_REMEMBERED_SOLVERS)
        self._present = _Switching({self.initial_taps: grid})
        self._switchings: dict[frozenset[tuple[str, float]], _Switching] = {frozenset(): self._present}

    def switch(self, in_service: Mapping[str, float]) -> None:
        if in_service != self.switched:
            super().switch(in_service)
            changes = frozenset(item for item in in_service.items() if item[1] != as_given(self._net, item[0]))
            self._present = self._switchings[changes] = self._switchings.pop(changes, _Switching())
            if len(self._switchings) > _REMEMBERED_SWITCHINGS:
                del self._switchings[next(iter(self._switchings))]

    def feeders(self) -> Ints:
        topology, feeder = self._factorised(self.initial_taps).topology, np.full(len(self.units.names), -1, np.int64)
        feeder[topology.units] = np.searchsorted(topology.first_node, topology.unit_place, side="right")
        return feeder

    def solver(self, taps: Taps, capability: Capability) -> MvSolver:
        """The last few are kept, since the operator and its simulated grid ask for the same."""
        grid = self._factorised(taps)
        for solver in self._solvers:
            if solver.grid is grid and solver.capability is capability:
                return solver
        self._solvers.appendleft(MvSolver(grid, capability, self._prices))
        return self._solvers[0]

    def no_load_vm_pu(self, taps: Taps) -> Floats:
        """Of each busbar behind the terminal, with 1 pu at the terminal; 0 without supply."""
        grid = self._factorised(taps)
        node = grid.network.bus_node[[changer.busbars[0] for changer in self.tap_changers if not changer.is_inner]]
        return np.where(node >= 0, np.abs(grid.circuit.no_load[grid.topology.place[node]]), 0.0)

    def factorise_taps(self) -> None:
        """Ahead of time: every position that those at the terminal reach together, or one step apart."""
        changers = self.tap_changers
        outer = np.array([not changer.is_inner for changer in changers])
        reach = int(max((changer.high - changer.low for changer in changers), default=0))
        for move in np.vstack([np.zeros(len(changers)), np.eye(len(changers))[outer > 0]]):
            for shift in range(-reach, reach + 1):
                taps = tuple((self.initial_taps + move + shift * outer).tolist())
                if all(changer.low <= tap <= changer.high for changer, tap in zip(changers, taps, strict=True)):
                    self._factorised(taps)

    def _factorised(self, taps: Taps) -> Factorised:
        grids = self._present.grids
        if taps not in grids:
            grids[taps] = self._retapped(taps) or Factorised.of(Network.of(self.net_at(taps)))
        return grids[taps]

    def _retapped(self, taps: Taps) -> Factorised | None:
        """Always from the net's own positions, so that the rounding does not depend on which others came before."""
        if taps == self.initial_taps:
            return None
        base, present = self._factorised(self.initial_taps), self._present
        present.retapper = present.retapper or Retapper(self.net_at(self.initial_taps), base.network, self._initial)
        network = present.retapper.at(self.tap_positions(taps))
        return Factorised.of(network, base.topology) if network else None

    def settle(self, taps: Taps, capability: Capability, vm_pu: float) -> tuple[Taps, MvSolver]:
        """Where the tap changers come to rest. Limits go first.

        The busbar's voltage is that of the baseline. A tap changer that answered the Q which the TSO has asked for
        would undo its effect, so that the next interval needs that Q for the DSO's own limits, or would hunt.
        """
        solver = cache(partial(self.solver, capability=capability))
        baseline = cache(lambda taps: solver(taps).left_alone.solve_with_voltages(solver(taps).baseline, vm_pu))

        def excess(taps: Taps) -> float:
            point = solver(taps).restore_feasibility(solver(taps).baseline, vm_pu)
            return point.excess - ALLOWANCE if point.solved else np.inf

        def bus_vm_pu(taps: Taps) -> Floats | None:
            point, voltage = baseline(taps)
            return solver(taps).grid.network.bus_vm_pu(voltage) if point.solved else None

        taps = at_rest(self.tap_changers, taps, bus_vm_pu)
        if self.tap_changers and (point := baseline(taps)[0]).solved and not point.feasible:
            taps = self.keeping_limits(taps, excess)
        return taps, solver(taps)
