"""The DSOs' tap changers as relays, and on offer."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import flexloop
from benchmarks.ipopt import Ipopt, with_opf_columns
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support import bridged
from tests.support.chain import chain, run, series
from tests.support.controllers import Asks, taps_of
from tests.support.grids import OVERHEAD, mv_grid, solve, worst_excess
from tests.support.processes import assert_same_results, stop_after
from tests.support.ring import TAP

RELAY = '[time]\ninterval_s = 10\nsteps = 8\n[dsos.taps]\nmode = "relay"\ndelay_s = 25\nstep_delay_s = 12\n'


def absorbing(from_s, to_s=None):
    """7 Mvar of load pull the busbar down by over two steps."""
    return [{"at_s": at_s, "element": "load.1", "step_q_mvar": q} for at_s, q in ((from_s, 7.0), (to_s, -7.0)) if at_s]


def test_relay_steps_after_its_delay_until_the_measured_busbar_is_in_band(tmp_path):
    result = run(tmp_path, RELAY, chain(dsos=1), events=absorbing(8))
    first = taps_of(result)[0]
    assert taps_of(result) == [first] * 3 + [first - 1, first - 2] + [first - 3] * 3  # at 33, 45 and 57 s
    busbar = [solve(whole_grid(result, step)).res_bus.vm_pu[3] for step in (2, 4, 5)]
    assert (np.abs(np.subtract(busbar, 1)) > 0.01125).tolist() == [True, True, False]
    stop_after(prepare(load_scenario(tmp_path / "scenario.toml", {"events": absorbing(8)})), tmp_path / "broken", 1)
    assert_same_results(flexloop.run(out=tmp_path / "broken", resume=True), result)


def test_relay_of_a_grid_that_is_left_alone_costs_nothing_beside_a_unit_on_its_curve(tmp_path):
    curve = {'flexibility.element."sgen.1"': {"controllable": False, "cos_phi_of_p": "VDE-AR-N 4105"}}
    events = [{"at_s": 8, "element": "load.1", "step_q_mvar": -4.0}]
    result = run(tmp_path, RELAY, chain(dsos=1), events=events, **curve)
    assert (len(set(taps_of(result))) > 1, result.summary["cost"]) == (True, pytest.approx(0, abs=1e-6))


def test_relay_sits_out_a_short_dip(tmp_path):
    assert len(set(taps_of(run(tmp_path, RELAY, chain(dsos=1), events=absorbing(8, 30))))) == 1


@pytest.mark.parametrize(("mode", "moves"), [("relay", True), ("baseline", False)])
def test_only_a_relay_answers_the_q_that_the_tso_asks_for(tmp_path, mode, moves):
    controller = Asks(lambda offer: (None, 5.5))
    keys = {} if mode == "relay" else {"dsos.taps": {"mode": mode}}
    result = run(tmp_path, RELAY, chain(dsos=1), controller=controller, **keys)
    assert (taps_of(result)[-1] < taps_of(result)[0]) == moves
    assert result.table("dsos").q_mvar.iloc[-1] == pytest.approx(5.5, abs=0.01)


@pytest.mark.parametrize("infeeds", [1, 2])
@pytest.mark.parametrize(("mode", "keeps"), [("baseline", True), ("relay", False)])
def test_limits_that_no_der_can_keep_go_before_the_busbars_setpoint(tmp_path, infeeds, mode, keeps):
    net = chain(dsos=1) if infeeds == 1 else bridged.bridged(rating_ka=1.0)
    net["sgen"] = net.sgen[net.bus.vn_kv[net.sgen.bus].to_numpy() > 20]
    net.bus.loc[net.bus.index[-1], "max_vm_pu"] = 1.0
    keys = {"dsos.taps.mode": mode, "dsos.taps.setpoint_pu": 1.04, "time.steps": 2}
    result = run(tmp_path, net=net, **keys)
    for step in range(2):
        vm_pu = solve(whole_grid(result, step)).res_bus.vm_pu.iloc[-1]
        assert 1 - 0.015 < vm_pu < 1.001 if keeps else vm_pu > 1.001  # and no step further than it must
    assert (result.summary["steps_mv_violated"] == 0) == keeps


def test_taps_on_offer_widen_the_region_and_all_of_it_is_delivered(tmp_path):
    def corner(offer):
        points = offer.slices[len(offer.slices) // 2].boundary
        if not (step := offer.time_ms // 900_000):  # the middle of a side; corners need the outermost positions
            return min(points, key=lambda point: point[0] + abs(point[1]))
        angle = step * np.pi / 4
        return max(points, key=lambda point: point[0] * np.cos(angle) + 3 * point[1] * np.sin(angle))

    net, toml = mv_grid(der_mw=4.0), "[time]\nsteps = 9\n[dsos]\nvm_pu = [0.98, 1.0, 1.02]\n"
    controller = Asks(corner)
    offered = run(tmp_path, toml + "taps.mode = 'offered'", net, controller=controller)
    assert len(set(taps_of(offered))) > 2
    for step, asked in enumerate(controller.asked.values()):
        solved = solve(whole_grid(offered, step))
        assert solved.res_ext_grid.iloc[0].tolist() == pytest.approx(asked, abs=0.05)
        assert np.less(worst_excess(solved), [1e-3, 0.5]).all()
    q_mvar = np.array(list(controller.asked.values()))[:, 1]
    fixed = flexloop.Dso(net).region(1.0).slices[0].boundary[:, 1]
    assert np.ptp(q_mvar) > np.ptp(fixed) + 1


def test_tso_curtails_less_with_the_taps_on_offer_and_such_a_run_resumes(tmp_path):
    """The HV overvoltage needs more Q than the MV limits allow at the regulated position."""
    net = chain(dsos=1, wind_mw=0.0)
    net.ext_grid["vm_pu"], net.bus.loc[2, "max_vm_pu"] = 1.05, 1.0485
    net.bus.loc[3:, ["min_vm_pu", "max_vm_pu"]] = 0.985, 1.015
    pp.create_sgen(net, 2, 20.0, min_q_mvar=0.0, max_q_mvar=0.0)
    net.sgen["controllable"] = True
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    curtailed = {}
    for mode in ("baseline", "offered"):
        result = run(tmp_path, f"[time]\nsteps = 2\n[dsos.taps]\nmode = '{mode}'", net)
        assert (result.summary["violation_s"], result.summary["steps_mv_violated"]) == (0, 0)
        curtailed[mode] = result.summary["curtailed_mwh"]
    optima = []
    for step in (-1, 0, 1):
        net.trafo["tap_pos"] = taps_of(result)[0] + step
        peer = with_opf_columns(copy.deepcopy(net))
        peer.sgen.loc[4, ["min_q_mvar", "max_q_mvar"]] = 0.0
        optima.append(Ipopt(peer).least_curtailment() / 2)
    assert curtailed["offered"] == pytest.approx(np.nanmin(optima), rel=0.1)
    assert curtailed["offered"] < 0.9 * curtailed["baseline"]
    stop_after(prepare(load_scenario(tmp_path / "scenario.toml")), tmp_path / "broken", 0)
    assert_same_results(flexloop.run(out=tmp_path / "broken", resume=True), result)


def behind_a_regulator(vm_pu=1.06):
    """A 220/110 kV transformer that is marked automatic feeds 20 km of line, with a wind park at its end."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 220), vm_pu=vm_pu)
    pp.create_buses(net, 2, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_transformer_from_parameters(net, 0, 1, 200, 220, 110, 0.3, 12, 0, 0, tap_step_percent=1.0, **TAP)
    net.trafo["tap_setpoint_pu"] = 1.02
    pp.create_line(net, 1, 2, 20, OVERHEAD)
    pp.create_sgen(net, 2, 40.0, sn_mva=40.0)
    return net


def position_by_pandapower(net, trafo, setpoint_pu, step_pu):
    DiscreteTapControl(net, trafo, setpoint_pu - 0.75 * step_pu, setpoint_pu + 0.75 * step_pu)
    return solve(net, run_control=True).trafo.tap_pos[trafo]


def test_the_tsos_automatic_tap_regulates_without_control_and_at_no_cost(tmp_path):
    result = run(tmp_path, net=behind_a_regulator(), **{"time.steps": 2})
    assert whole_grid(result, 1).trafo.tap_pos[0] == position_by_pandapower(behind_a_regulator(), 0, 1.02, 0.01) > 0
    assert [result.summary[key] for key in ("steps_violated_uncontrolled", "tap_moves", "cost")] == [0, 0, 0]
    held = run(tmp_path, net=behind_a_regulator(), **{"controller.controls": []})
    assert (held.summary["steps_violated_uncontrolled"], whole_grid(held, 0).trafo.tap_pos[0]) == (1, 0)


def test_an_automatic_tap_leaves_a_bus_that_a_gen_holds_to_that_gen(tmp_path):
    net = behind_a_regulator()
    pp.create_gen(net, 1, 10.0, vm_pu=1.04)
    assert whole_grid(run(tmp_path, net=net), 0).trafo.tap_pos[0] == 0


def test_the_tso_moves_its_automatic_tap_before_it_pays_and_the_regulator_does_not_undo_it(tmp_path):
    net = behind_a_regulator()
    net.bus.loc[2, "max_vm_pu"] = 1.015
    result = run(tmp_path, net=net, **{"time.steps": 4, "flexibility.q_per_rated": 0})
    assert (result.summary["steps_violated_uncontrolled"], result.summary["steps_violated"]) == (4, 0)
    assert result.summary["curtailed_mwh"] == result.steps.tap_moves[1:].sum() == 0 < result.steps.tap_moves[0]


def test_a_run_with_a_regulating_tap_of_the_tso_resumes(tmp_path):
    wind = series({"sgen.0.p_mw": [0, 40, 90, 0]})
    net = behind_a_regulator()
    net.sgen["q_mvar"], net.bus.loc[2, "max_vm_pu"] = 20.0, 1.04
    whole = run(tmp_path, net=net, profiles=wind)
    study = prepare(load_scenario(tmp_path / "scenario.toml"))
    stop_after(study, tmp_path / "broken", 1)
    assert_same_results(execute(study, tmp_path / "broken", resume=True), whole)


@pytest.mark.parametrize("infeeds", [1, 2])
def test_an_automatic_tap_within_a_dsos_grid_regulates(tmp_path, infeeds):
    net = chain(dsos=1, rating_ka=1.0) if infeeds == 1 else bridged.bridged(rating_ka=1.0)
    last, lower = net.bus.index[-1], pp.create_bus(net, 10, min_vm_pu=0.9, max_vm_pu=1.1)
    inner = pp.create_transformer_from_parameters(
        net, last, lower, 10, 20, 10, 0.5, 6, 0, 0, tap_step_percent=1.0, **TAP
    )
    pp.create_load(net, lower, 1.0, 0.3)
    net.trafo.loc[inner, "tap_setpoint_pu"] = 0.97
    assert solve(whole_grid(run(tmp_path, net=net), 0)).res_bus.vm_pu[lower] == pytest.approx(0.97, abs=0.0075)
    assert whole_grid(run(tmp_path, net=net, **{"dsos.taps.inner": False}), 0).trafo.tap_pos[inner] == 0
