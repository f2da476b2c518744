"""Gens that regulate the voltage of another bus, by moving the setpoints of their own.

All that regulate one bus move their setpoints by the same amount. A gen at a Q limit drops out.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import pinv

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.tables import Net, flags, numbers

REGULATED_BUS, REGULATED_VM_PU = "regulated_bus", "regulated_vm_pu"  # columns of the gen table
_TERMINAL_PU = 0.8, 1.2  # no machine goes beyond, whatever its target
_LONGEST_STEP_PU = 0.05
_LEAST_GAIN = 0.01  # of a regulated voltage by the setpoints; with less, the gens cannot be said to reach it


@dataclass(frozen=True)
class RemoteControl:
    """The gens of one regulated node are a group."""

    gens: dict[str, int]  # the node of each
    members: Bools  # a row for each group, and a column for each node
    regulated: Ints
    target_pu: Floats

    @classmethod
    def of(cls, net: Net, node_of: Mapping[float, int], size: int) -> "RemoteControl | None":
        """A node holds its own voltage if any source at it does."""
        if REGULATED_BUS not in net.gen:
            return None
        gens = net.gen[flags(net.gen, "in_service")]
        own, far = (
            np.array([node_of.get(k, -1) for k in numbers(gens, end)], np.int64) for end in ("bus", REGULATED_BUS)
        )
        target_pu = numbers(gens, REGULATED_VM_PU)
        local = [*own[(far < 0) | np.isnan(target_pu)], -1]
        local += [node_of[bus] for bus in net.ext_grid.bus[flags(net.ext_grid, "in_service")]]
        if not (remote := ~np.isin(own, local)).any():
            return None
        nodes, first = np.unique(own[remote], return_index=True)
        regulated, group = np.unique(far[remote][first], return_inverse=True)
        members = np.zeros((len(regulated), size), np.bool_)
        members[group, nodes] = True
        names = {f"gen.{index}": node for index, node in zip(gens.index[remote], own[remote].tolist(), strict=True)}
        return cls(names, members, regulated, np.bincount(group, target_pu[remote][first]) / np.bincount(group))


class Regulation:
    """Its first-order effect on a solved state. `moves` has, for each group, the voltages' change by its setpoints."""

    def __init__(self, control: RemoteControl, voltage: Complexes, moves: Complexes, holding: Bools) -> None:
        self._control, self._voltage, self._moves = control, voltage, moves
        self._along = np.exp(-1j * np.angle(voltage[control.regulated]))
        # A target that its own group cannot reach, as at a Q limit, must not draw the other groups away from theirs.
        gains = self._seen(moves)
        reaches = np.abs(np.diag(gains)) > _LEAST_GAIN
        self._inverse = pinv(gains * np.outer(reaches, reaches), atol=_LEAST_GAIN)
        self._group, self.nodes = np.nonzero(control.members & holding)  # of the gens that take part

    def _seen(self, change: Complexes) -> Floats:
        return np.asarray((change[..., self._control.regulated] * self._along).real)

    def held(self, change: Complexes) -> Complexes:
        """What becomes of changes of the voltages once the gens have answered them."""
        return np.asarray(change - self._seen(change) @ self._inverse @ self._moves)

    def weights(self, weights: Complexes) -> Complexes:
        """The transpose of `held`."""
        weights = np.array(weights, np.complex128)
        weights[..., self._control.regulated] -= (weights @ self._moves.T).real @ self._inverse.T * self._along
        return weights

    def conditions(self) -> tuple[Ints, Floats]:
        """The same as equations, one for each of the `nodes`: some nodes, and factors on the changes of their |v|."""
        group, inverse = self._group, self._inverse[:, self._group].T
        own, first = np.eye(len(group)), np.unique(group, return_index=True)[1]
        own[:, first] -= inverse @ self._seen(self._moves)[group[first]].T
        return np.append(self.nodes, self._control.regulated), np.hstack([own, inverse]).round(9)

    def next_setpoints(self, setpoint_pu: Floats, holding: Bools) -> Floats:
        """A Newton step towards the targets. A group that is wholly at a limit leaves it if its target lies inside."""
        control, vm_pu = self._control, np.abs(self._voltage)
        error = control.target_pu - vm_pu[control.regulated]
        step = error @ self._inverse
        for k in np.flatnonzero(~(control.members & holding).any(axis=1)):
            if len(behind := (gap := (vm_pu - setpoint_pu)[control.members[k]])[gap * error[k] > 0]):
                step[k] = behind[np.abs(behind).argmin()] + error[k]
        moved = setpoint_pu + np.clip(step, -_LONGEST_STEP_PU, _LONGEST_STEP_PU) @ control.members
        return np.where(control.members.any(axis=0), np.clip(moved, *_TERMINAL_PU), setpoint_pu)
