"""The simulated HV grid's power flow, and pandapower as its judge."""

from dataclasses import astuple, replace

import numpy as np
import pandapower as pp
import pytest

from flexloop import RunError
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.tables import with_switching
from flexloop.grid.units import Units, mark_profiled_gens
from flexloop.inputs.grids.prepare import prepared
from flexloop.physical.hv_flow import Curves, HvFlow, PowerFlowSettings
from tests.support.grids import OVERHEAD, fresh, solve

TERMINALS = {"near": 2, "far": 3, "beside": 3}
CURVES = Curves(np.array([1.0, 1.03, 1.05]), np.array([[8 + 2j, 9 - 20j, 30j], [-20, 15j, 40], [3j, 2, -9 + 5j]]))
BY_PANDAPOWER = PowerFlowSettings(solver="pandapower")


@fresh
def chain():
    """Buses 0 to 3 in a row, with line 3 beside line 0."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines(net, [0, 1, 2, 0], [1, 2, 3, 1], [30, 25, 15, 30], OVERHEAD)
    pp.create_sgen(net, 3, 40.0, index=7)
    pp.create_loads(net, [1, 2], 10.0, 2.0)
    pp.create_storage(net, 2, -3.0, 10)
    return prepared(net)


def dependent_loads(net):
    net.load.loc[1, ["const_z_p_percent", "const_i_q_percent"]] = 60.0, 80.0


def gen_as_slack(net):
    net.ext_grid = net.ext_grid.iloc[:0]
    pp.create_gen(net, 0, 0.0, vm_pu=1.02, slack=True)


def start_values(net):
    pp.set_user_pf_options(net, init_vm_pu=1.02, init_va_degree="flat")


def profiled_gen(net):
    pp.create_gens(net, [1, 2], [5.0, 12.0], vm_pu=1.02)
    mark_profiled_gens(net, ["gen.1.p_mw"])


def q_limits(net):
    pp.create_gens(net, [2, 2], 5.0, vm_pu=1.0, min_q_mvar=[-3, -1], max_q_mvar=[3, 8])
    pp.set_user_pf_options(net, enforce_q_lims=True)


def units_beyond_their_q_bounds(net):
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 2.0, 5.0
    net.load["max_q_mvar"] = [0.5, np.nan]
    pp.set_user_pf_options(net, enforce_q_lims=True)


def q_limits_among_dependent_loads(net):
    q_limits(net)
    dependent_loads(net)


def without_phase_shifts(net):
    pp.create_transformer_from_parameters(net, 0, 2, 100, 110, 110, 0.3, 12, 0, 0, shift_degree=5)
    pp.set_user_pf_options(net, calculate_voltage_angles=False)


def injection_of(net):
    units = Units.of(net)
    return units.power * units.sign


def reference(net, injection, state):
    """pandapower's solution with each DSO as a shunt, which no load's dependence on the voltage touches."""
    Units.of(net).write(net, injection)
    net.user_pf_options = {key: value for key, value in net.user_pf_options.items() if not key.startswith("init")}
    for bus, draw, vm_pu in zip(TERMINALS.values(), state.draw, state.terminal_vm_pu, strict=True):
        if np.isfinite(vm_pu):
            pp.create_shunt(net, bus, draw.imag / vm_pu**2, draw.real / vm_pu**2)
    return solve(net, max_iteration=50)


def assert_true_state(net, injection, state):
    np.testing.assert_allclose(state.draw, CURVES.at(state.terminal_vm_pu), atol=2e-3)
    solved = reference(net, injection, state)
    np.testing.assert_allclose(state.vm_pu, solved.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(state.loading_percent[:4], solved.res_line.loading_percent, atol=1e-3)


@pytest.fixture
def runs(monkeypatch):
    """The options of each of pandapower's power flows."""
    calls, runpp = [], pp.runpp
    monkeypatch.setattr(pp, "runpp", lambda net, **options: (calls.append(options), runpp(net, **options)))
    return calls


@pytest.mark.parametrize("settings", [PowerFlowSettings(check_every=1), BY_PANDAPOWER], ids=["own", "pandapower"])
@pytest.mark.parametrize(
    "change",
    [
        dependent_loads,
        gen_as_slack,
        start_values,
        profiled_gen,
        q_limits,
        units_beyond_their_q_bounds,
        q_limits_among_dependent_loads,
        without_phase_shifts,
    ],
)
def test_state_is_pandapowers(change, settings):
    change(net := chain())
    flow = HvFlow(net, TERMINALS, settings)
    for step, share in enumerate([0.3, 1.0]):
        flow.restart(step)
        state = flow.solve(share * injection_of(net), CURVES)
    assert_true_state(net, injection_of(net), state)


@pytest.mark.parametrize("out", [["line.3"], ["line.1"], ["line.0", "line.3"]])
def test_outage_leaves_without_a_value_what_pandapower_does(out):
    net, switched = chain(), dict.fromkeys(out, False)
    flow = HvFlow(net, TERMINALS, PowerFlowSettings(check_every=1))
    flow.switch(switched)
    flow.solve(injection_of(net), CURVES)
    flow.restart(1)
    assert_true_state(with_switching(net, switched), injection_of(net), flow.solve(injection_of(net), CURVES))


@pytest.mark.parametrize(("every", "expected"), [(4, [2, 4, 6, 8]), (0, [2, 6])])
def test_judge_is_asked_once_at_the_start_after_switching_and_at_its_spacing(runs, every, expected):
    net, asked = chain(), []
    flow = HvFlow(net, TERMINALS, PowerFlowSettings(check_every=every))
    for step in range(2, 10):
        flow.restart(step)
        if step == 6:
            flow.switch({"line.3": False})
        for _ in range(3):
            flow.solve(injection_of(net), CURVES)
        asked += [step] * (len(runs) - len(asked))
    assert asked == expected
    assert not any(options["lightsim2grid"] for options in runs)


def test_results_depend_neither_on_the_judge_nor_on_earlier_intervals():
    net = chain()

    def last_states(every, first):
        flow = HvFlow(net, TERMINALS, PowerFlowSettings(check_every=every))
        for step in range(first, 4):
            flow.restart(step)
            states = [flow.solve(share * step * injection_of(net), CURVES) for share in (0.5, 0.4)]
        return [astuple(state) for state in states]

    np.testing.assert_equal(last_states(1, 0), last_states(0, 0))
    np.testing.assert_equal(last_states(1, 0), last_states(2, 3))


@pytest.mark.parametrize(("field", "named"), [("admittance", "bus 3 is at"), ("end_loading", r"line\.\d is loaded to")])
def test_disagreement_stops_the_run_and_says_where(monkeypatch, field, named):
    net = chain()
    network = Network.of(net)
    monkeypatch.setattr(Network, "of", lambda _: replace(network, **{field: 1.01 * getattr(network, field)}))
    flow = HvFlow(net, TERMINALS)
    flow.restart(7)
    with pytest.raises(RunError, match=f"disagree in interval 7: {named}.*power_flow.solver"):
        flow.solve(injection_of(net), CURVES)


def test_judge_that_diverges_starts_again_from_the_solution(monkeypatch):
    net, runpp = chain(), pp.runpp

    def one_step_only(net, **options):
        runpp(net, **options | {"max_iteration": 1})

    monkeypatch.setattr(pp, "runpp", one_step_only)
    state = HvFlow(net, TERMINALS).solve(injection_of(net), CURVES)
    monkeypatch.undo()
    assert_true_state(net, injection_of(net), state)


def test_pandapower_gets_its_try_where_the_own_solver_fails(monkeypatch):
    net = chain()
    monkeypatch.setattr(PowerFlow, "solve", lambda *_: None)
    assert_true_state(net, injection_of(net), HvFlow(net, TERMINALS).solve(injection_of(net), CURVES))


def test_collapse_is_no_state_and_leaves_the_check_due(runs):
    net = chain()
    flow = HvFlow(net, TERMINALS)
    assert flow.solve(-100 * injection_of(net), CURVES) is None
    runs.clear()
    assert flow.solve(injection_of(net), CURVES)
    assert len(runs) == 1
