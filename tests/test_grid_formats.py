"""CGMES, UCTE, PSS/E and old workbooks, against power flows that do not pass through flexloop's converters."""

import sys
import zipfile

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
from tests.bus_branch import (
    _quick_converters,  # noqa: F401
    branch,
    bus,
    equations,
    gen,
    read,
    uncontrolled,
)
from tests.test_grid_cases import DATA

pytestmark = pytest.mark.usefixtures("_quick_converters")
RAW, UCT = ((DATA / name).read_text(encoding="utf-8") for name in ("five-buses.raw", "five-nodes.uct"))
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


# 110 kV and 20 kV. In per unit of 100 MVA, the line has 0.02 + 0.1j and b = 0.0121, and the transformer 0.01 + 0.3j.
CGMES_CASE = {
    "bus": [bus(1, 3), bus(2), bus(3, 1, 20, 6, kv=20)],
    "gen": [gen(1, vm=112.2 / 110)],
    "branch": [branch(1, 2, 0.02, 0.1, 0.0121), branch(2, 3, 0.01, 0.3, tap=0.97)],
}


def cgmes_profiles(version):
    """Each profile's objects, as (class, id, properties). A value that begins with # refers to another object."""
    voltage = equations(CGMES_CASE)
    line = {"r": 2.42, "x": 12.1, "bch": 1e-4, "gch": 0, "length": 30, "BaseVoltage": "#110"}
    winding = {"PowerTransformer": "#T", "ratedS": 40, "b": 0, "g": 0, "phaseAngleClock": 0}
    steps = {"lowStep": -9, "highStep": 9, "neutralStep": 0, "normalStep": 0, "stepVoltageIncrement": 1.5}
    ends = [("X", 1, 0), ("L", 1, 0), ("L", 2, 1), ("off", 1, 0), ("off", 2, 1), ("T", 1, 1), ("T", 2, 2), ("D", 1, 2)]
    eq = [
        *(("BaseVoltage", kv, {"nominalVoltage": kv}) for kv in (110, 20)),
        ("GeographicalRegion", "G", {}),
        ("SubGeographicalRegion", "R", {"Region": "#G"}),
        ("Substation", "S", {"Region": "#R"}),
        *(("VoltageLevel", f"V{kv}", {"BaseVoltage": f"#{kv}", "Substation": "#S"}) for kv in (110, 20)),
        ("ExternalNetworkInjection", "X", {"RegulatingControl": "#C", "EquipmentContainer": "#V110"}),
        ("RegulatingControl", "C", {"Terminal": "#X1", "mode": "RegulatingControlModeKind.voltage"}),
        *(("ACLineSegment", name, line) for name in ("L", "off")),
        ("PowerTransformer", "T", {"EquipmentContainer": "#S"}),
        (
            "PowerTransformerEnd",
            "E1",
            winding | {"endNumber": 1, "Terminal": "#T1", "ratedU": 110, "r": 1.21, "x": 36.3},
        ),
        ("PowerTransformerEnd", "E2", winding | {"endNumber": 2, "Terminal": "#T2", "ratedU": 20, "r": 0, "x": 0}),
        ("RatioTapChanger", "tap", steps | {"TransformerEnd": "#E1"}),
        ("EnergyConsumer", "D", {"EquipmentContainer": "#V20"}),
        *(("Terminal", f"{of}{k}", {"ConductingEquipment": f"#{of}", "sequenceNumber": k}) for of, k, _ in ends),
    ]
    ssh = [
        ("ExternalNetworkInjection", "X", {"p": 0, "q": 0, "referencePriority": 1, "controlEnabled": "true"}),
        ("RegulatingControl", "C", {"enabled": "true", "targetValue": 112.2}),
        ("RatioTapChanger", "tap", {"step": -2, "controlEnabled": "false"}),
        ("EnergyConsumer", "D", {"p": 20, "q": 6}),
        *(("Terminal", f"{of}{k}", {"connected": str(of != "off" or version == 3).lower()}) for of, k, _ in ends),
        *[("Equipment", "off", {"inService": "false"})] * (version == 3),
    ]
    levels = list(enumerate((110, 110, 20)))
    tp = [
        ("TopologicalNode", f"N{k}", {"BaseVoltage": f"#{kv}", "ConnectivityNodeContainer": f"#V{kv}"})
        for k, kv in levels
    ]
    tp += [("Terminal", f"{of}{k}", {"TopologicalNode": f"#N{node}"}) for of, k, node in ends]
    sv = [
        (
            "SvVoltage",
            f"U{k}",
            {"TopologicalNode": f"#N{k}", "v": abs(voltage[k]) * kv, "angle": np.angle(voltage[k], deg=True)},
        )
        for k, kv in levels
    ]
    return {"EquipmentCore": eq, "SteadyStateHypothesis": ssh, "Topology": tp, "StateVariables": sv}


def write_cgmes(path, profiles, version=2):
    cim = "http://iec.ch/TC57/CIM100#" if version == 3 else "http://iec.ch/TC57/2013/CIM-schema-cim16#"
    spaces = f'xmlns:cim="{cim}" xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#" '
    spaces += 'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'

    def field(kind, name, value):
        target = f"#_{value[1:]}" if str(value)[0] == "#" else cim + value if name == "mode" else None
        return (
            f'<cim:{kind}.{name} rdf:resource="{target}"/>'
            if target
            else f"<cim:{kind}.{name}>{value}</cim:{kind}.{name}>"
        )

    with zipfile.ZipFile(path, "w") as archive:
        for profile, objects in profiles.items():
            text = f'<rdf:RDF {spaces}><md:FullModel rdf:about="urn:uuid:{profile}">'
            text += f"<md:Model.profile>http://entsoe.eu/CIM/{profile.strip()}/3/1</md:Model.profile></md:FullModel>"
            for kind, name, values in objects:
                fields = "".join(field(kind, *pair) for pair in values.items())
                text += f'<cim:{kind} rdf:about="#_{name}">{fields}</cim:{kind}>'
            archive.writestr(f"model/{profile}.xml", text + "</rdf:RDF>")
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_cgmes(version, tmp_path):
    path = write_cgmes(tmp_path / "model.zip", cgmes_profiles(version), version)
    _, vm_pu, notes = loaded(path if version == 2 else tmp_path)
    np.testing.assert_allclose(vm_pu, np.abs(equations(CGMES_CASE)), atol=1e-6)
    assert "gives the voltages stored in the file" in notes


def test_incomplete_or_doubled_cgmes_models_are_refused(tmp_path):
    whole = cgmes_profiles(2)
    ssh = whole.pop("SteadyStateHypothesis")
    for profiles, message in (
        (whole, "has no SSH profile"),
        (
            whole | {"SteadyStateHypothesis": ssh, "SteadyStateHypothesis ": ssh},
            "SSH profile of a model more than once",
        ),
        (
            whole | {"SteadyStateHypothesis": ssh, "Topology": whole["Topology"][1:]},
            "nodes that the files lack.*boundary",
        ),
    ):
        with pytest.raises(InputError, match=message):
            read_grid(write_cgmes(tmp_path / "model.zip", profiles))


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
