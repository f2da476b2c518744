"""The closed loop on a small grid, judged by pandapower and IPOPT on the whole grid."""

import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexloop
from benchmarks.ipopt import Ipopt, with_opf_columns
from flexloop.results.export import whole_grid
from tests.support.chain import chain, needed_mw, switch
from tests.support.grids import joint_grid, read_json, solve, worst_excess, write_scenario


def run(folder, net, toml="", profiles=None, **overrides):
    return flexloop.run(
        write_scenario(folder, net, toml, profiles), folder / "run", overrides=overrides, overwrite=True
    )


def wind(*p_mw, column="sgen.0.p_mw"):
    return pd.DataFrame({column: p_mw}, pd.date_range("2026-03-01", periods=len(p_mw), freq="15min"))


@pytest.mark.mosaik
def test_every_interval_is_cleared_and_the_whole_grid_agrees(windy_run):
    assert windy_run.steps.violated_uncontrolled.tolist() == [False, True, True, True, True, False]
    assert not windy_run.steps.violated.any()
    for row in windy_run.steps.itertuples():
        net = solve(whole_grid(windy_run, row.step))
        assert np.less(worst_excess(net), [1e-3, 0.5]).all()
        assert net.res_bus.vm_pu[1:4].max() == pytest.approx(row.hv_max_vm_pu, abs=1e-5)
        assert net.res_line.loading_percent[:4].max() == pytest.approx(row.hv_max_loading_percent, abs=0.01)
        dsos = windy_run.table("dsos", [row.step])
        np.testing.assert_allclose(
            dsos[["p_mw", "q_mvar"]], net.res_trafo[["p_hv_mw", "q_hv_mvar"]], atol=2e-3, equal_nan=False
        )


def test_curtailment_is_near_the_central_optimum(windy_run):
    net = joint_grid(wind_mw=70.0)
    net.sgen.loc[4, "p_mw"] = 2.5
    net.trafo["tap_pos"] = whole_grid(windy_run, 2).trafo.tap_pos
    optimum = Ipopt(with_opf_columns(net)).least_curtailment()
    assert optimum > 2
    assert windy_run.steps.curtailed_mw[2] == pytest.approx(optimum, rel=0.05)
    assert net.sgen.p_mw.sum() - whole_grid(windy_run, 2).sgen.p_mw.sum() == pytest.approx(
        windy_run.steps.curtailed_mw[2]
    )


def test_control_is_released_when_the_need_ends(windy_run):
    last, net = windy_run.steps.iloc[-1], whole_grid(windy_run, 5)
    assert (last.status, last.curtailed_mw, last.reactive_mvarh) == ("idle", 0, 0)
    assert last.cost == pytest.approx(100 * last.losses_change_mwh)  # a DSO's tap stands elsewhere in its dead band
    assert not net.sgen.q_mvar.any()
    assert windy_run.steps.iterations[0] == 0


@pytest.mark.mosaik
def test_folder_follows_the_interface(windy_run):
    summary = read_json(windy_run.path / "summary.json")
    steps = pd.read_parquet(windy_run.path / "steps.parquet")
    assert summary == windy_run.summary
    expected = {"format": 1, "complete": True, "steps": 6, "steps_violated": 0, "steps_violated_uncontrolled": 4}
    assert summary.items() >= (expected | {"violation_s": 0, "deadline_misses": 0, "timeouts": 0}).items()
    assert summary["curtailed_mwh"] == pytest.approx(steps.curtailed_mw.sum() / 4)
    assert steps.time.tolist() == pd.date_range("2026-03-01", periods=6, freq="15min").tolist()
    assert (steps.wall_ms >= steps.regions_ms + steps.decision_ms).all()
    assert len(windy_run.table("regions")) == 12


def test_export_works_after_the_inputs_have_gone(cli, tmp_path):
    result = run(tmp_path, joint_grid(), profiles=wind(5, 70))
    shutil.move(result.path, tmp_path / "moved")
    for name in ("grid.json", "profiles.csv", "scenario.toml"):
        (tmp_path / name).unlink()
    assert cli("export", tmp_path / "moved", "--step", 0, "--out", tmp_path / "net.json")[0] == 0
    assert pp.from_json(str(tmp_path / "net.json")).sgen.p_mw[0] == 5
    status, _, error = cli("export", tmp_path / "moved", "--step", 2, "--out", tmp_path / "net.json")
    assert (status, "steps 0 to 1" in error) == (2, True)


@pytest.mark.mosaik
def test_without_control_the_violation_stays(tmp_path):
    steps = run(tmp_path, joint_grid(), '[controller]\nmethod = "none"\n[dsos.taps]\nautomatic = false').steps
    assert (steps.violated[0], steps.iterations[0], steps.violation_s[0]) == (True, 0, 900)
    assert steps.hv_max_loading_percent_uncontrolled[0] == pytest.approx(
        solve(joint_grid()).res_line.loading_percent[:4].max(), abs=0.01
    )


@pytest.mark.parametrize(("cheap", "dear"), [('plant."sgen.0"', "dso.bus3"), ("dso.bus3", 'plant."sgen.0"')])
def test_the_cheapest_is_curtailed(tmp_path, cheap, dear):
    result = run(tmp_path, joint_grid(), f"[prices.{cheap}]\np_per_mwh = 10\n[prices.{dear}]\np_per_mwh = 300")
    by_dso = result.table("dsos").set_index("dso").curtailed_mw
    share = (
        by_dso["bus3"] if cheap == "dso.bus3" else result.table("grid").curtailed_mw[0]
    ) / result.steps.curtailed_mw[0]
    assert share > 0.98


def test_q_comes_from_the_cheapest_compensator(tmp_path):
    net = joint_grid(wind_mw=45.0, max_i_ka=1.0)
    compensator = pp.create_sgen(net, 3, 0.0, min_q_mvar=-50, max_q_mvar=50)
    net.sgen["controllable"] = True
    result = run(tmp_path, net, f'[prices]\nq_per_mvarh = 5\n[prices.plant."sgen.{compensator}"]\nq_per_mvarh = 1')
    q_mvar = whole_grid(result, 0).sgen.q_mvar
    assert q_mvar[compensator] < -1
    assert q_mvar.drop(compensator).abs().max() < 0.01
    assert result.steps.hv_max_vm_pu[0] == pytest.approx(1.06, abs=1e-4)


@pytest.mark.mosaik
def test_impossible_interval_gets_the_least_violation_and_the_run_goes_on(tmp_path):
    steps = run(tmp_path, joint_grid(), profiles=wind(300, 10, column="load.0.p_mw")).steps
    assert steps.status.tolist() == ["not clearable", "cleared"]
    assert steps.violated.tolist() == [True, False]
    assert steps.hv_max_loading_percent[0] < steps.hv_max_loading_percent_uncontrolled[0]
    assert steps.iterations[0] <= 2


@pytest.mark.mosaik
def test_run_goes_on_after_a_power_flow_that_does_not_converge(tmp_path):
    result = run(tmp_path, joint_grid(), profiles=wind(10, 9000, 10, column="load.0.p_mw"))
    assert result.steps.converged.tolist() == [True, False, True]
    assert result.steps.violated.tolist() == [False, True, False]
    assert np.isnan(result.steps.hv_max_vm_pu[1])
    assert result.summary["complete"]


@pytest.mark.mosaik
def test_collapse_by_generation_is_curtailed_away(tmp_path):
    steps = run(tmp_path, joint_grid(wind_mw=1500.0)).steps
    assert (steps.violated_uncontrolled[0], steps.violated[0], steps.converged[0]) == (True, False, True)


def test_taps_start_settled_and_hold_the_busbar(windy_run):
    net = solve(whole_grid(windy_run, 0))
    assert (net.trafo.tap_pos > 0).all()
    np.testing.assert_allclose(net.res_bus.vm_pu[net.trafo.lv_bus], 1.0, atol=0.01125)


def test_dso_keeps_its_own_limits_without_being_told(tmp_path):
    net = joint_grid(wind_mw=0.0, max_i_ka=1.0)
    toml = '[controller]\nmethod = "none"\n[dsos.taps]\nautomatic = false'
    assert worst_excess(solve(joint_grid(wind_mw=0.0, max_i_ka=1.0)))[0] > 0.01
    result = run(tmp_path, net, toml)
    assert worst_excess(solve(whole_grid(result, 0)))[0] < 3e-4
    assert result.steps.dsos_violated[0] == 0


def test_dso_without_a_region_says_so(tmp_path):
    net = joint_grid()
    net.bus.loc[4:12, ["min_vm_pu", "max_vm_pu"]] = 0.5, 0.6
    result = run(tmp_path, net)
    assert result.table("dsos").has_region.tolist() == [False, True]
    assert (result.steps.dsos_violated[0], result.steps.dsos_inflexible[0], result.steps.violated[0]) == (1, 1, False)


def test_hull_form_clears_the_grid_too(windy_scenario, tmp_path):
    result = flexloop.run(windy_scenario, tmp_path, overrides={"controller.convex": "hull"})
    assert not result.steps.violated.any()
    assert not result.steps.dsos_violated.any()


def test_results_do_not_depend_on_the_thread_count(windy_scenario, windy_run, tmp_path):
    for threads in (1, 3):
        result = flexloop.run(windy_scenario, tmp_path / str(threads), overrides={"dsos.threads": threads})
        pd.testing.assert_frame_equal(result.table("dsos"), windy_run.table("dsos"), check_exact=True)


def test_command_shows_a_table_and_guards_its_folder(cli, windy_scenario, tmp_path):
    arguments = "run", windy_scenario, "--out", tmp_path / "run", "--set", "time.steps=2"
    status, out, _ = cli(*arguments)
    assert status == 0
    assert out.split("Intervals violated")[1].split()[:6] == ["1", "of", "2", "0", "of", "2"]
    status, _, error = cli(*arguments)
    assert (status, "holds a run already" in error) == (2, True)
    assert cli(*arguments, "--overwrite")[0] == 0
    assert cli("run", windy_scenario, "--out", windy_scenario.parent, "--overwrite")[0] == 2


@pytest.mark.parametrize(("q_per_rated", "method"), [(0.0, "lp"), (0.005, "lp"), (0.02, "lp"), (0.0, "milp-3d")])
def test_dsos_without_q_curtail_no_more_than_is_needed(tmp_path, q_per_rated, method):
    """Their regions are thin crescents, whose convex part is far from the baseline."""
    toml = f"[time]\nsteps = 2\n[flexibility]\nq_per_rated = {q_per_rated}\n[prices.dso.bus3]\np_per_mwh = 50"
    steps = run(tmp_path, chain(), toml, events=[switch(900)], **{"controller.method": method}).steps
    assert not steps.violated.any()
    assert steps.curtailed_mw.tolist() == pytest.approx([0, needed_mw()], abs=0.3)
