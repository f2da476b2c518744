"""A verdict covers all that its word implies."""

import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop.results.export import whole_grid
from tests.support.chain import FREE_LOSSES, RECTANGLES, chain, run, series, switch
from tests.support.grids import OVERHEAD, solve, write_scenario
from tests.support.peers import addresses

pytestmark = pytest.mark.slow


def weak_pair():
    """Either line alone leaves the load under its limit of 0.9 pu."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0], [1, 1], 80, OVERHEAD)
    pp.create_load(net, 1, 50, 25)
    return net


def lowest_after_an_outage(net):
    net.line.loc[1, "in_service"] = False
    return solve(net).res_bus.vm_pu.min()


@pytest.mark.parametrize(("keys", "verdict"), [({}, "insecure"), ({"security.min_vm_pu": 0.85}, "secure")])
def test_voltages_count_after_an_outage(tmp_path, cli, keys, verdict):
    result = run(tmp_path, '[security]\noutages = "all"', weak_pair(), **keys)
    assert 0.85 < lowest_after_an_outage(weak_pair()) < 0.89
    assert result.summary["verdict"] == verdict
    assert cli("audit", result.path)[0] == 0


def test_plan_keeps_the_voltage_after_an_outage(tmp_path):
    net = weak_pair()
    pp.create_sgen(net, 1, 0.0, sn_mva=40)
    result = run(tmp_path, '[security]\noutages = "all"', net, **FREE_LOSSES | RECTANGLES)
    assert result.summary["verdict"] == "secure"
    assert lowest_after_an_outage(whole_grid(result, 0)) == pytest.approx(0.9, abs=0.001)


def test_violation_that_is_still_open_counts_in_the_time_to_clear(tmp_path, cli):
    """The first overload is cleared in 2 s. The second lasts from 20 s to the end."""
    toml = "[time]\nsteps = 6\ninterval_s = 10\n[links]\ndelay_s = 1\n[links.setpoints]\noutages = [[19, 100]]"
    result = run(tmp_path, toml, events=[switch(5), switch(12, on=True), switch(20)])
    assert [result.summary[key] for key in ("violation_s", "max_time_to_clear_s", "open_violation_s")] == [42, 40, 40]
    assert cli("report", result.path)[0] == 0
    page = (result.path / "report.html").read_text("utf-8")
    assert ("not cleared after 40" in page, " s to clear" in page) == (True, False)
    stored = pd.read_parquet(result.path / "steps.parquet").drop(columns="open_violation_s")  # as 0.3.0 has it
    stored.to_parquet(result.path / "steps.parquet")
    assert flexloop.Run(result.path).summary["max_time_to_clear_s"] == 40


@pytest.mark.parametrize("delay_s", [0, 2])
def test_schedule_that_fails_is_counted_however_soon_it_is_corrected(tmp_path, delay_s):
    """The lines take about 31 MW of wind. Only in the second interval is there more than was forecast."""
    series({"sgen.0.p_mw": [20, 20, 50, 55]}).rename_axis("time").to_csv(tmp_path / "forecast.csv")
    toml = f'[forecast.profiles]\nfile = "forecast.csv"\n[links]\ndelay_s = {delay_s}'
    result = run(tmp_path, toml, chain(wind_mw=60, rating_ka=0.14), series({"sgen.0.p_mw": [20, 50, 50, 55]}))
    assert result.steps.schedule_failed.tolist() == [False, True, False, False]
    assert (result.summary["steps_schedule_failed"], result.summary["steps_violated"]) == (1, 0)


def test_trip_after_a_sound_schedule_is_not_its_failure(tmp_path):
    result = run(tmp_path, "[forecast]\nloads = 0.01\n[links]\ndelay_s = 1", events=[switch(100)])
    assert (result.summary["violation_s"], result.summary["steps_schedule_failed"]) == (2, 0)


@pytest.mark.parametrize("table", ["hardware", "external.dso.bus2", "external.grid"])
def test_time_in_which_a_power_is_not_known_is_not_within_limits(tmp_path, table):
    absent = addresses() | {"start_timeout_s": 0, "timeout_s": 0.05}
    result = run(tmp_path, **{table: [absent | {"element": "sgen.0"}] if table == "hardware" else absent})
    assert (result.summary["verdict"], result.summary["unmeasured_s"]) == ("unknown", 900)


@pytest.mark.parametrize(
    ("slow", "loop_s"),
    [
        ({"links.delay_s": 61}, 122),
        ({"links.regions.delay_s": 100}, 100),
        ({"links.measurements.delay_s": 100}, 100),
        ({"links.setpoints.delay_s": 100}, 100),
        ({"response.delay_s": 100}, 100),
        ({"controller.computing_s": 100}, 200),
    ],
    ids=str,
)
def test_slow_loop_clears_for_good_under_the_defaults(tmp_path, slow, loop_s):
    """Only the DSOs can help, and nothing changes after the trip."""
    net = chain()
    net.sgen["controllable"] = net.sgen.index > 0
    result = run(tmp_path, "[time]\nsteps = 32\ninterval_s = 15", net, events=[switch(1)], **slow)
    assert result.summary["violation_s"] == result.summary["max_time_to_clear_s"] <= loop_s


def test_setpoints_outlast_the_jitter(tmp_path):
    net = chain(rating_ka=0.12)
    net.sgen["controllable"] = net.sgen.index > 0
    steps = run(tmp_path, "[time]\nsteps = 40\ninterval_s = 15\n[links]\njitter_s = 100", net).steps
    curtailed = steps.curtailed_mw > 0
    assert (curtailed == curtailed.cummax()).all()
    assert not steps.violated.iloc[-1]
    assert not steps.silent.map(len).any()


def test_names_reach_the_terminal_as_text(tmp_path, cli):
    net = chain()
    net.trafo["subnet"] = ["North\x1b[2J\x9b2J\u202e", "South"]
    net.sgen["type"] = "PV\x1b]0;title\x07"
    scenario, folder = write_scenario(tmp_path, net), tmp_path / "run\x1b[2J"
    commands = [
        ["check", scenario],
        ["check", scenario, "--set", "prices.dso.Nort.p_per_mwh=1", "--set", "prices.type.P.p_per_mwh=1"],
        ["run", scenario, "--out", folder, "--set", "record.report=false"],
        ["audit", folder],
    ]
    shown = "".join(text for words in commands for text in cli(*words)[1:])
    assert r"North\x1b[2J" in shown
    assert not set(shown) & set("\x1b\x9b\x07\u202e")


def test_without_control_shows_an_overload_that_a_dso_clears_for_itself(tmp_path):
    net = chain(rating_ka=1.0)
    net.sgen.loc[1:3, ["p_mw", "sn_mva"]] = 12.0
    summary = run(tmp_path, net=net).summary
    counts = "steps_violated_uncontrolled", "steps_mv_violated_uncontrolled", "steps_mv_violated"
    assert [summary[key] for key in counts] == [0, 1, 0]
    assert run(tmp_path, net=chain(rating_ka=1.0)).summary["steps_mv_violated_uncontrolled"] == 0
