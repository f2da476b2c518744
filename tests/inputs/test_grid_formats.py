"""UCTE, PSS/E and old workbooks, against power flows that do not pass through flexloop's converters."""

import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.io_utils import to_dict_of_dfs

from flexloop import InputError
from flexloop.inputs.grids.files import read_grid
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.prepare import prepared
from flexloop.inputs.grids.settings import GridSettings
from tests.support.bus_branch import (
    RAW,
    UCT,
    _quick_converters,  # noqa: F401
    read,
    uncontrolled,
)
from tests.support.paths import DATA

pytestmark = pytest.mark.usefixtures("_quick_converters")
# By the Open Load Flow of pypowsybl 1.16.1, which reads the files itself.
RAW_VM_PU = [1.02, 1.0191519, 1.0028612, 1.0234388, 1.035811]
UCT_VM_PU = [1.0657895, 1.052381, 1.052381, 1.0760253, 1.0467458]


def loaded(path):
    net, _, notes = load_grid(GridSettings(file=path))
    return net, np.abs(uncontrolled(prepared(net))[0]), "\n".join(notes)


def test_psse():
    net, vm_pu, _ = loaded(DATA / "five-buses.raw")
    np.testing.assert_allclose(vm_pu[:5], RAW_VM_PU, atol=1e-6)
    assert (net.f_hz, net.trafo.sn_mva.tolist(), net.line.in_service.tolist()) == (60, [80, 50, 40, 15], [True, False])


@pytest.mark.parametrize(("flags", "by_power"), [("0, 1", [True, False]), ("1, 0", [False, True])])
def test_psse_says_which_ratings_are_in_mva(tmp_path, flags, by_power):
    net = read(tmp_path / "a.raw", RAW.replace("33, 0, 1,", f"33, {flags},"))
    assert [net[table].rated_by_power.all() for table in ("trafo", "line")] == by_power


def test_psse_load_of_constant_admittance_is_a_shunt(tmp_path):
    as_load = RAW.replace("40.0,15.0,0,0,0,0", "40.0,15.0,0,0,0.5,10.0").replace(" 5,'1',1,0.5,10.0\n", "")
    np.testing.assert_allclose(np.abs(uncontrolled(read(tmp_path / "a.raw", as_load))[0][:5]), RAW_VM_PU, atol=1e-6)


def test_stored_voltages_that_the_conversion_misses_are_noted(tmp_path):
    (tmp_path / "a.raw").write_text(RAW.replace("13.8,1,1,1,1,1.00,0.0", "13.8,1,1,1,1,0.70,-35.0"))
    assert f"stored in the file by up to {RAW_VM_PU[4] - 0.7:.3f} pu, at bus 8" in loaded(tmp_path / "a.raw")[2]


def test_psse_without_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(InputError, match=r"pip install 'flexloop\[psse\]'"):
        read_grid(DATA / "five-buses.raw")


@pytest.mark.parametrize("slack", ["3", "2"])
def test_ucte(slack, tmp_path):
    (tmp_path / "a.uct").write_bytes(UCT.replace("0 3  405", f"0 {slack}  405").replace("\n", "\r\n").encode("cp1252"))
    net, vm_pu, notes = loaded(tmp_path / "a.uct")
    np.testing.assert_allclose(vm_pu, UCT_VM_PU, atol=1e-6)
    assert (net.bus.name[1], net.line.max_i_ka.tolist()) == ("DSOUTH11", [2, 1, 2])
    assert ("names no slack" in notes) == (slack == "2")


@pytest.mark.parametrize("limit", ["", "     0"])
def test_ucte_transformer_without_a_current_limit_has_its_rated_power(limit, tmp_path):
    lines = UCT.split("\n")
    first = lines.index("##T") + 1
    lines[first] = lines[first][:70] + limit
    (tmp_path / "a.uct").write_text("\n".join(lines), encoding="utf-8")
    net, vm_pu, _ = loaded(tmp_path / "a.uct")
    np.testing.assert_allclose(vm_pu, UCT_VM_PU, atol=1e-6)
    assert net.trafo.df[0] == pytest.approx(1)


@pytest.mark.parametrize("parameters_in_rows", [False, True])
def test_workbook_of_pandapower_2(parameters_in_rows, tmp_path):
    """It holds the tables of pandapower-2.14.json, and the figures are pandapower 2.14.10's."""
    old = pp.from_json(str(DATA / "pandapower-2.14.json"), convert=False)
    sheets = {table: old[table] for table in ("bus", "line", "trafo", "ext_grid", "load", "sgen")}
    sheets["dtypes"] = to_dict_of_dfs(sheets, include_std_types=False)["dtypes"]
    sheets["bus_geodata"] = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": 0.0, "coords": None})
    sheets["line_geodata"] = pd.DataFrame({"x0": [0.0], "y0": 0.0, "x1": 1.0, "y1": 0.0})
    parameters = {"version": "2.0.1", "name": "old", "f_hz": 50, "sn_mva": 1}
    sheets["parameters"] = pd.DataFrame({"parameter": parameters}) if parameters_in_rows else pd.DataFrame([parameters])
    with pd.ExcelWriter(tmp_path / "old.xlsx", engine="openpyxl") as book:
        for name, sheet in sheets.items():
            sheet.to_excel(book, sheet_name=name)
    np.testing.assert_allclose(loaded(tmp_path / "old.xlsx")[1], [1.02, 1.01908807, 1.04672719, 1.03741582], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.raw", RAW.replace("100.00, 33", "100.00, 30"), "Revisions 32 to 35 are read; for others, MATPOWER's"),
        ("a.raw", RAW.replace("0 / END OF FACTS", "'F',5,0,1,0,0,1.0\n0 / END OF FACTS"), "FACTS.* is not modeled"),
        ("a.raw", RAW[: RAW.index(" 2,5,0,")], "cut short"),
        ("a.uct", UCT.replace("DNORTH11 DSOUTH11 2", "DNORTH11 DWEST 11 2"), "##L names the node 'DWEST 11'"),
        ("a.uct", UCT.replace("150.0", "15O.0"), "15O"),
        ("a.uct", "a,b", "no UCTE-DEF file"),
        ("a.zip", "a,b", "not a zip file"),
        ("a.xml", "<a/>", "give the zip archive or the folder"),
        ("a.sav", "?", "from PSS/E as .raw"),
        ("a.pfd", "?", "from PowerFactory as CGMES"),
        ("a.xls", "?", "Save the workbook as .xlsx"),
        ("a.grid", "?", "convert it with pandapower.converter"),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_gets_a_way_out(name, content, message, tmp_path):
    (tmp_path / name).write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / name)
