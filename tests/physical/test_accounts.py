"""Energies and costs are sums over time of what units did, and storages keep their energy."""

import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop.results.export import whole_grid
from flexloop.results.report import write_report
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.study import prepare
from tests.support.chain import FREE_LOSSES, add_battery, chain, needed_mw, run, switch
from tests.support.grids import write_scenario
from tests.support.processes import assert_same_results, stop_after

ONE = "[time]\nsteps = 1\n"
NO_Q = "[flexibility]\nq_per_rated = 0.0\n[prices.plant.'sgen.0']\np_per_mwh = 40\n"


@pytest.fixture(scope="module")
def needed():
    return needed_mw()


@pytest.mark.parametrize(("events", "seconds"), [([switch(899)], 1), ([switch(1), switch(899, on=True)], 898)])
def test_energy_and_cost_count_for_as_long_as_they_last(tmp_path, needed, events, seconds):
    summary = run(tmp_path, ONE + NO_Q, events=events).summary
    assert summary["curtailed_mwh"] == pytest.approx(needed * seconds / 3600, rel=0.01)
    assert summary["cost"] == pytest.approx(
        40 * summary["curtailed_mwh"] + 100 * summary["losses_change_mwh"], rel=1e-3
    )


def test_reactive_energy_is_every_unit_s_distance_from_its_baseline(tmp_path):
    result = run(tmp_path, ONE + "[prices]\nq_per_mvarh = 2\nlosses_per_mwh = 0", events=[switch(300)])
    sgen = whole_grid(result, 0).sgen
    mvarh, mwh = sgen.q_mvar.abs().sum() / 6, (40 + 6 * 4 - sgen.p_mw.sum()) / 6
    assert mvarh > 0.1
    assert [result.summary[key] for key in ("reactive_mvarh", "cost")] == pytest.approx([mvarh, 100 * mwh + 2 * mvarh])


def test_plan_that_nobody_received_costs_nothing(tmp_path):
    summary = run(tmp_path, ONE + "[links.setpoints]\nloss = 1.0", events=[switch(0)]).summary
    assert (summary["cost"], summary["curtailed_mwh"], summary["violation_s"]) == (0, 0, 900)


@pytest.mark.parametrize("peer", ["controller", "grid", "dso.bus3"])
def test_accounts_are_the_same_with_a_peer_outside(tmp_path, needed, peer):
    toml = f"{ONE}{NO_Q}[prices.dso.bus3]\np_per_mwh = 20\n[external.{peer}]\nemulate = true\ntimeout_s = 60"
    summary = run(tmp_path, toml, events=[switch(450)], **FREE_LOSSES).summary
    assert summary["curtailed_mwh"] == pytest.approx(needed / 8, rel=0.03)
    assert summary["cost"] == pytest.approx(20 * summary["curtailed_mwh"], rel=0.01)


@pytest.mark.parametrize(
    ("elements", "lost_mw"),
    [(["trafo.0"], 2.4), (["line.5"], 1.6), (["line.3"], 2.4), (["line.0", "line.1"], 2 + 4.8 + 1.5)],
)
def test_load_without_supply_is_counted_and_stands_in_the_verdict(tmp_path, elements, lost_mw):
    net = chain()
    pp.create_ward(net, 1, 1.0, 0.0, 0.5, 0.0)
    result = run(tmp_path, ONE, net, events=[switch(450, element=element) for element in elements])
    assert result.summary["unserved_mwh"] == pytest.approx(lost_mw / 8)
    assert result.summary["curtailed_mwh"] == 0
    assert "of load had no supply" in write_report(result).read_text("utf-8")


def test_full_battery_cannot_charge(tmp_path, needed):
    toml = f"[time]\nsteps = 2\n{NO_Q}[prices.plant.'storage.0']\np_per_mwh = 5"
    result = run(tmp_path, toml, add_battery(chain(), 3, soc_percent=100.0), events=[switch(0)])
    assert result.steps.curtailed_mw.tolist() == pytest.approx([needed] * 2, rel=0.01)
    assert whole_grid(result, 1).storage.soc_percent[0] == 100


def test_battery_fills_and_then_curtailment_takes_over(tmp_path, needed):
    toml = f"[time]\nsteps = 3\n{NO_Q}[prices.plant.'storage.0']\np_per_mwh = 5"
    result = run(tmp_path, toml, add_battery(chain(), 3, soc_percent=20.0, efficiency_percent=90.0), events=[switch(0)])
    assert result.summary["violation_s"] == 0
    assert result.summary["curtailed_mwh"] == pytest.approx(needed * 0.75 - 4 / 0.9, abs=0.05)
    states = [whole_grid(result, step).storage.soc_percent[0] for step in range(3)]
    assert states == pytest.approx([20 + 0.9 * needed / 4 / 5 * 100, 100, 100], abs=0.3)


@pytest.mark.parametrize("bus", [3, 4], ids=["HV", "MV"])
def test_schedule_ends_at_the_energy_limits_also_across_a_resume(tmp_path, bus):
    net = add_battery(chain(), bus, min_e_mwh=1.0, efficiency_percent=0.8)
    profiles = pd.DataFrame(
        {"storage.0.p_mw": [8, 8, -8, -8, -8]}, pd.date_range("2026-03-01", periods=5, freq="15min")
    )
    whole = run(tmp_path, "", net, profiles)
    storages = pd.concat([whole_grid(whole, step).storage for step in range(5)])
    assert (storages.soc_percent / 20).tolist() == pytest.approx([4.1, 5, 2.5, 1, 1])
    assert storages.p_mw.tolist() == pytest.approx([8, 4.5, -8, -4.8, 0])
    assert whole.summary["cost"] == pytest.approx(0, abs=1e-6)
    stop_after(prepare(load_scenario(tmp_path / "scenario.toml")), tmp_path / "broken", 1)
    assert_same_results(flexloop.run(out=tmp_path / "broken", resume=True), whole)


def test_battery_loses_its_self_discharge_and_rests_without_supply(tmp_path):
    net = add_battery(chain(), 5, p_mw=2.0, **{"self-discharge_percent_per_day": 0.0})
    add_battery(net, 3, **{"self-discharge_percent_per_day": 24.0})
    result = run(tmp_path, "[time]\nsteps = 4", net, events=[switch(1800, element="trafo.0")])
    assert whole_grid(result, 3).storage.soc_percent.tolist() == pytest.approx([70, 50 * 0.99005], abs=1e-3)


def test_run_resumes_from_its_folder_with_a_setting(cli, tmp_path):
    scenario = write_scenario(tmp_path, chain(), "[time]\nsteps = 2\n[record]\nreport = false")
    stop_after(prepare(load_scenario(scenario)), tmp_path / "run", 0)
    status, _, error = cli("run", "--out", tmp_path / "run", "--resume", "--set", "links.seed=1")
    assert (status, "Changed: links.seed" in error) == (2, True)
    assert cli("run", "--out", tmp_path / "run", "--resume", "--set", "dsos.threads=1")[0] == 0
    assert flexloop.Run(tmp_path / "run").summary["complete"]
