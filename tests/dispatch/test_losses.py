"""A price for the losses, judged by pandapower and IPOPT."""

import pandapower as pp
import pytest

from flexloop.agents import PlantSetpoints
from flexloop.audit.auditor import Auditor
from flexloop.results.export import whole_grid
from tests.support.chain import FREE_LOSSES, run, series
from tests.support.grids import solve
from tests.support.ring import ring_grid

PRICED = {"prices.losses_per_mwh": 60}


def losses_mw(result):
    net = solve(whole_grid(result, 0))
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def test_losses_are_lowered_in_a_sound_grid_if_they_are_given_a_price(tmp_path):
    plain = run(tmp_path, net=ring_grid())
    assert plain.summary["cost"] == 0
    before_mw, priced = losses_mw(plain), run(tmp_path, net=ring_grid(), **PRICED)
    paid = priced.table("settlement").set_index("party").cost
    assert 4 * priced.summary["losses_change_mwh"] == pytest.approx(losses_mw(priced) - before_mw, abs=1e-4)
    assert priced.summary["cost"] == pytest.approx(paid.sum())
    assert priced.summary["cost"] < 0
    assert priced.summary["curtailed_mwh"] < 1e-3
    (outcome,) = Auditor(priced, optimum=True).outcomes([0])
    assert 4 * priced.summary["cost"] == pytest.approx(outcome.gap.optimum.cost_per_h, abs=0.005 * 60 * before_mw)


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
    burning = run(tmp_path, net=net, **keys, **FREE_LOSSES).steps.iloc[-1]
    priced = run(tmp_path, net=net, **keys).steps.iloc[-1]
    assert (burning.violated, priced.violated) == (False, False)
    assert burning.hv_min_vm_pu < 0.96 < 0.99 < priced.hv_min_vm_pu
    assert priced.curtailed_mw > burning.curtailed_mw


class Absorbs:
    def decide(self, measurement, offers):
        return [] if measurement.applied else [PlantSetpoints(setpoints={"sgen.0": (None, -10.0)})]


def test_losses_are_metered_under_any_controller(tmp_path):
    before_mw = losses_mw(run(tmp_path, net=ring_grid(), **{"controller.method": "none"}))
    result = run(tmp_path, net=ring_grid(), controller=Absorbs(), **PRICED)
    assert 4 * result.summary["cost"] == pytest.approx(0.1 * 10 + 60 * (losses_mw(result) - before_mw), abs=0.02)


def test_the_grid_is_left_alone_again_when_the_need_has_ended(tmp_path):
    """In the wind, the taps take the voltage to its limit. In the calm it would be beyond, and call for a plan."""
    net = ring_grid()
    net.line["max_i_ka"] = 0.9 * solve(net).res_line.i_ka.max()
    wind = series({"sgen.0.p_mw": [net.sgen.p_mw[0]] * 4 + [0] * 3})
    steps = run(tmp_path, net=net, profiles=wind, **{"controller.controls": ["taps"]}).steps
    assert steps.tap_moves[:4].sum() > 0
    assert not steps.violated.any()
    assert (steps.status[4:].tolist(), steps.reactive_mvarh[4:].sum()) == (["idle"] * 3, 0)
