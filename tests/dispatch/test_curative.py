"""Curative N-1: temporary limits, and cures that come in time. Right values are pandapower's and IPOPT's."""

import random
import shutil

import pandapower as pp
import pytest

import flexloop
from flexloop.audit.auditor import Auditor
from flexloop.errors import InputError
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.physical.test_motion import needed_mw, only_the_park
from tests.support import cascade, cure_trials, ring
from tests.support.chain import add_battery, chain, run, series, switch
from tests.support.feeder import agrees
from tests.support.grids import write_scenario
from tests.support.processes import assert_same_results

TEMPORARY = '[security]\noutages = ["line.1"]\nrating = 1.3\nduration_s = 300\n'
TWO = {"time.steps": 2}


@pytest.mark.parametrize(
    ("toml", "percent", "cured_mw"),
    [
        ("[links]\ndelay_s = 5", 100, 40),
        ("[response]\ndelay_s = 400", 100, 0),
        ("[links]\ndelay_s = 100\njitter_s = 40\n[controller]\ncomputing_s = 25", 100, 0),
        ("[flexibility.type.WP]\nramp_percent_per_min = 3", 100, 6),
        ("[flexibility.type.WP]\nramp_percent_per_min = 3\n[links]\ndelay_s = 50", 100, 4),
        ('[security.element."line.0"]\nrating = 1.1', 110, 0),
        ('[security.element."line.0"]\nduration_s = 100\n[flexibility.type.WP]\nramp_percent_per_min = 3', 100, 2),
    ],
)
def test_what_cannot_come_in_time_is_done_beforehand(tmp_path, toml, percent, cured_mw):
    result = run(tmp_path, TEMPORARY + toml, only_the_park(), **TWO)
    step, (outcome,) = result.steps.iloc[-1], Auditor(result, optimum=True).outcomes([1])
    assert (step.curtailed_mw, step.insecure) == (pytest.approx(max(needed_mw(percent) - cured_mw, 0), abs=0.1), False)
    assert outcome.disagreements == []
    assert outcome.gap.optimum.curtailed_mw == pytest.approx(step.curtailed_mw, abs=0.1)


@pytest.mark.parametrize("keys", [{"flexibility.type.WP.min_p_mw": 38}, {"controller.method": "none"}])
def test_without_a_cure_the_grid_is_insecure(tmp_path, keys):
    result = run(tmp_path, TEMPORARY, only_the_park(), **keys)
    row = result.table("grid").iloc[0]
    assert (result.summary["verdict"], row.outage_element.tolist(), agrees(result)) == ("insecure", ["line.0"], True)


def test_the_verdict_finds_the_cure_under_any_controller(tmp_path):
    result = run(tmp_path, TEMPORARY, only_the_park(), **{"controller.method": "pro-rata"})
    row = result.table("grid").iloc[0]
    assert (result.summary["verdict"], result.summary["steps_insecure_uncontrolled"]) == ("secure", 1)
    assert (row.cure_party.tolist(), row.cure_p_mw[0] < -needed_mw(100.5)) == (["sgen.0"], True)


@pytest.mark.parametrize(
    ("toml", "tolerated_s", "violation_s"),
    [
        ("[links]\ndelay_s = 10", 20, 0),
        ("[links.setpoints]\noutages = [[850, 1350]]", 300, 210),
        ('[links]\ndelay_s = 10\n[security.element."line.0"]\nduration_s = 1e3\nrating = 1.3', 20, 0),
    ],
)
def test_an_overload_is_tolerated_for_its_time(tmp_path, toml, tolerated_s, violation_s):
    result = run(tmp_path, TEMPORARY + toml, only_the_park(), events=[switch(850)], **TWO)
    assert result.summary["tolerated_s"] == tolerated_s
    assert result.summary["violation_s"] == pytest.approx(violation_s, abs=20 * bool(violation_s))
    assert (result.steps.violated.any(), result.steps.tolerated[0], agrees(result)) == (False, violation_s > 0, True)


@pytest.mark.parametrize(
    ("toml", "keys"),
    [
        (TEMPORARY.replace("duration_s = 300", ""), {"events": [switch(100)]}),
        (TEMPORARY, {"events": [switch(100), {"at_s": 100, "element": "sgen.0", "step_p_mw": 10}]}),
        (TEMPORARY, {"events": [{"at_s": 100, "element": "sgen.0", "step_p_mw": 55}]}),
    ],
    ids=["no stated time", "beyond the rating", "no trip"],
)
def test_other_overloads_are_violations(tmp_path, toml, keys):
    summary = run(tmp_path, toml + "[links]\ndelay_s = 10", only_the_park(), **keys).summary
    assert (summary["tolerated_s"], summary["violation_s"]) == (0, 20)


def test_a_cure_does_not_wait_for_the_decision_under_way(tmp_path):
    toml = TEMPORARY + "[controller]\ncomputing_s = 200"
    summary = run(tmp_path, toml, only_the_park(), events=[switch(10)]).summary
    assert (summary["tolerated_s"], summary["violation_s"]) == (200, 0)


def only_the_dsos():
    net = chain()
    net.sgen["controllable"], net.sgen["min_p_share"] = net.sgen.index > 0, 0.0
    return net


def with_a_battery():
    net = only_the_park()
    net.sgen.loc[0, "min_p_mw"] = 38
    return add_battery(net, 3, max_e_mwh=50.0)


GRIDS = {  # each with the types that have a ramp, and with its keys
    "plants and DSOs": (chain, ["PV", "WP"], {}),
    "DSOs": (only_the_dsos, ["PV"], {}),
    "a slow DSO": (only_the_dsos, ["PV"], {"links.dso.bus2.setpoints.delay_s": 310}),
    "a storage": (with_a_battery, [], {"controller.horizon": 2}),
    "a cascade": (
        lambda: cascade.three_levels(ehv_ka=0.075, hv_ka=1, ehv_lines=2),
        ["PV"],
        cascade.LEVELS | {"security.outages": ["line.10"]},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDS)
def test_each_promise_is_kept_in_the_running_loop(tmp_path, name):
    (build, kinds, own), chance = GRIDS[name], random.Random(name)
    keys = {"time.steps": 3, "links.delay_s": chance.uniform(5, 30), "controller.computing_s": chance.uniform(0, 20)}
    keys |= {"response.delay_s": 5} | {
        f"flexibility.type.{kind}.ramp_percent_per_min": chance.uniform(3, 6) for kind in kinds
    }
    scenario = write_scenario(tmp_path, build(), TEMPORARY + "[record]\nreport = false")
    plan = flexloop.run(scenario, tmp_path / "plan", overrides=keys | own)
    last = plan.steps.iloc[-1]
    assert (last.insecure, last.outage_max_loading_percent > 103, agrees(plan)) == (False, True, True)
    (outage,) = plan.table("grid").cured[2]
    row = cure_trials.tripped(scenario, tmp_path, keys | own, outage, 2300, 2390)
    assert (row.violation_s, 0 < row.tolerated_s <= 300, row.violated) == (0, True, False)


@pytest.mark.parametrize("delay_s", [1, 100])
def test_a_cure_breaks_no_limit_on_its_way(tmp_path, delay_s):
    """Taps and Q could come at once, long before the P that goes with them. The DSO is near its highest voltage."""
    net = ring.ring_grid(wind_mw=90)
    net.bus.loc[net.bus.vn_kv == 20, "max_vm_pu"] = 1.03
    toml = TEMPORARY.replace("line.1", "line.2") + '[controller]\ncontrols = ["taps"]'
    keys = {
        "flexibility.sgens.ramp_percent_per_min": 5,
        "links.delay_s": delay_s,
        "events": [switch(10, element="line.2")],
    }
    summary = ring.run(tmp_path, net, toml, overrides=keys).summary
    assert (summary["violation_s"], summary["mv_violation_s"], summary["tolerated_s"] > 2 * delay_s) == (0, 0, True)


def test_a_limit_that_binds_through_its_cure_has_a_price(tmp_path):
    keys = {"flexibility.type.WP.ramp_percent_per_min": 3, "prices.losses_per_mwh": 0}
    rows = run(tmp_path, TEMPORARY, only_the_park(), **keys).table("settlement").set_index("party")
    assert rows.marginal_per_mwh["sgen.0"] == pytest.approx(100, rel=0.01)


def test_a_phase_shifter_is_a_cure(tmp_path):
    ring.add_phase_shifter(net := ring.ring_grid())
    net.line.loc[3, "max_i_ka"] = 0.225
    toml = '[security]\noutages = ["line.0"]\nrating = 2\nduration_s = 60\n'
    net.sgen["controllable"], net.sgen["min_p_mw"] = net.sgen.index == 0, net.sgen.p_mw
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    result = ring.run(tmp_path, net, toml + '[controller]\ncontrols = ["taps"]')
    row = result.table("grid").iloc[0]
    assert (result.summary["verdict"], row.cure_party.tolist(), agrees(result)) == ("secure", ["trafo.3"], True)
    assert (result.summary["tap_moves"], result.summary["curtailed_mwh"]) == (0, 0)


def test_a_run_is_resumed_within_the_allowance(tmp_path):
    keys = {"time.steps": 3, "events": [switch(850)], "record": {"flush_s": 0, "report": False}}
    toml = TEMPORARY + "[flexibility.sgens]\nramp_percent_per_min = 3"
    study = prepare(load_scenario(write_scenario(tmp_path, chain(), toml), keys))

    def break_off(row):
        if row["step"] == 0:
            shutil.copytree(tmp_path / "whole", tmp_path / "broken")

    whole = execute(study, tmp_path / "whole", watch=break_off)
    assert (whole.steps.tolerated_s > 0).tolist() == [True, True, False]
    assert_same_results(execute(study, tmp_path / "broken", resume=True), whole)


@pytest.mark.parametrize("line", [0, 4], ids=["the TSO's", "a DSO's"])
def test_a_rating_follows_its_profile(tmp_path, line):
    rating_ka = [1.0, 0.2, 1.0] if line else [0.24, 0.12, 0.24]
    result = run(tmp_path, "", chain(), series({f"Line {line} max I [A]": [1000 * one for one in rating_ka]}))
    pp.runpp(net := whole_grid(result, 1), numba=False)
    assert (net.line.max_i_ka[line], net.res_line.loading_percent[line]) == pytest.approx((rating_ka[1], 100), abs=0.5)
    assert (result.steps.curtailed_mw > 0.1).tolist() == [False, True, False]
    assert (result.summary["verdict"], agrees(result)) == ("within limits", True)


@pytest.mark.parametrize(
    ("toml", "profile", "said"),
    [
        ('[security]\noutages = "all"\nduration_s = 60', {}, "no branch has a rating above 1"),
        ('[security]\noutages = "all"\nelement."line.99".rating = 1.2', {}, "'line.99' is no line or transformer"),
        ('[security]\noutages = ["sgen.3"]', {}, "belongs to a DSO's grid"),
        ("", {"line.0.max_i_ka": [0.2, 0]}, "A rating lies above 0"),
        ("", {"line.0.max_i_ka": [200, 300]}, "for amperes"),
        ("", {"trafo.0.sn_mva": [20, 30], "sgen.0.p_mw": [1, 1]}, "as in line.3.max_i_ka"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, toml, profile, said):
    with pytest.raises(InputError, match=said):
        run(tmp_path, toml, chain(), series(profile) if profile else None)
