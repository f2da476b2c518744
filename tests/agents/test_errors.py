"""Wrong models and noisy meters: the true grid still ends cleared, and the controller does not chase the noise."""

import threading

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop.inputs.grids.inaccuracy import with_wrong_impedances
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators.server import listen, serve
from tests.support import chain, ring
from tests.support.controllers import Listener
from tests.support.grids import joint_grid, scaled, solve
from tests.support.processes import assert_same_results, assert_within_limits, busy_scenario, stop_after

NOISE = {"errors.vm_pu": 0.002, "errors.power": 0.01}


def meshed_grid():
    """The wind park's shorter way to the slack is overloaded, by as much as the impedances share the flow."""
    net = ring.ring_grid(wind_mw=120)
    net.line.loc[2, "max_i_ka"] = 0.22
    return net


def test_impedances_are_off_by_the_deviation_whichever_part_of_the_grid_is_asked():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_lines(net, [0] * 4000, [1] * 4000, 1.0, "243-AL1/39-ST1A 110.0")
    wrong = with_wrong_impedances(net, 0.2, 5).line
    factor = wrong.x_ohm_per_km / net.line.x_ohm_per_km
    assert (factor.mean(), factor.std()) == pytest.approx((1, 0.2), abs=0.01)
    assert np.allclose(wrong.r_ohm_per_km / net.line.r_ohm_per_km, factor)
    net.line = net.line.iloc[100:50:-1]
    assert with_wrong_impedances(net, 0.2, 5).line.equals(wrong.loc[net.line.index])
    assert not with_wrong_impedances(net, 0.2, 6).line.equals(wrong.loc[net.line.index])


def test_wrong_impedances_take_more_dispatches_and_end_near_the_optimum(tmp_path):
    exact = chain.run(tmp_path, net=meshed_grid()).steps.iloc[0]
    dispatches = []
    for seed in range(2):
        run = chain.run(tmp_path, net=meshed_grid(), **{"errors.impedance": 0.2, "errors.seed": seed})
        assert_within_limits(run)
        assert run.steps.curtailed_mw[0] == pytest.approx(exact.curtailed_mw, rel=0.1)
        assert run.steps.hv_max_loading_percent_uncontrolled[0] == pytest.approx(
            exact.hv_max_loading_percent_uncontrolled
        )
        dispatches.append(run.steps.iterations[0])
    assert exact.iterations == 1 < max(dispatches)


def test_meters_have_the_stated_errors_and_the_record_has_none(tmp_path):
    listener = Listener()
    run = chain.run(tmp_path, controller=listener, **NOISE, **{"time.steps": 40})
    true = solve(chain.chain())
    seen = [measurement for measurement, _ in listener.heard]
    voltages = np.array([list(one.vm_pu.values()) for one in seen]) - true.res_bus.vm_pu[:4].to_numpy()
    loadings = np.array([list(one.loading_percent.values()) for one in seen]) / true.res_line.loading_percent[:4].values
    powers = np.array([(one.units["sgen.0"][0] / 40, one.units["load.0"][1] / 0.5) for one in seen])
    assert voltages.std() == pytest.approx(0.002, rel=0.15)
    assert (loadings.std(), powers.std()) == pytest.approx((0.01, 0.01), rel=0.15)
    assert abs(np.corrcoef(loadings[:, 0], loadings[:, 1])[0, 1]) < 0.3
    assert np.ptp(run.steps.hv_max_loading_percent) < 1e-3
    assert (seen[0].forecast, seen[0].dsos["bus2"].baseline, listener.heard[0][1]["bus2"].spreads) == (None, None, [])


def test_controller_does_not_chase_noise(tmp_path):
    """Nothing changes in 40 intervals. Corrected by each raw reading, the loading would scatter by over 1 %."""
    steps = chain.run(tmp_path, net=meshed_grid(), **NOISE, **{"errors.impedance": 0.1, "time.steps": 40}).steps
    assert not steps.violated.any()
    assert steps.iterations[1:].max() <= 2
    assert steps.iterations.sum() < 10
    assert steps.hv_max_loading_percent.diff().abs().mean() < 0.2
    assert steps.hv_max_loading_percent.mean() > 97


def test_noise_does_not_hide_a_trip(tmp_path):
    run = chain.run(tmp_path, **NOISE, **{"time.steps": 6, "events": [chain.switch(1000), chain.switch(3700, on=True)]})
    assert not run.steps.violated.any()
    assert (run.steps.curtailed_mw[1:4] - chain.needed_mw()).between(-1, 2).all()
    assert run.steps.curtailed_mw[4:].max() < 0.01


def test_dso_with_a_wrong_model_delivers_and_keeps_its_limits(tmp_path):
    net = joint_grid()
    net.bus.loc[net.bus.vn_kv < 60, "max_vm_pu"] = 1.03
    keys = {"prices.plant": {"sgen.0": {"p_per_mwh": 500}}}
    exact_mw = chain.run(tmp_path, net=net, **keys).steps.curtailed_mw[0]
    run = chain.run(tmp_path, net=net, **keys, **{"errors.dso_impedance": 0.2})
    dsos = run.table("dsos")
    assert_within_limits(run)
    assert dsos.setpoint_p_mw.notna().any()
    assert (dsos.p_mw - dsos.setpoint_p_mw).abs().max() < 0.05
    assert (dsos.q_mvar - dsos.setpoint_q_mvar).abs().max() < 0.05
    assert run.steps.curtailed_mw[0] == pytest.approx(exact_mw, rel=0.1)


def test_wrong_model_leaves_the_true_grid_secure(tmp_path):
    keys = {"security.outages": "all", "errors.impedance": 0.1}
    run = chain.run(tmp_path, net=ring.ring_grid(), **keys)
    assert 85 < ring.after_outages(whole_grid(run, 0)).loading_percent.max() < 100.5


def test_model_from_a_file_misleads_the_first_dispatch_and_belongs_to_the_digest(tmp_path):
    model = meshed_grid()
    model.line.loc[2, "length_km"] *= 0.6
    pp.to_json(model, str(tmp_path / "model.json"))
    keys = {"errors.model_file": "model.json"}
    once = chain.run(tmp_path, net=meshed_grid(), **keys, **{"controller.max_iterations": 1})
    assert once.steps.violated[0]
    run = chain.run(tmp_path, net=meshed_grid(), **keys)
    assert_within_limits(run)
    assert run.steps.iterations[0] > 1
    (tmp_path / "model.json").rename(tmp_path / "moved.json")
    moved = {"errors.model_file": tmp_path / "moved.json"}
    assert flexloop.run(out=run.path, resume=True, overrides=moved).summary["complete"]
    pp.to_json(meshed_grid(), str(tmp_path / "moved.json"))
    with pytest.raises(flexloop.InputError, match="begun with other inputs"):
        flexloop.run(out=run.path, resume=True, overrides=moved)


def test_model_file_that_is_of_another_grid_is_refused_by_element(tmp_path):
    model = meshed_grid()
    pp.create_line(model, 1, 4, 5, "243-AL1/39-ST1A 110.0", index=77)
    model.line = model.line.drop(3)
    model.line.loc[1, "to_bus"] = 4
    pp.to_json(model, str(tmp_path / "model.json"))
    with pytest.raises(flexloop.InputError) as caught:
        chain.run(tmp_path, net=meshed_grid(), **{"errors.model_file": "model.json"})
    expected = ("lacks line 3", "has no line 77", "line 1 joins other buses")
    assert all(text in problem for text, problem in zip(expected, caught.value.problems, strict=True))
    with pytest.raises(flexloop.InputError, match=r"errors\.model_file: .*absent\.json"):
        chain.run(tmp_path, **{"errors.model_file": "absent.json"})


@pytest.fixture(scope="module")
def imperfect(tmp_path_factory):
    """The scenario with every kind of state, and with every kind of error."""
    scenario = busy_scenario(folder := tmp_path_factory.mktemp("imperfect"))
    own = pd.read_csv(folder / "profiles.csv").iloc[:, :2]
    own.assign(**{"sgen.0.p_mw": [66, 25, 60, 43]}).to_csv(folder / "forecast.csv", index=False)
    keys = NOISE | {"errors.impedance": 0.1, "errors.dso_impedance": 0.1, "controller.risk": 0.1, "time.steps": 5}
    keys |= {"forecast.loads": 0.05, "forecast.correlation_s": 5, "forecast.profiles.file": "forecast.csv"}
    return scenario, keys, flexloop.run(scenario, folder / "run", overrides=keys)


def test_errors_are_the_same_after_a_resume(imperfect, tmp_path):
    scenario, keys, unbroken = imperfect
    stop_after(prepare(load_scenario(scenario, keys)), tmp_path, 2)
    assert_same_results(flexloop.run(out=tmp_path, resume=True), unbroken)


def test_errors_are_the_same_over_sockets(imperfect, tmp_path):
    scenario, keys, here = imperfect
    places = {}
    for name in ("grid", "controller", "dsos"):
        listener = listen("127.0.0.1", 0)
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        places[name] = f"127.0.0.1:{listener.getsockname()[1]}"
    assert_same_results(flexloop.run(scenario, tmp_path, overrides=keys | {"placement": places}), here)


def test_errors_are_the_same_in_a_chunk(tmp_path):
    keys = NOISE | {"time.steps": 3, "forecast.sgens": 0.1, "forecast.loads": 0.1}
    whole, part = Listener(), Listener()
    chain.run(tmp_path, controller=whole, **keys)
    execute(
        prepare(load_scenario(tmp_path / "scenario.toml", keys)), tmp_path / "part", steps=range(2, 3), controller=part
    )
    (one, _), (other, _) = whole.heard[-1], part.heard[-1]
    assert (one.units, one.forecast) == (other.units, other.forecast)
    assert one.vm_pu == pytest.approx(other.vm_pu, abs=1e-5)
    assert one.forecast != whole.heard[0][0].forecast


@pytest.mark.parametrize("factor", [0.01, 50])
def test_a_correction_does_not_depend_on_the_size_of_the_grid(tmp_path, factor):
    def curtailed_mwh(factor):
        net = chain.chain(rating_ka=0.13)
        net.sgen["controllable"] = net.sgen.type == "PV"
        keys = {"errors.impedance": 0.2, "errors.dso_impedance": 0.2}
        return chain.run(tmp_path, net=scaled(net, factor), **keys).summary["curtailed_mwh"] / factor

    assert curtailed_mwh(factor) == pytest.approx(curtailed_mwh(1), rel=0.01)
