"""Shadow prices against second runs at wider limits, and the explanations against pandapower."""

import re
import shutil

import numpy as np
import pandapower as pp
import pytest

import flexloop
from flexloop.results.report import write_report
from tests.support.chain import FREE_LOSSES, RECTANGLES, add_battery, chain, run, series
from tests.support.feeder import final, long_feeder
from tests.support.grids import solve
from tests.support.pages import Page
from tests.support.paths import FORMAT_1
from tests.support.run_folders import MARKUP


def radial(far_ka=1.0):
    """Line 0 alone carries the export, after line 2 in series. The wind park is the cheapest."""
    net = chain()
    net.line.loc[1, "in_service"], net.line.loc[2, "max_i_ka"] = False, far_ka
    net.sgen.loc[0, "name"] = "Hill"
    return net


def tight_feeder():
    net = long_feeder()
    net.bus.loc[2:, "max_vm_pu"], net.sgen[["min_q_mvar", "max_q_mvar"]] = 1.05, 0.0
    net.sgen["controllable"], net.sgen["in_service"], net.sgen.loc[3, ["p_mw", "sn_mva"]] = True, net.sgen.index == 3, 6
    return net


def with_weak_slack():
    net = chain()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -45.0, 45.0
    return net


PRICES = "[prices.type.WP]\np_per_mwh = 60\n[prices.type.PV]\np_per_mwh = 90\n"
LOADING = {"max_loading_percent": 101}
CASES = {
    "a line": (radial, PRICES, "line.0", None, LOADING),
    "after an outage": (chain, PRICES + '[security]\noutages = ["line.1"]', "line.0", "line.1", LOADING),
    "a DSO's voltage": (tight_feeder, "", "bus.6", None, {"max_vm_pu": 1.051}),
    "a slack's bound": (with_weak_slack, PRICES, "ext_grid.0", None, {"min_p_mw": -45.45}),
    "in a cascade": (radial, PRICES, "line.0", None, LOADING),
}


def wider(element, cells):
    return {f'grid.change."{element}".{column}': value for column, value in cells.items()}


def below_ehv(net):
    net.ext_grid["bus"] = pp.create_bus(net, 380, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, net.ext_grid.bus[0], 0, "160 MVA 380/110 kV", tap_pos=0)
    return net


@pytest.mark.parametrize("case", CASES)
def test_a_shadow_price_is_what_a_wider_limit_saves(tmp_path, case):
    grid, toml, element, outage, cells = CASES[case]
    net, keys = (below_ehv(grid()), {"grid.boundary_kv": [150, 60]}) if "cascade" in case else (grid(), {})
    first = run(tmp_path, toml, net, **keys)
    cost, row = first.summary["cost"], first.table("limits").set_index("element").loc[element]
    saved = 4 * (cost - run(tmp_path, toml, net, **keys | wider(element, cells)).summary["cost"])
    assert (row.outage, row.saving_per_h) == (outage, pytest.approx(saved, rel=0.08))
    assert saved > 4
    assert (row.dso is not None) == (case in ("a DSO's voltage", "in a cascade"))


def test_of_two_equal_lines_neither_saves_anything_alone(tmp_path):
    toml = PRICES + '[security]\noutages = ["line.0", "line.1"]'
    first = run(tmp_path, toml)
    cost, rows = first.summary["cost"], first.table("limits").query("price_per_h > 1")
    saved = [
        4 * (cost - run(tmp_path, toml, **keys).summary["cost"])
        for keys in (wider("line.0", LOADING), wider("line.0", LOADING) | wider("line.1", LOADING))
    ]
    assert [rows.saving_per_h.sum(), rows.price_per_h.sum()] == pytest.approx(saved, rel=0.08, abs=0.5)
    assert {*rows.element, *rows.next_in_line.explode()} == {"line.0", "line.1"}


def test_a_limit_that_cannot_be_kept_has_no_price(tmp_path, cli):
    net = radial()
    net.sgen.loc[0, ["p_mw", "sn_mva", "controllable"]] = 70.0, 70.0, False
    net.sgen.loc[1:, "controllable"] = True
    result = run(tmp_path, net=net)
    assert result.table("limits").saving_per_h.isna().tolist() == [True] * len(result.table("limits")) != []
    assert "could not be kept" in " ".join(cli("explain", result.path, "--step", 0, "--unit", "bus3")[1].split())


def test_a_horizon_has_prices_too(tmp_path):
    wind = series({"sgen.0.p_mw": [40, 40, 10, 10]})
    rows = run(tmp_path, PRICES, add_battery(radial(), 3), wind, **{"controller.horizon": 4}).table("limits")
    assert rows.query("step == 0 and element == 'line.0'").price_per_h.item() > 1


@pytest.fixture(scope="module")
def windy(tmp_path_factory):
    """The first interval is calm, the second takes a part of the wind, and the third all of it and some PV."""
    net = radial()
    net.line.loc[0, "max_i_ka"], net.sgen.loc[1, "name"] = 0.08, MARKUP
    pv = {f"sgen.{k}.p_mw": [1, 1, 4] for k in range(1, 7)}
    keys = FREE_LOSSES | RECTANGLES
    return run(tmp_path_factory.mktemp("why"), PRICES, net, series({"sgen.0.p_mw": [5, 30, 30]} | pv), **keys)


def said(cli, *arguments):
    status, out, error = cli("explain", *arguments)
    assert status == 0, error
    return " ".join(out.split())


def test_effects_are_those_of_the_power_flow_and_available_power_is_the_profiles(windy):
    row, net = windy.table("limits", [1]).set_index("element").loc["line.0"], final(windy, 1)
    before = net.res_line.loading_percent[0]
    net.sgen.loc[0, "p_mw"] -= 0.1
    relief = dict(zip(row.party, row.relief_per_mw, strict=True))
    assert relief["sgen.0"] == pytest.approx((before - solve(net).res_line.loading_percent[0]) / 0.1, rel=0.01)
    grid = windy.table("grid", [1]).iloc[0]
    assert (list(grid.unit), list(grid.unit_available_mw)) == (["sgen.0"], [30])


def test_a_unit_is_told_its_order_its_limit_and_its_place(windy, cli):
    curtailed_mw = windy.steps.curtailed_mw[1]
    text = said(cli, windy.path, "--at", "00:20", "--unit", "hill")
    assert text.startswith("Step 1,")
    assert f"sgen.0 (Hill) The TSO ordered it to feed in {curtailed_mw:.1f} MW less" in text
    assert "With 30.0 MW available" in text
    assert "against its price of 60.0. So it is at the margin" in text
    assert "line.0" in text
    text = said(cli, windy.path, "--step", 1, "--unit", "bus2")
    price = re.search(r"against its price of ([\d.]+)\. So its P is left alone", text)[1]
    assert float(price) == pytest.approx(90, rel=0.01)  # its units' price, and the change of its losses
    assert "So it goes before its neighbours" in said(cli, windy.path, "--step", 2, "--unit", "sgen.0")


def test_a_unit_of_a_dso_is_followed_by_that_dso(windy, cli):
    dso = windy.table("dsos", [2]).sort_values("curtailed_mw").iloc[-1]
    unit = dso.unit[np.argmax(dso.unit_available_mw - dso.unit_p_mw)]
    text = said(cli, windy.path, "--step", 2, "--unit", unit)
    assert f"DSO {dso.dso} shares its move" in text
    assert f"DSO {dso.dso} The TSO ordered it to draw" in text
    assert "It followed its profile." in (text := said(cli, windy.path, "--step", 0, "--unit", "sgen.1"))
    assert MARKUP in text
    assert "DSO bus2" in text


def test_the_run_ranks_its_bottlenecks_in_the_terminal_and_in_the_report(windy, cli):
    saving, page = windy.table("limits").query("element == 'line.0'").saving_per_h.sum() / 4, Page(write_report(windy))
    head = "The main bottleneck was line.0, which bound in 2 intervals. 1 % more room there would have saved"
    head += f" {saving:.2f}."
    assert head in said(cli, windy.path)
    assert head in page.text
    assert "Curtailed most were sgen.0 (Hill) by" in page.text
    curtailed = [float(mwh) for (mwh,) in page.rows("curtailed-table").values()]
    assert sum(curtailed) == pytest.approx(windy.summary["curtailed_mwh"], abs=0.005)
    assert "No limit needed a dispatch" in said(cli, windy.path, "--step", 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--step", 7], "steps 0 to 2, not step 7"),
        (["--at", "13:15"], "none holds 13:15"),
        (["--at", "2026-03-02 00:15"], "none holds"),
        (["--at", "noonish"], "is no time"),
        (["--step", 1, "--unit", "Hil"], "Did you mean 'Hill'?"),
        (["--step", 1, "--unit", "line.0"], "no sgen, gen, load, storage or DSO"),
        (["--unit", "sgen.0"], "needs a time"),
        (["--step", 1, "--at", "00:15"], "not both"),
    ],
)
def test_a_question_without_an_answer_is_refused(windy, cli, arguments, message):
    status, _, error = cli("explain", windy.path, *arguments)
    assert (status, message in error) == (2, True), error


def test_a_time_that_comes_on_several_days_needs_its_date(tmp_path, cli):
    keys = {"time.start": "2026-03-01T00:00:00", "time.steps": 3, "time.interval_s": 43200}
    path = run(tmp_path, **keys).path
    assert "steps 0, 2. Add the date" in cli("explain", path, "--at", "6:00")[2]
    assert said(cli, path, "--at", "2026-03-02 6:00").startswith("Step 2,")


def test_a_run_of_an_earlier_release_says_what_it_lacks(tmp_path, cli):
    for folder in FORMAT_1.glob("*/run.json"):
        old = flexloop.Run(shutil.copytree(folder.parent, tmp_path / folder.parent.name))
        assert "since 0.4.0" in said(cli, old.path)
        assert said(cli, old.path, "--step", 0, "--unit", old.table("dsos").dso[0]).startswith("Step 0,")
