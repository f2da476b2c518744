"""Gens that regulate another bus. pandapower solves each state again, at the recorded setpoints."""

import numpy as np
import pandapower as pp
import pytest

from flexloop import InputError
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.inputs.grids.prepare import prepared
from flexloop.results.export import whole_grid
from tests.support.bus_branch import RAW, read, uncontrolled
from tests.support.chain import chain, run, series
from tests.support.grids import solve


def regulated(q_max=99.0, targets=((1, 1.03), (1, 1.03), (3, 1.04))):
    """Each machine sits behind a step-up transformer of its own."""
    net = chain(rating_ka=0.6)
    for far, vm_pu in targets:
        own = pp.create_bus(net, 110, min_vm_pu=0.8, max_vm_pu=1.2)
        pp.create_transformer_from_parameters(net, far, own, 100, 110, 110, 0.2, 10, 0, 0)
        pp.create_gen(net, own, 5, min_q_mvar=-q_max, max_q_mvar=q_max, regulated_bus=far, regulated_vm_pu=vm_pu)
    net.user_pf_options["enforce_q_lims"] = True
    return net


def test_target_holds_as_the_load_changes(tmp_path):
    result = run(tmp_path, net=regulated(), profiles=series({"load.0.q_mvar": [0, 30, -20]}))
    nets = [solve(whole_grid(result, step)) for step in range(3)]
    for net, recorded in zip(nets, result.table("grid").vm_pu, strict=True):
        assert net.res_bus.vm_pu[[1, 3]].tolist() == pytest.approx([1.03, 1.04], abs=1e-5)
        assert recorded[[1, 3]].tolist() == pytest.approx([1.03, 1.04], abs=1e-6)
        assert net.res_gen.q_mvar[0] == pytest.approx(net.res_gen.q_mvar[1])
    assert nets[1].res_gen.q_mvar[0] > nets[0].res_gen.q_mvar[0] + 14


def test_gen_lets_go_at_its_q_limit_and_takes_hold_again(tmp_path):
    net = regulated(20.0, [(1, 1.03)])
    result = run(tmp_path, net=net, profiles=series({"load.0.q_mvar": [60, 0]}))
    limited, free = (solve(whole_grid(result, step)) for step in range(2))
    assert (limited.res_gen.q_mvar[0], free.res_bus.vm_pu[1]) == pytest.approx((20, 1.03), abs=1e-5)
    net.load.loc[0, "q_mvar"], net.gen["vm_pu"] = 0.0, 1.19  # a start beyond the limit
    assert abs(uncontrolled(prepared(net))[0][1]) == pytest.approx(1.03, abs=1e-6)
    assert limited.res_bus.vm_pu[1] < 1.01


def test_sensitivities_count_on_the_regulation():
    network = Network.of(prepared(regulated()))
    power_flow, chance = PowerFlow(network), np.random.default_rng(0)
    injection = network.stored_injection - network.generation
    change, weights = chance.normal(size=(2, network.size)) + 1j * chance.normal(size=(2, network.size))
    flow, (above, below) = power_flow.solve(injection), (power_flow.solve(injection + k * change) for k in (0.1, -0.1))
    expected = (above.voltage - below.voltage) / 0.2
    np.testing.assert_allclose(flow.response(change), expected, atol=1e-6)
    by_gradient = (flow.gradients(weights[None])[0].conj() @ change).real
    assert by_gradient == pytest.approx((weights @ flow.response(change)).real)


def test_gens_that_the_tso_controls_hold_their_own_bus(tmp_path):
    net = regulated(targets=[(1, 1.05)])
    net.bus.loc[3, "max_vm_pu"] = 1.045
    net.sgen["controllable"], net.sgen["min_p_share"] = False, 1.0
    result = run(tmp_path, "[controller]\ncontrols = ['gens']", net)
    assert (result.steps.violated_uncontrolled[0], result.summary["verdict"]) == (True, "within limits")
    assert solve(whole_grid(result, 0)).res_bus.vm_pu[3] < 1.046
    assert solve(whole_grid(run(tmp_path, "", net), 0)).res_bus.vm_pu[1] == pytest.approx(1.05)


def test_psse_generator_regulates_another_bus(tmp_path):
    text = RAW.replace("6.0,-6.0,1.05,0,", "60.0,-60.0,1.01,5,").replace("9.0,-9.0,1.05,0,", "9.0,-9.0,1.01,5,")
    net = read(tmp_path / "a.raw", text)
    assert solve(net).res_bus.vm_pu[4] == pytest.approx(1.01, abs=1e-6)


def test_bus_that_does_not_exist_is_refused():
    net = regulated()
    net.gen.loc[1, "regulated_bus"] = 99
    with pytest.raises(InputError, match="gen 1: regulated_bus is 99, but the grid has no such bus"):
        prepared(net)
