"""The verdict is on all that lasted, and the summary on all that was done. pandapower gives the right values."""

import json
import re
import shutil

import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop.grid.outages import Outages
from flexloop.results.export import whole_grid
from flexloop.results.report import write_report
from flexloop.results.summary import Tally, summarise
from flexloop.results.verdict import judge
from tests.support.chain import add_battery, chain, run, series, switch
from tests.support.controllers import Asks, taps_of
from tests.support.grids import CABLE, solve, write_scenario
from tests.support.pages import Page
from tests.support.paths import FORMAT_1

ALL = '[security]\noutages = "all"\n'
CHEAP_BATTERY = {"prices.element": {"storage.0": {"p_per_mwh": 10}}}


def page(result):
    return Page(write_report(result))


def load_step(begin_s, end_s, mw, element="load.3"):
    return [{"at_s": at_s, "element": element, "step_p_mw": step} for at_s, step in ((begin_s, mw), (end_s, -mw))]


def test_grid_that_is_insecure_until_the_setpoints_get_through(tmp_path, cli):
    scenario = write_scenario(tmp_path, chain(), f"{ALL}[links.setpoints]\noutages = [[0, 850]]")
    status, out, _ = cli("run", scenario, "--out", tmp_path / "run")
    result = flexloop.Run(tmp_path / "run")
    summary, report = result.summary, page(result)
    assert 850 <= summary["insecure_s"] == summary["breach_s"] < 900
    assert (summary["steps_insecure"], summary["steps_insecure_uncontrolled"]) == (0, 1)
    assert (summary["verdict"], summary["insecure_s_uncontrolled"]) == ("insecure for a time", 900)
    assert re.fullmatch(r"The grid was not N-1 secure for 14\.\d+ min", report.headline)
    assert (status, report.headline in " ".join(out.split())) == (0, True)
    assert "Outages tried: 2. Left out, as they would cut off load or generation: 4." in report.text  # two are DSOs'
    net = chain()
    net.line.loc[1, "in_service"] = False
    worst = solve(net).res_line.loading_percent[0]
    assert result.steps.outage_max_loading_percent_worst[0] == pytest.approx(worst, abs=0.1)
    assert result.table("grid").outage_insecure[0].all()


def test_mv_overload_that_ends_within_its_interval(tmp_path):
    result = run(tmp_path, events=load_step(10, 890, 30))
    summary, report, dso = result.summary, page(result), result.table("dsos").iloc[0]
    assert (summary["mv_violation_s"], summary["steps_mv_violated"], dso.violation_s) == (880, 0, 880)
    assert (summary["verdict"], report.headline) == ("violated for a time", "MV limits were broken for 14.67 min")
    lasting = run(tmp_path, events=load_step(10, 890, 30)[:1])
    worst = solve(whole_grid(lasting, 0)).res_line.loading_percent.max()
    assert dso.mv_max_loading_percent < 100 < dso.mv_max_loading_percent_worst == pytest.approx(worst, abs=0.1)
    assert report.rows("dso-table")["bus2"][-1] == f"{worst:.1f}"


def test_overloads_of_two_dsos_count_once_while_they_overlap(tmp_path):
    result = run(
        tmp_path,
        net=chain(rating_ka=1),
        events=[*load_step(100, 400, 30), *load_step(300, 1000, 30, "load.6")],
        **{"time.steps": 2},
    )
    assert result.steps.mv_violation_s.tolist() == [800, 100]
    assert result.table("dsos").violation_s.tolist() == [300, 600, 0, 100]


def test_trip_that_ends_within_its_interval_shows_with_and_without_control(tmp_path):
    result = run(tmp_path, "[links]\ndelay_s = 30", events=[switch(100), switch(700, on=True)])
    summary, step, report = result.summary, result.steps.iloc[0], page(result)
    assert (summary["violation_s"], summary["violation_s_uncontrolled"], summary["steps_violated_uncontrolled"]) == (
        60,
        600,
        0,
    )
    net = chain()
    net.line.loc[1, "in_service"] = False
    worst = solve(net).res_line.loading_percent[0]
    assert [step.hv_max_loading_percent_worst, step.hv_max_loading_percent_uncontrolled_worst] == pytest.approx(
        [worst] * 2, abs=0.1
    )
    assert "No HV limit is broken without control" not in report.text
    assert report.rows("limit-table")["line.0"][-2:] == ["1", f"{worst:.1f} %"]


@pytest.mark.parametrize("where", ["HV", "MV"])
def test_generation_that_is_cut_off_for_a_time(tmp_path, where):
    net = chain(rating_ka=1)
    bus = pp.create_bus(net, 110 if where == "HV" else 20)
    line = pp.create_line(net, 1 if where == "HV" else 4, bus, 1.0, CABLE)
    pp.create_sgen(net, bus, 1.0)
    result = run(tmp_path, net=net, events=[switch(5, element=f"line.{line}"), switch(605, True, f"line.{line}")])
    assert [result.summary[key] for key in ("unsupplied_s", "unserved_mwh", "verdict")] == [600, 0, "unsupplied"]
    assert page(result).headline == "Part of the grid had no supply for 10 min"


def test_states_that_last_no_time_are_not_screened(tmp_path, monkeypatch):
    screened, screen = [], Outages.screen
    monkeypatch.setattr(Outages, "screen", lambda *given, **more: screened.append(given) or screen(*given, **more))
    summary = run(tmp_path, ALL, **{"time.steps": 3}).summary
    assert (summary["verdict"], summary["insecure_s"], summary["steps_insecure_uncontrolled"]) == ("secure", 0, 3)
    assert len(screened) == 3 * 3  # with control; and without, for the verdict and for the highest loading
    screened.clear()
    assert run(tmp_path, ALL, chain(rating_ka=1)).summary["steps_insecure_uncontrolled"] == 0
    assert len(screened) == 1  # it is the same state


def test_shed_load(tmp_path):
    net = chain(wind_mw=1)
    net.load.loc[0, "p_mw"] = 130
    result = run(tmp_path, '[time]\nsteps = 2\n[flexibility.element."load.0"]\nmin_p_share = 0.2', net)
    shed_mwh = (130 - whole_grid(result, 1).load.p_mw[0]) / 2
    assert result.summary["shed_mwh"] == pytest.approx(shed_mwh, rel=1e-3) != 0
    text = page(result).text
    assert (f"{shed_mwh:.2f} MWh of load were shed" in text, "Nothing was" in text) == (True, False)


def test_redispatch_and_losses_in_the_summary_the_terminal_and_the_report(tmp_path, cli):
    net = chain(wind_mw=0, rating_ka=0.15)
    net.sgen["controllable"] = net.sgen.index == 0
    pp.create_gen(net, 3, 60.0, 1.02, min_p_mw=0, max_p_mw=60)
    _, out, _ = cli(
        "run", write_scenario(tmp_path, net, '[controller]\ncontrols = ["gens"]'), "--out", tmp_path / "run"
    )
    result = flexloop.Run(tmp_path / "run")
    whole = solve(whole_grid(result, 0))
    moved_mwh, lost_mwh = (60 - whole.gen.p_mw[0]) / 4, (whole.res_line.pl_mw.sum() + whole.res_trafo.pl_mw.sum()) / 4
    assert [result.summary["redispatch_mwh"], result.summary["losses_mwh"]] == pytest.approx(
        [moved_mwh, lost_mwh], 1e-4
    )
    assert moved_mwh > 1
    for text in (" ".join(out.split()), page(result).text):
        assert f"Gens redispatched {moved_mwh:.2f} MWh" in text
        assert f"Losses {lost_mwh:.2f} MWh" in text
        assert "Nothing was" not in text


@pytest.mark.parametrize("bus", [3, 5], ids=["HV", "MV"])
def test_without_control_a_storage_has_its_own_state_of_charge(tmp_path, bus):
    """Its owner charges it in the last two intervals. By then the TSO has filled it."""
    net = add_battery(chain(rating_ka=0.125), bus, soc_percent=0.0)
    given = {"net": net, "profiles": series({"storage.0.p_mw": [0, 0, 10, 10]})}
    alone = run(tmp_path, **given, **{"controller.method": "none"}).steps
    steps = (result := run(tmp_path, **given, **CHEAP_BATTERY)).steps
    assert steps.violated_uncontrolled.tolist() == alone.violated.tolist() == [True, True, False, False]
    assert steps.hv_max_loading_percent_uncontrolled.tolist() == pytest.approx(alone.hv_max_loading_percent, abs=0.05)
    assert result.summary["storage_mwh"] > 3


@pytest.mark.parametrize("mode", ["offered", "relay"])
def test_without_control_no_tap_has_answered_an_order(tmp_path, mode):
    net, keys = chain(dsos=1), {"time.steps": 2, "dsos.taps.mode": mode}
    net.bus.loc[3:, ["min_vm_pu", "max_vm_pu"]] = 0.97, 1.03
    alone = run(tmp_path, net=net, **keys, **{"controller.method": "none"})
    taps, max_vm_pu = taps_of(alone), alone.steps.hv_max_vm_pu
    result = run(tmp_path, net=net, controller=Asks(lambda offer: (None, -9.0)), **keys)
    assert taps_of(result)[1] != taps[1]
    assert result.steps.hv_max_vm_pu_uncontrolled[1] == pytest.approx(max_vm_pu[1], abs=2e-6)


def test_marginal_payment_is_at_the_price_of_its_time(tmp_path):
    """All is curtailed in the 890 s in which the price is 100."""
    result = run(tmp_path, events=[switch(0), switch(890, on=True)])
    assert result.summary["marginal_payment"] == pytest.approx(result.summary["cost"], rel=0.02)
    paid = result.table("settlement").query("delivered_mwh > 0.01")
    assert paid.marginal_per_mwh.tolist() == pytest.approx([100] * max(len(paid), 1), rel=0.02)


def test_marginal_price_without_duals_is_unknown(tmp_path, monkeypatch):
    monkeypatch.setattr("flexloop.dispatch.program.Program.marginal", lambda *_: None)
    result = run(tmp_path, net=chain(rating_ka=0.12))
    assert (result.summary["cost"] > 1, result.summary["marginal_payment"]) == (True, None)
    assert result.table("settlement").marginal_per_mwh.isna().all()


def with_tertiaries():
    """Two three-winding transformers feed the chain. One has a reactor on its tertiary, and one at a cable's end."""
    net = chain(rating_ka=0.6)
    net.ext_grid.loc[0, "bus"] = top = pp.create_bus(net, 380)
    for tertiary in pp.create_buses(net, 2, 30):
        pp.create_transformer3w_from_parameters(net, top, 0, tertiary, 380, 110, 30, 40, 40, 8, 15, 6, 8, 0, 0, 0, 0, 0)
        pp.create_shunt(net, tertiary, 2.0)
    net.shunt.loc[1, "bus"] = far = pp.create_bus(net, 30)
    pp.create_line(net, tertiary, far, 0.1, CABLE)
    return net, ("trafo3w", 1, "in_service", False), 5


def double_circuit():
    net = chain()
    net.line = net.line.drop(index=1)
    net.line.loc[0, "parallel"] = 2
    return net, ("line", 0, "parallel", 1), 1


def three_transformers_in_one_row():
    net = chain(rating_ka=0.6)
    net.ext_grid.loc[0, "bus"] = top = pp.create_bus(net, 220)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, top, 0, 24, 220, 110, 0.3, 12, 20, 0.1, parallel=3, tap_step_percent=1, **taps
    )
    return net, ("trafo", 2, "parallel", 2), 3


@pytest.mark.parametrize("grid", [with_tertiaries, double_circuit, three_transformers_in_one_row])
def test_outages_that_an_operator_would_try(tmp_path, cli, grid):
    net, (table, index, column, value), tried = grid()
    result = run(tmp_path, ALL, net, **{"controller.controls": ["taps"] * (grid is three_transformers_in_one_row)})
    assert [result.summary[key] for key in ("verdict", "outages_tried", "steps_insecure_uncontrolled")] == [
        "secure",
        tried,
        1,
    ]
    whole = whole_grid(result, 0)
    whole[table].at[index, column] = value
    worst = pd.concat([solve(whole)[f"res_{name}"].loading_percent for name in ("line", "trafo", "trafo3w")]).max()
    assert 97 < worst < 100.5
    status, out, _ = cli("audit", result.path, "--optimum")
    assert (status, "not counted" in out) == (0, False), out


def test_grid_in_which_no_outage_can_be_tried_is_not_called_secure(tmp_path):
    """Also for a time: with one line out, the loss of any other cuts load off."""
    result = run(tmp_path, ALL, chain(rating_ka=1), events=[switch(100), switch(200, on=True)])
    assert [result.summary[key] for key in ("verdict", "outages_tried", "outages_left_out")] == ["unknown", 0, 5]
    assert page(result).headline == "The grid stayed within its limits, but its N-1 security is not known"


@pytest.mark.slow
def test_comparison_counts_the_time_insecure(tmp_path, cli):
    scenario = write_scenario(tmp_path, chain(), f"[time]\nsteps = 2\n{ALL}")
    options = "--methods", "lp,pro-rata", "--seeds", 1, "--delays", 0, "--workers", 1, "--out", tmp_path / "both"
    status, out, _ = cli("compare", scenario, *options)
    rows = pd.read_csv(tmp_path / "both" / "compare.csv").query("data == 'clean'")
    assert rows[["controller", "breach_s", "verdict"]].to_numpy().tolist() == [
        ["lp", 0, "secure"],
        ["pro-rata", 1800, "insecure"],
    ]
    assert (status, bool(re.search(r"pro-rata +1/1 +1,800", out))) == (0, True), out
    source = (tmp_path / "both" / "report.html").read_text(encoding="utf-8")
    assert "Time in violation or insecure (s) against cost" in source


def test_summary_so_far_is_that_of_the_whole(tmp_path):
    result = run(tmp_path, f"{ALL}[links]\ndelay_s = 3", events=load_step(1000, 1100, 30), **{"time.steps": 3})
    steps = result.steps
    tally = Tally(summarise(steps[:0], 3, 900), 900)
    for row in steps.to_dict("records"):
        tally.add(row)
        tally.summary()
    whole = result.summary | {"mean_iterations": None, "timings": None}
    assert tally.summary() | {"timings": None} == pytest.approx(whole)
    assert json.loads((result.path / "summary.json").read_text())["verdict"] == "violated for a time"


@pytest.mark.parametrize(
    "name", sorted(one.parent.name for one in FORMAT_1.glob("*/run.json") if "0.3" not in one.parent.name)
)
def test_what_an_earlier_release_did_not_record_is_unknown(tmp_path, name):
    result = flexloop.Run(shutil.copytree(FORMAT_1 / name, tmp_path / name))
    summary, text = result.summary, page(result).text
    lacking = "mv_violation_s", "insecure_s", "shed_mwh", "redispatch_mwh", "losses_mwh", "steps_insecure_uncontrolled"
    assert [summary[key] for key in lacking] == [None] * len(lacking)
    assert ("Losses unknown" in text, "How long MV limits were broken is not known" in text) == (True, True)
    assert not re.match("The grid .* within its limits|.* and N-1 secure", judge(summary).headline)
