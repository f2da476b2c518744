"""A price for the losses in the TSO's grid, judged by pandapower and IPOPT."""

import pandapower as pp
import pytest

from flexloop.audit.auditor import Auditor
from flexloop.results.export import whole_grid
from tests.chain import run
from tests.grids import solve
from tests.ring import HV_LINES, HV_TRAFOS, ring_grid

PRICED = {"prices.losses_per_mwh": 60}


def losses_mw(result):
    net = solve(whole_grid(result, 0))
    return net.res_line.pl_mw[HV_LINES].sum() + net.res_trafo.pl_mw[HV_TRAFOS].sum()


def test_losses_are_lowered_in_a_sound_grid_and_paid_by_the_tso(tmp_path):
    plain = run(tmp_path, net=ring_grid())
    assert plain.summary["cost"] == 0
    before_mw, priced = losses_mw(plain), run(tmp_path, net=ring_grid(), **PRICED)
    paid = priced.table("settlement").set_index("party").cost
    assert paid["TSO"] == pytest.approx(60 * 0.25 * losses_mw(priced), rel=1e-4)
    assert priced.summary["cost"] == pytest.approx(paid.sum())
    assert priced.summary["cost"] < 60 * 0.25 * before_mw
    assert priced.summary["curtailed_mwh"] < 1e-3
    (outcome,) = Auditor(priced, optimum=True).outcomes([0])
    assert 4 * priced.summary["cost"] == pytest.approx(outcome.gap.optimum.cost_per_h, rel=0.005)


def test_taps_raise_the_voltage_for_the_losses_and_then_rest(tmp_path):
    keys = PRICED | {"controller.controls": ["taps"], "time.steps": 6}
    fixed_mw = losses_mw(run(tmp_path, net=ring_grid(), **PRICED))
    result = run(tmp_path, net=ring_grid(), **keys)
    assert losses_mw(result) < 0.97 * fixed_mw
    assert not result.steps.violated.any()
    assert not result.steps.tap_moves[3:].any()


def test_with_a_price_no_power_is_burnt_to_spare_curtailment(tmp_path):
    """Without one, Q circulates, since what the lines lose need not pass the bottleneck."""
    net = ring_grid()
    net.trafo.loc[HV_TRAFOS, "sn_mva"] = 45.0
    pp.create_sgen(net, 1, 0.0, min_q_mvar=-60, max_q_mvar=60)
    net.sgen["controllable"] = True
    burning = run(tmp_path, net=net)
    burnt_mw, curtailed_mw = losses_mw(burning), burning.steps.curtailed_mw[0]
    priced = run(tmp_path, net=net, **{"prices.losses_per_mwh": 150})
    assert not priced.steps.violated[0]
    assert losses_mw(priced) < 0.9 * burnt_mw
    assert priced.steps.curtailed_mw[0] > curtailed_mw


def test_losses_are_metered_under_any_controller(tmp_path):
    result = run(tmp_path, net=ring_grid(), **PRICED, **{"controller.method": "none"})
    assert result.summary["cost"] == pytest.approx(60 * 0.25 * losses_mw(result), rel=1e-4)
