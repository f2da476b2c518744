"""MATPOWER cases. pandapower converts them; this reads the matrices, and steers round the converter's faults."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BUS_I
from pandapower.pypower.idx_gen import GEN_BUS

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.inputs.text import read_text

_WIDTHS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11}
_UNRATED_MVA = 99999.0  # pandapower's stand-in for a rating of 0
_UNSTATED_KV = 110.0


def read_matpower(path: Path) -> Net:
    """Bus n gets the index n - 1, as in pandapower, and the name "Bus n"."""
    fields = _script(path) if path.suffix.lower() == ".m" else _workspace(path)
    for name, width in _WIDTHS.items():
        if name not in fields or np.atleast_2d(fields[name]).shape[1] < width:
            raise InputError(f"{path}: a MATPOWER case needs mpc.{name}, with at least {width} columns.")
    base, bus, gen, branch = (np.array(fields[name], np.float64, ndmin=2) for name in _WIDTHS)
    for name, ends in (("gen", gen[:, [GEN_BUS]]), ("branch", branch[:, [F_BUS, T_BUS]])):
        for row, column in np.argwhere(~np.isin(ends, bus[:, BUS_I]))[:1]:
            raise InputError(f"{path}: row {row + 1} of mpc.{name} names bus {ends[row, column]:g}, which is missing.")
    if len(dc := np.array(fields.get("dcline", []), ndmin=2).T) > 2 and dc[2].any():
        raise InputError(f"{path}: flexloop does not model mpc.dcline. Replace the DC lines, or set their status to 0.")
    names = [f"Bus {number:.0f}" for number in bus[:, BUS_I]]
    if not bus[:, BASE_KV].any():  # a case in per unit alone, whose results do not depend on it
        bus[:, BASE_KV] = _UNSTATED_KV
    _mend_transformers(branch, dict(zip(bus[:, BUS_I], bus[:, BASE_KV], strict=True)))
    bus[:, BUS_I] -= 1
    gen[:, GEN_BUS] -= 1
    branch[:, [F_BUS, T_BUS]] -= 1
    net = from_ppc({"baseMVA": base.item(), "bus": bus, "gen": gen, "branch": branch, "bus_name": names})
    del net["_from_ppc_lookups"]
    return net


def _mend_transformers(branch: Floats, kv: dict[float, float]) -> None:
    from_kv, to_kv = (np.array([kv[bus] for bus in branch[:, end]]) for end in (F_BUS, T_BUS))
    branch[branch[:, TAP] == 0, TAP] = 1
    # MATPOWER's tap is at the from end, and the converter's at the HV end: turn such a branch round.
    up = from_kv < to_kv
    square = branch[up, TAP] ** 2
    for column, factor in ((BR_R, square), (BR_X, square), (BR_B, 1 / square), (TAP, 1 / square), (SHIFT, -1)):
        branch[up, column] *= factor
    branch[up, F_BUS], branch[up, T_BUS] = branch[up, T_BUS], branch[up, F_BUS]
    # At a ratio of exactly 1 the converter makes an `impedance`, which has no loading, and fails on one without rating.
    branch[(from_kv != to_kv) & (branch[:, TAP] == 1) & (branch[:, BR_B] == 0), TAP] += 1e-12
    branch[(from_kv != to_kv) & (branch[:, RATE_A] == 0), RATE_A] = _UNRATED_MVA


def _workspace(path: Path) -> dict[str, Any]:
    variables = scipy.io.loadmat(path, simplify_cells=True)
    return dict(next((one for one in variables.values() if isinstance(one, dict) and "bus" in one), variables))


def _script(path: Path) -> dict[str, Any]:
    """The literal matrices of a case file, which is never run."""
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", lambda block: "\n" * block[0].count("\n"), read_text(path))
    text = re.sub(r"[%#].*", "", text)
    # Many distribution cases give kW and ohms, and convert them in code below the matrices.
    if code := re.search(r"(?m)^[ \t]*\w+\.(?:bus|gen|branch)[ \t]*\(.*=", text):
        line = text.count("\n", 0, code.start()) + 1
        raise InputError(
            f"{path}, line {line}: the case changes its data in code, which flexloop does not run. "
            "Load it in MATPOWER and write it out with savecase."
        )
    fields = {}
    pattern = r"(?m)^[ \t]*(?:\w+\.)?(baseMVA|bus|gen|branch|dcline)\s*=\s*(?:\[([^\]]*)\]|([^;\n]*))"
    for name, matrix, scalar in re.findall(pattern, re.sub(r"\.\.\..*\n", " ", text)):
        rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", matrix or scalar)]
        try:
            fields[name] = np.array([row for row in rows if row], np.float64)
        except ValueError:
            raise InputError(f"{path}: mpc.{name} must hold plain numbers, equally many in each row.") from None
    return fields
