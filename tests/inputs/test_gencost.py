"""MATPOWER's costs, ratings and dispatchable loads."""

import pytest

import flexloop
from flexloop.results.export import whole_grid
from tests.support.grids import solve

PLANTS = ["2 50 0 40 -40 1 100 1 100 0", "3 50 0 40 -40 1 100 1 100 0"]
SLACK = "2 0 0 2 40 0"


def four_buses(folder, gens, costs, kinds=(3, 2, 2, 1), loads=(0, 0, 0, 150), **keys):
    """Buses 2 and 3 lie side by side, behind a line of 80 MVA to bus 4. Bus 1 is the slack."""
    buses = [
        f"{k} {kind} {mw} 0 0 0 1 1 0 110 1 1.1 0.9" for k, (kind, mw) in enumerate(zip(kinds, loads, strict=True), 1)
    ]
    lines = (("1 4", 0.04, 0), ("2 3", 0.002, 0), ("3 4", 0.04, 80))
    branches = [f"{ends} {x / 20} {x} 0 {mva} 0 0 0 0 1 -360 360" for ends, x, mva in lines]
    width = max(len(row.split()) for row in costs)
    costs = [row + " 0" * (width - len(row.split())) for row in costs]
    tables = {"bus": buses, "gen": ["1 50 0 100 -100 1 100 1 300 0", *gens], "branch": branches, "gencost": costs}
    text = "".join(f"mpc.{name} = [\n" + ";\n".join(rows) + "\n];\n" for name, rows in tables.items())
    (folder / "four.m").write_text("function mpc = four\nmpc.version = '2';\nmpc.baseMVA = 100;\n" + text)
    (folder / "study.toml").write_text('[grid]\nfile = "four.m"\n[record]\nreport = false')
    return flexloop.run(folder / "study.toml", folder / "run", overrides=keys, overwrite=True)


@pytest.mark.parametrize(
    ("costs", "p_mw"),
    [
        (["2 0 0 2 10 0", "2 0 0 2 90 0"], [80, 0]),
        (["2 0 0 2 30 0", "2 0 0 3 0 10 0"], [0, 80]),
        (["2 0 0 3 0.1 10 0", "2 0 0 3 0.3 10 0"], [60, 20]),
        (["1 0 0 3 0 0 30 300 100 2400", "2 0 0 2 20 0"], [30, 50]),
        (["2 0 0 4 0.002 0 10 0", "2 0 0 2 19.6 0"], [40, 40]),
    ],
    ids=["linear", "leading zero", "quadratic", "piecewise", "cubic"],
)
def test_every_form_of_gencost_sets_the_merit_order(tmp_path, costs, p_mw):
    after = solve(whole_grid(four_buses(tmp_path, PLANTS, [SLACK, *costs], **{"prices.losses_per_mwh": "market"}), 0))
    assert after.gen.p_mw.tolist() == pytest.approx(p_mw, abs=1.1)


def test_by_default_the_dear_plant_gives_way_and_no_more_than_it_has_to(tmp_path):
    after = whole_grid(four_buses(tmp_path, PLANTS, [SLACK, "2 0 0 2 10 0", "2 0 0 2 90 0"]), 0)
    assert after.gen.p_mw.tolist() == pytest.approx([50, 30], abs=0.3)


def test_rows_for_q_count(tmp_path):
    costs, market = [SLACK, "2 0 0 2 10 0", "2 0 0 2 20 0", "2 0 0 1 0"], {"prices.losses_per_mwh": "market"}
    after = solve(whole_grid(four_buses(tmp_path, PLANTS, [*costs, "2 0 0 3 1 -20 0", "2 0 0 3 1 20 0"], **market), 0))
    assert after.res_gen.q_mvar.tolist() == pytest.approx([10, -10], abs=1)


def test_costs_follow_their_generators_when_the_first_of_a_bus_is_off(tmp_path):
    gens = ["2 50 0 40 -40 1 100 0 100 0", "2 50 0 40 -40 1 100 1 100 0", "2 50 0 40 -40 1 100 1 100 0"]
    result = four_buses(tmp_path, gens, [SLACK, "2 0 0 2 1 0", "2 0 0 2 90 0", "2 0 0 2 10 0"])
    after = whole_grid(result, 0)
    assert (after.gen.p_mw[0], after.sgen.p_mw[1]) == pytest.approx((30, 50), abs=0.3)
    assert (result.summary["curtailed_mwh"], 4 * result.summary["redispatch_down_mwh"]) == pytest.approx(
        (0, 20), abs=0.3
    )


def test_a_dispatchable_load_keeps_its_power_factor_and_is_shed(tmp_path):
    result = four_buses(
        tmp_path, ["2 -100 -30 0 -30 1 100 1 0 -100"], [SLACK, "2 0 0 2 5000 0"], (3, 1, 1, 1), (0, 0, 0, 10)
    )
    drawn = solve(whole_grid(result, 0)).res_bus.loc[1]
    assert drawn.q_mvar == pytest.approx(0.3 * drawn.p_mw)
    assert 4 * result.summary["shed_mwh"] == pytest.approx(100 - drawn.p_mw)
    assert 4 * result.summary["cost"] == pytest.approx((5000 - 40) * (100 - drawn.p_mw), rel=0.001)
    assert (result.summary["verdict"], 70 < drawn.p_mw < 80) == ("within limits", True)


def test_a_negative_load_is_no_flexibility(tmp_path):
    assert four_buses(tmp_path, [], [SLACK], (3, 1, 1, 1), (0, -90, 0, 150)).summary["verdict"] == "violated"


def test_a_schedule_without_a_power_flow_is_dispatched(tmp_path):
    gens = ["2 3000 0 400 -400 1 100 1 3000 0", "4 0 0 4000 -4000 1 100 1 4000 0"]
    result = four_buses(tmp_path, gens, [SLACK, "2 0 0 2 10 0", "2 0 0 2 90 0"], (3, 2, 1, 2), (0, 0, 0, 4000))
    assert (result.summary["verdict"], result.summary["balancing_mwh"]) == ("within limits", None)


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ([SLACK] * 2, "needs 3 rows"),
        ([SLACK, SLACK, "3 0 0 2 1 0"], "row 3 of mpc.gencost needs a MODEL of 1 or 2"),
        ([SLACK, SLACK, "2 0 0 5 1 0"], "row 3 of mpc.gencost does not have as many numbers"),
        ([SLACK, SLACK, "1 0 0 2 50 0 10 100"], "row 3 of mpc.gencost needs two or more points at rising"),
    ],
)
def test_faulty_costs_are_named(tmp_path, costs, message):
    with pytest.raises(flexloop.InputError, match=message):
        four_buses(tmp_path, PLANTS, costs)
