"""The numbers that stand for no limit, in every format."""

import shutil
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.io_utils import to_dict_of_dfs

import flexloop
from flexloop import InputError
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.prepare import prepared
from flexloop.inputs.grids.settings import GridSettings
from flexloop.inputs.serialisation import read_net, write_net
from tests.support.bus_branch import (
    RAW,
    UCT,
    _quick_converters,  # noqa: F401
    branch,
    bus,
    equations,
    gen,
    read,
    script,
    uncontrolled,
)
from tests.support.cgmes import Cgmes, case
from tests.support.chain import chain
from tests.support.paths import FORMAT_1

pytestmark = pytest.mark.usefixtures("_quick_converters")
LARGEST = sys.float_info.max
HUGE = [9999, 1e10, 3.402823e38, LARGEST, np.inf]
BOUNDS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]


def with_limits(value):
    net = chain(dsos=1)
    net.sgen[[*BOUNDS, "sn_mva"]] = -value, value, -value, value, value
    pp.create_gen(net, 1, 5.0, min_q_mvar=-value, max_q_mvar=value)
    pp.create_switch(net, 1, 0, "l", in_ka=value)
    net.line["max_i_ka"] = value
    net.bus[["min_vm_pu", "max_vm_pu"]] = -value, value
    return net


@pytest.mark.parametrize("value", HUGE)
def test_pandapower_file_is_as_if_it_gave_none(value, tmp_path):
    net, expected = read(tmp_path / "a.json", pp.to_json(with_limits(value))), prepared(with_limits(np.nan))
    for table in ("sgen", "gen", "switch", "line", "bus"):
        pd.testing.assert_frame_equal(net[table].select_dtypes(float), expected[table].select_dtypes(float))


def test_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as book:
        for name, sheet in to_dict_of_dfs(with_limits(1e10), include_empty_tables=False).items():
            sheet.to_excel(book, sheet_name=name)
    net = load_grid(GridSettings(file=tmp_path / "a.xlsx"))[0]
    assert net.sgen[BOUNDS].isna().all(axis=None)


def test_what_an_empty_cell_would_limit_stays_unlimited(tmp_path):
    net = chain(dsos=1)
    net.line["max_loading_percent"] = np.inf
    pp.create_gen(net, 1, 5.0, min_p_mw=0, max_p_mw=np.inf)
    write_net(prepared(net), tmp_path / "grid.json")
    stored = read_net(tmp_path / "grid.json")
    assert stored.line.max_loading_percent.min() > 1e4 < stored.gen.max_p_mw[0]


def test_large_limits_that_are_real_stay():
    net = chain(dsos=1)
    net.sgen.loc[0, "max_p_mw"], net.line.loc[0, "max_i_ka"] = 22_500.0, 272.0
    assert (prepared(net).sgen.max_p_mw[0], prepared(net).line.max_i_ka[0]) == (22_500, 272)
    net.bus["max_vm_pu"] = 123.0
    with pytest.raises(InputError, match="max_vm_pu is 123, and must be in per unit"):
        prepared(net)


@pytest.mark.parametrize("value", HUGE)
def test_matpower(value, tmp_path):
    given = {
        "bus": [bus(1, 3), bus(2), bus(3, 1, 20, 6, kv=20)],
        "gen": [gen(1), gen(3, 5, q_max=value, p_min=-value, p_max=value)],
        "branch": [branch(1, 2, mva=value), branch(2, 3, tap=0.97, mva=value)],
    }
    net = read(tmp_path / "a.m", script(given))
    voltage, loading = uncontrolled(net)
    np.testing.assert_allclose(voltage, equations(given), atol=1e-6)
    assert (loading["line.0"], loading["trafo.0"] < 0.1) == (0, True)
    assert np.isnan(net.sgen.max_p_mw[0])
    assert net.sgen.max_q_mvar[0] < 100


def test_psse(tmp_path):
    (tmp_path / "a.raw").write_text(RAW.replace("9.0,-9.0", "9999.0,-9999.0").replace("6.0,-6.0", "9999.0,-9999.0"))
    assert load_grid(GridSettings(file=tmp_path / "a.raw"))[0].gen.max_q_mvar.isna().all()


def test_ucte(tmp_path):
    text = UCT.replace("   2000", "   9999").replace("    770", " 999999")
    text = text.replace("-50.0   -10.0", "-50.0   -10.0 9999.00 -9999.0 9999.00 -9999.0")
    (tmp_path / "a.uct").write_text(text, encoding="utf-8")
    net = load_grid(GridSettings(file=tmp_path / "a.uct"))[0]
    assert net.sgen[BOUNDS].isna().all(axis=None)
    assert net.line.max_i_ka.isna().tolist() == [True, False, True]
    assert uncontrolled(net)[1]["trafo.1"] < 0.2


@pytest.mark.parametrize("value", HUGE[:-1])
def test_cgmes(value, tmp_path):
    model = Cgmes()
    model.machine("G", "town", 5, "HydroGeneratingUnit", q_max=value)
    model.set("G", ratedS=value)
    model.set("G.unit", minOperatingP=-value, maxOperatingP=value)
    for end in ("T.end1", "T.end2"):
        model.set(end, ratedS=value)
    model.limit("L.1", value)
    model.limit("T.1", value, kind="ApparentPowerLimit")
    net = load_grid(GridSettings(file=model.write(tmp_path)))[0]
    voltage, loading = uncontrolled(net)
    np.testing.assert_allclose(voltage, equations(case(15)), atol=1e-6)
    assert net.sgen[[*BOUNDS, "sn_mva"]].isna().all(axis=None)
    assert max(loading.values()) < 0.1


def test_dso_curtails_what_is_needed_of_a_machine_as_powsybl_writes_it(cli, tmp_path):
    model = Cgmes()
    model.machine("G", "town", 45, q_max=3.402823e38)
    model.set("G", ratedS=LARGEST)
    model.limit("L.1", 100)
    keys = {"grid": {"file": model.write(tmp_path)}, "time": {}, "record.report": False}
    run = flexloop.run("simbench-day", tmp_path / "run", overrides=keys)
    assert run.steps.hv_max_loading_percent[0] == pytest.approx(100, abs=0.5)
    assert cli("export", run.path, "--step", 0, "--out", tmp_path / "net.json")[0] == 0


@pytest.mark.parametrize("value", [LARGEST, -LARGEST, 5e-324])
def test_pandapower_reads_whatever_is_written(value, tmp_path):
    net = chain(dsos=1)
    net.ext_grid["s_sc_max_mva"] = value
    write_net(net, tmp_path / "grid.json")
    assert pp.from_json(str(tmp_path / "grid.json")).ext_grid.s_sc_max_mva[0] == pytest.approx(value, rel=0.5)


def test_run_that_was_stored_with_the_largest_double_opens(cli, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "finished", tmp_path / "run")
    net = read_net(folder / "inputs" / "grid.json")
    net.sgen.loc[0, "sn_mva"] = LARGEST
    pp.to_json(net, str(folder / "inputs" / "grid.json"))
    assert cli("export", folder, "--step", 1, "--out", tmp_path / "net.json")[0] == 0
    assert pp.from_json(str(tmp_path / "net.json")).sgen.sn_mva[0] > 1e300
