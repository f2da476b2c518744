"""The TSO's own taps, shunts and gens."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import flexloop
from flexloop.agents import PlantSetpoints
from flexloop.grid.controls import Controls, with_controls
from flexloop.grid.topology import Topology
from flexloop.grid.units import Units
from flexloop.inputs.grids.prepare import prepared
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators import split
from flexloop.simulators.bridge import emulators
from tests.support.grids import solve, worst_excess
from tests.support.processes import assert_same_results
from tests.support.ring import add_phase_shifter, ring_grid, run, scenario, with_every_control

TAPS = '[controller]\ncontrols = ["taps"]\n'
CALM = [20, 22, 19, 23]


def high_grid(vm_pu=1.076):
    """Its 110 kV buses are two tap steps too high. At 1.07 pu, Q alone can bring them down."""
    return ring_grid(wind_mw=20.0, vm_pu=vm_pu)


def test_grid_at_a_setting_is_pandapowers():
    net, kinds, setting = with_every_control()
    topology, units = Topology(net, {}, Controls.of(net, kinds), None), Units.of(net)
    injection = topology.network.gather(topology.network.unit_node, units.power * units.sign)
    values = topology.sensitivities.controls.values(setting)
    assert values == {"trafo.0": 2, "trafo.1": -1, "trafo.2": 3, "trafo3w.0": -2, "shunt.0": 3, "gen.0": 1.03}
    flow, net = topology.power_flow(setting).solve(injection), solve(with_controls(net, values))
    loading = pd.concat([net[f"res_{table}"].loading_percent for table in ("line", "trafo", "trafo3w")])
    assert flow.network.bus_vm_pu(flow.voltage) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert flow.network.loading_percent(flow.voltage) == pytest.approx(loading.to_numpy(), abs=1e-4)
    assert flow.made_up.imag[topology.sensitivities.gen_node] == pytest.approx(net.res_gen.q_mvar.to_numpy(), abs=1e-4)


@pytest.fixture(scope="module")
def tapped(tmp_path_factory):
    return run(tmp_path_factory.mktemp("tapped"), high_grid(), TAPS, CALM)


def test_taps_go_before_reactive_power_and_then_rest(tapped, tmp_path, cli):
    plain, whole = run(tmp_path, high_grid(), "", CALM), whole_grid(tapped, 3)
    assert tapped.summary["reactive_mvarh"] < 0.2 * plain.summary["reactive_mvarh"]
    assert tapped.steps.tap_moves.tolist() == [2, 0, 0, 0]
    assert whole.trafo.tap_pos[[0, 1]].tolist() == [2, 2]
    assert worst_excess(solve(whole))[0] < 1e-3
    others = 0.1 * tapped.summary["reactive_mvarh"] + 100 * tapped.summary["losses_change_mwh"]
    assert tapped.summary["cost"] == pytest.approx(2 * 0.25 + others, abs=1e-3)
    assert tapped.steps.hv_max_vm_pu_uncontrolled[3] == pytest.approx(
        plain.steps.hv_max_vm_pu_uncontrolled[3], abs=1e-3
    )
    assert cli("audit", tapped.path, "--steps", "3")[0] == 0


def test_a_move_that_does_not_pay_is_not_made(tmp_path):
    summary = run(tmp_path, high_grid(1.07), f"{TAPS}[prices]\ntap_move = 50").summary
    assert (summary["tap_moves"], summary["steps_violated"]) == (0, 0)


def test_shunt_clears_what_nothing_else_can(tmp_path):
    net = high_grid()
    net.sgen = net.sgen.assign(controllable=False, min_p_mw=0.0)
    pp.create_shunt(net, 3, 10.0, step=0, max_step=6)
    result = run(tmp_path, net, '[controller]\ncontrols = ["shunts"]')
    whole = whole_grid(result, 0)
    assert whole.shunt.step[0] == result.summary["shunt_moves"] > 1
    assert worst_excess(solve(whole))[0] < 1e-3
    whole.shunt.loc[0, "step"] -= 1
    assert worst_excess(solve(whole))[0] > 1e-4


def test_phase_shifter_saves_the_curtailment(tmp_path):
    net = ring_grid()
    net.line.loc[[1, 2], "max_i_ka"] = 0.22, 0.5
    shifter = add_phase_shifter(net)
    assert solve(net).res_line.loading_percent[1] > 120
    result = run(tmp_path, net, TAPS)
    whole = solve(whole_grid(result, 0))
    assert whole.trafo.tap_pos[shifter] != 0
    assert (result.steps.curtailed_mw[0] < 0.01, worst_excess(whole)[1] < 0.5) == (True, True)


def test_bad_links_neither_lose_nor_double_a_move_and_a_resume_is_exact(tmp_path):
    toml = f"""{TAPS}[security]
        outages = "all"
        [time]
        interval_s = 10
        [links]
        delay_s = 4
        jitter_s = 3
        loss = 0.3
        seed = 2
        setpoints.outages = [[0, 20]]
    """
    study = prepare(load_scenario(scenario(tmp_path, high_grid(), toml, CALM * 3, "10s")))
    unbroken = execute(study, tmp_path / "unbroken")
    assert unbroken.table("messages").query("kind == 'plants'").lost.any()
    assert (unbroken.steps.tap_moves[0], unbroken.summary["tap_moves"], unbroken.steps.violated.iloc[-1]) == (
        0,
        2,
        False,
    )

    def stop(row):
        if row["step"] in (0, 3):
            raise flexloop.RunError("stop")

    for _ in range(2):
        with pytest.raises(flexloop.RunError, match="stop"):
            execute(study, tmp_path / "broken", resume=True, watch=stop)
    assert_same_results(execute(study, tmp_path / "broken", resume=True), unbroken)


class Once:
    def __init__(self, controls):
        self.orders, self.seen = [PlantSetpoints(setpoints={"sgen.0": (10.0, None)}, controls=controls)], []

    def decide(self, measurement, offers):
        self.seen.append(measurement.controls)
        orders, self.orders = self.orders, []
        return orders


def test_the_least_move_of_a_voltage_setpoint_is_checked_and_recorded(tmp_path):
    """Over 100 m of line, a few millionths of a pu drive a current that pandapower's check notices."""
    net = high_grid(1.02)
    pp.create_line_from_parameters(net, 2, near := pp.create_bus(net, 110), 0.1, 0.1, 0.3, 0, 0.5)
    pp.create_gens(net, [2, near], 0.0, 1.02)
    toml = '[controller]\ncontrols = ["gens"]\n[power_flow]\ncheck_every = 1'
    result = run(tmp_path, net, toml, CALM[:2], controller=Once({"gen.1": 1.020008}))
    assert whole_grid(result, 1).gen.vm_pu.tolist() == [1.02, 1.020008]


def test_users_tap_stays_when_its_setpoints_lapse(tmp_path):
    toml, user = f"{TAPS}[response]\nhold_s = 100\n[links.setpoints]\noutages = [[10, 9000]]", Once({"trafo.1": 3})
    whole = whole_grid(run(tmp_path, high_grid(), toml, controller=user), 0)
    assert (whole.sgen.p_mw[0], whole.trafo.tap_pos[[0, 1]].tolist()) == (20, [3, 3])
    assert (user.seen[0], user.seen[-1]) == ({"trafo.0": 0, "trafo.1": 0}, {"trafo.0": 3, "trafo.1": 3})


@pytest.mark.parametrize(
    ("values", "fault"),
    [
        ({"trafo.0": 1.5}, "trafo.0 takes whole steps from -9 to 9, not 1.5"),
        ({"trafo.0": 10}, "trafo.0 takes whole steps from -9 to 9, not 10"),
        ({"trafo.0": 1, "trafo.1": 2}, "trafo.0 and trafo.1 move together"),
        ({"trafo.2": 1}, "trafo.2 is not among the controls"),
    ],
)
def test_impossible_positions_are_named(ring_taps, values, fault):
    assert ring_taps.fault(values).startswith(fault)


@pytest.fixture(scope="module")
def ring_taps():
    return Controls.of(prepared(split(high_grid()).tso), ["taps"])


def test_a_users_impossible_position_ends_the_run(tmp_path):
    with pytest.raises(flexloop.RunError, match=r"trafo.0 is not among the controls"):
        run(tmp_path, high_grid(), "", controller=Once({"trafo.0": 1}))


def test_a_field_that_flexloop_does_not_know_is_ignored():
    assert PlantSetpoints.model_validate({"setpoints": {}, "later": 1}) == PlantSetpoints(setpoints={})


def test_external_controller_and_grid_use_the_taps(tapped, tmp_path):
    toml = TAPS + "".join(f"[external.{name}]\nemulate = true\ntimeout_s = 60\n" for name in ("controller", "grid"))
    result = run(tmp_path, high_grid(), f'{toml}[security]\noutages = "all"', CALM[:2])
    assert (result.steps.tap_moves.tolist(), result.summary["steps_insecure"]) == ([2, 0], 0)
    assert result.steps.hv_max_vm_pu.tolist() == pytest.approx(tapped.steps.hv_max_vm_pu[:2].tolist(), abs=1e-4)


def test_grid_that_knows_no_controls_is_cleared_with_q(tmp_path, monkeypatch):
    released = emulators.EmulatedGrid
    monkeypatch.setattr(emulators, "EmulatedGrid", lambda net, terminals, controls: released(net, terminals))
    summary = run(tmp_path, high_grid(1.07), f"{TAPS}[external.grid]\nemulate = true\ntimeout_s = 60").summary
    assert (summary["tap_moves"], summary["steps_violated"], summary["reactive_mvarh"] > 1) == (0, 0, True)


def generation_cost(net):
    p_mw = [
        net[f"res_{table}"].p_mw[index] for table, index in zip(net.poly_cost.et, net.poly_cost.element, strict=True)
    ]
    return net.poly_cost.eval(
        "cp0_eur + cp1_eur_per_mw * @p_mw + cp2_eur_per_mw2 * @p_mw ** 2", local_dict={"p_mw": np.array(p_mw)}
    ).sum()


@pytest.fixture(scope="module")
def congested():
    """case9 at its economic dispatch, with a line that this overloads."""
    net = pn.case9()
    pp.runopp(net, numba=False)
    net.gen["p_mw"] = net.res_gen.p_mw
    net.line.loc[6, "max_i_ka"] = 0.75 * solve(net).res_line.i_ka[6]
    return net


def test_gens_clear_an_overload_at_the_cost_of_an_optimal_power_flow(congested, tmp_path, cli):
    result = run(tmp_path, congested, '[controller]\ncontrols = ["gens"]')
    whole, before = solve(whole_grid(result, 0)), generation_cost(congested)
    assert worst_excess(whole)[1] < 0.5
    assert whole.res_gen.q_mvar.between(whole.gen.min_q_mvar, whole.gen.max_q_mvar).all()
    paid, optimum = generation_cost(whole), whole_grid(result, 0)
    pp.runopp(optimum, numba=False)
    assert before < paid == pytest.approx(optimum.res_cost, rel=0.01)
    assert 0 < result.summary["cost"] < 0.25 * 0.03 * paid
    assert cli("audit", result.path)[0] == 0


def test_a_gens_own_price_is_metered(congested, tmp_path):
    toml = '[prices]\ngen_vm_move = 1e6\nenergy_per_mwh = 24\n[prices.plant."gen.0"]\np_per_mwh = 30\n'
    result = run(tmp_path, congested, toml + '[prices.plant."gen.1"]\np_per_mwh = 50')
    moved_mw = (whole_grid(result, 0).gen.p_mw - congested.gen.p_mw).abs()
    assert (result.summary["steps_violated"], moved_mw.sum() > 10) == (0, True)
    # The slack's curve is 5 P + 0.11 P², and what the gens give more is energy at 24.
    before, after = (net.res_ext_grid.p_mw[0] for net in (solve(congested), solve(whole_grid(result, 0))))
    moved_up_mw = (whole_grid(result, 0).gen.p_mw - congested.gen.p_mw).sum()
    by_slack = (after - before) * (5 + 0.11 * (after + before)) + 24 * moved_up_mw
    assert result.summary["cost"] == pytest.approx(0.25 * (moved_mw @ [30, 50] + by_slack), rel=1e-4)
