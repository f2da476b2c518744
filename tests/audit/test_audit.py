"""flexloop audit: true records agree, tampered ones do not, and pandapower confirms the optimum."""

import shutil
import sys

import casadi
import numpy as np
import pandapower as pp
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import flexloop
from benchmarks.ipopt import Ipopt, with_opf_columns
from flexloop.audit.auditor import Auditor
from flexloop.audit.sampling import sample
from flexloop.grid.units import GEN_IS_UNIT, Units
from flexloop.results.export import whole_grid
from tests.support import run_folders
from tests.support.grid_cases import CASES, build
from tests.support.grids import joint_grid, solve, worst_excess, write_scenario
from tests.support.paths import DATA
from tests.support.run_folders import DIP_STEP, PEAK_STEP, VIOLATED_STEPS, YEAR

folder = run_folders.folder


def run_on(tmp_path, net, **overrides):
    scenario = write_scenario(tmp_path, net)
    return flexloop.run(scenario, tmp_path / "run", overrides=overrides | {"record.report": False})


def audited(run):
    outcomes = list(Auditor(run, optimum=True).outcomes(run.steps.step.tolist()))
    assert [outcome.disagreements for outcome in outcomes] == [[]] * len(run.steps)
    return outcomes


def excess_percent(net):
    voltage, loading = worst_excess(solve(net))
    return max(100 * voltage, loading)


def optimal_net(run, outcome):
    """pandapower's state under the optimum. It rests on a limit, so its equations were the same.

    It goes no further beyond one than the run did.
    """
    net = whole_grid(run, outcome.step)
    reached = excess_percent(net)
    Units.of(net).write(net, outcome.gap.optimum.injection)
    assert excess_percent(net) == pytest.approx(max(reached, 0), abs=1e-3)
    assert 0 < outcome.gap.optimum.cost_per_h < 1.02 * outcome.gap.run.cost_per_h
    return net


def test_optimum_is_that_of_a_peer(windy_run):
    calm, windy = Auditor(windy_run, optimum=True).outcomes([0, 2])
    net = joint_grid(wind_mw=70.0)
    net.sgen.loc[4, "p_mw"], net.trafo["tap_pos"] = 2.5, whole_grid(windy_run, 2).trafo.tap_pos
    least = Ipopt(with_opf_columns(net)).least_curtailment()
    assert least > 2
    assert windy.gap.optimum.curtailed_mw == pytest.approx(least, abs=0.01)
    assert calm.gap.optimum.cost_per_h == pytest.approx(0, abs=1e-3)
    optimal_net(windy_run, windy)


def test_command_says_what_its_total_covers(cli, windy_run):
    status, out, _ = cli("audit", windy_run.path, "--steps", "3, 2", "--optimum")
    assert (status, "agrees with the whole grid in all 2 audited intervals, of the run's 6" in out) == (0, True)
    assert "Final states of 2 of the run's 6 intervals" in out
    assert f"curtailed MWh {windy_run.steps.curtailed_mw[[2, 3]].sum() / 4:.2f}, optimum" in out


def tampered(run, tmp_path, table, column, change, step=2):
    """A copy in which a cell is changed; of `dsos`, the last DSO's."""
    copy = shutil.copytree(run.path, tmp_path / "copy")
    stored = pq.read_table(copy / f"{table}.parquet")
    rows = stored.to_pylist()
    row = [row for row in rows if row["step"] == step][-1]
    row[column] = change(row[column])
    pq.write_table(pa.Table.from_pylist(rows, stored.schema), copy / f"{table}.parquet")
    return copy


@pytest.mark.parametrize(
    ("table", "column", "change", "said"),
    [
        ("grid", "vm_pu", lambda vm: [*vm[:3], vm[3] - 0.0005], "HV voltage, bus.3"),
        ("grid", "vm_pu", lambda vm: [*vm[:3], None], "bus.3: recorded none"),
        ("grid", "loading_percent", lambda old: [old[0] - 0.3, *old[1:]], "HV loading, line.0"),
        ("grid", "unit_q_mvar", lambda old: [-30.0] * len(old), "sgen.0 is 6.9 MVA beyond its capability"),
        ("grid", "curtailed_mw", lambda old: old + 0.01, "Curtailment, HV plants"),
        ("dsos", "p_mw", lambda old: old + 0.05, "p_mw of bus3"),
        ("dsos", "q_mvar", lambda old: None, "q_mvar of bus3: recorded none"),
        ("dsos", "tap_pos", lambda old: [old[0] + 1], "mv_min_vm_pu of bus3"),
        ("dsos", "mv_max_loading_percent", lambda old: old - 1, "mv_max_loading_percent of bus3"),
        ("dsos", "violated", lambda old: True, "violated of bus3: recorded true, found false"),
        ("steps", "curtailed_mw", lambda old: 0.0, "curtailed_mw: recorded 0 MW"),
        ("steps", "hv_max_vm_pu", lambda old: 1.059, "hv_max_vm_pu"),
        ("steps", "violated", lambda old: True, "violated: recorded true, found false"),
        ("steps", "converged", lambda old: False, "converged: recorded false, found true"),
    ],
)
def test_tampered_record_is_caught(cli, windy_run, tmp_path, monkeypatch, table, column, change, said):
    monkeypatch.setattr("flexloop.audit.text._SHOWN", 99)
    status, out, _ = cli("audit", tampered(windy_run, tmp_path, table, column, change), "--steps", 2)
    assert (status, "step 2: DISAGREES" in out) == (1, True)
    assert said in out


def test_hidden_violation_is_caught(cli, folder, tmp_path):
    run = folder("uncontrolled")
    status, out, _ = cli("audit", run.path, "--optimum")
    assert (status, "not counted (the run's state breaks a limit)" in out, "No interval can" in out) == (0, True, True)
    status, out, _ = cli("audit", tampered(run, tmp_path, "steps", "violated", lambda old: False, step=0))
    assert (status, "violated: recorded false, found true" in out) == (1, True)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--steps", "0,6"], "holds steps 0 to 5, not 6"),
        (["--steps", "noon"], "expected `all` or numbers"),
        (["--steps", ""], "expected `all` or numbers"),
        (["--sample", 0], "at least 1"),
        (["--sample", 2, "--steps", "all"], "not both"),
        (["--optimum"], "extra `audit`"),
    ],
)
def test_bad_requests(cli, windy_run, monkeypatch, options, said):
    monkeypatch.setitem(sys.modules, "casadi", None)
    status, out, error = cli("audit", windy_run.path, *options)
    assert (status, out, said in error) == (2, "", True)


@pytest.mark.parametrize("file", ["run.json", "steps.parquet", "dsos.parquet", "inputs/grid.json"])
def test_damaged_file_is_bad_input(cli, windy_run, tmp_path, file):
    copy = shutil.copytree(windy_run.path, tmp_path / "copy")
    (copy / file).write_text("{")
    status, _, error = cli("audit", copy)
    assert (status, file.split("/")[0].removesuffix(".parquet") in error) == (2, True)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("dsos", "dso", "nobody"), ("grid", "unit", ["sgen.99"]), ("grid", "unit_p_mw", [None]), ("grid", "vm_pu", [1.0])],
)
def test_damaged_row_is_bad_input(cli, windy_run, tmp_path, table, column, value):
    status, _, error = cli("audit", tampered(windy_run, tmp_path, table, column, lambda old: value), "--steps", 2)
    assert (status, "step 2" in error) == (2, True)


def test_stored_folder_of_an_unfinished_run_agrees(cli):
    assert cli("audit", DATA / "format-1" / "unfinished")[0] == 0


def test_sample_of_a_year_has_the_worst_and_no_long_gap(folder):
    steps = folder("year").steps
    assert {PEAK_STEP, DIP_STEP, VIOLATED_STEPS[0]} <= set(sample(steps, 12))
    chosen = sample(steps, 300)
    assert len(set(chosen)) == 300
    assert {PEAK_STEP, DIP_STEP, *VIOLATED_STEPS} <= set(chosen)
    assert np.diff([0, *chosen, YEAR]).max() < YEAR / 140
    assert sample(steps[:5], 12) == [0, 1, 2, 3, 4]


def test_solver_is_built_anew_for_a_switching_but_not_for_a_tap(busy, monkeypatch):
    built, nlpsol = [], casadi.nlpsol
    monkeypatch.setattr(casadi, "nlpsol", lambda *arguments: built.append(1) or nlpsol(*arguments))
    audited(busy[1])
    assert busy[1].table("dsos").query("dso == 'bus2'").tap_pos.str[0].nunique() > 1
    assert len(built) == 2


def test_open_switches_load_models_two_slacks_and_a_three_winding_transformer_at_its_limit(tmp_path):
    cases = [CASES[name] for name in ("open_switches", "factors_shunts_and_voltage_dependence")]
    net = build({key: [one for case in cases for one in case.get(key, ())] for key in ("create", "set")})
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 1, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_sgen(net, mv, 30.0, sn_mva=30.0)
    pp.create_ext_grid(net, 3, vm_pu=1.052, va_degree=3)
    run = run_on(tmp_path, net)
    reached = max(solve(whole_grid(run, 0)).res_trafo3w.loading_percent[0], 100)
    assert optimal_net(run, *audited(run)).res_trafo3w.loading_percent[0] == pytest.approx(reached, abs=1e-3)


def test_gens_hold_their_voltage_or_their_q_limit(tmp_path):
    net = joint_grid(wind_mw=70.0)
    pp.create_gens(net, [1, 2], [15, 1], vm_pu=1.04, min_q_mvar=[-500, -2], max_q_mvar=[500, 2])
    net.gen[GEN_IS_UNIT] = [True, False]  # as it is with a profile
    pp.set_user_pf_options(net, enforce_q_lims=True)
    run = run_on(tmp_path, net, **{"prices.q_per_mvarh": 5, "controller.controls": []})
    gens = optimal_net(run, *audited(run)).res_gen
    assert (gens.vm_pu[0], gens.q_mvar[1]) == pytest.approx((1.04, -2), abs=1e-4)


def test_optimum_keeps_to_circles_and_triangles(tmp_path):
    net = joint_grid(wind_mw=70.0, max_i_ka=1.0)
    net.bus.loc[1:3, "max_vm_pu"] = 1.052
    keys = {f'flexibility.element."sgen.{k}".cos_phi': 0.995 for k in range(1, 17)}
    keys |= {f'flexibility.element."sgen.{k}".shape': "triangle" if k else "circle" for k in range(17)}
    run = run_on(tmp_path, net, **keys)
    sgen = optimal_net(run, *audited(run)).sgen
    assert (np.hypot(sgen.p_mw[0], sgen.q_mvar[0]), sgen.q_mvar[0] < -0.5) == (pytest.approx(70, abs=1e-4), True)
    assert (sgen.q_mvar.abs() / sgen.p_mw)[1:].max() == pytest.approx(np.tan(np.arccos(0.995)), abs=1e-4)


def test_optimum_follows_prices_moves_loads_and_leaves_storages(tmp_path):
    net = joint_grid(wind_mw=70.0)
    bounds = {"controllable": True, "min_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    load = pp.create_load(net, 3, 0.0, max_p_mw=2.0, **bounds)
    pp.create_storage(net, 3, 0.0, max_e_mwh=100, soc_percent=10, max_p_mw=3.0, **bounds)
    prices = {f'prices.plant."load.{load}".p_per_mwh': 1, "prices.dso.bus3.p_per_mwh": 20, "prices.losses_per_mwh": 0}
    prices["flexibility.shape"] = "rectangle"
    run = run_on(tmp_path, net, **prices, **{'prices.plant."storage.0".p_per_mwh': 500})
    (outcome,) = audited(run)
    best = optimal_net(run, outcome)
    assert (best.load.p_mw[load], best.sgen.p_mw[0], best.storage.p_mw[0]) == pytest.approx((2, 70, 0), abs=1e-4)
    curtailed = 8 * 2.0 - best.sgen.p_mw[9:].sum()
    cost = 1 * 2 + 20 * curtailed + 0.1 * best.sgen.q_mvar.abs().sum()
    assert curtailed > 1
    assert (outcome.gap.optimum.curtailed_mw, outcome.gap.optimum.cost_per_h) == pytest.approx((curtailed, cost), 1e-3)


def test_storage_that_both_sides_share_does_not_dilute_the_gap(tmp_path):
    net = joint_grid(wind_mw=70.0)
    bounds = {"controllable": True, "min_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(net, 3, 0.0, max_e_mwh=100, soc_percent=10, max_p_mw=3.0, **bounds)
    run = run_on(tmp_path, net, **{'prices.plant."storage.0".p_per_mwh': 40})
    assert audited(run)[0].gap.run.cost_per_h == pytest.approx(4 * run.summary["cost"] - 3 * 40, abs=0.01)


def test_blackouts_and_intervals_without_a_solution(tmp_path):
    events = [
        {"at_s": 10, "element": "trafo.0", "in_service": False},
        {"at_s": 10, "element": "sgen.0", "step_p_mw": 10.0},
        {"at_s": 900, "element": "load.0", "step_p_mw": 5000.0},
        {"at_s": 1800, "element": "load.0", "step_p_mw": -5000.0},
        {"at_s": 1800, "element": "line.2", "in_service": False},
    ]
    run = run_on(tmp_path, joint_grid(), events=events, **{"time.steps": 3})
    dark_mv, collapsed, dark_hv = audited(run)
    assert optimal_net(run, dark_mv).res_bus.vm_pu[4:13].isna().all()
    assert (collapsed.gap.optimum, collapsed.gap.left_out.startswith("no optimum: IPOPT")) == (None, True)
    assert (dark_hv.gap.run.curtailed_mw, dark_hv.gap.optimum.curtailed_mw) == (0, 0)


def test_outside_dso_draws_what_was_recorded_even_among_voltage_dependent_loads(tmp_path):
    net = joint_grid(wind_mw=70.0)
    pp.create_load(net, 2, 1.0, const_z_p_percent=100, const_z_q_percent=100)
    outside = {"external.dso.bus2": {"emulate": True, "timeout_s": 60}, "prices.dso.bus2.p_per_mwh": 900}
    run = run_on(tmp_path, net, **outside)
    (outcome,) = audited(run)
    assert run.table("dsos").p_mw[0] < -5
    assert outcome.gap.optimum.curtailed_mw == pytest.approx(run.steps.curtailed_mw[0], rel=0.05)
    assert outcome.gap.optimum.curtailed_mw > 5
