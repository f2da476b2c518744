"""Operators in cascade, in whole runs. pandapower and IPOPT judge on the whole grid, which no operator sees."""

import shutil

import numpy as np
import pandapower as pp
import pytest

import flexloop
from flexloop.agents import Setpoint
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.agents.test_infeeds import EMULATED, assert_near_optimum, audit, keeps_limits, whole
from tests.support.bridged import add_bridge
from tests.support.cascade import EHV_LINE, FAR, LEVELS, MIDDLE, NEAR, four_levels, run, three_levels
from tests.support.chain import add_battery, series, switch
from tests.support.grids import write_scenario
from tests.support.processes import assert_same_results

pytestmark = pytest.mark.slow


def congested():
    return three_levels(ehv_ka=0.07)


def both_congested():
    """The last 110 kV line needs the far DSO, and the 380 kV line more than that."""
    net = three_levels(ehv_ka=0.066)
    net.line.loc[3, "max_i_ka"] = 0.22
    return net


def with_bridge():
    net = three_levels(ehv_ka=0.09)
    add_bridge(net, [1, 2])
    net.sgen["controllable"] = net.sgen.index > 0
    return net


def sun(*factors):
    return series({f"sgen.{k}.p_mw": 4.0 * np.array(factors) for k in range(1, 7)})


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return run(tmp_path_factory.mktemp("plain"), congested(), **{"record.report": True})


def test_the_tso_reaches_two_levels_down(plain):
    assert_near_optimum(plain)
    dsos = plain.table("dsos").set_index("dso")
    assert dsos.parent.fillna("").to_dict() == {MIDDLE: "", NEAR: MIDDLE, FAR: MIDDLE}
    assert dsos.curtailed_mw[MIDDLE] == 0 < dsos.curtailed_mw.sum()
    assert all(name in (plain.path / "report.html").read_text() for name in (MIDDLE, NEAR, FAR))


def test_the_operator_in_the_middle_clears_its_own_grid(tmp_path):
    result = run(tmp_path, three_levels(hv_ka=0.12), **{"controller.method": "none"})
    assert_near_optimum(result)
    assert (result.summary["steps_mv_violated_uncontrolled"], result.summary["steps_mv_violated"]) == (1, 0)


@pytest.mark.parametrize("build", [both_congested, with_bridge])
def test_other_small_grids_are_near_the_optimum(tmp_path, build):
    assert_near_optimum(run(tmp_path, build()), 0.02)


def test_there_may_be_four_levels(tmp_path):
    result = run(tmp_path, four_levels(), **{"grid.boundary_kv": [150, 60, 15]})
    assert_near_optimum(result, 0.02)
    dsos = result.table("dsos")
    assert dsos[dsos.parent == FAR].curtailed_mw.sum() > 1


def test_the_tso_does_not_take_the_voltage_to_where_a_dso_two_levels_down_cannot_keep_its_limits(tmp_path):
    """The cheap compensator could clear the overvoltage alone, but the far DSO's last bus would then be too low."""
    net = three_levels()
    net.sgen[["min_q_mvar", "max_q_mvar"]], net.bus.loc[11, "min_vm_pu"] = 0.0, 1.02
    pp.create_line_from_parameters(net, 101, end := pp.create_bus(net, 380, max_vm_pu=1.025), 200, 0.03, 0.25, 0, 2)
    pp.create_shunt(net, end, -100.0)
    compensator = {"controllable": True, "min_q_mvar": -500, "max_q_mvar": 500}
    pp.create_sgens(net, [101, end], 0.0, type=["Cheap", "Dear"], **compensator)
    result = run(tmp_path, net, **{"dsos.taps.automatic": False, "prices.type.Dear.q_per_mvarh": 20})
    assert keeps_limits(seen := whole(result))
    assert seen.res_bus.vm_pu[11] == pytest.approx(1.02, abs=0.004)
    assert (seen.sgen.q_mvar[-2:] < -5).all()


def test_the_tso_sees_one_offer_and_no_grid_below(tmp_path):
    class Spy:
        def start(self, net):
            self.net = net

        def decide(self, measurement, offers):
            self.told = measurement, offers

    run(tmp_path, congested(), controller=(spy := Spy()))
    measurement, offers = spy.told
    assert (set(spy.net.bus.vn_kv), set(offers), set(measurement.dsos)) == ({380}, {MIDDLE}, {MIDDLE})
    assert not any(word in offers[MIDDLE].model_dump_json() for word in ("sgen.", "line.", "trafo.", NEAR, FAR))


def test_each_operator_settles_with_those_below_it(tmp_path):
    result = run(tmp_path, congested(), **{f"prices.dso.{NEAR}.p_per_mwh": 40})
    rows = result.table("settlement").set_index("party")
    assert rows.delivered_mwh[NEAR] > 1 > 100 * abs(rows.delivered_mwh[FAR])
    lost_mwh = result.table("dsos").set_index("dso").losses_change_mwh[NEAR]
    assert rows.cost[NEAR] == pytest.approx(40 * result.summary["curtailed_mwh"] + 100 * lost_mwh, rel=0.01)
    assert rows.paid_below[MIDDLE] == pytest.approx(rows.cost[[NEAR, FAR]].sum())
    assert rows.cost.sum() == pytest.approx(result.summary["cost"])
    assert result.summary["marginal_payment"] == pytest.approx(rows.paid_below[MIDDLE], rel=0.05)


def test_delays_add_up(tmp_path):
    """The measurement takes one link, and the order two."""
    gust = [{"at_s": 100, "element": "sgen.0", "step_p_mw": 15}]
    result = run(tmp_path, three_levels(ehv_ka=0.1), events=gust, **{"links.delay_s": 2})
    assert result.summary["violation_s"] == 6


@pytest.mark.parametrize("seed", range(3))
def test_it_is_cleared_over_slow_and_lossy_links(tmp_path, plain, seed):
    links = {"delay_s": 2, "jitter_s": 3, "loss": 0.25, "seed": seed}
    result = run(tmp_path, congested(), sun(0.3, 1, 1, 0.3), links=links)
    assert not result.steps.violated.any()
    assert 0 < result.steps.violation_s.max() < 150
    assert result.steps.curtailed_mw[2:].tolist() == pytest.approx([plain.steps.curtailed_mw[0], 0], rel=0.03)


def test_a_neighbour_stands_in_for_a_dso_that_cannot_be_reached(tmp_path):
    keys = {f"links.dso.{NEAR}.setpoints.outages": [[0, 5000]], f"prices.dso.{NEAR}.p_per_mwh": 40, "time.steps": 2}
    result = run(tmp_path, congested(), **keys)
    assert keeps_limits(whole(result, 1))
    assert result.summary["violation_s"] < 60


def test_it_is_secure_against_the_tsos_outages(tmp_path):
    result = run(tmp_path, three_levels(ehv_ka=0.07, ehv_lines=2), **{"security.outages": [f"line.{EHV_LINE}"]})
    assert (result.summary["steps_insecure_uncontrolled"], result.summary["steps_insecure"]) == (1, 0)
    assert_near_optimum(result, 0.02)


@pytest.mark.parametrize("element", ["line.1", "line.3", "trafo.1"])
def test_a_switching_on_any_level_is_followed(tmp_path, element):
    events = [switch(100, element=element), switch(1000, True, element)]
    result = run(tmp_path, three_levels(), events=events, **{"time.steps": 2})
    audit(result, range(2))
    assert result.summary["breach_s"] == result.steps.curtailed_mw[1] == 0


def with_battery():
    return add_battery(congested(), 5, max_e_mwh=4.0, min_p_mw=-3.0, max_p_mw=3.0, type="Battery")


STORING = {"controller.horizon": 4, "prices.type.Battery.p_per_mwh": 5}


def test_a_storage_two_levels_down_takes_what_would_be_curtailed(tmp_path):
    weather = sun(0.1, 1, 1, 0.1)
    result, without = run(tmp_path, with_battery(), weather, **STORING), run(tmp_path / "b", congested(), weather)
    audit(result, range(4))
    assert result.summary["breach_s"] == 0
    assert without.summary["curtailed_mwh"] - result.summary["curtailed_mwh"] > 1.2  # of 1.5 MWh at full power


def test_it_is_given_back_without_a_horizon(tmp_path):
    result = run(tmp_path, with_battery(), sun(1, *[0.1] * 3), **{"prices.type.Battery.p_per_mwh": 5})
    charge = np.concatenate(result.table("dsos").soc_percent)
    assert (charge[0] > 60, charge[-1]) == (True, pytest.approx(50, abs=0.5))


def test_a_risk_gives_the_schedule_a_margin_for_the_forecasts_below(tmp_path):
    keys, weather = {"forecast.sgens": 0.1, "forecast.correlation_s": 1}, sun(*[0.8] * 12)
    bare = run(tmp_path / "bare", three_levels(ehv_ka=0.07), weather, **keys)
    careful = run(tmp_path, three_levels(ehv_ka=0.07), weather, **keys, **{"controller.risk": 0.02})
    assert careful.summary["steps_schedule_failed"] <= 1 < 3 <= bare.summary["steps_schedule_failed"]
    assert bare.summary["steps_violated"] == careful.summary["steps_violated"] == 0


@pytest.mark.parametrize("errors", [{"impedance": 0.2}, {"dso_impedance": 0.2}, {"power": 0.01, "vm_pu": 0.002}])
def test_wrong_models_and_noise_leave_all_limits_kept(tmp_path, errors):
    assert keeps_limits(whole(run(tmp_path, both_congested(), errors=errors | {"seed": 3}, **{"time.steps": 2}), 1))


@pytest.mark.parametrize(
    "keys",
    [
        {"hardware": [{"element": "sgen.1"} | EMULATED]},
        {"hardware": [{"dso": FAR} | EMULATED]},
        {f"external.dso.{FAR}": EMULATED},
        {"external.controller": EMULATED},
        {"external.grid": EMULATED},
        {f"external.dso.{MIDDLE}": EMULATED},
        {"hardware": [{"dso": MIDDLE} | EMULATED]},
        {"power_flow.solver": "pandapower"},
    ],
    ids=["unit", "connection point", "dso", "controller", "grid", "middle", "middle's connection point", "pandapower"],
)
def test_devices_and_peers_outside_take_part(tmp_path, plain, keys):
    result = run(tmp_path, congested(), **keys)
    assert result.summary["violation_s"] == 0
    assert result.summary["curtailed_mwh"] == pytest.approx(plain.summary["curtailed_mwh"], rel=0.03)


@pytest.mark.parametrize("method", ["pro-rata", "feedback"])
def test_the_reference_controllers_clear_it(tmp_path, method):
    assert keeps_limits(whole(run(tmp_path, congested(), **{"controller.method": method, "time.steps": 3}), 2))


def test_a_users_controller_reaches_two_levels_down(tmp_path):
    class CurtailAll:
        def decide(self, measurement, offers):
            own = offers[MIDDLE].equivalent
            order = Setpoint(dso=MIDDLE, equivalent=own.number, clusters=[(max(c.size[0], 0), 0) for c in own.clusters])
            return [] if measurement.dsos[MIDDLE].applied else [order]

    assert run(tmp_path, congested(), controller=CurtailAll()).steps.curtailed_mw[0] == pytest.approx(24, abs=0.1)


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """A scenario with every kind of state, its keys, and its unbroken run."""
    folder = tmp_path_factory.mktemp("busy")
    keys = LEVELS | STORING | {"links": {"delay_s": 200, "loss": 0.1}, "errors.impedance": 0.05, "forecast.sgens": 0.05}
    keys |= {"events": [switch(1700)], "record": {"flush_s": 0, "report": False}}
    scenario = write_scenario(folder, with_battery(), profiles=sun(0.1, 1, 1, 0.1))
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
    placed = keys | {"placement.dsos": "process"}
    assert_same_results(flexloop.run(scenario, tmp_path / "run", overrides=placed), here)


def test_an_mv_grid_on_the_top_level_hangs_on_the_tso(tmp_path):
    net = congested()
    pp.create_transformer_from_parameters(net, 100, bus := pp.create_bus(net, 20), 40, 380, 20, 0.3, 12, 0, 0)
    pp.create_load(net, bus, 5.0)
    parts = prepare(load_scenario(write_scenario(tmp_path, net), LEVELS)).inputs.parts
    assert (parts.terminals, parts.below) == ({MIDDLE: [101], "bus100": 100}, {MIDDLE: {NEAR: 2, FAR: 3}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"grid.boundary_kv": [60, 150]}, "from the top down"),
        ({"grid.boundary_kv": []}, "from the top down"),
    ],
)
def test_what_does_not_work_is_refused(tmp_path, keys, message):
    with pytest.raises(flexloop.InputError, match=message):
        run(tmp_path, congested(), **keys)
