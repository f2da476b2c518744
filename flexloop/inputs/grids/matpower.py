"""MATPOWER case files, as scripts (.m) or workspaces (.mat)."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from flexloop.errors import InputError
from flexloop.grid.tables import RATED_BY_POWER, Net, flags
from flexloop.grid.units import IS_MACHINE
from flexloop.inputs.grids.bus_branch import BusBranchModel, to_net
from flexloop.inputs.grids.matpower_script import read_script
from flexloop.inputs.grids.remarks import remark
from flexloop.inputs.text import read_text

_WIDTHS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11}
_DC_STATUS, _DC_POWERS = 2, slice(3, 7)


def read_matpower(path: Path) -> Net:
    """Bus n gets the index n - 1, as in pandapower, and the name "Bus n"."""
    text = read_text(path) if path.suffix.lower() == ".m" else None
    try:
        fields = _workspace(path) if text is None else read_script(text)
        net = to_net(_case(fields))
        net.line[RATED_BY_POWER] = net.trafo[RATED_BY_POWER] = True
        net.ext_grid["controllable"] = True  # it is a generator like the others
        # The other sgens are negative loads. A `min_p_share` shows that `controllable` has been chosen.
        net.sgen["controllable"], net.sgen["min_p_share"] = flags(net.sgen, IS_MACHINE), 0.0
        _leave_out_additions(net, fields)
    except InputError as error:
        raise InputError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
    return net


def _workspace(path: Path) -> dict[str, Any]:
    try:
        variables = scipy.io.loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError("MATLAB's format 7.3 is not read. Save the case with save -v7, or with savecase.") from None
    cases = {name: one for name, one in variables.items() if isinstance(one, dict) and "bus" in one}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"it holds the cases {', '.join(cases)}. Save one of them alone, or name it mpc.")
    return dict(cases.get("mpc") or next(iter(cases.values()), variables))


def _case(fields: dict[str, Any]) -> BusBranchModel:
    for name, width in _WIDTHS.items():
        if name == "branch" and name in fields and not np.size(fields[name]):
            fields[name] = np.zeros((0, width))
        if name not in fields or np.atleast_2d(fields[name]).shape[1] < width:
            raise InputError(f"a MATPOWER case needs mpc.{name}, with at least {width} columns.")
    base, bus, gen, branch = (np.array(fields[name], np.float64, ndmin=2)[:, :width] for name, width in _WIDTHS.items())
    if base.size > 1 or not 0 < base.item() < np.inf:
        raise InputError("mpc.baseMVA must be one number above 0.")
    gencost = np.array(fields["gencost"], np.float64, ndmin=2) if np.size(fields.get("gencost", ())) else None
    return BusBranchModel(base.item(), bus, gen, branch, gencost)


def _leave_out_additions(net: Net, fields: dict[str, Any]) -> None:
    """These are no part of MATPOWER's own power flow, but their author may have meant them to be."""
    if (dc := np.array(fields.get("dcline", []), ndmin=2)).shape[1] > _DC_STATUS and dc[:, _DC_STATUS].any():
        if dc[dc[:, _DC_STATUS] != 0, _DC_POWERS].any():
            raise InputError("flexloop does not model mpc.dcline. Replace the DC lines, or set their status to 0.")
        remark(net, "mpc.dcline is left out; its DC lines carry no power.")
    for name in ("switch", "storage"):
        if np.size(fields.get(name, ())):
            remark(net, f"mpc.{name} is left out, as in MATPOWER's power flow.")
