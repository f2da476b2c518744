"""The convex regions of DSOs and plants, and the voltages on which they depend."""

import copy
from collections.abc import Callable

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.cured_case import CuredCase
from flexloop.dispatch.grid_limits import BROKEN
from flexloop.dispatch.highs import Linear, Model
from flexloop.dispatch.moves import Moves
from flexloop.dispatch.resources import Resources
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.powerflow import Flow

# In units of the highest price. A region's voltage range only ends because no further slices were traced, so it yields
# to the grid's limits. Its half-spaces yield to nothing, as nothing beyond them is delivered.
_RANGE_PENALTY = 1e2  # per tolerance
_HALFSPACE_PENALTY = 1e5  # per MVA
_AT_FIRST, _AT_ONCE = 8, 4  # rows for each region: before the first pass, and after one that left the region
_BROKEN_MVA = 1e-6


class HalfspaceRows:
    """The half-spaces of all regions in one table, and which of them have been needed so far."""

    def __init__(self, resources: Resources) -> None:
        regions = [resources.halfspaces[k] for k in resources.with_region]
        self.table = np.ascontiguousarray(np.vstack([np.empty((0, 4)), *regions]).T)
        self.region = np.repeat(np.arange(len(regions)), [len(rows) for rows in regions])
        self.needed = np.zeros(len(self.region), np.bool_)
        self._owners, self._nodes = resources.with_region, resources.node[resources.with_region]
        self._is_bid = self.region < len(resources.bids)

    def afresh(self) -> "HalfspaceRows":
        twin = copy.copy(self)
        twin.needed = np.zeros_like(self.needed)
        return twin

    def room(self, power: Complexes, vm_pu: Floats) -> Floats:
        """In each half-space, for a point in each region."""
        (a_p, a_q, a_v, b), region = self.table, self.region
        return np.asarray(b - a_p * power.real[region] - a_q * power.imag[region] - a_v * vm_pu[region])

    def hold(self, before: tuple[Complexes, Flow], after: tuple[Complexes, Flow]) -> bool:
        """Whether all resources' injections are no further outside than before, but for a tolerance of the voltage."""
        now, then = (
            self.room(power[self._owners], np.abs(flow.voltage[self._nodes])) for power, flow in (before, after)
        )
        return bool((then >= np.minimum(now, 0) - BROKEN - np.abs(self.table[2]) * VOLTAGE_TOLERANCE_PU).all())

    def extend(self, power: Complexes, vm_pu: Floats, within: Floats | float, count: int) -> Ints:
        """For each point with less room than `within` in its region, takes in the `count` tightest half-spaces.

        A plant gets only those that have so little room.
        """
        room, region = self.room(power, vm_pu), self.region
        room[self.needed] = np.inf
        tight = np.zeros(len(power), np.bool_)
        is_near = room < np.broadcast_to(within, len(power))[region]
        tight[region[is_near]] = True
        (candidates,) = (np.where(self._is_bid, tight[region], is_near) & ~self.needed).nonzero()
        owner = region[candidates]
        rank = np.arange(len(owner)) - owner.searchsorted(owner)
        new = candidates[np.lexsort((room[candidates], owner))[rank < count]]
        self.needed[new] = True
        return new


def link_voltages(model: Model, case: Case | CuredCase) -> Ints:
    """The voltage that each DSO's region sees. Returns its columns, in tolerances from 1 pu."""
    resources = case.moves.resources
    count = len(resources.bids)
    vm = model.add_columns(np.zeros(count), -np.inf, np.inf, basic=True)
    off_range = model.add_columns(np.full(2 * count, _RANGE_PENALTY), 0.0, np.inf).reshape(2, count)
    row, column, slope, vm_pu = case.vm_pu(resources.node[list(resources.bids)])
    linear = Linear(row, column, slope / VOLTAGE_TOLERANCE_PU, (vm_pu - 1) / VOLTAGE_TOLERANCE_PU)
    model.add(linear, 0.0, 0.0, (np.column_stack([vm, *off_range]), [-1.0, 1.0, -1.0]), basic=False)
    return vm


def keep_in_halfspaces(model: Model, case: Case | CuredCase, vm: Ints, rows: HalfspaceRows) -> Callable[[Floats], bool]:
    """a_p p + a_q q + a_v v <= b for each half-space of each region."""
    moves, owners = case.moves, case.moves.resources.with_region
    outside = model.add_columns(np.full(len(owners), _HALFSPACE_PENALTY), 0.0, np.inf)
    # The plants follow the DSOs. Their shapes do not depend on the voltage, so any column will do.
    vm = np.append(vm, outside[len(vm) :])
    columns = np.column_stack([*moves.rise[:, owners], *moves.fall[:, owners], vm, outside])
    family = model.family()

    def add_broken(values: Floats) -> bool:
        vm_pu = 1 + values[vm] * VOLTAGE_TOLERANCE_PU
        new = rows.extend(moves.injection(values)[owners], vm_pu, -_BROKEN_MVA, _AT_ONCE)
        if len(new):
            _add_rows(model, moves, columns, rows, new, family)
        return len(new) > 0

    within = np.where(np.arange(len(owners)) < len(moves.resources.bids), np.inf, _BROKEN_MVA)
    rows.extend(case.injection[owners], np.abs(case.flow.voltage[moves.resources.node[owners]]), within, _AT_FIRST)
    _add_rows(model, moves, columns, rows, np.flatnonzero(rows.needed), family)
    return add_broken


def _add_rows(model: Model, moves: Moves, columns: Ints, rows: HalfspaceRows, chosen: Ints, family: int) -> None:
    region, (a_p, a_q, a_v, b) = rows.region[chosen], rows.table[:, chosen]
    baseline = moves.resources.baseline[moves.resources.with_region[region]]
    coefficients = np.array([a_p, a_q, -a_p, -a_q, a_v * VOLTAGE_TOLERANCE_PU, -np.hypot(a_p, a_q)]).T
    room = b - a_p * baseline.real - a_q * baseline.imag - a_v
    model.add_rows(columns[region], coefficients, -np.inf, room, keys=family + chosen)
