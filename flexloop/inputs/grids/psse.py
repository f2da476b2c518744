"""PSS/E power flow data (.raw and .rawx), read by powerio and taken as a bus-branch case."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, NONE, PD, PQ, PV, QD, REF, VM
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, QG, QMAX, QMIN, VG

from flexloop.errors import InputError
from flexloop.grid.remote_control import REGULATED_BUS, REGULATED_VM_PU
from flexloop.grid.tables import RATED_BY_POWER, Net
from flexloop.inputs.grids.bus_branch import BusBranchModel, to_net
from flexloop.inputs.grids.converted import mark_solved
from flexloop.inputs.grids.no_limit import is_no_limit
from flexloop.inputs.grids.remarks import remark
from flexloop.inputs.text import read_text
from flexloop.wording import some

_Record = dict[str, Any]
_KINDS = {"PQ": PQ, "PV": PV, "REF": REF}
_JUMPER_PU = 1e-5  # for a branch without impedance
# Sections that take no part in a power flow.
_BOOKKEEPING = r"\b(ZONE|OWNER|AREA|TRANSFER|MULTI-SECTION|SYSTEM-WIDE|SUBSTATION)\b"
_OTHER_WAY = "MATPOWER's psse2mpc and savecase convert such a file"


def read_psse(path: Path) -> Net:
    """Bus n gets the index n - 1 and the name "Bus n". Star points get the numbers after the highest."""
    data, notes = _parse(path)
    try:
        if any(line["in_service"] for line in data["hvdc"]):
            raise InputError("flexloop does not model PSS/E's DC lines. Block them, and put loads at their ends.")
        case = _Builder(data).case()
        notes += _add_loads(case, data)
        targets = _take_remote_targets(case, data["generators"])
        _pool_q_limits(case)
        net = to_net(case, data["base_frequency"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if targets:
        net.gen[[REGULATED_BUS, REGULATED_VM_PU]] = pd.DataFrame(targets).T.reindex(net.gen.bus).to_numpy()
    if slacks := [bus + 1 for bus in net.ext_grid.bus if bus in targets]:
        notes.append(f"Bus {some(slacks)}: a slack that regulates another bus holds its own, at the file's voltage.")
    net.user_pf_options["enforce_q_lims"] = True
    net.trafo[RATED_BY_POWER], net.line[RATED_BY_POWER] = _rated_by_power(path)
    remark(net, *notes, "Taps and switched shunts stay as the file has them, and generators keep to their Q limits.")
    mark_solved(net)
    return net


def _rated_by_power(path: Path) -> tuple[bool, bool]:
    """Of transformers and of other branches, by XFRRAT and NXFRAT. A value above 0 means a current, given in MVA."""
    if path.suffix.lower() == ".rawx":
        head = json.loads(read_text(path))["network"]["caseid"]
        given = dict(zip(head["fields"], np.ravel(np.array(head["data"], object)), strict=False))
    else:
        first = next(line for line in read_text(path).splitlines() if not line.startswith("@"))
        given = dict(
            zip(("xfrrat", "nxfrat"), re.split(r"\s*,\s*|\s+", first.partition("/")[0].strip())[3:], strict=False)
        )
    return float(given.get("xfrrat") or 0) <= 0, given.get("nxfrat") not in (None, "") and float(given["nxfrat"]) <= 0


def _parse(path: Path) -> tuple[_Record, list[str]]:
    try:
        import powerio
    except ImportError:
        raise InputError(f"{path}: PSS/E files need an extra. Install it with: pip install 'flexloop[psse]'") from None
    form = "psse-rawx" if path.suffix.lower() == ".rawx" else "psse"
    text = read_text(path)
    # Without its last line, nothing tells a file that was cut short from a smaller grid.
    if form == "psse" and not re.search(r"(?im)^[ \t]*(q[ \t]*(/.*)?$|0\b.*END OF SWITCHED SHUNT)", text):
        raise InputError(f"{path} seems cut short: PSS/E's data end in a line that holds Q.")
    try:
        module = powerio.parse(io.StringIO(text), format=form)
    except powerio.PowerIOError as error:
        reason = str(error).rpartition("read error: ")[2][:300]
        raise InputError(f"{path}: {reason}. Revisions 32 to 35 are read; for others, {_OTHER_WAY}.") from None
    notes = []
    for finding in module.diagnostics:
        said = finding.message.partition(": preserved")[0].partition(": retained")[0]
        if not finding.code.endswith("SECTION_UNSUPPORTED"):
            notes += [] if finding.code.endswith("RETAINED_SOURCE_ONLY") else [f"powerio: {said}."]
        elif not re.search(_BOOKKEEPING, said.upper()):
            raise InputError(f"{path}: {said}. Take these records out, and put loads or generators in their place.")
    document = json.loads(powerio.serialize(module).text or "")
    # The document alone has the loads' models; but it wraps some three-winding transformers in a form of its own.
    return document["value"]["data"] | {"transformers_3w": module.value.transformers_3w}, notes[:10]


class _Builder:
    """Collects MATPOWER's rows. Whatever hangs at a branch's end, other than a line's charging, goes to the bus."""

    def __init__(self, data: _Record) -> None:
        self._data = data
        self._buses = {
            bus["id"]: _bus_row(bus["id"], _KINDS.get(bus["kind"], NONE), bus["vm"], bus["va"], bus)
            for bus in data["buses"]
        }
        self._branches: list[list[float]] = []

    def case(self) -> BusBranchModel:
        for branch in self._data["branches"]:
            self._add_branch(branch)
        for switch in self._data["switches"]:
            self._add(switch["from"], switch["to"], 0j, 0, switch.get("thermal_rating") or 0, 1, 0, switch["closed"])
        highest = max(self._buses)
        for star, trafo in enumerate(self._data["transformers_3w"], highest + 1):
            self._add_three_windings(trafo, star)
        for shunt in self._data["shunts"]:
            self._add_shunt(
                shunt["bus"], shunt["in_service"] * complex(shunt["g"], shunt["b"]) / self._data["base_mva"]
            )
        columns = ("bus", "pg", "qg", "qmax", "qmin", "vg", "mbase", "in_service", "pmax", "pmin")
        gens = np.array([[gen[name] for name in columns] for gen in self._data["generators"]], float).reshape(-1, 10)
        branches = np.array(self._branches, float).reshape(-1, 11)
        return BusBranchModel(self._data["base_mva"], np.array(list(self._buses.values()), float), gens, branches)

    def _add_branch(self, branch: _Record) -> None:
        start, end, tap, closed = branch["from"], branch["to"], branch["tap"] or 1.0, branch["in_service"]
        ends = branch.get("charging") or {"g_fr": 0, "b_fr": branch["b"] / 2, "g_to": 0, "b_to": branch["b"] / 2}
        half = max(min(ends["b_fr"], ends["b_to"]), 0) if tap == 1 else 0
        z = complex(branch["r"], branch["x"])
        self._add(start, end, z, 2 * half, branch["rate_a"], tap, branch["shift"], closed)
        if closed and NONE not in (self._buses[start][BUS_TYPE], self._buses[end][BUS_TYPE]):
            self._add_shunt(start, complex(ends["g_fr"], ends["b_fr"] - half) / tap**2)
            self._add_shunt(end, complex(ends["g_to"], ends["b_to"] - half))

    def _add_three_windings(self, trafo: _Record, star: int) -> None:
        """Three branches to a star point, which takes the first winding's level and has no voltage limits."""
        windings = trafo["windings"]
        closed = trafo["extras"].get("winding_in_service") or [trafo["in_service"]] * 3
        level = {"base_kv": self._buses[windings[0]["bus"]][BASE_KV], "vmax": 1.5, "vmin": 0.5}
        self._buses[star] = _bus_row(star, PQ if any(closed) else NONE, trafo["star_vm"], trafo["star_va"], level)
        pairs = [complex(z["r"], z["x"]) for z in trafo["z"]]  # windings 1-2, 2-3 and 3-1
        for k, one in enumerate(windings):
            z = sum(pairs) / 2 - pairs[(k + 1) % 3]
            self._add(one["bus"], star, z, 0, one["rate_a"], one["tap"], one["shift"], closed[k])
        self._add_shunt(windings[0]["bus"], closed[0] * complex(trafo["mag_g"], trafo["mag_b"]))

    def _add(self, start: int, end: int, z: complex, b: float, mva: float, tap: float, shift: float, on: bool) -> None:
        x = z.imag if abs(z) > 1e-12 else _JUMPER_PU
        self._branches.append([start, end, z.real, x, b, mva, 0, 0, tap, shift, on])

    def _add_shunt(self, bus: int, y_pu: complex) -> None:
        self._buses[bus][GS] += y_pu.real * self._data["base_mva"]
        self._buses[bus][BS] += y_pu.imag * self._data["base_mva"]


def _bus_row(number: int, kind: int, vm: float, va: float, level: _Record) -> list[float]:
    return [number, kind, 0, 0, 0, 0, 1, vm, va, level["base_kv"], 1, level["vmax"], level["vmin"]]


def _add_loads(case: BusBranchModel, data: _Record) -> Iterator[str]:
    """One load for each bus. A share of constant admittance is a shunt."""
    loads, by_current = [load for load in data["loads"] if load["in_service"]], []
    for load, row in zip(loads, case.rows(np.array([load["bus"] for load in loads], float)), strict=True):
        model = load.get("voltage_model") or {}
        current, admittance = (
            complex(model.get(f"p_constant_{part}", 0), model.get(f"q_constant_{part}", 0))
            for part in ("current", "impedance")
        )
        power = complex(load["p"], load["q"]) - admittance + current * (case.bus[row, VM] - 1)
        case.bus[row, [PD, QD, GS, BS]] += power.real, power.imag, admittance.real, -admittance.imag
        by_current += [load["bus"]] * bool(current)
    if by_current:
        yield f"Bus {some(by_current)}: loads of constant current draw what they do at the file's voltage."


def _take_remote_targets(case: BusBranchModel, generators: list[_Record]) -> dict[int, tuple[int, float]]:
    """By bus index: the bus that its generators regulate, and its target. They start from the file's voltage."""
    targets = {}
    for row, gen in zip(case.gen, generators, strict=True):
        far = gen.get("regulated_bus") or gen["bus"]
        own, other = case.rows(np.array([gen["bus"], far], float))
        # PSS/E lets them hold their own bus if the other is a slack, or out of service.
        if row[GEN_STATUS] > 0 and other not in (own, -1) and case.bus[other, BUS_TYPE] in (PQ, PV):
            targets[gen["bus"] - 1], row[VG] = (far - 1, row[VG]), case.bus[own, VM]
    return targets


def _pool_q_limits(case: BusBranchModel) -> None:
    """Of a bus's generators only the first will hold the voltage, so it gets the others' spare Q."""
    gen, first = case.gen, dict[float, int]()
    unbounded = np.where(is_no_limit(gen[:, [QMIN, QMAX]]), [-np.inf, np.inf], gen[:, [QMIN, QMAX]])
    gen[:, [QMIN, QMAX]] = unbounded  # or a sum would pass for a limit
    holding = (gen[:, GEN_STATUS] > 0) & (case.bus[case.rows(gen[:, GEN_BUS]), BUS_TYPE] == PV)
    for row in np.flatnonzero(holding):
        if (lead := first.setdefault(gen[row, GEN_BUS], int(row))) != row:
            gen[lead, [QMIN, QMAX]] += gen[row, [QMIN, QMAX]] - gen[row, QG]
            gen[row, [QMIN, QMAX]] = gen[row, QG]
