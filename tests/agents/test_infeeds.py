"""DSOs with several infeeds, in whole runs. pandapower and IPOPT judge on the whole grid, which no agent sees."""

import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexloop
from benchmarks.figures.infeeds import behind_ehv
from flexloop.agents import Setpoint
from flexloop.audit.auditor import Auditor
from flexloop.results.replay import Replay
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support.bridged import bridged, run, with_transit
from tests.support.chain import add_battery, switch
from tests.support.grids import OVERHEAD, add_mv_grid, read_json, solve, worst_excess, write_scenario
from tests.support.processes import assert_same_results

pytestmark = pytest.mark.slow

DSO = "bus1-2"
EMULATED = {"emulate": True, "timeout_s": 60}


def whole(result, step=0):
    return solve(next(Replay(result).states([step])).net)


def keeps_limits(net):
    over_pu, over_percent = worst_excess(net)
    return over_pu <= 0.001 and over_percent <= 0.5


def audit(result, steps=(0,), optimum=False):
    outcomes = list(Auditor(result, optimum=optimum).outcomes(list(steps)))
    assert not [finding for one in outcomes for finding in one.disagreements]
    return outcomes


def assert_near_optimum(result, gap=0.01):
    (outcome,) = audit(result, optimum=True)
    assert keeps_limits(whole(result))
    assert not outcome.gap.left_out
    assert 0 < outcome.gap.run.cost_per_h <= (1 + gap) * outcome.gap.optimum.cost_per_h


def weather(*factors):
    times = pd.date_range("2026-06-01", periods=len(factors), freq="15min")
    return pd.DataFrame({f"sgen.{k}.p_mw": 4.0 * np.array(factors) for k in range(1, 5)}, times)


def bottleneck():
    net = bridged()
    net.line.loc[2:, "max_i_ka"] = 0.2
    return net


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return run(tmp_path_factory.mktemp("plain"))


def test_the_parks_near_the_overload_give_way(plain):
    assert_near_optimum(plain)
    assert plain.summary["steps_violated_uncontrolled"] == 1
    first, *_, last = whole(plain).sgen.p_mw[1:]
    assert first < 3 < last


@pytest.mark.parametrize("build", [bottleneck, lambda: bridged(3)], ids=["own bottleneck", "three infeeds"])
def test_other_small_grids_are_near_the_optimum(tmp_path, build):
    assert_near_optimum(run(tmp_path, build()))


def test_a_transit_is_the_tsos_to_clear(tmp_path):
    alone = run(tmp_path / "alone", with_transit(), **{"controller.method": "none"})
    assert (alone.summary["steps_violated"], alone.summary["steps_mv_violated"]) == (0, 1)
    result = run(tmp_path, with_transit())
    assert_near_optimum(result)
    assert whole(result).sgen.p_mw[0] < 80
    assert list(result.steps.binding[0]) == [f"dso.{DSO}"]


def test_a_meshed_hv_grid_is_near_the_optimum(tmp_path):
    assert_near_optimum(run(tmp_path, behind_ehv(), **{"grid.boundary_kv": 150, "prices.type": {}}), 0.02)


def test_the_controller_sees_nothing_of_the_grid(tmp_path):
    class Spy:
        def start(self, net):
            self.net = net

        def decide(self, measurement, offers):
            self.told = measurement, offers

    run(tmp_path, controller=(spy := Spy()))
    measurement, offers = spy.told
    assert (spy.net.bus.index.tolist(), spy.net.dso.buses.to_dict()) == ([0, 1, 2], {DSO: [1, 2]})
    assert (set(measurement.vm_pu), set(measurement.units), set(offers)) == ({"0", "1", "2"}, {"sgen.0"}, {DSO})
    assert not any(word in offers[DSO].model_dump_json() for word in ("sgen.", "line.", "trafo."))


def test_a_fixed_one_stays_inflexible_and_a_note_says_so(tmp_path):
    result = run(tmp_path, **{"grid.several_infeeds": "fixed"})
    assert result.table("dsos").empty
    assert any("fed from 2 HV buses (1, 2): it stays" in note for note in read_json(result.path / "run.json")["notes"])


def test_a_tertiary_is_no_dso(tmp_path):
    net = bridged()
    pp.create_transformer3w(net, 0, pp.create_bus(net, 66), pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["vn_mv_kv"] = 66.0
    assert prepare(load_scenario(write_scenario(tmp_path, net))).inputs.parts.terminals == {DSO: [1, 2]}


def test_it_may_hold_grids_of_its_own_and_have_neighbours(tmp_path):
    net = bridged()
    add_mv_grid(net, 1, 1.0)
    pp.create_transformer(net, 6, lv := pp.create_bus(net, 0.4), "0.63 MVA 20/0.4 kV", tap_pos=0)
    pp.create_sgen(net, lv, 0.9, sn_mva=1.0)
    pp.create_load(net, lv, 0.1, 0.03, const_z_p_percent=40, const_i_q_percent=50)
    result = run(tmp_path, net)
    assert result.table("dsos").dso.tolist() == ["bus1", DSO]
    assert_near_optimum(result)


def test_the_settlement_and_the_terminals_add_up(plain):
    (row,), net = plain.table("dsos").itertuples(), whole(plain)
    assert row.infeed_p_mw == pytest.approx(net.res_trafo.p_hv_mw, abs=1e-3)
    assert row.infeed_q_mvar == pytest.approx(net.res_trafo.q_hv_mvar, abs=1e-3)
    assert np.all((row.infeed_min_p_mw <= row.infeed_p_mw) & (row.infeed_p_mw <= row.infeed_max_p_mw))
    assert sum(row.infeed_max_p_mw - row.infeed_baseline_p_mw) == pytest.approx(16, rel=0.06)  # but for the losses
    paid = plain.table("settlement").set_index("party").loc[DSO]
    curtailed_mwh = (16 - net.sgen.p_mw[1:].sum()) / 4
    assert paid.asked_mwh == pytest.approx(curtailed_mwh, abs=1e-3)
    assert paid.delivered_mwh == pytest.approx(curtailed_mwh, rel=0.06)
    assert paid.cost == pytest.approx(
        100 * (curtailed_mwh + row.losses_change_mwh) + 0.1 * net.sgen.q_mvar[1:].abs().sum() / 4
    )
    assert paid.cost * 0.94 <= paid.marginal_payment <= paid.cost * 1.3


def test_an_outage_changes_the_transit(tmp_path):
    """With either line to bus 1 lost, the DSO's cable would carry too much."""
    net = with_transit(70.0)
    pp.create_line(net, 0, 1, 90.0, OVERHEAD, max_loading_percent=200)
    net.line.loc[2:6, "max_i_ka"] = 0.3
    assert run(tmp_path / "free", net).summary["cost"] == 0
    result = run(tmp_path, net, **{"security.outages": ["line.0", "line.7"]})
    assert (result.summary["steps_insecure"], result.steps.insecure_uncontrolled[0]) == (0, True)
    assert_near_optimum(result)
    (after := whole(result)).line.loc[0, "in_service"] = False
    assert solve(after).res_line.loading_percent[2:7].max() == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize("element", ["trafo.0", "trafo.1", "line.4", "line.0", "line.1"])
def test_a_switching_is_followed(tmp_path, element):
    """An infeed goes, the grid falls into two, or a station is left with no supply but through the DSO."""
    events = [switch(1000, element=element), switch(1900, True, element)]
    result = run(tmp_path, events=events, **{"time.steps": 3})
    audit(result, range(3))
    assert [keeps_limits(whole(result, step)) for step in range(3)] == [True] * 3
    assert (result.summary["breach_s"], result.summary["unsupplied_s"]) == (0, 0)
    assert result.steps.curtailed_mw[2] == pytest.approx(result.steps.curtailed_mw[0], rel=0.02)


def test_a_second_infeed_that_is_closed_during_the_run(tmp_path):
    net = bridged()
    net.trafo.loc[1, "in_service"] = False
    result = run(tmp_path, net, events=[switch(900, True, "trafo.1")], **{"time.steps": 2})
    audit(result, range(2))
    assert result.summary["breach_s"] == 0
    assert [bool(draws[1]) for draws in result.table("dsos").infeed_p_mw] == [False, True]


def test_a_part_without_supply_counts_as_that(tmp_path):
    events = [switch(300, element="line.4"), switch(600, element="line.1"), switch(1200, True, "line.1")]
    result = run(tmp_path, events=events, **{"time.steps": 2})
    audit(result, range(2))
    assert (result.summary["unsupplied_s"], result.summary["breach_s"]) == (600, 0)
    assert result.summary["unserved_mwh"] == pytest.approx(2 * 0.6 / 6)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_cleared_over_slow_and_lossy_links(tmp_path, plain, seed):
    links = {"delay_s": 2, "jitter_s": 3, "loss": 0.25, "seed": seed}
    result = run(tmp_path, profiles=weather(0.6, 1, 1), links=links)
    assert not result.steps.violated.any()
    assert 0 < result.steps.violation_s.max() < 90
    assert result.steps.curtailed_mw[2] == pytest.approx(plain.steps.curtailed_mw[0], rel=0.03)


def test_the_plant_stands_in_for_a_dso_that_cannot_be_reached(tmp_path):
    result = run(tmp_path, **{f"links.dso.{DSO}.setpoints.outages": [[0, 1000]], "time.steps": 2})
    assert not result.steps.violated.any()
    assert (result.table("grid").curtailed_mw > 1).tolist() == [True, False]
    assert result.steps.violation_s[0] < 30


@pytest.mark.parametrize("errors", [{"impedance": 0.2}, {"dso_impedance": 0.2}, {"power": 0.01, "vm_pu": 0.002}])
@pytest.mark.parametrize("build", [bottleneck, with_transit])
def test_wrong_models_and_noise_leave_all_limits_kept(tmp_path, build, errors):
    result = run(tmp_path, build(), errors=errors | {"seed": 3}, **{"time.steps": 2})
    assert keeps_limits(whole(result, 1))
    assert result.steps.cost[1] <= 1.3 * run(tmp_path / "right", build()).summary["cost"]


def test_the_schedule_rests_on_forecasts_and_a_risk_gives_it_a_margin(tmp_path, plain):
    keys = {"forecast.sgens": 0.1, "forecast.correlation_s": 1, "time.steps": 12, "profiles": weather(*[0.7] * 12)}
    once = keys | {"controller.max_iterations": 1}
    bare, careful = run(tmp_path / "bare", **once), run(tmp_path / "careful", **once, **{"controller.risk": 0.02})
    assert careful.summary["steps_violated"] <= 1 < 3 <= bare.summary["steps_violated"]
    assert run(tmp_path, **keys).summary["steps_violated"] == 0


def with_battery():
    net = bridged()
    add_battery(net, 5, max_e_mwh=4.0, min_p_mw=-3.0, max_p_mw=3.0, type="Battery")
    return net


STORING = {"controller.horizon": 4, "prices.type.Battery.p_per_mwh": 5, "profiles": weather(0.1, 1, 1, 0.1)}


def test_its_storage_takes_what_would_be_curtailed(tmp_path):
    result, without = run(tmp_path, with_battery(), **STORING), run(tmp_path / "without", profiles=STORING["profiles"])
    audit(result, range(4))
    assert result.summary["breach_s"] == 0
    assert without.summary["curtailed_mwh"] - result.summary["curtailed_mwh"] > 1.2  # of 1.5 MWh at full power
    assert result.summary["cost"] < without.summary["cost"]


def test_the_taps_of_its_stations_move_together(tmp_path):
    result = run(tmp_path, profiles=weather(0.1, 0.1), **{"dsos.taps.mode": "relay", "dsos.taps.setpoint_pu": 1.0})
    audit(result, range(2))
    assert (net := whole(result, 1)).res_bus.vm_pu[[3, 4]].mean() == pytest.approx(1, abs=0.75 * 0.015)
    assert net.trafo.tap_pos[0] == net.trafo.tap_pos[1] > 0


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """A scenario with every kind of state, its keys, and its unbroken run."""
    folder = tmp_path_factory.mktemp("busy")
    keys = {key: value for key, value in STORING.items() if key != "profiles"}
    keys |= {"links": {"delay_s": 200, "loss": 0.1}, "errors.impedance": 0.05, "forecast.sgens": 0.05}
    keys |= {"events": [switch(1700, element="trafo.1")], "record": {"flush_s": 0, "report": False}}
    scenario = write_scenario(folder, with_battery(), profiles=STORING["profiles"])
    study = prepare(load_scenario(scenario, keys))

    def break_off(row):
        shutil.copytree(folder / "run", folder / f"broken-{row['step']}")

    return scenario, keys, study, execute(study, folder / "run", watch=break_off)


@pytest.mark.parametrize("step", [0, 1, 2])
def test_a_resumed_run_is_the_unbroken_one(busy, step):
    scenario, _, study, unbroken = busy
    assert_same_results(execute(study, scenario.parent / f"broken-{step}", resume=True), unbroken)


def test_other_processes_give_the_same_run(tmp_path, busy):
    scenario, keys, _, here = busy
    placement = dict.fromkeys(("dsos", "grid", "controller"), "process")
    assert_same_results(flexloop.run(scenario, tmp_path / "run", overrides=keys | {"placement": placement}), here)


@pytest.mark.parametrize("peer", ["controller", "grid", f"dso.{DSO}"])
def test_peers_outside_clear_it_too(tmp_path, plain, peer):
    result = run(tmp_path, **{f"external.{peer}": EMULATED, "time.steps": 2})
    audit(result, range(2))
    assert result.summary["violation_s"] == 0
    assert result.steps.curtailed_mw.tolist() == pytest.approx([plain.steps.curtailed_mw[0]] * 2, rel=0.01)
    assert result.table("dsos").infeed_p_mw[0] == pytest.approx(plain.table("dsos").infeed_p_mw[0], abs=0.05)


def test_one_of_its_units_may_be_a_device(tmp_path, plain):
    result = run(tmp_path, hardware=[{"element": "sgen.1"} | EMULATED])
    assert result.summary["violation_s"] == 0
    assert result.summary["cost"] == pytest.approx(plain.summary["cost"], rel=0.01)


@pytest.mark.parametrize("method", ["pro-rata", "feedback"])
@pytest.mark.parametrize("build", [bridged, with_transit])
def test_the_reference_controllers_clear_it(tmp_path, method, build):
    result = run(tmp_path, build(), **{"controller.method": method, "time.steps": 3})
    assert keeps_limits(whole(result, 2))
    assert result.table("dsos" if build is bridged else "grid").curtailed_mw[2] > 1


def test_one_device_cannot_stand_for_several_infeeds(tmp_path):
    with pytest.raises(flexloop.InputError, match=r"hardware.*several infeeds"):
        prepare(load_scenario(write_scenario(tmp_path, bridged()), {"hardware": [{"dso": DSO} | EMULATED]}))


def test_pandapower_solves_a_net_that_it_treats_in_a_way_of_its_own(tmp_path):
    """Without voltage angles it leaves out this phase shifter's shift, which would drive a transit through the DSO."""
    net = bridged(rating_ka=1.0)
    net.line.loc[1, "from_bus"] = pp.create_bus(net, 110)
    pp.create_transformer_from_parameters(net, 0, net.line.from_bus[1], 100, 110, 110, 0.2, 5, 0, 0)
    net.trafo["shift_degree"] = [0, 0, 2]
    pp.set_user_pf_options(net, calculate_voltage_angles=False)
    result = run(tmp_path, net)
    pp.runpp(final := next(Replay(result).states([0])).net, numba=False)
    assert result.table("dsos").infeed_p_mw[0] == pytest.approx(final.res_trafo.p_hv_mw[:2].tolist(), abs=0.01)


def test_taps_on_offer_spare_the_curtailment_for_its_own_voltages(tmp_path):
    net = bridged(rating_ka=1.0)
    net.bus.loc[5:, "max_vm_pu"] = 1.01
    regulated, offered = (
        run(tmp_path / mode, net, **{"dsos.taps.mode": mode, "flexibility.q_per_rated": 0})
        for mode in ("baseline", "offered")
    )
    assert keeps_limits(whole(offered))
    assert offered.summary["curtailed_mwh"] == 0 < regulated.summary["curtailed_mwh"]


def test_a_dso_whose_limits_do_not_concern_the_tso_gets_no_order(tmp_path):
    net = bridged(rating_ka=1.0)
    pp.create_ext_grid(net, 1, vm_pu=1.02)
    pp.create_ext_grid(net, 2, vm_pu=1.02)
    net.line.loc[2:, "max_i_ka"] = 0.15
    result = run(tmp_path, net, **{"time.steps": 2})
    assert result.table("setpoints").empty
    assert keeps_limits(whole(result, 1))
    assert result.summary["curtailed_mwh"] > 0


def test_a_users_controller_orders_clusters(tmp_path):
    class CurtailAll:
        def decide(self, measurement, offers):
            own = offers[DSO].equivalent
            taken = [(max(one.size[0], 0), 0) for one in own.clusters]
            return [] if measurement.dsos[DSO].applied else [Setpoint(dso=DSO, equivalent=own.number, clusters=taken)]

    class Single:
        def decide(self, measurement, offers):
            return [Setpoint(dso=DSO, p_mw=0.0)]

    assert run(tmp_path, controller=CurtailAll()).steps.curtailed_mw[0] == pytest.approx(16)
    with pytest.raises(flexloop.RunError, match="several infeeds, and so takes `clusters`"):
        run(tmp_path, controller=Single())


def test_a_setpoint_is_carried_out_after_a_round_trip_of_many_intervals(tmp_path):
    result = run(tmp_path, **{"time.interval_s": 1, "time.steps": 38, "links.delay_s": 9})
    assert (result.steps.hv_max_loading_percent > 101).tolist() == [True] * 18 + [False] * 20
    assert not result.steps.violated.iloc[-1]  # a second round trip mends what the equivalent missed


def test_a_dso_that_cannot_keep_a_limit_does_not_override_the_order(tmp_path):
    """The plant then hangs on the DSO's cable alone, and cannot be moved."""
    net = bridged()
    net.sgen["controllable"] = net.sgen.index > 0
    net.sgen.loc[0, "p_mw"] = 15.0
    seen = whole(run(tmp_path, net, events=[switch(100, element="line.0")], **{"prices.type": {}}))
    loading_percent = seen.res_line.loading_percent.max()
    seen.sgen.loc[1:, ["p_mw", "q_mvar"]] = 0.0
    assert 100 < loading_percent <= solve(seen).res_line.loading_percent.max() + 5
