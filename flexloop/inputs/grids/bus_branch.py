"""A bus-branch case in MATPOWER's matrices as a pandapower net with the same power flow.

pandapower converts it. What its converter would misread is first put into a form that it reads rightly.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, GS, NONE, PD, PQ, PV, QD, REF, VA, VM, VMAX, VMIN
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PG, PMAX, PMIN, QG, QMAX, QMIN, VG

from flexloop.arrays import Bools, Floats, Ints
from flexloop.errors import InputError
from flexloop.grid.limits import PADDING
from flexloop.grid.tables import Net
from flexloop.grid.units import IS_MACHINE, Q_PER_P
from flexloop.inputs.grids.converted import store_voltages
from flexloop.inputs.grids.gencost import add_costs
from flexloop.inputs.grids.no_limit import UNRATED_MVA, is_no_limit
from flexloop.inputs.grids.remarks import remark
from flexloop.wording import some

_UNSTATED_KV = 110.0
_LEAST_X_PER_R = 1e-6  # pandapower divides by a branch's reactance
_NEEDED = {
    "bus": {"BUS_I": BUS_I, "PD": PD, "QD": QD, "GS": GS, "BS": BS, "VA": VA, "BASE_KV": BASE_KV},
    "gen": {"PG": PG, "QG": QG, "VG": VG, "GEN_STATUS": GEN_STATUS},
    "branch": {"BR_R": BR_R, "BR_X": BR_X, "BR_B": BR_B, "TAP": TAP, "SHIFT": SHIFT, "BR_STATUS": BR_STATUS},
}


@dataclass(frozen=True)
class BusBranchModel:
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats | None = None

    def rows(self, numbers: Floats) -> Ints:
        """The rows of `bus` for bus numbers."""
        return np.asarray(pd.Index(self.bus[:, BUS_I]).get_indexer(numbers), np.int64)

    def at_ends(self, column: int) -> tuple[Floats, Floats]:
        """A column of `bus` at each branch's from and to end."""
        return self.bus[self.rows(self.branch[:, F_BUS]), column], self.bus[self.rows(self.branch[:, T_BUS]), column]


def to_net(case: BusBranchModel, f_hz: float = 50) -> Net:
    """Changes the case. Bus n is named "Bus n", and gets the index n - 1 unless the numbers begin at 0."""
    if problem := next(_faults(case), None):
        raise InputError(problem)
    names = [f"Bus {number:.0f}" for number in case.bus[:, BUS_I]]
    notes, whole = list(_mend_buses(case)), case
    is_load = (case.gen[:, PMIN] < 0) & (case.gen[:, PMAX] == 0)
    case = replace(case, gen=case.gen[~is_load])
    notes += _choose_reference(case)
    rows = np.flatnonzero(~is_load)[_mend_generators(case)]
    _mend_branches(case)
    charging = _mend_transformers(case)
    net = from_ppc(
        {"baseMVA": case.base_mva, "bus": case.bus, "gen": case.gen, "branch": case.branch, "bus_name": names}, f_hz
    )
    lookups = net.pop("_from_ppc_lookups")
    made, generators = lookups["branch"], lookups["gen"]
    elements = dict(zip(rows.tolist(), zip(generators.element_type, generators.element, strict=True), strict=True))
    if len(sgens := generators.element[generators.element_type == "sgen"]):
        net.sgen[IS_MACHINE] = 1.0 * net.sgen.index.isin(sgens)
    elements |= {row: ("load", _add_dispatchable_load(net, whole.gen[row])) for row in np.flatnonzero(is_load).tolist()}
    if case.gencost is not None:
        add_costs(net, case.gencost, whole.gen, [elements[row] for row in range(len(is_load))])
    for table in ("impedance", "trafo"):  # the converter closes these; a trafo up to pandapower 3.5.5
        if len(net[table]):
            net[table]["in_service"] = case.branch[made.element_type == table, BR_STATUS] > 0
    for table in ("line", "trafo"):  # the converter's 100 % would pass for a limit that the file gives
        net[table]["max_loading_percent"] = np.nan
    notes += _add_charging(net, case, charging, made.element.to_numpy())
    store_voltages(net, case.bus[:, VM], case.bus[:, VA])
    remark(net, *notes)
    return net


def _add_dispatchable_load(net: Net, gen: Floats) -> int:
    """Its power factor is that at PMIN, with whichever of QMIN and QMAX is not 0."""
    q_per_p = (gen[QMIN] or gen[QMAX]) / gen[PMIN]
    bounds = {"min_p_mw": 0.0, "max_p_mw": -gen[PMIN], "controllable": True, Q_PER_P: q_per_p}
    return int(
        pp.create_load(net, int(gen[GEN_BUS]), -gen[PG], -gen[QG], in_service=bool(gen[GEN_STATUS] > 0), **bounds)
    )


def _faults(case: BusBranchModel) -> Iterator[str]:
    def rows(name: str, wrong: Bools, complaint: str) -> Iterator[str]:
        yield from (f"row {row + 1} of mpc.{name} {complaint}." for row in np.flatnonzero(wrong))

    for name, columns in _NEEDED.items():
        for label, column in columns.items():
            yield from rows(name, ~np.isfinite(getattr(case, name)[:, column]), f"needs a number for {label}")
    numbers, branch = case.bus[:, BUS_I], case.branch
    yield from rows("bus", (numbers < 0) | (numbers % 1 != 0) | (numbers > 2**53), "needs a whole number for BUS_I")
    yield from rows("bus", pd.Index(numbers).duplicated(), "repeats the number of an earlier bus")
    yield from rows("bus", ~np.isin(case.bus[:, BUS_TYPE], (PQ, PV, REF, NONE)), "needs a BUS_TYPE from 1 to 4")
    for name, ends in (("gen", case.gen[:, [GEN_BUS]]), ("branch", branch[:, [F_BUS, T_BUS]])):
        for row, column in np.argwhere(~np.isin(ends, numbers)):
            yield f"row {row + 1} of mpc.{name} names bus {ends[row, column]:.10g}, which is missing."
    closed = branch[:, BR_STATUS] > 0
    yield from rows("branch", closed & ~branch[:, [BR_R, BR_X]].any(axis=1), "has no impedance. Give it a small BR_X")
    yield from rows("branch", closed & (branch[:, TAP] < 0), "has a TAP below 0. Use a SHIFT of 180 instead")


def _mend_buses(case: BusBranchModel) -> Iterator[str]:
    bus = case.bus
    if (unstated := bus[:, BASE_KV] <= 0).any():  # results in per unit do not depend on it
        bus[unstated, BASE_KV] = _UNSTATED_KV
        yield f"{unstated.sum()} buses give no base voltage, and are taken as {_UNSTATED_KV:g} kV."
    bus[(bus[:, VMAX] <= 0) | (bus[:, VMAX] > PADDING["max_vm_pu"]), VMAX] = PADDING["max_vm_pu"]
    bus[bus[:, VMIN] < 0, VMIN] = PADDING["min_vm_pu"]
    if bus[:, BUS_I].min() == 0:
        yield "The case's bus numbers begin at 0, so each bus has its number as its index."
    else:
        bus[:, BUS_I] -= 1
        case.gen[:, GEN_BUS] -= 1
        case.branch[:, [F_BUS, T_BUS]] -= 1


def _choose_reference(case: BusBranchModel) -> Iterator[str]:
    """As in MATPOWER, the first PV bus steps in if no generator runs at a reference bus."""
    kind = case.bus[:, BUS_TYPE]
    held = np.isin(case.bus[:, BUS_I], case.gen[case.gen[:, GEN_STATUS] > 0, GEN_BUS])
    if not (held & (kind == REF)).any():
        if not len(others := np.flatnonzero(held & (kind == PV))):
            raise InputError("no generator is in service at a reference or PV bus, so the grid has no slack.")
        kind[others[0]] = REF
        yield f"No generator runs at a reference bus, so the slack is at bus index {case.bus[others[0], BUS_I]:.0f}."


def _mend_generators(case: BusBranchModel) -> Ints:
    """The converter lets a bus's first generator hold the voltage, running or not, and makes sgens of the others.

    Gives the row that each generator has come from.
    """
    gen, leads, origin = case.gen, np.zeros(len(case.gen), np.bool_), np.arange(len(case.gen))
    for rows in pd.Series(gen[:, GEN_BUS]).groupby(gen[:, GEN_BUS]).indices.values():
        if len(running := rows[gen[rows, GEN_STATUS] > 0]):
            gen[rows, VG] = gen[running[-1], VG]  # in MATPOWER the last one's setpoint holds
            for values in (gen, origin):
                values[[rows[0], running[0]]] = values[[running[0], rows[0]]]
        elif not 0.5 <= gen[rows[0], VG] <= 1.5:
            gen[rows, VG] = 1.0
        leads[rows[0]] = True
    kind, running = case.bus[case.rows(gen[:, GEN_BUS]), BUS_TYPE], gen[:, GEN_STATUS] > 0
    is_sgen = ~leads | (kind == PQ)
    gen[is_sgen & (gen[:, MBASE] < 0), MBASE] = np.nan
    # An sgen outside its bounds would be moved into them, while MATPOWER's power flow takes it as it is.
    for power, low, high, counts in ((PG, PMIN, PMAX, kind != REF), (QG, QMIN, QMAX, kind == PQ)):
        widen = is_sgen & ((running & counts) | (gen[:, low] > gen[:, high]))
        gen[widen, low] = np.minimum(gen[widen, low], gen[widen, power])
        gen[widen, high] = np.maximum(gen[widen, high], gen[widen, power])
    return origin


def _mend_branches(case: BusBranchModel) -> None:
    branch = case.branch
    branch[branch[:, TAP] <= 0, TAP] = 1
    # A rating becomes the base of a transformer's impedance, so a huge one cannot wait until the net is there.
    branch[~(branch[:, RATE_A] > 0) | is_no_limit(branch[:, RATE_A]), RATE_A] = 0
    # pandapower would keep a line to an isolated bus charged from its other end.
    dangling = (np.array(case.at_ends(BUS_TYPE)) == NONE).any(axis=0) & (branch[:, BR_B] != 0)
    branch[:, BR_STATUS] = (branch[:, BR_STATUS] > 0) & ~dangling
    resistive = np.abs(branch[:, BR_X]) < _LEAST_X_PER_R * np.abs(branch[:, BR_R])
    branch[resistive, BR_X] = _LEAST_X_PER_R * np.abs(branch[resistive, BR_R])


def _mend_transformers(case: BusBranchModel) -> Floats:
    """Returns the charging that it takes out of them: pandapower's have a T model, and can only absorb Q."""
    branch, (from_kv, to_kv) = case.branch, case.at_ends(BASE_KV)
    # MATPOWER's tap is at the from end, and the converter's at the HV end: turn such a branch round.
    up = from_kv < to_kv
    square = branch[up, TAP] ** 2
    for column, factor in ((BR_R, square), (BR_X, square), (BR_B, 1 / square), (TAP, 1 / square), (SHIFT, -1)):
        branch[up, column] *= factor
    branch[up, F_BUS], branch[up, T_BUS] = branch[up, T_BUS], branch[up, F_BUS]
    # At a ratio of exactly 1 the converter makes an `impedance`, which holds charging but has no loading.
    between = from_kv != to_kv
    branch[between & (branch[:, TAP] == 1) & ((branch[:, BR_B] == 0) | (branch[:, RATE_A] > 0)), TAP] += 1e-12
    branch[between & (branch[:, RATE_A] == 0), RATE_A] = UNRATED_MVA
    charging = np.where((branch[:, TAP] != 1) | (branch[:, SHIFT] != 0), branch[:, BR_B], 0.0)
    branch[:, BR_B] -= charging
    return charging


def _add_charging(net: Net, case: BusBranchModel, charging: Floats, element: Floats) -> list[str]:
    """Half of it at either end, where the from end's half lies behind the tap."""
    if not len(rows := np.flatnonzero((charging != 0) & (case.branch[:, BR_STATUS] > 0))):
        return []
    branch, trafos = case.branch[rows], element[rows].astype(np.int64)
    names = [f"charging of trafo {index}" for index in trafos]
    q_mvar = -0.5 * charging[rows] * case.base_mva
    for end, share in ((F_BUS, branch[:, TAP] ** -2), (T_BUS, 1.0)):
        index = len(net.ward) + np.arange(len(rows))  # pandapower would count the storages
        pp.create_wards(net, branch[:, end].astype(np.int64), 0.0, 0.0, 0.0, q_mvar * share, name=names, index=index)
    return [f"trafo {some(trafos.tolist())}: the charging is a ward at either end, which stays if the trafo trips."]
