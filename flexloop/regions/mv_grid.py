"""A DSO's MV grid with its tap changers."""

from collections.abc import Mapping

import numpy as np

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.grid.network import Network
from flexloop.grid.tables import Net, with_switching
from flexloop.grid.taps import TapControl, tap_changers
from flexloop.grid.units import Capability, Units
from flexloop.regions.circuit import Factorised
from flexloop.regions.mv_solver import MvSolver

Taps = tuple[float, ...]  # the position of each tap changer


class MvGrid:
    """The net must have its limits and flexibility filled in, and is not changed."""

    def __init__(self, net: Net, control: TapControl | None = None) -> None:
        self._net = net
        self._switched: dict[str, bool] = {}
        self.units = Units.of(net)
        grid = Factorised.of(Network.of(net))
        if grid.network.size < 2:
            raise InputError("A DSO's grid needs at least one bus that is connected to its ext_grid.")
        self.tap_changers = tap_changers(net, grid.network, control) if control and control.automatic else ()
        self.initial_taps: Taps = tuple(float(net.trafo.tap_pos[changer.trafos[0]]) for changer in self.tap_changers)
        self._grids = {self.initial_taps: grid}

    def switch(self, in_service: Mapping[str, bool]) -> None:
        """Puts branches in or out of service; all others are as the net has them."""
        if in_service != self._switched:
            self._switched, self._grids = dict(in_service), {}

    def tap_positions(self, taps: Taps) -> dict[int, float]:
        """By transformer index. Parallel transformers keep the difference that the net gave them."""
        moves = zip(self.tap_changers, np.subtract(taps, self.initial_taps), strict=True)
        return {int(k): float(self._net.trafo.tap_pos[k] + move) for changer, move in moves for k in changer.trafos}

    def net_at(self, taps: Taps) -> Net:
        """A shallow copy of the net, with its own transformer table."""
        net = with_switching(self._net, self._switched)
        net["trafo"] = net.trafo.copy()
        for index, position in self.tap_positions(taps).items():
            net.trafo.at[index, "tap_pos"] = position
        return net

    def solver(self, taps: Taps, capability: Capability) -> MvSolver:
        return MvSolver(self._factorised(taps), capability)

    def factorise_taps(self) -> None:
        """Ahead of time: every position that the tap changers reach together, or one step apart."""
        changers = self.tap_changers
        reach = int(max((changer.high - changer.low for changer in changers), default=0))
        for move in np.vstack([np.zeros(len(changers)), np.eye(len(changers))]):
            for shift in range(-reach, reach + 1):
                taps = tuple((self.initial_taps + move + shift).tolist())
                if all(changer.low <= tap <= changer.high for changer, tap in zip(changers, taps, strict=True)):
                    self._factorised(taps)

    def _factorised(self, taps: Taps) -> Factorised:
        if taps not in self._grids:
            self._grids[taps] = Factorised.of(Network.of(self.net_at(taps)))
        return self._grids[taps]

    def settle(self, taps: Taps, capability: Capability, vm_pu: float) -> tuple[Taps, MvSolver]:
        """Steps the tap changers until each busbar is within its dead band, or they can do no more.

        The busbar's voltage is that of the baseline. A tap changer that answered the Q which the TSO has asked for
        would undo its effect, so that the next interval needs that Q for the DSO's own limits, or would hunt.
        """
        tried = {taps}
        while True:
            solver = self.solver(taps, capability)
            if not self.tap_changers:
                return taps, solver
            point = solver.solve(solver.baseline, vm_pu)
            if np.isnan(point.draw):
                return taps, solver
            moved = self._step(taps, solver.grid.network.bus_vm_pu(solver.voltages(point)))
            if moved in tried:
                return taps, solver
            tried.add(taps := moved)

    def _step(self, taps: Taps, vm_pu: Floats) -> Taps:
        moved = []
        for changer, position in zip(self.tap_changers, taps, strict=True):
            error = np.nan_to_num(vm_pu[changer.busbar] - changer.setpoint_pu)
            step = -changer.raising * np.sign(error) * (abs(error) > changer.dead_band_pu)
            moved.append(float(position + step) if changer.low <= position + step <= changer.high else position)
        return tuple(moved)
