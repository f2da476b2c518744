"""Each key and each event either acts or is refused."""

import re

import numpy as np
import pandapower as pp
import pytest

import flexloop
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.study import prepare
from tests.support.chain import chain, run, series, switch
from tests.support.grids import solve, write_scenario
from tests.support.processes import assert_audited, assert_within_limits


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    net = chain()
    pp.create_load(net, 1, 1.0, in_service=False)
    pp.create_storage(net, 1, 0.0, np.nan)
    pp.create_gen(net, 1, 1.0, 1.02)
    return write_scenario(tmp_path_factory.mktemp("idle"), net, profiles=series({"sgen.0.p_mw": [30, 40]}))


@pytest.mark.parametrize(
    ("keys", "idle"),
    [
        ({"flexibility.cos_phi": 0.98}, "flexibility.cos_phi"),
        ({"flexibility.shape": "circle", "flexibility.q_per_rated": 0.2}, "flexibility.q_per_rated"),
        ({"flexibility.storages.soc_percent": 20}, "soc_percent of storage.0"),
        ({'flexibility.element."gen.0".ramp_mw_per_min': 1, "controller.controls": []}, "The ramp of gen.0"),
        ({"controller.segments": 3}, "controller.segments"),
        ({"controller.method": "milp-3d", "controller.convex": "hull"}, "controller.convex"),
        ({"controller.method": "pro-rata", "controller.margin_percent": 5}, "controller.margin_percent"),
        ({"controller.method": "feedback", "controller.controls": ["gens"]}, "controller.controls"),
        ({"controller.risk": 0.1}, "controller.risk"),
        ({"controller.horizon": 4}, "controller.horizon"),
        ({"controller.controls": ["shunts"]}, '"shunts" in controller.controls'),
        ({"prices.tap_move": 1}, "prices.tap_move"),
        ({'prices.element."load.0".p_per_mwh': 5}, "prices.element.load.0"),
        ({"errors.seed": 1}, "errors.seed"),
        ({"forecast.correlation": 0.1}, "forecast.correlation"),
        ({"forecast.sgens": 0.1, "forecast.doubling_s": 60}, "forecast.doubling_s"),
        ({"dsos.vm_pu": [1.0], "dsos.span_pu": 0.1}, "dsos.span_pu"),
        ({"dsos.clusters": 4}, "dsos.clusters"),
        ({"dsos.taps.delay_s": 5}, "dsos.taps.delay_s"),
        ({"dsos.taps.automatic": False, "dsos.taps.setpoint_pu": 1.02}, "dsos.taps.setpoint_pu"),
        ({"grid.boundary_kv": 10, "errors.dso_impedance": 0.1}, "errors.dso_impedance"),
        ({"links.seed": 1}, "links.seed"),
        ({"links.loss": 0.1, "links.setpoints.repeat_s": 1}, "links.setpoints.repeat_s"),
        ({"links.regions.outages": [[1800, 2000]]}, "1800 s in links.regions.outages"),
        ({"power_flow.solver": "pandapower", "power_flow.check_every": 2}, "power_flow.check_every"),
        ({"profiles.normalise": True}, "profiles.normalise"),
        ({"profiles.cumulative": True}, "profiles.cumulative"),
        ({"profiles.period_s": 60}, "profiles.period_s"),
        ({"events": [switch(1800)]}, "events[0]"),
        ({"events": [switch(10, on=True)]}, "events[0]"),
        ({"events": [switch(20), switch(10)]}, "events[0]"),
        ({"events": [{"at_s": 0, "element": "load.7", "step_p_mw": 1}]}, "events[0]"),
    ],
)
def test_what_would_have_no_effect_is_refused(scenario, keys, idle):
    with pytest.raises(flexloop.InputError, match=re.escape(f"{idle} would have no effect: ")):
        prepare(load_scenario(scenario, keys))


@pytest.mark.parametrize(
    "keys",
    [
        {"flexibility.cos_phi": 0.98, "flexibility.type.PV.shape": "triangle"},
        {"controller.method": "none", "controller.risk": 0.1, "controller.segments": 3},
        {"links.loss": 0, "links.seed": 1},
        {"errors.power": 0, "errors.seed": 1, "controller.risk": 0.1},
        {"flexibility.type.PV.controllable": False, "prices.type.PV.p_per_mwh": 5},
        {"events": [switch(20, on=True), switch(10)]},
    ],
)
def test_what_acts_or_is_switched_off_on_purpose_is_taken(scenario, keys):
    assert prepare(load_scenario(scenario, keys)).inputs.steps == 2


@pytest.mark.parametrize("shape", ["rectangle", "triangle", "circle"])
@pytest.mark.parametrize("sgen", [0, 1], ids=["HV", "MV"])
def test_step_goes_beyond_a_unit_s_bounds(tmp_path, sgen, shape):
    """Where the grid can take it, all of it is fed in."""
    net = chain(rating_ka=1)
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.sn_mva)
    event = {"at_s": 0, "element": f"sgen.{sgen}", "step_p_mw": 1.5, "step_q_mvar": -2}
    result = run(tmp_path, net=net, events=[event], **{"flexibility.shape": shape})
    assert whole_grid(result, 0).sgen.loc[sgen, ["p_mw", "q_mvar"]].tolist() == [net.sgen.p_mw[sgen] + 1.5, -2]
    assert result.summary["cost"] == 0


@pytest.mark.parametrize("sgen", [0, 1], ids=["HV", "MV"])
def test_added_power_that_the_grid_cannot_take_counts_as_curtailed(tmp_path, sgen):
    net = chain()
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.sn_mva)
    result = run(tmp_path, net=net, events=[{"at_s": 0, "element": f"sgen.{sgen}", "step_p_mw": 60}])
    assert_within_limits(result)
    fed_in_mw = solve(whole_grid(result, 0)).res_sgen.p_mw.sum()
    assert result.steps.curtailed_mw[0] == pytest.approx(net.sgen.p_mw.sum() + 60 - fed_in_mw, abs=1e-6)
    assert result.steps.curtailed_mw[0] > 20
    assert fed_in_mw > net.sgen.p_mw.sum() + 2
    assert_audited(result)
