"""Capabilities used together. Each right value is that of the same run with less on offer, or with more dispatches."""

import pandapower as pp
import pytest

from flexloop.agents import Setpoint
from flexloop.agents.tso.planning import horizon
from flexloop.dispatch.horizon import plan_ahead
from tests.support.chain import RECTANGLES, add_battery, chain, run, series, switch
from tests.support.grids import CABLE, OVERHEAD, add_mv_grid, fresh
from tests.support.ring import TAP

pytestmark = pytest.mark.slow


def two_feeders():
    """An HV overvoltage that Q clears. The long feeder has a load and a dark PV park, the short one 5 MW of PV."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.025)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_line(net, 0, 1, 60, OVERHEAD)
    pp.create_sgen(net, 1, 60, sn_mva=100, type="WP")
    busbar, far, near = pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_transformer(net, 1, busbar, "40 MVA 110/20 kV", tap_pos=0)
    pp.create_lines(net, [busbar, busbar], [far, near], [15, 1], CABLE)
    pp.create_load(net, far, 5, 1)
    pp.create_sgens(net, [far, near], [0, 5], sn_mva=[15, 5], type="PV")
    return net


@fresh
def two_infeeds():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 220), vm_pu=1.02)
    pp.create_buses(net, 5, 110, min_vm_pu=0.95, max_vm_pu=1.06)
    pp.create_ext_grid(net, pp.create_bus(net, 220), vm_pu=1.02)
    for high, low in ((0, 1), (0, 1), (6, 5)):
        pp.create_transformer_from_parameters(
            net, high, low, 200, 220, 110, 0.3, 12, 50, 0.05, tap_step_percent=1.25, **TAP
        )
    pp.create_lines(net, [1, 2, 3, 1, 3, 4, 5], [2, 3, 1, 2, 4, 5, 2], [20, 15, 30, 22, 12, 10, 18], OVERHEAD)
    net.line["max_i_ka"] = 0.42
    pp.create_sgens(net, [3, 4], [90, 50], sn_mva=[100.0, 60.0], type="WP")
    pp.create_loads(net, [1, 5], [20.0, 10.0], [4.0, 2.0])
    pp.create_shunt(net, 5, -4)
    for bus in (2, 4, 5):
        add_mv_grid(net, bus)
    return net


@pytest.mark.parametrize("prices", [{}, {"prices.type.PV.p_per_mwh": 101}], ids=["one price", "two prices"])
def test_shedding_load_while_curtailing_is_not_taken_for_free(tmp_path, prices):
    """The two net to nothing at the DSO's terminal."""
    toml = '[prices.plant."sgen.0"]\nq_per_mvarh = 0.2'
    rigid, flexible = (
        run(tmp_path, toml, two_feeders(), **RECTANGLES, **prices, **keys).summary
        for keys in ({}, {"flexibility.loads.min_p_share": 0.5})
    )
    assert (rigid["steps_violated_uncontrolled"], flexible["steps_violated"]) == (1, 0)
    assert flexible["cost"] <= 1.01 * rigid["cost"]
    assert flexible["curtailed_mwh"] < 1e-3


@pytest.mark.parametrize(
    "keys", [{"forecast.sgens": 0.05}, {"errors.impedance": 0.1, "errors.power": 0.01}], ids=["forecasts", "errors"]
)
def test_curtailment_for_a_short_trip_ends_with_it(tmp_path, keys):
    events = [switch(100), switch(160, on=True)]
    default, plenty = (
        run(tmp_path, "[time]\nsteps = 1", chain(rating_ka=0.14), events=events, **keys, **more).summary
        for more in ({}, {"controller.max_iterations": 50})
    )
    assert default["violation_s"] == 0
    assert default["curtailed_mwh"] <= 1.01 * plenty["curtailed_mwh"]


def test_each_cause_has_its_own_dispatches_unless_the_user_caps_them(tmp_path):
    events = [switch(at_s, on=at_s % 200 == 0) for at_s in range(100, 900, 100)]
    free = run(tmp_path, events=events).steps.iloc[0]
    assert (free.iterations, free.violation_s, free.curtailed_mw) == (8, 0, 0)
    assert run(tmp_path, events=events, **{"controller.max_iterations": 6}).steps.iterations[0] <= 6


def test_a_controller_knows_a_new_interval_by_its_full_count(tmp_path):
    full_at_ms = []

    class Restless:
        def decide(self, measurement, offers, dispatches_left):
            full_at_ms.extend([measurement.time_ms] * (dispatches_left == 6))
            return [Setpoint(dso="bus2", q_mvar=0.1 * dispatches_left)]

    keys = {"time.steps": 2, "links.delay_s": 5, "forecast.sgens": 0.05}
    run(tmp_path, controller=Restless(), events=[switch(400)], **keys)
    assert full_at_ms == [0, 900_000]


@pytest.mark.parametrize("keys", [{}, {"controller.risk": 0.05}], ids=["forecasts", "risk"])
def test_taps_rest_though_forecasts_change(tmp_path, keys):
    toml = '[grid.limits.hv]\nmax_loading_percent = 77\n[time]\nsteps = 10\n[controller]\ncontrols = ["taps"]'
    needed = run(tmp_path, toml, two_infeeds()).summary["tap_moves"]
    steps = run(tmp_path, toml, two_infeeds(), forecast={"sgens": 0.05, "loads": 0.03}, **keys).steps
    assert not steps.violated.any()
    assert 0 < steps.tap_moves.sum() <= needed + 2
    assert not steps.tap_moves[3:].any()


def test_horizon_at_its_time_limit_clears_the_grid_and_says_so(tmp_path, monkeypatch):
    """Only the horizon's program finds that its time has run out."""

    def late(periods, storages, model, deadline):
        return plan_ahead(periods, storages, model, deadline - 1e3)

    monkeypatch.setattr(horizon, "plan_ahead", late)
    net = add_battery(chain(rating_ka=0.125), 3, soc_percent=0.0, max_e_mwh=100.0, type="Bat")
    keys = {"controller.horizon": 4, "prices.type.Bat.p_per_mwh": 10}
    summary = run(tmp_path, net=net, profiles=series({"sgen.0.p_mw": [40] * 4}), **keys).summary
    assert (summary["steps_time_limit"], summary["steps_violated_uncontrolled"], summary["steps_violated"]) == (4, 4, 0)


def test_horizon_leaves_a_sound_grid_alone(tmp_path):
    net = add_battery(chain(wind_mw=1), 3, max_e_mwh=20.0)
    net.sgen["controllable"], net.load.loc[0, "p_mw"] = False, 121
    toml = "[grid.limits.hv]\nmax_loading_percent = 110.4\n[time]\nsteps = 8\n[controller]\nhorizon = 8"
    steps = run(tmp_path, toml, net).steps
    assert steps.hv_max_loading_percent.tolist() == pytest.approx([110.1] * 8, abs=0.1)
    assert steps.cost.sum() == 0


def test_wrong_impedances_cost_little_after_an_outage_that_they_do_not_bear_on(tmp_path):
    """After the loss of one of two parallel lines the other carries all, whatever their impedances."""
    toml = '[time]\nsteps = 4\n[security]\noutages = "all"'
    right, wrong = (run(tmp_path, toml, **keys).summary for keys in ({}, {"errors.impedance": 0.1}))
    assert wrong["steps_insecure"] == 0
    assert wrong["curtailed_mwh"] == pytest.approx(right["curtailed_mwh"], rel=0.05)
