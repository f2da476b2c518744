"""What report.html says and holds. test_report_browser.py looks at what it draws."""

import json
import re
import shutil
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import flexloop
from flexloop.results import batches
from flexloop.results.export import whole_grid
from flexloop.results.report import regions, write_report
from flexloop.results.report.layout import place
from flexloop.results.report.timeline import Timeline
from tests.support import chain, priced_run, run_folders
from tests.support.grids import solve
from tests.support.pages import Page, report
from tests.support.run_folders import DIP_STEP, FORMULA, MARKUP, PEAK_STEP, VIOLATED_STEPS, YEAR

folder, priced = run_folders.folder, priced_run.priced


def test_a_run_writes_its_report_and_the_command_does_from_a_moved_folder(cli, windy_run, tmp_path):
    moved = shutil.copytree(windy_run.path, tmp_path / "moved")
    original = Page(moved / "report.html")
    (moved / "report.html").unlink()
    assert cli("report", moved)[:2] == (0, f"{moved / 'report.html'}\n")
    assert Page(moved / "report.html").data == original.data


@pytest.mark.parametrize("damaged", ["run.json", "grid.parquet", "regions.parquet", "inputs/grid.json"])
def test_a_damaged_folder_is_refused_and_keeps_its_report(cli, windy_run, tmp_path, damaged):
    copy = shutil.copytree(windy_run.path, tmp_path / "copy")
    (copy / damaged).write_text("{")
    status, _, error = cli("report", copy)
    assert status == 2
    assert damaged.removesuffix(".parquet") in error
    assert (copy / "report.html").read_bytes() == (windy_run.path / "report.html").read_bytes()


@pytest.mark.parametrize(
    ("kind", "headline", "said"),
    [
        ("windy", "The grid was kept within its limits", "Without control, 4 of 6 intervals break an HV limit."),
        ("uncontrolled", "HV limits were broken at the end of 1 of 1 interval", "The controller was off."),
        ("no_dsos", "The grid stayed within its limits", "Nothing was curtailed"),
        (
            "collapsing",
            "HV limits were broken at the end of 1 of 3 intervals",
            "No steady state was found in 1 interval",
        ),
        ("interrupted", "The grid was kept within its limits so far", "The run kept the regions of 2 intervals."),
        ("late_start", "The grid was kept within its limits so far", "from 2026-03-01 00:45 (step 3)"),
        ("unstarted", "No interval has finished", "It holds 0 of 6 intervals."),
        ("outside_dso", "The HV grid was kept within its limits", "curtailment of 1 DSO were not recorded."),
        ("outside_grid", "The grid's state was not recorded in 6 of 6 intervals", "MWh were curtailed"),
    ],
)
def test_the_answer(folder, kind, headline, said):
    run = folder(kind)
    page = report(run)
    assert page.headline == headline
    assert said in page.text
    assert page.text.startswith("This run is incomplete.") == (not run.summary["complete"])
    assert not re.search(r"\b(nan|None|inf)\b", page.text)


def test_limits_and_map_agree_with_pandapower(windy_run):
    page, nets = report(windy_run), [solve(whole_grid(windy_run, step)) for step in range(6)]
    states = np.array([[*net.res_bus.vm_pu[:4], *net.res_line.loading_percent[:4]] for net in nets])
    drawn = page.data["map"]
    assert drawn["elements"] == [f"{table}.{k}" for table in ("bus", "line") for k in range(4)]
    assert drawn["ends"] == [[0, 1], [1, 2], [2, 3], [0, 1]]
    assert np.array([frame["values"][1] for frame in drawn["frames"]]) == pytest.approx(states, rel=1e-3)
    assert drawn["worst"][1][1:] == pytest.approx(states.max(axis=0)[1:], rel=1e-3)
    without = np.stack(windy_run.table("grid").loading_percent_uncontrolled)[:, 1]
    binding = sum("line.1" in names for names in windy_run.steps.binding)
    expected = ["100.0 %", str(binding), str((without > 100.5).sum()), f"{without.max():.1f} %", "0"]
    assert page.rows("limit-table")["line.1"][1:6] == expected
    assert binding > 0


def test_totals_per_dso_do_not_depend_on_the_batches(folder, monkeypatch):
    run = folder("collapsing")
    whole = report(run)
    for name, rows in run.table("dsos").groupby("dso"):
        _, curtailed, _, _, no_region, violated, *_ = whole.rows("dso-table")[name]
        assert float(curtailed) == pytest.approx(rows.curtailed_mw.sum() / 4, abs=1e-3)
        assert no_region == violated == {"bus2": "3", "bus3": "0"}[name]
    monkeypatch.setattr(batches, "_VALUES", 1)
    assert [len(table) for table in batches.batches(run, "dsos")] == [1] * 6
    piecewise = Page(write_report(run))
    assert (piecewise.data, piecewise.text) == (whole.data, whole.text)


def test_an_interval_without_a_power_flow_is_a_gap_and_a_violation(folder):
    page = report(folder("collapsing"))
    assert [value is None for value in page.data["lines"]["loading"]["lines"][1]["y"]] == [False, True, False]
    spans = {strip["name"]: strip["spans"] for strip in page.data["strips"]["violations"]}
    assert spans["No power flow"] == spans["HV, with control"] == [[1, 2]]
    assert [row[1:3] for row in page.rows("episodes").values()] == [["45 min, not cleared", "MV"], ["15 min", "HV"]]
    assert [frame["empty"] for frame in page.frames("bus2")] == [True] * 3


def test_latency_and_real_time(folder):
    run = folder("delayed")
    page = report(run)
    assert len(page.data["links"]) == 3
    for link in page.data["links"]:
        rows = run.table("messages").query(f"link == '{link['link']}'")
        delays = (rows.arrived_s - rows.sent_s).dropna()
        assert (link["sent"], link["lost"]) == (len(rows), rows.lost.sum())
        expected = np.quantile(delays, [0.5, 0.99, 1], method="inverted_cdf")
        assert [link["p50"], link["p99"], link["max"]] == pytest.approx(expected)
    assert list(page.rows("link-table")) == ["measurements", "regions", "setpoints"]
    curtailed_kwh = float(re.search(r"(\S+) kWh were curtailed", page.text)[1])
    assert curtailed_kwh == pytest.approx(1000 * run.steps.curtailed_mwh.sum(), rel=0.01)
    assert "In real time: 6 deadlines missed" in page.text
    assert "Latency" not in report(folder("windy")).text


def test_frames_show_the_last_region_and_the_tripped_line(folder):
    run = folder("delayed")
    page, last = report(run), run.table("regions", [2]).query("dso == 'bus2'").iloc[-1]
    frame = page.frames("bus2")[2]
    assert frame["offers"] == 2
    assert frame["slices"][0]["corners"] == pytest.approx(np.concatenate(last.boundary[0]), abs=1e-3)
    state = run.table("dsos", [2]).iloc[0]
    assert frame["delivered"] == pytest.approx([state.p_mw, state.q_mvar, state.vm_pu], abs=1e-4)
    assert [frame["values"][1][-1] is None for frame in page.data["map"]["frames"]] == [False] * 3 + [True] * 3


def test_the_slider_holds_the_steps_whose_regions_were_kept(folder):
    assert [one["step"] for one in report(folder("late_start")).data["regions"]["steps"]] == [4]
    assert "This run kept no regions" in report(folder("uncontrolled")).text


def test_an_outside_dso_shows_the_setpoint_that_was_sent(folder):
    own, outside = (report(folder(kind)).frames("bus3")[2] for kind in ("windy", "outside_dso"))
    assert outside["setpoint"] == pytest.approx(own["setpoint"], abs=2e-4)
    assert outside["delivered"] is None


def test_a_year_is_thinned_out_but_keeps_its_extremes_and_violations(folder):
    page = report(folder("year"))
    assert page.size < 15e6
    assert "extreme of 96 intervals" in page.text
    _, _, highest, lowest = (line["y"] for line in page.data["lines"]["voltage"]["lines"])
    assert (len(highest), highest[PEAK_STEP // 96], lowest[DIP_STEP // 96]) == (YEAR / 96, 1.234, 0.876)
    assert max(row[PEAK_STEP // 96] for row in page.data["curtailed"]["values"]) == 4
    assert page.data["strips"]["violations"][1]["spans"] == [[step // 96, step // 96 + 1] for step in VIOLATED_STEPS]
    assert list(page.rows("episodes")) == ["2016-01-01 01:15 CET", "2016-05-08 15:15 CEST", "2016-12-31 23:45 CET"]
    assert {PEAK_STEP, DIP_STEP, *VIOLATED_STEPS} <= {frame["step"] for frame in page.data["map"]["frames"]}


@pytest.mark.parametrize("seed", range(8))
def test_thinning_loses_no_extreme(seed):
    random = np.random.default_rng(seed)
    first, count, points = random.integers(1, [500, 3000, 300])
    values = np.where(random.random(count) < 0.3, np.nan, random.normal(size=count))
    timeline = Timeline(pd.DataFrame({"step": first + np.arange(count)}), random.choice([1, 7, 900]), points)
    groups = pd.Series(values).groupby(np.arange(count) // timeline.size)
    assert timeline.length <= points
    np.testing.assert_array_equal(timeline.highest(values), groups.max())
    np.testing.assert_array_equal(timeline.lowest(values), groups.min())


def test_a_thousand_dsos_all_have_their_region(folder):
    page = report(folder("thousand_dsos"))
    assert page.size < 15e6
    assert len(page.rows("dso-table")) == len(page.data["regions"]["dsos"]) == 1000
    assert {bool(frame["slices"]) for frame in page.frames("area 999")} == {True}


def test_regions_that_do_not_fit_are_said_to_be_missing(windy_run, tmp_path, monkeypatch):
    monkeypatch.setattr(regions, "_MAX_CORNERS", 1)
    page = Page(write_report(flexloop.Run(shutil.copytree(windy_run.path, tmp_path / "copy"))))
    assert len(page.data["regions"]["dsos"]) == 1
    assert "The 1 most used DSOs are shown." in page.text
    assert 2 in [one["step"] for one in page.data["regions"]["steps"]]  # the windiest


def test_names_are_text(priced):
    page = report(priced)
    assert "<img" not in page.body
    assert set(page.rows("dso-table")) == set(page.data["shifts"]["names"]) == {MARKUP, FORMULA}


@pytest.mark.parametrize(
    "graph",
    [nx.empty_graph(1), nx.empty_graph(5), nx.star_graph(12), nx.path_graph(9), nx.balanced_tree(3, 6)],
    ids=["one bus", "islands", "star", "chain", "1093 buses"],
)
def test_a_layout_parts_all_buses_and_keeps_neighbours_close(graph):
    points, given = place([None] * len(graph), graph.edges)
    assert not given
    assert 0 <= points.min() <= points.max() <= 1
    assert (pdist(points) > 1e-5).all()
    if graph.edges:
        assert np.mean([np.linalg.norm(points[a] - points[b]) for a, b in graph.edges]) < pdist(points).mean()


def test_coordinates_are_used_and_gaps_filled():
    geo = [json.dumps({"type": "Point", "coordinates": xy}) for xy in ([10, 59.5], [12, 59.5], [11, 61])]
    points, given = place([*geo, "damaged"], pairwise(range(4)))
    assert given
    # At 60° north a degree of longitude is half as long as one of latitude.
    assert (points[1] - points[0])[0] / (points[2] - points[0])[1] == pytest.approx(1 / 1.5)
    assert 0 < np.linalg.norm(points[3] - points[2]) < 0.1
    assert not place([geo[0]] * 3, pairwise(range(3)))[1]


def test_the_time_to_clear_is_split_and_the_charts_begin_with_the_trip(tmp_path):
    delays = {"links.measurements.delay_s": 1, "controller.computing_s": 2, "links.setpoints.delay_s": 3}
    keys = delays | {"response.delay_s": 4, "time.steps": 3, "time.interval_s": 20, "events": [chain.switch(25.5)]}
    ramp = {"flexibility.sgens.ramp_mw_per_min": 60}
    for more in ({}, ramp):
        result = chain.run(tmp_path, **keys | more)
        page = Page(write_report(result))
        ((cause, *seconds),) = page.rows("clearing-table").values()
        total, *parts = (float(text.split()[0]) for text in seconds)
        assert (cause, total) == ("line.1 tripped", pytest.approx(result.summary["max_time_to_clear_s"], abs=0.01))
        assert parts == pytest.approx([1, 2, 3, total - 6, 0], abs=0.02)
        assert (total > 11) if more else (total == 10)
        line = page.data["lines"]["loading"]["lines"][1]
        assert 20 * line["at"][np.argmax(np.array(line["y"]) > 100)] == pytest.approx(25.5)
        assert page.data["strips"]["violations"][1]["spans"] == [pytest.approx([25.5 / 20, (25.5 + total) / 20], 1e-3)]


def test_a_lost_setpoint_counts_as_a_repeat(tmp_path):
    keys = {
        "time.interval_s": 60,
        "events": [chain.switch(10)],
        "links.delay_s": 1,
        "links.setpoints.outages": [[10, 12]],
    }
    result = chain.run(tmp_path, **keys)
    (((_, parts),),) = [Page(write_report(result)).data["clearings"]["rows"]]
    assert parts == pytest.approx([1, 0, 0, 0, result.summary["max_time_to_clear_s"] - 1])
