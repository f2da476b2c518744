"""The pages in headless Chromium."""

import re

import numpy as np
import pandapower as pp
import pytest

from flexloop.grid.split import split
from flexloop.results.report import write_report
from tests.support import bridged, chain, chromium, priced_run, run_folders
from tests.support.chromium import named, traces
from tests.support.grids import mv_grid, read_json
from tests.support.run_folders import FORMULA, MARKUP

pytestmark = pytest.mark.slow

folder = run_folders.folder
priced = priced_run.priced
tab, offline, visit = chromium.tab, chromium.offline, chromium.visit


def test_the_report_draws_and_answers_its_controls(visit, windy_run):
    with visit(windy_run.path / "report.html") as page:
        assert page.inner_text("h1") == "The grid was kept within its limits"
        loading = named(page, "loading", "Without control")
        assert loading["y"][:6] == pytest.approx(windy_run.steps.hv_max_loading_percent_uncontrolled, abs=0.01)
        assert loading["x"][2] == "2026-03-01T00:30:00.000"  # whatever the viewer's time zone

        def overloaded():
            lines = [t for t in traces(page, "map-figure") if t.get("line", {}).get("width") == 4.5 and "name" not in t]
            return [trace["x"].count(None) for trace in lines]

        assert overloaded() == [2, 0]  # without and with control
        page.fill("#map-time", "5")
        assert overloaded() == [0, 0]

        page.select_option("#region-dso", label="bus2")
        page.fill("#region-time", "3")
        assert page.inner_text("#region-stamp") == "2026-03-01 00:45 · step 3"
        state = windy_run.table("dsos", [3]).iloc[0]
        for name, prefix in (("Baseline", "baseline_"), ("Delivered", "")):
            point = named(page, "region-3d", name)
            expected = state[[f"{prefix}p_mw", f"{prefix}q_mvar", "vm_pu"]].tolist()
            assert [point[axis][0] for axis in "xyz"] == pytest.approx(expected, abs=1e-4)
        assert named(page, "region-3d", "Setpoint")["y"] == pytest.approx([state.setpoint_q_mvar], abs=1e-4)
        assert page.locator("#region-3d canvas").count() > 0

        assert "the DSO's cost function" in page.inner_text("#region-note")
        mesh = traces(page, "region-3d")[0]
        planes = np.vstack(windy_run.table("regions", [state.step]).set_index("dso").costs[state.dso])
        costs = planes @ [mesh["x"], mesh["y"], mesh["z"], np.ones(len(mesh["x"]))]
        assert mesh["intensity"] == pytest.approx(costs.max(axis=0, initial=0), abs=0.02)
        prices = windy_run.table("settlement").groupby("step").marginal_per_mwh.max()
        assert named(page, "price-p", "Marginal price")["y"][:6] == pytest.approx(prices, abs=1e-3)
        assert prices.max() > 50

        span = ["2026-03-01 00:20", "2026-03-01 00:50"]
        page.evaluate("span => void Plotly.relayout('voltage', {'xaxis.range': span})", span)
        page.wait_for_function("span => String(document.getElementById('cost').layout.xaxis.range) == span", arg=span)


def check_cost_bands(page, planes):
    """Each band's corners lie at or under its level, and each but the dearest has some right on it."""
    vm_pu = float(re.search(r"Cost per hour at (\S+) pu", page.text_content("#region-2d"))[1])
    bands = [trace for trace in traces(page, "region-2d") if trace.get("fill")]
    highest = [(planes @ [one["x"], one["y"], [vm_pu] * len(one["x"]), [1] * len(one["x"])]).max() for one in bands]
    levels, slack = [one["meta"] for one in bands], 0.01 + 5e-4 * np.abs(planes[:, 2]).max()  # vm_pu is rounded
    assert (len(bands) > 4, levels) == (True, sorted(levels, reverse=True))
    assert highest[0] <= levels[0] + slack
    assert highest[1:] == pytest.approx(levels[1:], abs=slack)


def click_dso(page, name):
    """With the pointer, on its square in the first map."""
    page.add_style_tag(content="#regions, #why { display: none }")  # so that the page stays where it is
    page.locator("#map-figure").scroll_into_view_if_needed()
    x, y = page.evaluate(
        """name => {
            const figure = document.getElementById("map-figure"), { xaxis, yaxis } = figure._fullLayout;
            const squares = figure.data.find((trace) => trace.meta === "dsos"), box = figure.getBoundingClientRect();
            const k = page.data.map.terminals.findIndex(([one]) => one === name);
            return [box.x + xaxis._offset + xaxis.l2p(squares.x[k]), box.y + yaxis._offset + yaxis.l2p(squares.y[k])];
        }""",
        name,
    )
    page.mouse.move(x, y)
    page.wait_for_timeout(350)  # longer than a double click
    page.mouse.click(x, y)


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """N-1 secure with cures and delays. All buses are at nearly one place, but for the slack's."""
    net = chain.chain(dsos=4)
    net.bus["geo"] = [
        f'{{"type": "Point", "coordinates": [{min(k, 1) + k / 1e4}, {min(k, 1)}]}}' for k in net.bus.index
    ]
    toml = '[security]\noutages = ["line.0", "line.1"]\nrating = 1.2\nduration_s = 60\n[links]\ndelay_s = 1'
    wind = chain.series({"sgen.0.p_mw": [35, 35, 30]})
    result = chain.run(tmp_path_factory.mktemp("crowded"), toml, net, wind, events=[chain.switch(2000)])
    write_report(result)
    return result


def test_each_dso_can_be_picked_on_the_map_at_the_chosen_time(visit, crowded):
    with visit(crowded.path / "report.html", webgl=False) as page:
        page.fill("#map-time", "2")
        for name in ("bus2", "bus3", "bus4", "bus5"):
            click_dso(page, name)
            assert page.locator("#region-dso option:checked").text_content() == name
            assert page.input_value("#why-party") == name
        assert {page.text_content(f"#{part}-stamp") for part in ("map", "region", "why")} == {
            "2026-03-01 00:30 · step 2"
        }


def test_the_report_says_why_and_shows_the_margin_and_the_cures(visit, crowded):
    with visit(crowded.path / "report.html", webgl=False) as page:
        party = crowded.table("settlement", [1]).set_index("party").delivered_mwh.idxmax()
        page.select_option("#why-party", party)
        page.fill("#why-time", "1")
        assert "The TSO ordered it" in page.inner_text("#why-cards")
        assert party in page.inner_text("#why-cards .marked")
        assert "after the loss of line." in page.inner_text("#why-cards table")
        assert "line." in page.inner_text("#findings")
        without, worst = named(page, "outage-loading", "Without control"), crowded.steps.outage_max_loading_percent
        assert without["y"][1] > worst[1] + 10
        low, high = page.evaluate("document.getElementById('outage-loading').layout.yaxis.range")
        assert low <= min(worst) - 4 < 120 + 4 <= high
        assert " MW" in page.inner_text("#cure-table").replace("\xa0", " ")


def test_the_report_fits_a_narrow_window(visit, crowded):
    with visit(crowded.path / "report.html", webgl=False, width=375) as page:
        assert chromium.misfits(page) == []
        first, second = page.evaluate(
            "['yaxis', 'yaxis2'].map(k => document.getElementById('map-figure').layout[k].domain)"
        )
        assert second[1] < first[0]


def test_names_stay_text_and_costs_and_storages_are_drawn(visit, priced):
    with visit(priced.path / "report.html", webgl=False) as page:
        page.select_option("#region-dso", label=MARKUP)
        page.fill("#region-time", "0")
        check_cost_bands(page, np.stack(priced.table("regions", [0]).query("dso == @MARKUP").costs.iloc[-1]))
        delivered = float(page.inner_text("#region-points tr:last-child td:last-child"))
        assert delivered == pytest.approx(4 * priced.table("dsos", [0]).set_index("dso").cost[MARKUP], rel=0.05)
        hv = traces(page, "charge")[0]
        assert (hv["x"], hv["y"]) == (["2000-01-01T00:15:00.000", "2000-01-01T00:30:00.000"], [45, 40])
        assert f"DSO {MARKUP}" in page.text_content("#charge .legend")
        assert FORMULA in page.locator("#price-p-parties .ytick").all_text_contents()

        assert set(page.locator("#region-dso option").all_text_contents()) == {MARKUP, FORMULA}
        assert FORMULA in page.locator("#dso-shift .ytick").all_text_contents()
        assert MARKUP[:27] + "…" in page.locator("#dso-shift .ytick").all_text_contents()
        for name in (MARKUP, FORMULA):
            click_dso(page, name)
            assert f"DSO {name}" in page.locator("#map-figure .hovertext").text_content()
            assert page.locator("#region-dso option:checked").text_content() == name
        assert f"DSO {FORMULA}" in page.inner_text("#why-cards")
        assert page.locator("main img, main svg a").count() == 0
        assert page.evaluate("window.broken") is None


@pytest.mark.parametrize(
    ("kind", "figure"),
    [("collapsing", "violations"), ("delayed", "delays"), ("outside_grid", "region-2d"), ("no_dsos", "map-figure")],
)
def test_odd_runs_draw_even_without_webgl(visit, folder, kind, figure):
    with visit(write_report(folder(kind)), webgl=False) as page:
        page.evaluate(
            """() => document.querySelectorAll("input[type=range]").forEach((slider) => {
                for (const value of [1, slider.max]) slider.value = value, slider.dispatchEvent(new Event("input"));
            })"""
        )
        assert page.locator(f"#{figure} .trace path").count() > 0
        assert kind == "no_dsos" or "needs WebGL" in page.inner_text("#region-note")


def test_the_region_command_draws_a_closed_surface(visit, cli, tmp_path):
    pp.to_json(mv_grid(), str(tmp_path / "mv.json"))
    files = "--out", tmp_path / "region.json", "--plot", tmp_path / "region.html"
    assert cli("region", tmp_path / "mv.json", "--vm", "1.04,0.96,1.2", *files)[0] == 0
    upper, lower, empty = (one["boundary"] for one in read_json(tmp_path / "region.json")["slices"])
    with visit(tmp_path / "region.html") as page:
        mesh = traces(page, "region-3d")[0]
        assert np.column_stack([mesh["x"], mesh["y"]]) == pytest.approx(np.array(lower + upper + empty), abs=1e-3)
        # A band without holes: each outline edge is in one triangle, and each edge between the outlines in two.
        edges = np.sort(np.array([[mesh[a], mesh[b]] for a, b in ("ij", "jk", "ki")]).transpose(0, 2, 1).reshape(-1, 2))
        edges, uses = np.unique(edges, axis=0, return_counts=True)
        across = (edges[:, 0] < len(lower)) & (edges[:, 1] >= len(lower))
        assert uses[~across].tolist() == [1] * (len(lower) + len(upper))
        assert set(uses[across]) == {2}
        assert "cannot keep its limits" in page.inner_text("section")


def test_the_region_command_does_not_write_over_its_grid(cli, tmp_path):
    pp.to_json(mv_grid(), str(grid := tmp_path / "mv.json"))  # a usable one, so that nothing else is refused
    before = grid.read_text()
    assert cli("region", grid, "--plot", grid)[0] == 2
    assert grid.read_text() == before


def test_each_infeed_shows_what_was_offered_and_taken(visit, tmp_path):
    run = bridged.run(tmp_path, bridged.with_transit(), **{"record.report": True})
    (row,) = run.table("dsos").itertuples()
    with visit(run.path / "report.html") as page:
        assert page.locator("#infeeds h3").all_inner_texts()[2:] == ["P of bus1-2 at bus 2", "Q of bus1-2 at bus 2"]
        lines = [trace["y"][0] for trace in traces(page, "infeed-1-P") if trace.get("name")]
        assert page.locator("#regions").count() == 0
        assert "DSO bus1-2 was binding in 1" in page.inner_text("#limits")
    columns = row.infeed_max_p_mw, row.infeed_min_p_mw, row.infeed_baseline_p_mw, row.infeed_p_mw
    assert lines == pytest.approx([column[1] for column in columns], abs=1e-3)


def test_the_page_of_an_offer_has_a_picture_for_each_terminal(visit, cli, tmp_path):
    pp.to_json(split(bridged.bridged(), several_infeeds=True).dsos["bus1-2"], str(tmp_path / "net.json"))
    assert cli("region", tmp_path / "net.json", "--plot", tmp_path / "offer.html")[0] == 0
    with visit(tmp_path / "offer.html") as page:
        widths = [np.ptp(traces(page, f"terminal-{k}")[0]["x"]) for k in range(2)]
    assert sum(widths) == pytest.approx(16, rel=0.1)
