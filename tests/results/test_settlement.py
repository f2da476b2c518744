"""What each party was asked for, delivered and is paid."""

import pandapower as pp
import pytest

from flexloop.agents import PlantSetpoints, Setpoint
from flexloop.results.export import whole_grid
from tests.support.chain import FREE_LOSSES, chain, run, switch
from tests.support.grids import solve

PRICES = '[prices.plant."sgen.0"]\np_per_mwh = 40\n[flexibility.element."sgen.0"]\nmin_p_mw = 37\n'


def test_rows_add_up_to_the_runs_cost_through_delays_and_losses(busy):
    result = busy[1]
    rows = result.table("settlement")
    assert rows[rows.kind != "tso"].groupby("step").party.apply(list).tolist() == [["bus2", "bus3", "sgen.0"]] * 8
    assert rows.groupby("step").cost.sum().tolist() == pytest.approx(result.steps.cost.tolist())
    assert rows.marginal_payment.sum() == pytest.approx(result.summary["marginal_payment"])


def test_the_dearest_party_sets_the_price_for_all(tmp_path):
    """From 300 s on, the cheap wind park gives all its 3 MW, and the DSOs the rest."""
    result = run(tmp_path, PRICES, events=[switch(300)], **FREE_LOSSES)
    rows, hours = result.table("settlement").set_index("party"), 600 / 3600
    wind, dsos = rows.loc["sgen.0"], rows[rows.kind == "dso"]
    assert (wind.asked_mwh, wind.delivered_mwh) == pytest.approx((3 * hours, 3 * hours))
    assert wind.cost == pytest.approx(40 * 3 * hours + 0.1 * abs(wind.delivered_mvarh))
    before, after = solve(chain()), solve(whole_grid(result, 0))
    drawn_mw = (after.res_trafo.p_hv_mw - before.res_trafo.p_hv_mw).to_numpy()
    assert dsos.delivered_mwh.to_numpy() == pytest.approx(drawn_mw * hours, abs=0.001)
    assert rows.marginal_per_mwh.to_numpy() == pytest.approx(100, rel=0.04)
    assert wind.marginal_payment == pytest.approx(300 * hours, rel=0.05)
    assert result.summary["marginal_payment"] - result.summary["cost"] == pytest.approx(180 * hours, rel=0.15)


class AsksTooMuch:
    def decide(self, measurement, offers):
        orders = [PlantSetpoints(setpoints={"sgen.0": (30.0, -2.0)}), Setpoint(dso="bus2", p_mw=10.0)]
        return [] if measurement.applied else orders


def test_asked_and_delivered_differ_where_a_party_falls_short(tmp_path):
    result = run(tmp_path, PRICES, controller=AsksTooMuch(), **{"flexibility.shape": "rectangle"})
    rows = result.table("settlement").set_index("party")
    assert rows.loc["sgen.0", "asked_mwh":"delivered_mvarh"].tolist() == pytest.approx([2.5, 0.75, 0.5, 0.5])
    baseline_mw = solve(chain()).res_trafo.p_hv_mw[0]
    assert rows.asked_mwh["bus2"] == pytest.approx((10 - baseline_mw) / 4, abs=0.001)
    assert rows.delivered_mwh["bus2"] == pytest.approx(12 / 4, rel=0.02)
    assert rows.marginal_payment.isna().all()
    assert result.summary["marginal_payment"] is None


class Switches:
    def decide(self, measurement, offers):
        return [] if measurement.applied else [PlantSetpoints(setpoints={}, controls={"shunt.0": 2})]


def test_the_tsos_own_moves_have_a_row(tmp_path):
    net = chain()
    pp.create_shunt(net, 1, 1.0, step=0, max_step=3)
    result = run(
        tmp_path,
        '[controller]\ncontrols = ["shunts"]\n[prices]\nshunt_move = 7\nlosses_per_mwh = 0',
        net,
        controller=Switches(),
    )
    assert result.table("settlement").set_index("party").cost["TSO"] == result.summary["cost"] == 14
