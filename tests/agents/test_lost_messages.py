"""Whatever is lost, the grid gets cleared by those who can be reached. Intervals are 900 s."""

import pytest

from flexloop.results.export import whole_grid
from tests.support.chain import chain, run, switch
from tests.support.grids import solve

CHEAP_DSO = "[prices.dso.bus3]\np_per_mwh = 50\n"


def assert_cleared(result, step):
    assert 99 < solve(whole_grid(result, step)).res_line.loading_percent[0] < 100.5


@pytest.mark.parametrize(
    ("toml", "silent"),
    [
        (CHEAP_DSO + "[links.dso.bus3.setpoints]\nloss = 1.0", "bus3"),
        (
            '[prices.plant."sgen.0"]\np_per_mwh = 50\n[links.setpoints]\nloss = 1.0\n[links.dso.bus3]\nloss = 0.0',
            "plants",
        ),
    ],
)
def test_cheapest_that_never_hears_is_worked_round(tmp_path, toml, silent):
    result = run(tmp_path, "[time]\nsteps = 3\n" + toml, events=[switch(0)])
    assert result.summary["steps_violated"] == 0
    assert 0 < result.steps.violation_s[0] <= 30
    assert result.steps.violation_s[1:].sum() == 0  # it is not counted on again
    assert silent in result.steps.silent[2]
    assert_cleared(result, 2)


def test_many_dead_links_are_found_at_once(tmp_path):
    """Each would take the whole need, so trying them one by one would use up the six dispatches."""
    dead = "".join(
        f"[prices.dso.bus{k}]\np_per_mwh = {k}\n[links.dso.bus{k}.setpoints]\nloss = 1.0\n" for k in range(2, 9)
    )
    result = run(tmp_path, "[time]\nsteps = 1\n" + dead, chain(dsos=7, rating_ka=0.51), events=[switch(0)])
    assert 0 < result.summary["violation_s"] <= 30
    assert_cleared(result, 0)


def test_renewal_on_its_way_does_not_hide_a_dead_link(tmp_path):
    """With 3 s each way, the repeat is overdue 28 s after the setpoint, and the renewals go out after 22.5 s."""
    toml = f"[time]\nsteps = 1\n{CHEAP_DSO}[response]\nhold_s = 45\n[links]\ndelay_s = 3\n"
    result = run(tmp_path, toml + "[links.dso.bus3.setpoints]\nloss = 1.0", chain(rating_ka=0.17), events=[switch(100)])
    assert result.summary["violation_s"] == 3 + 28 + 3 * 3
    assert_cleared(result, 0)


def test_dso_that_answers_again_takes_its_share_back(tmp_path):
    result = run(
        tmp_path, "[time]\nsteps = 1\n" + CHEAP_DSO + "[links.dso.bus3]\noutages = [[1, 300]]", events=[switch(100)]
    )
    cheap = result.table("dsos").curtailed_mwh[1]
    assert 1 - cheap / result.summary["curtailed_mwh"] == pytest.approx(200 / 790, abs=0.04)
    assert result.summary["violation_s"] == 10
    assert not len(result.steps.silent[0])


@pytest.mark.parametrize("link", ["setpoints", "measurements"])
def test_one_lost_message_costs_seconds(tmp_path, link):
    result = run(tmp_path, f"[time]\nsteps = 1\n[links.{link}]\noutages = [[99.5, 100.5]]", events=[switch(100)])
    assert 0 < result.summary["violation_s"] <= 5
    assert result.steps.iterations[0] == 1
    assert_cleared(result, 0)


def test_one_lost_region_costs_seconds(tmp_path):
    toml = (
        "[time]\nsteps = 1\n[flexibility.element.'sgen.0']\ncontrollable = false\n[links.regions]\noutages = [[0, 1]]"
    )
    result = run(tmp_path, toml, events=[switch(0)])
    assert result.summary["violation_s"] == 2
    assert_cleared(result, 0)


def test_regions_are_not_waited_for_without_end(tmp_path):
    toml = "[time]\nsteps = 1\n[flexibility.element.'sgen.0']\ncontrollable = false\n[links.regions]\ndelay_s = 1\n"
    result = run(tmp_path, toml + "[links.dso.bus2.regions]\nloss = 1.0", events=[switch(0)])
    assert 0 < result.summary["violation_s"] <= 10
    assert_cleared(result, 0)


def test_dead_way_back_is_not_blamed_on_the_dsos(tmp_path):
    toml = "[time]\nsteps = 1\n[links.measurements]\noutages = [[100.5, 600]]\n[links.setpoints]\ndelay_s = 1\n"
    # So cheap that the other DSO is not held to a P, for which it would curtail a few kW.
    result = run(tmp_path, toml + CHEAP_DSO, events=[switch(100)], **{"prices.dso.bus3.p_per_mwh": 40})
    assert (result.steps.iterations[0], result.summary["violation_s"]) == (1, 1)
    assert result.table("dsos").curtailed_mwh[1] == pytest.approx(result.summary["curtailed_mwh"], abs=1e-3)


@pytest.mark.parametrize("link", ["links", "links.setpoints"])
def test_slow_link_is_not_taken_for_a_dead_one(tmp_path, link):
    """Where only the way down is slow, it takes the first interval to find that out."""
    steps = run(tmp_path, f"[time]\nsteps = 3\n{CHEAP_DSO}[{link}]\ndelay_s = 25", events=[switch(0)]).steps
    assert (steps.iterations[2], steps.repeats[2], steps.violation_s[2]) == (1, 0, 0)


@pytest.mark.parametrize(("tripped", "cap", "most"), [(False, None, 1), (True, None, 10), (True, 6, 6)])
def test_harmless_events_leave_a_dispatch_for_a_violation(tmp_path, tripped, cap, most):
    """In a congestion each of them releases a little. A later load rejection must still be met."""
    harmless = [{"at_s": 10 * k, "element": "load.0", "step_p_mw": 0.1} for k in range(1, 9)]
    harm = {"at_s": 100, "element": "load.0", "step_p_mw": -2.0}
    toml = "[time]\nsteps = 1\n" + f"[controller]\nmax_iterations = {cap}" * bool(cap)
    result = run(tmp_path, toml, events=[switch(0 if tripped else 100), *harmless, harm])
    assert result.summary["violation_s"] == 0
    assert result.steps.iterations[0] <= most
    assert_cleared(result, 0)


def test_setpoints_are_renewed_before_they_lapse(tmp_path):
    result = run(tmp_path, "[time]\nsteps = 2\n[response]\nhold_s = 300", events=[switch(0)])
    assert (result.summary["violation_s"], result.steps.iterations.tolist()) == (0, [1, 1])
    assert result.steps.curtailed_mwh.tolist() == pytest.approx(result.steps.curtailed_mw / 4, rel=1e-3)
    assert_cleared(result, 1)


def test_lapsed_setpoint_is_no_refusal(tmp_path):
    """Only the DSO can clear it. Its setpoint runs out at 60 s, and it can be reached again from 200 s."""
    toml = "[time]\nsteps = 1\n[response]\nhold_s = 60\n[flexibility.element.'sgen.0']\ncontrollable = false\n"
    result = run(tmp_path, toml + "[links.setpoints]\noutages = [[1, 200]]", events=[switch(0)])
    assert 140 <= result.summary["violation_s"] <= 160
    assert_cleared(result, 0)


def test_run_without_losses_repeats_nothing(windy_run):
    assert windy_run.steps.repeats.sum() == 0
    assert not windy_run.table("messages").duplicated(["kind", "dso", "sequence"]).any()
