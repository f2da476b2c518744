"""CGMES models, against MATPOWER's equations on the same grid and against figures worked out by hand."""

import cmath
import math

import numpy as np
import pytest
from pandapower.converter.cim.cim2pp.from_cim import from_cim

import flexloop
from flexloop import InputError
from flexloop.audit.auditor import Auditor
from flexloop.inputs.grids.files import read_grid
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.settings import GridSettings
from flexloop.inputs.names import Names
from flexloop.results.export import whole_grid
from tests.support.bus_branch import branch, bus, equations, gen, uncontrolled
from tests.support.cgmes import LEVELS, Cgmes, case
from tests.support.grids import solve
from tests.support.pages import Page

KA_110 = 100 / (math.sqrt(3) * 110)  # per unit of current
# The buses' voltages by the Open Load Flow of pypowsybl 1.17.1.
KV = {
    "slack": [113.3622, 112.2, 20.6112],
    "ranges": [112.2, 113.0, 20.7647, 10.6466, 10.4019],
    "percents": [112.2, 113.0, 20.7647, 10.5731, 10.4755],
    "limited": [112.2, 113.0, 20.9003, 10.6912, 10.5158],
    "asymmetrical": [112.2, 110.9829, 19.0551],
}


@pytest.fixture(params=[2, 3], ids=["2.4.15", "3.0"])
def model(request):
    return Cgmes(request.param)


@pytest.fixture
def load(model, tmp_path):
    def load():
        net, _, notes = load_grid(GridSettings(file=model.write(tmp_path)))
        return net, "\n".join(notes)

    return load


def assert_as(net, expected):
    voltage = equations(expected)
    np.testing.assert_allclose(uncontrolled(net)[0][: len(voltage)], voltage, atol=1e-6)


def assert_kv(net, expected):
    np.testing.assert_allclose(np.abs(uncontrolled(net)[0]) * net.bus.vn_kv, expected, atol=1e-3)


def run(model, folder, **keys):
    keys = {"grid": {"file": model.write(folder)}, "time": {}, "record.report": False} | keys
    return flexloop.run("simbench-day", folder / "run", overrides=keys)


def test_model_gives_its_stored_voltages(model, load, tmp_path):
    model.store(case())
    model.at("ACLineSegment", "off", "north", "south", r=1, x=5, inService=False)
    net, notes = load()
    assert_as(net, case())
    assert "gives the voltages stored in the file" in notes
    assert "left out" not in notes
    assert read_grid(tmp_path).line.in_service.tolist() == [True, False]


def test_inverters(model, load):
    model.add("PhotoVoltaicUnit", "panels", minP=0, maxP=25, PowerElectronicsConnection="#pv")
    model.at("PowerElectronicsConnection", "pv", "town", ratedS=25, minQ=-8, maxQ=8, p=-15, q=-1)
    model.add("BatteryUnit", "cells", minP=-2, maxP=3, ratedE=8, storedE=2)
    model.at("PowerElectronicsConnection", "battery", "town", PowerElectronicsUnit="#cells", p=1, q=0)
    net, _ = load()
    assert_as(net, case(6, 5))
    (pv,), (battery,) = net.sgen.itertuples(), net.storage.itertuples()
    assert (pv.type, pv.controllable, pv.max_q_mvar, math.isnan(pv.max_p_mw)) == ("PV", True, 8, True)
    assert (battery.min_p_mw, battery.max_p_mw, battery.soc_percent, battery.controllable) == (-3, 2, 25, True)


@pytest.mark.parametrize("mw", [4, -4], ids=["motor", "generator"])
def test_asynchronous_machine(model, load, mw):
    model.at("AsynchronousMachine", "pump", "town", ratedMechanicalPower=4, ratedPowerFactor=0.9, p=mw, q=3)
    assert_as(load()[0], case(20 + mw, 9))


@pytest.mark.parametrize(("given", "x"), [({"x": -12.1}, -0.1), ({"length": 0}, 0.1)])
def test_line(model, load, given, x):
    model.set("L", **given)
    assert_as(load()[0], case(x=x))


def test_line_that_is_open_at_one_end_keeps_its_charging(model, load):
    model.at("ACLineSegment", "open", "south", "north", r=2.42, x=12.1, bch=1e-3)
    model.set("open.2", connected=False)
    expected = case()
    expected["bus"].append(bus(4))
    expected["branch"].append(branch(2, 4, 0.02, 0.1, 0.121))
    np.testing.assert_allclose(uncontrolled(load()[0])[0], equations(expected)[:3], atol=1e-6)


def test_neighbours_with_other_base_voltages_have_the_same_kv(model, load):
    model.node("south", 115)
    net, notes = load()
    np.testing.assert_allclose(uncontrolled(net)[0] * net.bus.vn_kv, equations(case()) * [110, 110, 20], atol=1e-4)
    assert net.bus.max_vm_pu[1] * net.bus.vn_kv[1] == pytest.approx(1.1 * 115)
    assert "bus 1: per-unit values refer to the neighbours' 110 kV" in notes


ASYMMETRICAL = 1 + cmath.rect(0.06, math.radians(60))


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("Linear", {"stepPhaseShiftIncrement": 2}, {"tap": 1, "shift": 6}),
        ("Symmetrical", {"voltageStepIncrement": 2}, {"tap": 1, "shift": math.degrees(2 * math.atan(0.03))}),
        (
            "Asymmetrical",
            {"voltageStepIncrement": 2, "windingConnectionAngle": 60},
            {"tap": abs(ASYMMETRICAL), "shift": math.degrees(cmath.phase(ASYMMETRICAL))},
        ),
        (
            "Linear",
            {"stepPhaseShiftIncrement": 20 / 3, "xMin": 36.3, "xMax": 72.6},
            {"tap": 1, "shift": 20, "trafo_x": 0.3 * (1 + (math.sin(math.radians(10)) / 0.5) ** 2)},
        ),
        ("Tabular", {"PhaseTapChangerTable": "#table"}, {"tap": 1.02, "shift": -4, "trafo_x": 0.33}),
    ],
)
@pytest.mark.parametrize("second", [False, True], ids=["alone", "beside a ratio tap"])
def test_phase_tap_changers(model, load, kind, values, expected, second):
    model.add("PhaseTapChangerTable", "table")
    model.add("PhaseTapChangerTablePoint", "point", PhaseTapChangerTable="#table", step=3, ratio=1.02, angle=-4, x=10)
    model.tap(f"PhaseTapChanger{kind}", "shifter" if second else "tap", "T.end1", 3, **values)
    assert_as(load()[0], case(**expected | {"tap": expected["tap"] * (0.97 if second else 1)}))


def test_three_windings_with_two_tap_changers(model, load):
    model.node("works", 10)
    del model.objects["T.end2"]
    model.transformer("T", ("south", 110, 1.21, 36.3), ("town", 20, 0, 0), ("works", 10, 0.01, 0.2))
    model.tap("RatioTapChanger", "low", "T.end3", 2, stepVoltageIncrement=2)
    model.at("EnergyConsumer", "mill", "works", p=5, q=2)
    expected = case()
    expected["bus"].append(bus(4, 1, 5, 2, kv=10))
    expected["branch"].append(branch(4, 3, 0.01, 0.2, tap=1.04))
    np.testing.assert_allclose(uncontrolled(load()[0])[0], equations(expected), atol=1e-5)


def test_shunts_stand_where_the_state_has_them(model, load):
    model.at("LinearShuntCompensator", "bank", "town", bPerSection=0.0025, maximumSections=4, sections=1)
    model.add("SvShuntCompensatorSections", "bank.sv", ShuntCompensator="#bank", sections=3)
    model.at("NonlinearShuntCompensator", "reactor", "town", sections=2)
    for k, b in enumerate((-0.001, -0.0015, -0.005), 1):
        model.add("NonlinearShuntCompensatorPoint", f"{k}", NonlinearShuntCompensator="#reactor", sectionNumber=k, b=b)
    expected = case()
    expected["bus"][2] = bus(3, 1, 20, 6, kv=20, bs=3 - 1)
    assert_as(load()[0], expected)


def test_compensator_holds_the_voltage_as_far_as_its_rating(model, load):
    model.at("StaticVarCompensator", "svc", "town", capacitiveRating=100, inductiveRating=-100, q=0)
    model.regulate("svc", "svc.1", 22)
    expected = case()
    expected["bus"][2] = bus(3, 1, 20, 6, kv=20, bs=20**2 / 100)
    assert_as(load()[0], expected)


def test_dc_link_is_a_fixed_power_at_each_end(model, load):
    model.at("VsConverter", "sending", "south", p=0, q=0, pPccControl="Kind.udc")
    model.at("VsConverter", "receiving", "town", p=0, q=0, targetPpcc=-8, pPccControl="Kind.pPcc")
    model.add("DCNode", "pole")
    for name in ("sending", "receiving"):
        model.add("ACDCConverterDCTerminal", f"{name}.dc", DCConductingEquipment=f"#{name}", DCNode="#pole")
    net, notes = load()
    expected = case(12)
    expected["bus"][1] = bus(2, 1, 8)
    assert_as(net, expected)
    assert "VsConverter 'sending' (8 MW), VsConverter 'receiving' (-8 MW): the DC grid is not modelled" in notes


def test_ratings_are_the_lowest_permanent_limits(model, load):
    model.limit("L.1", 600)
    model.limit("L.1", 40, "tatl")
    model.limit("L.2", 19.05, kind="ApparentPowerLimit")
    model.limit("T.1", 90)
    net, notes = load()
    _, _, town = equations(case())
    low_side = abs(complex(20, 6) / 100 / town)
    assert net.line.max_i_ka[0] == pytest.approx(0.1, rel=1e-3)
    assert uncontrolled(net)[1]["trafo.0"] == pytest.approx(100 * low_side / 0.97 * KA_110 / 0.09)
    assert "are not used: 1 CurrentLimit" in notes


def test_a_temporary_limit_with_a_duration_is_taken_over(model, load):
    for terminal, permanent, temporary in (("L.1", 600, 900), ("L.2", 500, 600), ("T.1", 90, 117)):
        model.limit(terminal, permanent)
        model.limit(terminal, temporary, "tatl")
    model.set("tatl", acceptableDuration=600)
    net, notes = load()
    columns = ["temporary_rating", "temporary_duration_s"]
    assert [*net.line.loc[0, columns], *net.trafo.loc[0, columns]] == pytest.approx([1.2, 600, 1.3, 600])
    assert "CurrentLimit" not in notes


def test_voltage_limits(model, load):
    model.set("south.level", lowVoltageLimit=99, highVoltageLimit=123)
    model.set("town.level", lowVoltageLimit=0, highVoltageLimit=0)
    model.limit("L.2", 104.5, "lowVoltage", "VoltageLimit")
    limits = load()[0].bus[["min_vm_pu", "max_vm_pu"]].to_numpy()
    np.testing.assert_allclose(limits, [[0.9, 1.1], [0.95, 123 / 110], [0.9, 1.1]])


def test_what_is_left_out_is_named_with_its_power(model, load):
    model.at("Electrolyser", "new", "town", p=7.5, q=0)
    model.at("BusbarSection", "bar", "town")
    model.regulate("tap", "T.1", 30, "TapChangerControl", mode="RegulatingControlModeKind.activePower")
    notes = load()[1]
    assert "Warning: This equipment of the CGMES model is left out: 1 Electrolyser (7.5 MW)." in notes
    assert "1 TapChangerControl of activePower" in notes


@pytest.mark.parametrize("stored", [False, True])
def test_q_limits_hold_unless_the_stored_state_breaks_them(model, load, stored):
    model.machine("G", "town", 5, q_max=2)
    model.regulate("G", "G.1", 21.6)
    held = case()
    held["bus"][2][1] = 2
    held["gen"].append(gen(3, 5, 1.08))
    if stored:
        model.store(held)
    net, notes = load()
    assert_as(net, held if stored else case(15, 4))
    assert ("Q limits are not enforced" in notes) == stored


def test_machine_whose_control_is_off_keeps_its_name_and_its_q(model, load):
    model.machine("G", "town", 5)
    model.regulate("G", "G.1", 21.6)
    model.set("G", controlEnabled=False, q=-1)
    net, _ = load()
    assert_as(net, case(15, 5))
    assert Names(net).unit("gen.0") == Names(net).unit("gen.G") == ("sgen", 0)


def test_each_island_gets_a_slack(model, load):
    model.node("isle", 20)
    model.machine("G", "isle", 5)
    model.regulate("G", "G.1", 20.4)
    model.at("EnergyConsumer", "inn", "isle", p=5, q=1)
    net, notes = load()
    assert abs(uncontrolled(net)[0][3]) == pytest.approx(1.02)
    assert "names no slack for its island" in notes


def test_an_island_has_one_slack_and_other_injections_of_its_priority_keep_their_power(model, load):
    model.at("ExternalNetworkInjection", "neighbour", "south", p=40, q=0, referencePriority=1)
    model.regulate("neighbour", "neighbour.1", 110)
    net, notes = load()
    expected = case()
    expected["bus"][1][1] = 2
    expected["gen"].append(gen(2, -40, 1.0))
    assert_as(net, expected)
    assert "'neighbour': an earlier injection is its island's slack" in notes


def test_slack_regulates_another_bus(model, load):
    model.regulate("X", "L.2", 112.2)
    net, _ = load()
    assert_kv(net, KV["slack"])
    assert solve(net).res_bus.vm_pu[1] == pytest.approx(1.02)


def test_the_states_angle_reference_is_the_slack_where_no_priority_is_given(model, load):
    model.objects["X"] = "SynchronousMachine", model.objects["X"][1]
    model.set("X", referencePriority=0)
    model.machine("G", "town", 5)
    model.regulate("G", "G.1", 20.6)
    model.add("TopologicalIsland", "island", AngleRefTopologicalNode="#north")
    model.add("SvInjection", "mismatch", TopologicalNode="#north", pInjection=-15)
    net, notes = load()
    assert net.gen.slack.tolist() == [True, False]
    assert "left out" not in notes


def test_energy_source_with_a_voltage_keeps_its_power(model, load):
    model.at("EnergySource", "farm", "town", voltageMagnitude=20, voltageAngle=0, activePower=-25, reactivePower=0)
    assert_as(load()[0], case(20 - 25))


def test_energy_source_with_a_voltage_is_the_infeed_of_a_feeder(model, load):
    model.objects["X"] = "EnergySource", {"name": "X", "voltageMagnitude": 112.2}
    assert_as(load()[0], case())


def add_plant(model, name, node, mw, terminal, kv, q_max=30):
    """A machine behind its own transformer."""
    model.node(f"{name}.bus", 10)
    model.transformer(f"{name}.trafo", (node, LEVELS[node], 0, 0), (f"{name}.bus", 10, 1 / 121, 40 / 121))
    model.machine(name, f"{name}.bus", mw, "HydroGeneratingUnit", q_max)
    model.regulate(name, terminal, kv)


@pytest.mark.parametrize("shares", ["ranges", "percents"])
def test_machines_that_regulate_one_bus_share_its_q(model, load, shares):
    add_plant(model, "G", "south", 10, "L.2", 113, q_max=30)
    add_plant(model, "H", "south", 5, "L.2", 113, q_max=10)
    if shares == "percents":
        model.set("G", qPercent=60)
        model.set("H", qPercent=40)
    assert_kv(load()[0], KV[shares])


def test_machine_at_its_q_limit_does_not_draw_another_from_its_target(model, load):
    add_plant(model, "G", "south", 10, "L.2", 113)
    add_plant(model, "H", "town", 5, "T.2", 22, q_max=2)
    assert_kv(load()[0], KV["limited"])


def test_reactance_of_an_asymmetrical_shifter_grows_with_the_added_voltage(model, load):
    values = {"voltageStepIncrement": 2, "windingConnectionAngle": 60, "xMin": 36.3, "xMax": 72.6}
    model.tap("PhaseTapChangerAsymmetrical", "tap", "T.end1", 3, **values)
    assert_kv(load()[0], KV["asymmetrical"])


@pytest.mark.filterwarnings("ignore")
def test_indices_are_those_of_pandapowers_converter(tmp_path):
    """Released scenarios name elements by them."""
    model = Cgmes()
    model.add("GeographicalRegion", "land")
    model.add("SubGeographicalRegion", "county", Region="#land")
    model.set("station", Region="#county")
    for name in "zab":
        model.at("ACLineSegment", f"{name}.line", "north", "south", r=1, x=9, bch=0, gch=0, length=1)
        model.at("Breaker" if name == "z" else "Disconnector", f"{name}.switch", "north", "south", open=True)
        model.at("NonConformLoad" if name == "z" else "ConformLoad", f"{name}.load", "town", p=1, q=0)
        model.transformer(f"{name}.trafo", ("south", 110, 1, 30), ("town", 20, 0, 0))
        model.machine(f"{name}.sgen", "town", 1)
        model.machine(f"{name}.gen", "south", 1)
        model.regulate(f"{name}.gen", f"{name}.gen.1", 111)
    theirs, ours = from_cim([str(model.write(tmp_path))], ignore_errors=True), read_grid(tmp_path / "model.zip")
    for table in ("bus", "line", "switch", "load", "trafo", "sgen", "gen", "ext_grid"):
        assert ours[table].name.to_dict() == theirs[table].name.to_dict() != {}
    assert ours.sgen.type.tolist() == theirs.sgen.type.tolist()


def test_wind_park_is_curtailed_and_the_dso_regulates_to_the_models_target(tmp_path):
    model = Cgmes()
    model.machine("G", "town", 45)
    model.limit("L.1", 100)
    model.regulate("tap", "T.2", 19.2, "TapChangerControl", discrete=True, targetDeadband=0.4)
    result = run(model, tmp_path)
    net = solve(whole_grid(result, 0))
    assert (result.summary["verdict"], result.steps.violated_uncontrolled[0]) == ("within limits", True)
    assert net.res_line.i_ka[0] == pytest.approx(0.1, rel=0.005)
    assert net.trafo.tap_setpoint_pu[0] == pytest.approx(0.96)


def test_machine_regulates_the_hv_bus_and_the_audit_agrees(tmp_path):
    model = Cgmes()
    model.objects["X"] = "SynchronousMachine", model.objects["X"][1]
    model.machine("G", "town", 20, "HydroGeneratingUnit")
    model.regulate("G", "T.1", 113.3)
    result = run(model, tmp_path)
    assert solve(whole_grid(result, 0)).res_bus.vm_pu[1] == pytest.approx(1.03, abs=1e-6)
    assert [one.disagreements for one in Auditor(result, optimum=False).outcomes([0])] == [[]]


@pytest.mark.parametrize(("mvar", "warned"), [(7, False), (12, True)])
def test_model_that_misses_its_voltages_says_so_in_the_reports_head(tmp_path, mvar, warned):
    model = Cgmes()
    model.store(case(mvar=mvar))
    text = Page(run(model, tmp_path, **{"record.report": True}).path / "report.html").text
    assert (text.index("differ from those stored in the file") < text.index("within its limits")) == warned


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda files: files.pop("SSH"), "has no SSH profile"),
        (lambda files: files.update(again=files["SSH"]), "SSH profile of a model more than once"),
        (lambda files: files.update(TP=files["TP"].replace('ID="_north"', 'ID="_x"')), "files lack.*boundary"),
        (lambda files: files.update(EQ=files["EQ"][:-99]), "EQ.xml is no valid XML"),
        (lambda files: files.update(EQ=files["EQ"].replace(">12.1<", ">12,1<")), "ACLineSegment 'L': x is '12,1'"),
        (lambda files: files.update(more="<dm:DifferenceModel/>"), "difference model"),
    ],
)
def test_unfit_models_are_refused(tmp_path, change, message):
    change(files := Cgmes().documents())
    with pytest.raises(InputError, match=message):
        read_grid(Cgmes().write(tmp_path, files))
