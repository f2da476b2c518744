"""Grid sources, limits, flexibility, and what is said of bad input."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from pandapower.io_utils import to_dict_of_dfs

import flexloop
from flexloop import InputError
from flexloop.grid.split import split
from flexloop.grid.units import Units
from flexloop.inputs.grids.files import built_in_grid, read_grid
from flexloop.inputs.grids.prepare import prepared
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from tests.support.grids import NO_REPORT, fresh, joint_grid, load, mv_grid, solve, write_scenario
from tests.support.paths import DATA


@fresh
def typed_grid():
    net = joint_grid()
    net.bus.loc[:3, "name"] = ["Source", "Town", "Valley", "Hill"]
    net.sgen["type"] = ["WP"] + ["PV"] * 16
    net.load.loc[0, "name"] = "Dairy"
    return net


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return write_scenario(tmp_path_factory.mktemp("inputs"), typed_grid())


def test_pandapower_2_file_gives_pandapower_2s_result():
    """The figures are those of pandapower 2.14.10, which wrote the file. Its tap is at -2."""
    net = solve(prepared(read_grid(DATA / "pandapower-2.14.json")))
    np.testing.assert_allclose(net.res_bus.vm_pu, [1.02, 1.01908807, 1.04672719, 1.03741582], atol=1e-6)


def test_excel_grid_with_edits(tmp_path):
    sheets = to_dict_of_dfs(mv_grid(), include_std_types=False, include_empty_tables=False)
    sheets["load"]["in_service"] = ["FALSE ", *[True] * 7]
    with pd.ExcelWriter(tmp_path / "grid.xlsx", engine="openpyxl") as book:
        for name, sheet in sheets.items():
            sheet.rename(columns={"p_mw": "P_MW "}).to_excel(book, sheet_name=name)
    expected = mv_grid()
    expected.load.loc[0, "in_service"] = False
    net = prepared(read_grid(tmp_path / "grid.xlsx"))
    np.testing.assert_allclose(solve(net).res_bus.vm_pu, solve(expected).res_bus.vm_pu, atol=1e-9)


CASE = {
    "bus": [[n, kind, p, p / 4, 0, 0, 1, 1, 0, kv, 1, 1.1, 0.9] for n, kind, p, kv in
            [(1, 3, 0, 110), (2, 1, 30, 110), (5, 1, 8, 20), (7, 1, 6, 20)]],
    "gen": [[1, 0, 0, 99, -99, 1.02, 100, 1, 200, 0]],
    "branch": [
        [1, 2, 0.02, 0.08, 0.01, 0, 0, 0, 0, 0, 1],
        [5, 2, 0.01, 0.4, 0, 25, 0, 0, 1.05, 0, 1],  # the tap is on the MV side
        [2, 7, 0.01, 0.4, 0, 0, 0, 0, 0, 0, 1],
    ],
}  # fmt: skip
SCRIPT = "function mpc = demo\nmpc.baseMVA = 100; % MVA\n" + "".join(
    f"mpc.{name} = [\n" + "".join(", ".join(map(str, row)) + "; % row\n" for row in rows) + "];\n"
    for name, rows in CASE.items()
)


@pytest.mark.parametrize("name", ["case.m", "case.mat"])
def test_matpower_case_meets_matpowers_equations(name, tmp_path):
    (tmp_path / "case.m").write_text(SCRIPT)
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": CASE | {"baseMVA": 100}})
    net = solve(prepared(read_grid(tmp_path / name)))
    voltage = dict(
        zip(net.bus.index + 1, net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree)), strict=True)
    )
    fed = dict.fromkeys(voltage, 0j)
    for start, end, r, x, b, *_, tap, _, _ in CASE["branch"]:
        near, far = voltage[start] / (tap or 1), voltage[end]
        for bus, own, other in ((start, near, far), (end, far, near)):
            fed[bus] += 100 * own * np.conj((own - other) / complex(r, x) + 0.5j * b * own)
    np.testing.assert_allclose([fed[2], fed[5], fed[7]], np.array([-30, -8, -6]) * (1 + 0.25j), atol=1e-5)
    assert (len(net.trafo), split(net).terminals) == (2, {"bus1": 1})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("case.m", SCRIPT + "mpc = scale_load(2, mpc);", "line 17: flexloop runs no code.*scale_load"),
        ("case.m", SCRIPT.replace("2, 7,", "2, 8,"), "row 3 of mpc.branch names bus 8"),
        ("grid.p", "anything", "Pickles are not read"),
        ("grid.json", '{"a": 1}', "holds no pandapower net"),
        ("grid.json", '{\n"a": }', "line 2: this is not valid JSON"),
        ("grid.xlsx", "a,b", "not an Excel workbook"),
    ],
)
def test_unusable_grid_files(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("mv_oberrein", {}, "Did you mean 'mv_oberrhein'"),
        ("create_empty_network", {}, "has no network"),
        ("from_json", {}, "has no network"),
        ("case9", {"skip_checks": True}, "has no argument 'skip_checks'"),
    ],
)
def test_only_pandapowers_networks_are_reached_by_name(name, arguments, message):
    with pytest.raises(InputError, match=message):
        built_in_grid(name, arguments)


ATTACHED = """
[[grid.mv]]
file = "mv.json"
bus = "valley"
[[grid.mv]]
file = "mv.json"
bus = 3
name = "North"
"""


@pytest.fixture(scope="module")
def attached(tmp_path_factory):
    folder, hv = tmp_path_factory.mktemp("attached"), split(typed_grid()).tso
    mv = mv_grid(der_mw=2.5)
    pp.create_switch(mv, 3, 1, "l")
    pp.to_json(mv, str(folder / "mv.json"))
    return write_scenario(folder, hv, ATTACHED)


def test_attaching_one_file_twice_gives_the_joint_grid(attached):
    attached.with_name("p.csv").write_text("time,north.sgen.2.p_mw\n2026-01-01,1.5")
    overrides = {"profiles.file": "p.csv", "controller.method": "none", "dsos.taps.automatic": False}
    overrides |= {"grid.limits.mv.max_vm_pu": 1.2}  # or the DSOs would act by themselves
    run = flexloop.run(attached, attached.with_name("run"), overrides=overrides | NO_REPORT)
    assert set(run.table("dsos").dso) == {"mv1", "North"}
    joint, net = joint_grid(), solve(whole_grid(run, 0))
    joint.line.loc[20, "in_service"], joint.sgen.loc[11, "p_mw"] = False, 1.5
    assert (net.sgen.p_mw[2002], net.switch.element.tolist()) == (1.5, [1001, 2001])
    np.testing.assert_allclose(net.res_bus.vm_pu, solve(joint).res_bus.vm_pu, atol=1e-7)


def test_attaching_a_net_without_its_transformer(attached):
    overrides = {"grid.mv": [{"pandapower": "create_cigre_network_lv", "bus": 1}]}
    with pytest.raises(InputError, match=r'grid.mv\[0\]: the MV grid is fed at 20 kV, but bus 1 has 110 kV.*"transf'):
        load(attached, overrides)
    inputs = load(attached, overrides | {"grid.mv.0.transformer": "25 MVA 110/20 kV"})
    assert (inputs.parts.terminals, len(inputs.parts.dsos["mv1"].trafo)) == ({"mv1": 1}, 4)


def test_limits_by_level(tmp_path):
    net = joint_grid()
    net.bus.loc[[1, 5], "max_vm_pu"] = np.nan
    path = write_scenario(tmp_path, net, "[grid.limits]\nhv.max_vm_pu = 1.08\nmv.max_loading_percent = 80")
    net = load(path).net
    assert net.bus.max_vm_pu[[1, 2, 5, 6]].tolist() == [1.08, 1.08, 1.1, 1.05]
    assert [*net.line.max_loading_percent[[0, 4]], net.trafo.max_loading_percent[0]] == [100, 80, 80]
    assert load(path, {"grid.limits.only_missing": True}).net.bus.max_vm_pu[[1, 2]].tolist() == [1.08, 1.06]


RULES = {
    "flexibility.shape": "circle",
    "flexibility.type.PV.cos_phi": 0.8,
    'flexibility.element."sgen.2".q_per_rated': 0.1,
    'flexibility.element."sgen.3".controllable': False,
    'flexibility.element."sgen.4".min_p_share': 1,
    'flexibility.element."load.dairy".min_p_share': 0.7,
}


@pytest.mark.parametrize(
    ("unit", "asked", "reached"),
    [
        ("sgen.0", 42 + 99j, 42 + 56j),  # rated 70 MVA
        ("sgen.1", 1 - 9j, 1 - 0.75j),
        ("sgen.2", 9j, 0.25j),  # rated 2.5 MVA
        ("sgen.3", 9j, 2),
        ("sgen.4", 9j, 2 + 1.5j),
        ("load.0", 0, -7 - 2j),
        ("load.1", 0, -0.8 - 0.25j),
    ],
)
def test_capability_by_default_type_and_element(unit, asked, reached, ruled):
    able = ruled.capability(ruled.power)
    assert able.clip(np.full(len(ruled.names), asked, complex))[ruled.position[unit]] == pytest.approx(reached)


@pytest.fixture(scope="module")
def ruled(scenario):
    return Units.of(prepared(load(scenario, RULES).net))


def test_a_run_keeps_to_shapes_and_to_units_that_take_no_part(scenario):
    """The TSO's one sgen and all of one DSO's take no part, which the simulators' own defaults must not undo."""
    rules = {f'flexibility.element."sgen.{k}".controllable': False for k in range(9)}
    rules |= {"flexibility.shape": "triangle", "flexibility.cos_phi": 0.98}
    run = flexloop.run(scenario, scenario.with_name("run"), overrides=rules | NO_REPORT)
    sgen = whole_grid(run, 0).sgen
    assert (sgen.p_mw[:9].tolist(), sgen.q_mvar[:9].any()) == ([60] + [2] * 8, False)
    assert run.steps.curtailed_mw[0] > 1
    assert (sgen.q_mvar.abs() <= np.tan(np.arccos(0.98)) * sgen.p_mw + 1e-6).all()


def test_parts_of_an_unprepared_net_keep_who_takes_part():
    net = joint_grid()
    net.sgen.loc[9, "controllable"] = True
    parts = split(net)
    assert [prepared(part).sgen.controllable.sum() for part in (parts.tso, *parts.dsos.values())] == [0, 0, 1]


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("line", 2, "to_bus", 99, "line 2: to_bus is 99, but the grid has no such bus"),
        ("sgen", 1, "bus", 99, "sgen 1: bus is 99, but"),
        ("line", 2, "r_ohm_per_km", np.nan, "line 2: r_ohm_per_km is empty, and must be a number"),
        ("line", 2, "length_km", 0, "line 2: length_km is 0, and must be above 0"),
        ("line", 2, "x_ohm_per_km", 0, "line 2: x_ohm_per_km is 0"),
        ("trafo", 0, "vkr_percent", 20, "trafo 0: vkr_percent is 20, and must be below vk_percent"),
        ("load", 3, "p_mw", np.inf, "load 3: p_mw is inf"),
        ("bus", 2, "min_vm_pu", 1.2, "bus 2: min_vm_pu is 1.2, above max_vm_pu"),
        ("bus", 2, "max_vm_pu", 21, "bus 2: max_vm_pu is 21, and must be in per unit"),
        ("sgen", 1, "max_q_mvar", "lots", "sgen 1: max_q_mvar is 'lots', and must be a number, or empty"),
        ("ext_grid", 0, "in_service", False, "no slack"),
        ("bus", 0, "in_service", False, "no slack"),
        ("switch", 0, "element", 99, "switch 0: element is 99, but the grid has no such line"),
        ("switch", 0, "bus", 7, "switch 0: bus is 7, which is no end of its line"),
    ],
)
def test_broken_nets_are_refused_by_element(table, index, column, value, message):
    net = mv_grid()
    pp.create_switch(net, 5, 3, "l", closed=False)
    net[table][column] = net[table].reindex(columns=[column])[column].astype(object)
    net[table].loc[index, column] = value
    with pytest.raises(InputError, match=message):
        flexloop.Dso(net)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[time]\nstpes = 4", "time.stpes: there is no such key. Did you mean 'steps'?"),
        ("[time]\ninterval = 4", "Did you mean 'interval_s'?"),
        ("steps = 4", "grid.steps: there is no such key. Did you mean 'time.steps'?"),
        ("[time]\nsteps = true", "time.steps: expected a number, not true."),
        ("[time]\nstart = 2026", "time.start: expected a date and time"),
        ("[time]\nstart = 01.03.2026", "Write a time with its seconds"),
        ("[time]\nsteps = 100000000\ninterval_s = 86400", "beyond the year 2200"),
        ('[flexibility]\nshape = "Circle"', "Did you mean 'circle'?"),
        ('[flexibility.element."sgen.3"]\ncos_fi = 1', 'flexibility.element."sgen.3".cos_fi: there is no such key'),
        ("[flexibility.element.sgen.3]", "A name with a dot in it takes quotes"),
        ("[flexibility.type.wind]\ncos_phi = 1", "flexibility.type.wind: no sgen, load or storage has the type"),
        ('[flexibility.element."sgen.1"]\nmin_p_mw = -1\ncos_phi = 0.9', "a triangle cannot hold"),
        ("[grid.limits.mv]\nmin_vm_pu = 1.06", "min_vm_pu 1.06 is above max_vm_pu 1.05"),
        ('[grid.mv]\nfile = "mv.json"', "Begin each with [[grid.mv]]"),
        ('[[grid.mv]]\nfile = "grid.json"\nbus = "Hil"', "grid.mv[0]: the grid has no bus with the index or name"),
        ('simbench = "x"', "grid: give exactly one of"),
        ('[profiles]\nfile = "C:\\Users\\p.csv"', "Write paths with /"),
        ('[profiles]\nfile = "data\\new.csv"', "Write paths with /"),
        ('[profiles]\nfile = "grid.jsn"', "there is no such file. Did you mean 'grid.json'?"),
        ('[profiles]\nfile = "p.csv"\ntimezone = "Europe/Berln"', "Did you mean 'Europe/Berlin'?"),
    ],
)
def test_bad_scenarios_exit_with_2_before_anything_runs(text, message, scenario, cli, tmp_path):
    scenario.with_name("bad.toml").write_text(scenario.read_text() + text)
    status, _, error = cli("run", scenario.with_name("bad.toml"), "--out", tmp_path / "run")
    assert message in error
    assert (status, (tmp_path / "run").exists()) == (2, False)


@pytest.mark.parametrize("code", ["utf-8-sig", "utf-16", "cp1252"])
def test_scenarios_from_windows(code, tmp_path):
    (tmp_path / "s.toml").write_bytes("[grid]\r\nfile = 'Netze\\Süd.json'\r\n".encode(code))
    assert load_scenario(tmp_path / "s.toml").grid.file == tmp_path / "Netze" / "Süd.json"


def test_a_source_set_from_outside_replaces_the_scenarios():
    assert load_scenario("simbench-day", {"grid.pandapower": "case9"}).grid.simbench is None


def test_check_lists_all_problems_at_once(cli, tmp_path):
    net = joint_grid()
    net.line.loc[5, "length_km"], net.load.loc[2, "bus"] = -1, 99
    path = write_scenario(tmp_path, net, '[profiles]\nfile = "p.csv"\n[controller]\nmetod = "lp"')
    (tmp_path / "p.csv").write_text("time,sgen.0.p_mw\n01/02/2026 00:00,1")
    status, _, error = cli("check", path)
    assert (status, len(error.splitlines())) == (2, 4)
    assert all(part in error for part in ("controller.metod", "line 5", "load 2", "p.csv, row 2"))


def test_check_shows_what_it_understood(cli, scenario):
    status, out, _ = cli("check", scenario, "--set", "time.steps=4", "--set", "flexibility.type.WP.shape=circle")
    text = " ".join(out.split())
    assert status == 0
    assert "Flexibility: 16 sgens (grid code), 1 sgen (circle)" in text
    assert "2000-01-01 00:00:00 to 2000-01-01 01:00:00, 4 steps of 900 s" in text
    assert "bus3 3 9 0.95 to 1.05 8 0.0 to 16.0 -6.6 to 6.6" in text
    assert "note: 16 sgens give no Q bounds" in text
    peers = "--set", 'hardware=[{element="sgen.0",publish=5601,subscribe=5602,safe_p_mw=2}]'
    out = cli("check", scenario, *peers, "--set", "external.controller.emulate=true")[1]
    assert "sgen.0, told at tcp://127.0.0.1:5601, heard at tcp://127.0.0.1:5602; safe at 2 MW, 0 Mvar" in out
    assert "controller, emulated\n" in out
