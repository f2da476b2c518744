"""SimBench grids, with expected values rebuilt from the simbench package itself."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench

import flexloop
from flexloop.grid.profiles import Schedule
from flexloop.grid.units import Units, mark_profiled_gens
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.settings import GridSettings
from flexloop.inputs.grids.simbench_grids import load_simbench
from flexloop.results.export import whole_grid
from tests.support.grids import fresh, solve, worst_excess

pytestmark = pytest.mark.slow

MAIN = "1-HVMV-mixed-all-1-no_sw"
SMALL = "1-HVMV-urban-3.201-2-sw"


@pytest.fixture(scope="module", autouse=True)
def _read_each_grid_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simbench, "get_simbench_net", fresh(simbench.get_simbench_net))
        yield


def assert_sound(run, step):
    net = solve(whole_grid(run, step))
    assert np.less(worst_excess(net), [1e-3, 0.5]).all()
    assert net.res_bus.vm_pu[net.bus.vn_kv == 110].max() == pytest.approx(run.steps.hv_max_vm_pu[step], abs=1e-4)


def test_main_job_at_noon(tmp_path):
    run = flexloop.run("simbench-day", tmp_path, overrides={"time.start": "2016-07-25T12:15:00", "time.steps": 2})
    assert (run.summary["steps_violated_uncontrolled"], run.summary["steps_violated"]) == (2, 0)
    assert run.steps.hv_max_loading_percent_uncontrolled[1] > 105
    assert run.steps.curtailed_mw[1] == pytest.approx(25.4, rel=0.05)  # the central AC optimum, by IPOPT
    assert run.table("dsos").dso.nunique() == 15
    assert run.steps.time[1].isoformat() == "2016-07-25T12:30:00+02:00"
    assert_sound(run, 1)


@pytest.mark.parametrize(
    "more",
    [
        {"flexibility.loads.min_p_share": 0.7},
        {"flexibility.storages": {"soc_percent": 50, "p_per_rated": 1, "q_per_rated": 0}},
    ],
    ids=["sheddable loads", "storages"],
)
def test_more_on_offer_makes_noon_no_dearer(tmp_path, more):
    noon = {"time.start": "2016-07-25T12:00:00", "time.steps": 2, "record.report": False}
    rigid, flexible = (
        flexloop.run("simbench-day", tmp_path, overrides=noon | keys, overwrite=True).summary for keys in ({}, more)
    )
    assert flexible["steps_violated"] == 0
    assert flexible["cost"] <= 1.01 * rigid["cost"]


def test_grid_with_switches_and_split_busbars(tmp_path):
    overrides = {"grid.simbench": SMALL, "time.start": "2016-10-30T01:45:00", "time.steps": 2}
    run = flexloop.run("simbench-day", tmp_path, overrides=overrides)
    assert run.table("dsos").dso.unique().tolist() == ["MV3.201"]
    assert_sound(run, 1)


def test_profiles_and_equivalents():
    raw = simbench.get_simbench_net(SMALL)
    net, profiles = load_simbench(SMALL)
    units, row = Units.of(net), 19822
    power = Schedule(units, profiles, pd.Timestamp("2016-07-25 12:30"), 900).at(0)
    assert raw.profiles["load"].time[row] == "25.07.2016 12:30"
    expected = simbench.get_absolute_values(raw, profiles_instead_of_study_cases=True)
    for table in ("sgen", "load", "storage"):
        own = power.real[np.array(units.table) == table]
        np.testing.assert_allclose(own, expected[table, "p_mw"].loc[row, net[table].index], atol=1e-4)
        dropped = raw[table].drop(net[table].index)
        assert (len(dropped), dropped.profile.iloc[0]) == (1, "mv_urban")
    assert (net.trafo.tap_changer_type == "Ratio").all()
    sgen_columns = [column for name, (column, _) in profiles.targets.items() if name.startswith("sgen")]
    assert profiles.factors[:, list(set(sgen_columns))].min() == 0
    assert profiles.times.strftime("%d.%m.%Y %H:%M").tolist() == raw.profiles["load"].time.tolist()


def test_power_plants_follow_their_profiles(tmp_path, monkeypatch):
    """The EHV grids that have them take long to read, so a small grid gets one."""
    raw = simbench.get_simbench_net(SMALL)
    pp.create_gen(raw, raw.load.bus.iloc[0], 50.0, profile="coal")
    raw.profiles["powerplants"] = raw.profiles["load"][["time"]].assign(coal=np.linspace(0, 1, 35136))
    monkeypatch.setenv("FLEXLOOP_CACHE", str(tmp_path))
    monkeypatch.setattr(simbench, "get_simbench_net", lambda code: raw)
    net, profiles = load_simbench(SMALL)
    mark_profiled_gens(net, profiles.targets)
    power = Schedule(Units.of(net), profiles, pd.Timestamp("2016-07-25 12:30"), 900).at(0)
    assert power[-1] == pytest.approx(50 * 19822 / 35135)


def test_dc_lines_and_the_complete_sets_equivalents(tmp_path, monkeypatch):
    """The grids that have them take long to read, so a small grid gets them."""
    raw = simbench.get_simbench_net(SMALL)
    loads, station, ends = len(load_simbench(SMALL)[0].load), raw.trafo.hv_bus.iloc[0], raw.line.iloc[0]
    raw.ext_grid["subnet"], raw.profiles["load"][["hv_all_pload", "hv_all_qload"]] = "EHV1", 1.0
    pp.create_ext_grid(raw, raw.trafo.lv_bus.iloc[-1], subnet="MV3.201_HV2_eq")
    pp.create_load(raw, station, 500.0, profile="hv_all")
    pp.create_dcline(raw, ends.from_bus, ends.to_bus, 5.0, 0, 0, 1.02, 1.02)
    monkeypatch.setenv("FLEXLOOP_CACHE", str(tmp_path))
    monkeypatch.setattr(simbench, "get_simbench_net", lambda code: raw)
    net = load_grid(GridSettings(simbench=SMALL))[0]
    assert (set(net.ext_grid.subnet), len(net.load), net.gen.p_mw.tolist()) == ({"EHV1"}, loads, [-5, 5])


def test_the_order_of_simbenchs_columns_does_not_reach_the_net(tmp_path, monkeypatch):
    orders = []
    for step in (1, -1):
        raw = simbench.get_simbench_net(SMALL)
        raw["bus"] = raw.bus[raw.bus.columns[::step]]
        with monkeypatch.context() as patch:
            patch.setenv("FLEXLOOP_CACHE", str(tmp_path / str(step)))
            patch.setattr(simbench, "get_simbench_net", lambda code, raw=raw: raw)
            orders.append(list(load_simbench(SMALL)[0].bus.columns))
    assert orders[0] == orders[1]


def test_clock_changes():
    profiles = load_simbench(MAIN)[1]
    assert profiles.localise(pd.Timestamp("2016-10-30 02:30")).utcoffset() == pd.Timedelta(hours=2)
    with pytest.raises(flexloop.InputError, match="does not exist"):
        profiles.localise(pd.Timestamp("2016-03-27 02:30"))


def test_wrong_code_gets_a_suggestion():
    with pytest.raises(flexloop.InputError, match=f"Did you mean '{MAIN}'"):
        load_simbench("1-HVMV-mixed-all-1-nosw")


def test_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXLOOP_CACHE", str(tmp_path))
    first = load_simbench(SMALL)[0]
    (cached,) = tmp_path.glob("*/*.json")
    cached.write_text(cached.read_text()[:5000])
    pd.testing.assert_frame_equal(load_simbench(SMALL)[0].line, first.line)
