"""A price for the losses in the TSO's grid, judged by pandapower and IPOPT."""

import pandapower as pp
import pytest

from flexloop.audit.auditor import Auditor
from flexloop.results.export import whole_grid
from tests.support.chain import run
from tests.support.grids import solve
from tests.support.ring import HV_LINES, HV_TRAFOS, ring_grid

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


def test_with_a_price_no_voltage_is_sunk_to_spare_curtailment(tmp_path):
    """What the ring loses need not pass the overloaded line behind it."""
    net, keys = ring_grid(), {"controller.controls": ["taps"], "time.steps": 3}
    net.ext_grid["bus"] = slack = pp.create_bus(net, 220)
    pp.create_line_from_parameters(net, 0, slack, 5, 0.06, 0.3, 10, 0.22)
    burning = run(tmp_path, net=net, **keys).steps.iloc[-1]
    priced = run(tmp_path, net=net, **keys, **{"prices.losses_per_mwh": 150}).steps.iloc[-1]
    assert (burning.violated, priced.violated) == (False, False)
    assert burning.hv_min_vm_pu < 0.96 < 0.99 < priced.hv_min_vm_pu
    assert priced.curtailed_mw > burning.curtailed_mw


def test_losses_are_metered_under_any_controller(tmp_path):
    result = run(tmp_path, net=ring_grid(), **PRICED, **{"controller.method": "none"})
    assert result.summary["cost"] == pytest.approx(60 * 0.25 * losses_mw(result), rel=1e-4)
