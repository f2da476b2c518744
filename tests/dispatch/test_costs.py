"""The least cost of keeping all limits with the power balanced, under default settings, judged by pandapower."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import flexloop
from flexloop.audit.auditor import Auditor
from flexloop.results.export import whole_grid
from tests.support.chain import chain, run, series
from tests.support.grids import CABLE, OVERHEAD, solve


def final(result, step=0):
    return solve(whole_grid(result, step))


def agrees(result):
    return not any(one.disagreements for one in Auditor(result).outcomes(result.steps.step.tolist()))


def test_no_q_is_driven_round_to_heat_the_cables(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    net.line.loc[pp.create_line(net, 0, 1, 5, OVERHEAD), "max_i_ka"] = 0.05
    busbar, *ends = pp.create_buses(net, 3, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, 1, busbar, "40 MVA 110/20 kV", tap_pos=0)
    pp.create_lines(net, [busbar, busbar], ends, 15, CABLE)
    pp.create_sgens(net, ends, 6, sn_mva=15, type="WP")
    result = run(tmp_path, net=net)
    q_mvar = final(result).res_sgen.q_mvar
    assert (result.summary["verdict"], result.summary["curtailed_mwh"] > 0.3) == ("within limits", True)
    assert q_mvar.abs().sum() < abs(q_mvar.sum()) + 0.5


def three_plants():
    """The cheap gen overloads its line. The slack is nearly at its most, and the dear gen is at the load."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 380, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 1, min_p_mw=0, max_p_mw=100, min_q_mvar=-200, max_q_mvar=200)
    for start, rating_ka in ((0, 0.45), (1, 2.0)):
        pp.create_line_from_parameters(net, start, start + 1, 50, 0.03, 0.25, 0, rating_ka, max_loading_percent=100)
    bounds = {"min_p_mw": 0, "max_p_mw": 500, "min_q_mvar": -200, "max_q_mvar": 200, "controllable": True}
    pp.create_gens(net, [0, 2], [400, 0], **bounds)
    pp.create_load(net, 2, 495, 50)
    for index, table, cost in ((0, "gen", 10), (0, "ext_grid", 20), (1, "gen", 60)):
        pp.create_poly_cost(net, index, table, cost)
    return net


def generation_cost(net):
    costs = net.poly_cost
    p_mw = np.array([net[f"res_{table}"].p_mw[k] for table, k in zip(costs.et, costs.element, strict=True)])
    return (costs.cp0_eur + costs.cp1_eur_per_mw * p_mw + costs.cp2_eur_per_mw2 * p_mw**2).sum()


def test_gens_take_part_the_slack_keeps_its_bounds_and_the_cost_is_that_of_the_fuel(tmp_path):
    result = run(tmp_path, net=three_plants())
    before, after, summary = solve(three_plants()), final(result), result.summary
    assert summary["verdict"] == "within limits"
    assert after.res_ext_grid.p_mw[0] == pytest.approx(100, abs=0.1)
    assert "ext_grid.0" in result.steps.binding[0]
    assert 4 * summary["cost"] == pytest.approx(generation_cost(after) - generation_cost(before), rel=1e-3)
    moved_mw = after.res_gen.p_mw - before.res_gen.p_mw
    assert (4 * summary["redispatch_down_mwh"], 4 * summary["redispatch_up_mwh"]) == pytest.approx(
        moved_mw.abs().tolist()
    )
    assert 4 * summary["balancing_mwh"] == pytest.approx(100 - before.res_ext_grid.p_mw[0], abs=0.1)
    assert agrees(result)


@pytest.mark.parametrize(
    ("table", "row", "columns"),
    [
        ("gen", 1, {"vm_pu": 1.02, "min_q_mvar": -10, "max_q_mvar": 10}),
        ("gen", 0, {"max_p_mw": 380}),
        ("gen", 0, {"min_p_mw": 420}),
        ("ext_grid", 0, {"max_p_mw": 50}),
        ("ext_grid", 0, {"max_q_mvar": -50}),
    ],
)
def test_a_broken_bound_is_a_violation_and_is_mended(tmp_path, table, row, columns):
    net = three_plants()
    net.line["max_i_ka"], net.ext_grid["max_p_mw"] = 2.0, 150
    net[table].loc[row, list(columns)] = list(columns.values())
    alone = run(tmp_path, net=net, **{"controller.controls": []})
    assert (alone.summary["verdict"], alone.steps.status[0], agrees(alone)) == ("violated", "not clearable", True)
    result = run(tmp_path, net=net)
    assert (result.summary["verdict"], result.summary["steps_violated_uncontrolled"]) == ("within limits", 1)
    after = final(result)
    for power in ("p_mw", "q_mvar"):
        own = after[f"res_{table}"][power][row]
        assert net[table][f"min_{power}"][row] - 0.1 < own < net[table][f"max_{power}"][row] + 0.1


def test_a_gen_that_is_off_stays_off_and_breaks_no_bound(tmp_path):
    net = three_plants()
    net.gen.loc[1, "min_p_mw"], net.ext_grid["max_p_mw"] = 50, 500
    result = run(tmp_path, net=net)
    assert (result.summary["verdict"], final(result).res_gen.p_mw[1]) == ("within limits", 0)


def test_the_slacks_bound_is_kept_by_a_wrong_model(tmp_path):
    result = run(tmp_path, "[errors]\nimpedance = 0.3\npower = 0.02", three_plants())
    assert final(result).res_ext_grid.p_mw[0] < 100.5


def test_a_schedule_out_of_merit_is_not_traded_away(tmp_path):
    """Swapping the dear gen's 200 MW for the cheap one's would save much, and has nothing to do with the overload."""
    net = three_plants()
    net.gen["p_mw"], net.line["max_i_ka"], net.ext_grid["max_p_mw"] = [200, 200], [2.0, 0.44], 500
    pp.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=500, min_q_mvar=-200, max_q_mvar=200)
    pp.create_poly_cost(net, 2, "gen", 70)
    assert 0 < 4 * run(tmp_path, net=net).summary["redispatch_mwh"] < 40
    assert final(run(tmp_path, net=net, **{"prices.losses_per_mwh": "market"})).res_ext_grid.p_mw[0] < 1


def test_case118_costs_what_pandapowers_optimal_power_flow_does(tmp_path):
    pp.runopp(net := pn.case118(), numba=False)
    net.gen[["p_mw", "vm_pu"]], scheduled = net.res_gen[["p_mw", "vm_pu"]], net.res_cost
    lines = net.res_line.i_ka.nlargest(5)
    net.line.loc[lines.index, "max_i_ka"] = 0.8 * lines
    result = run(tmp_path, net=net)
    pp.runopp(net, numba=False)
    assert result.summary["verdict"] == "within limits"
    assert generation_cost(final(result)) - scheduled == pytest.approx(net.res_cost - scheduled, rel=0.02)


@pytest.mark.parametrize(
    ("gen", "sgen", "is_curtailed"),
    [(None, "WP", False), ("hard coal", "PV", False), ("wind offshore", "CHP diesel", True)],
)
def test_a_plant_that_burns_fuel_gives_way_first(tmp_path, gen, sgen, is_curtailed):
    net = chain(dsos=0, wind_mw=30, rating_ka=0.12)
    net.sgen["type"] = sgen
    pp.create_gen(net, 1, 30, vm_pu=1.03, min_p_mw=0, max_p_mw=30, min_q_mvar=-30, max_q_mvar=30, type=gen)
    summary = run(tmp_path, net=net).summary
    assert (summary["curtailed_mwh"] > 0.01, summary["redispatch_mwh"] > 0.01) == (is_curtailed, not is_curtailed)


def test_so_does_a_gen_in_a_dsos_grid(tmp_path):
    net = chain(rating_ka=0.155)
    pp.create_gen(net, 9, 6, vm_pu=1.03, min_p_mw=0, max_p_mw=6, min_q_mvar=-1, max_q_mvar=1)
    result = run(tmp_path, net=net)
    assert result.summary["curtailed_mwh"] < 0.01 < 0.2 < result.summary["redispatch_down_mwh"]
    assert agrees(result)


def distributed():
    net = three_plants()
    net.gen["slack_weight"], net.ext_grid["slack_weight"], net.gen["p_mw"] = [2.0, 1.0], 1.0, [300, 50]
    pp.create_bus(net, 380, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_line_from_parameters(net, 2, 3, 50, 0.03, 0.25, 0, 2.0, max_loading_percent=100)
    pp.create_line_from_parameters(net, 1, 2, 80, 0.03, 0.25, 0, 0.4, max_loading_percent=100)
    pp.create_ext_grid(net, 3, 1.005, slack_weight=0.5)
    pp.set_user_pf_options(net, distributed_slack=True)
    return net


@pytest.mark.parametrize("toml", ["", "[security]\noutages = ['line.1']"])
def test_a_distributed_slack_is_pandapowers_in_the_grid_and_in_the_plan(tmp_path, toml):
    result = run(tmp_path, toml, distributed())
    after, grid = final(result), result.table("grid")
    assert grid.loading_percent_uncontrolled[0] == pytest.approx(
        solve(distributed()).res_line.loading_percent, abs=1e-3
    )
    assert grid.loading_percent[0] == pytest.approx(after.res_line.loading_percent, abs=1e-3)
    assert (result.steps.violated_uncontrolled[0], result.steps.status[0], result.steps.iterations[0]) == (
        True,
        "cleared",
        1,
    )
    (outcome,) = Auditor(result, optimum=True).outcomes([0])
    assert (outcome.disagreements, outcome.gap.left_out) == ([], None)


def test_a_distributed_slack_makes_up_for_what_dsos_curtail(tmp_path):
    net = chain(rating_ka=0.14)
    pp.create_gen(net, 1, 5, vm_pu=1.03, slack_weight=1.0, controllable=False)
    net.sgen["controllable"], net.sgen["min_p_share"], net.ext_grid["slack_weight"] = net.sgen.index > 0, 0.0, 0.2
    pp.set_user_pf_options(net, distributed_slack=True)
    pp.create_load(net, 0, 55)
    result = run(tmp_path, net=net)
    assert (result.summary["verdict"], result.summary["curtailed_mwh"] > 1, agrees(result)) == (
        "within limits",
        True,
        True,
    )


@pytest.mark.parametrize("has_dso", [False, True])
def test_a_rating_in_mva_is_kept_in_mva(tmp_path, has_dso):
    """At 1.04 pu, a rating that is taken as a current lets 4 % more through."""
    net = chain(rating_ka=1 if has_dso else 0.125)
    net.ext_grid["vm_pu"], line = 1.04, 4 if has_dso else 0
    net.bus["max_vm_pu"], net.line["rated_by_power"] = 1.1, True
    net.line.loc[4, "max_i_ka"] = 0.2 if has_dso else 1
    result = run(tmp_path, "[dsos.taps]\nautomatic = false", net)
    flows, kv = final(result).res_line.loc[line], net.bus.vn_kv[net.line.from_bus[line]]
    mva = max(np.hypot(flows[f"p_{end}_mw"], flows[f"q_{end}_mvar"]) for end in ("from", "to"))
    assert mva == pytest.approx(np.sqrt(3) * kv * net.line.max_i_ka[line], rel=0.003)
    assert (result.summary["verdict"], agrees(result)) == ("within limits", True)


def test_a_rating_in_mva_holds_after_an_outage(tmp_path):
    net = chain()
    net.line["rated_by_power"], net.ext_grid["vm_pu"] = True, 1.04
    after = final(run(tmp_path, "[security]\noutages = ['line.1']", net))
    after.line.loc[1, "in_service"] = False
    flows = solve(after).res_line.loc[0]
    assert np.hypot(flows.p_to_mw, flows.q_to_mvar) == pytest.approx(np.sqrt(3) * 110 * 0.24, rel=0.004)


def test_the_accounts_say_who_caused_the_curtailment_and_add_up(tmp_path):
    net = chain(rating_ka=1)
    net.sgen.loc[1:3, ["p_mw", "sn_mva"]] = 12.0
    alone = run(tmp_path, net=net).summary
    assert alone["curtailed_for_dsos_mwh"] == pytest.approx(alone["curtailed_mwh"], rel=0.02)
    net.line.loc[[0, 1], "max_i_ka"], net.sgen["controllable"] = 0.12, net.sgen.index < 4
    result = run(tmp_path, "[prices.type.WP]\np_per_mwh = 50", net)
    summary = result.summary
    assert summary["curtailed_for_dsos_mwh"] == pytest.approx(alone["curtailed_mwh"], rel=0.05)
    assert summary["curtailed_for_tso_mwh"] == pytest.approx(
        summary["curtailed_mwh"] - alone["curtailed_mwh"], rel=0.05
    )
    before = copy.deepcopy(after := final(result))
    before.sgen[["p_mw", "q_mvar"]] = net.sgen[["p_mw", "q_mvar"]]
    before = solve(before)
    lost_mw = [one.res_line.pl_mw.sum() + one.res_trafo.pl_mw.sum() for one in (after, before)]
    assert 4 * summary["losses_change_mwh"] == pytest.approx(lost_mw[0] - lost_mw[1], abs=0.01)
    assert 4 * summary["balancing_mwh"] == pytest.approx(
        after.res_ext_grid.p_mw[0] - before.res_ext_grid.p_mw[0], abs=0.01
    )
    assert agrees(result)
    result.steps.assign(losses_change_mwh=0.0).to_parquet(result.path / "steps.parquet")
    assert not agrees(flexloop.Run(result.path))


def test_a_load_that_a_lower_voltage_starves_has_saved_no_losses(tmp_path):
    net = chain(rating_ka=0.125)
    net.load["const_z_p_percent"] = 100.0
    result = run(tmp_path, net=net, profiles=series({"sgen.0.p_mw": [40, 40]}))
    summary = result.summary
    assert abs(summary["demand_change_mwh"]) > 0.005
    assert summary["balancing_mwh"] == pytest.approx(
        summary["curtailed_mwh"] + summary["losses_change_mwh"] + summary["demand_change_mwh"]
    )
    assert agrees(result)
