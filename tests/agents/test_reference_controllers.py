"""`pro-rata` and `feedback`, in the whole loop and in a bare one on pandapower."""

import ast
import copy
import shutil
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop.agents import Draw, Measurement, Offer, Reading
from flexloop.agents.tso.reference.feedback import Feedback
from flexloop.agents.tso.reference.pro_rata import ProRata
from flexloop.agents.tso.reference.sensitivities import Margins, Sensitivities
from flexloop.results.export import whole_grid
from flexloop.scenarios.controller_file import ControllerFile
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support.chain import chain, needed_mw, run, switch
from tests.support.grids import OVERHEAD, fresh, solve, worst_excess
from tests.support.paths import ROOT
from tests.support.processes import assert_same_results, busy_scenario

pytestmark = pytest.mark.slow

FOLDER = ROOT / "agents" / "tso" / "reference"
METHODS = pytest.mark.parametrize("method", ["pro-rata", "feedback"])
CLASSES = pytest.mark.parametrize("kind", [ProRata, Feedback])


@fresh
def spur(rating_ka=0.25, length_km=20.0):
    """The slack feeds bus 1 over line 0, and bus 2 over line 1. Sgens 0 and 1 and load 0 are at bus 1, sgen 2 at 2."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0], [1, 2], length_km, OVERHEAD, max_loading_percent=100)
    net.line["max_i_ka"] = rating_ka, 1.0
    pp.create_sgens(net, [1, 1, 2], [40.0, 20.0, 30.0], controllable=True, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_load(net, 1, 0.0)
    for table in ("sgen", "load"):
        net[table][["raise_per_mwh", "lower_per_mwh", "q_per_mvarh"]] = 100.0, 100.0, 0.1
    net.trafo["max_loading_percent"] = net.trafo3w["max_loading_percent"] = 100.0
    net["dso"] = pd.DataFrame(columns=["bus", "p_per_mwh", "q_per_mvarh"])
    return net


def powers(net):
    return {f"{t}.{k}": (row.p_mw, row.q_mvar) for t in ("sgen", "load") for k, row in net[t].iterrows()}


def measured(net, available=None, **fields):
    units = powers(net)
    try:
        solve(net)
        tables = {table: net[f"res_{table}"].loading_percent for table in ("line", "trafo", "trafo3w")}
        loading = {f"{table}.{k}": value for table, rows in tables.items() for k, value in rows.items()}
        state = {"vm_pu": net.res_bus.vm_pu.rename(str).to_dict(), "loading_percent": loading}
    except pp.LoadflowNotConverged:
        state = {"vm_pu": {}, "loading_percent": {}, "converged": False}
    available = {name: power for name, power in (available or {}).items() if power != units[name]}
    return Measurement(time_ms=0, sequence=0, units=units, available=available, **{"dsos": {}} | state | fields)


def started(kind, net):
    (controller := kind()).start(copy.deepcopy(net))
    return controller


def settle(controller, net, steps=6, stuck=()):
    """Gives the number of dispatches. `net` ends as the controller leaves it."""
    available = powers(net)
    for step in range(steps):
        if not (orders := controller.decide(measured(net, available), {})):
            return step
        for name in available.keys() - stuck:
            table, index = name.split(".")
            asked = zip(orders[0].setpoints.get(name, (None, None)), available[name], strict=True)
            net[table].loc[int(index), ["p_mw", "q_mvar"]] = [free if one is None else one for one, free in asked]
    solve(net)
    return steps


def test_they_import_only_what_a_user_can():
    libraries = {"numpy", "scipy", "pandapower", "highspy", *sys.stdlib_module_names}
    for file in FOLDER.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                assert {alias.name.split(".")[0] for alias in node.names} <= libraries
            elif isinstance(node, ast.ImportFrom) and node.module == "flexloop.agents":
                assert {alias.name for alias in node.names} <= set(flexloop.agents.__all__)
            elif isinstance(node, ast.ImportFrom):
                assert node.module.split(".")[0] in libraries or node.module.startswith(ProRata.__module__[:-8])


def test_sensitivities_are_pandapower_s_differences():
    net = spur()
    mv, lv = (pp.create_bus(net, kv, index=kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (20, 10))
    pp.create_transformer3w(net, 2, mv, lv, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    pp.create_transformer(net, 1, mv, "40 MVA 110/20 kV", df=0.9, parallel=2, max_loading_percent=100)
    pp.create_line(net, 1, 2, 5, OVERHEAD, max_loading_percent=100)
    pp.create_gen(net, 2, 5.0, 1.01)
    net.trafo["shift_degree"], net.sgen["bus"], net.sgen["q_mvar"] = 0.0, [1, lv, mv], -4.0
    injection = dict(zip(net.sgen.bus, net.sgen.p_mw + 1j * net.sgen.q_mvar, strict=True))
    fixed = copy.deepcopy(net)
    fixed.sgen["in_service"], net.line.loc[2, "in_service"] = False, False
    model = Sensitivities(fixed, injection, {"line.2": False})
    limits = model.limits(model.estimate(measured(net), injection), [1, lv, mv], [0], Margins())
    move = np.array([0.02, -0.03j, 0.01 + 0.02j])
    net.sgen[["p_mw", "q_mvar"]] += np.c_[move.real, move.imag]
    moved = dict(zip(injection, move + list(injection.values()), strict=True))
    then = model.limits(model.estimate(measured(net), moved), [], [0], Margins())
    assert limits.after(move) == pytest.approx(then.excess, abs=3e-4)
    assert np.abs(limits.after(move) - limits.excess).max() > 100 * 3e-4


def test_pro_rata_curtails_those_who_feed_by_equal_shares():
    net = spur()
    assert settle(started(ProRata, net), net) <= 2
    shares = net.sgen.p_mw / [40, 20, 30]
    assert (shares[1], shares[2]) == (pytest.approx(shares[0]), 1)
    assert net.res_line.loading_percent[0] == pytest.approx(100, abs=0.5)


def test_feedback_curtails_the_cheapest():
    net = spur()
    net.sgen["lower_per_mwh"] = 100.0, 60.0, 1.0
    settle(started(Feedback, net), net)
    assert net.sgen.p_mw[[0, 2]].tolist() == [40, 30]
    assert net.res_line.loading_percent[0] == pytest.approx(100, abs=0.5)


def test_feedback_goes_by_an_offer_s_cost_planes():
    """The DSO's first 5 MW cost 20, and the rest 300. The sgens cost 100."""
    net = spur()
    net.load.loc[0, "p_mw"] = -10.0
    reading = Reading(p_mw=-10, q_mvar=0, vm_pu=1)
    measurement = measured(net, dsos={"town": reading})
    measurement.units["load.0"], net.dso.loc["town"] = (0, 0), (1, 100, 0.1)
    net.dso["bus"] = 1
    box = [(1, 0, 0, 0), (-1, 0, 0, 10), (0, 1, 0, 0), (0, -1, 0, 0)]
    region = {"dso": "town", "baseline": Draw(p_mw=-10, q_mvar=0, vm_pu=1), "halfspaces": box}
    offer = Offer(time_ms=0, sequence=1, costs=[(20, 0, 0, 200), (300, 0, 0, 1600)], **region)
    assert started(Feedback, net).decide(measurement, {"town": offer})[0].p_mw == pytest.approx(-5, abs=0.01)


@CLASSES
def test_overload_by_load_sheds_load_and_spares_generation(kind):
    net = spur()
    net.load.loc[0, ["p_mw", "controllable", "min_p_share"]] = 120.0, True, 0.5
    settle(started(kind, net), net)
    assert net.sgen.p_mw.tolist() == [40, 20, 30]
    assert net.res_line.loading_percent[0] == pytest.approx(100, abs=0.5)


@CLASSES
def test_overvoltage_takes_all_q_and_then_p(kind):
    net = spur(rating_ka=1.0)
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]], net.sgen["min_q_mvar"] = (0.994, 1.006), -2.0
    settle(started(kind, net), net)
    assert net.res_bus.vm_pu[1] == pytest.approx(1.006, abs=3e-4)
    assert net.sgen.q_mvar.tolist() == pytest.approx([-2, -2, 0], abs=0.1)
    assert net.sgen.p_mw[2] == 30


def test_q_ends_on_a_steep_curve_without_hunting():
    """The loop gain is about 10. The curve starts at 1.03 pu, and gives 100 Mvar at 1.05."""
    net = spur(rating_ka=1.0, length_km=60.0)
    net.bus[["min_vm_pu", "max_vm_pu"]], net.ext_grid["vm_pu"] = (0.95, 1.05), 1.02
    net.sgen.loc[0, ["min_q_mvar", "max_q_mvar"]] = -100.0, 100.0
    assert settle(started(ProRata, net), net) <= 3
    assert net.sgen.q_mvar[0] < -3
    assert net.res_bus.vm_pu[1] == pytest.approx(1.03 - 0.02 * net.sgen.q_mvar[0] / 100, abs=1e-3)


@CLASSES
def test_others_make_up_for_a_plant_that_does_not_follow(kind):
    settle(started(kind, net := spur()), net, stuck={"sgen.1"})
    assert net.res_line.loading_percent[0] == pytest.approx(100, abs=0.5)


@METHODS
@pytest.mark.parametrize("delay_s", [0, 5])
def test_wrong_net_noise_and_forecasts_end_just_inside_the_limit(tmp_path, method, delay_s):
    """Aiming at the limit itself, it would be violated in three intervals of ten."""
    toml = "[errors]\nimpedance = 0.2\nvm_pu = 0.002\npower = 0.01\n[forecast]\nsgens = 0.08\n[time]\nsteps = 12"
    toml += f"\n[links]\ndelay_s = {delay_s}"
    steps = run(tmp_path, toml, chain(dsos=1, wind_mw=50.0), events=[switch(0)], **{"controller.method": method}).steps
    assert steps.violated[2:].sum() <= 1
    assert 97 < steps.hv_max_loading_percent[2:].mean() < 99.5


def test_a_users_controller_is_told_the_errors_as_the_lp_is(tmp_path):
    told = []

    class Curious(Feedback):
        def start(self, net):
            told.append(net.errors)
            super().start(net)

    run(tmp_path, "[errors]\nimpedance = 0.2\npower = 0.01", controller=Curious())
    assert told == [{"impedance": 0.2, "vm_pu": 0, "power": 0.01}]


@CLASSES
def test_grid_without_a_steady_state_is_brought_back(kind):
    net = spur(length_km=100.0)
    net.load.loc[0, ["p_mw", "controllable"]] = 400.0, True
    assert not measured(net).converged
    settle(started(kind, net), net)
    assert max(np.divide(worst_excess(net), (0.001, 0.5))) < 1


@CLASSES
def test_measurement_that_lags_is_not_corrected_twice(kind):
    controller, measurement = started(kind, spur()), measured(spur())
    assert controller.decide(measurement, {}, 6)
    assert controller.decide(measurement, {}, 5, settled=False) == []
    assert controller.decide(measurement, {}, 6, settled=False) == []  # in the next interval


def test_feedback_settles_near_the_lp_within_60_measurements(tmp_path):
    """Each interval has one dispatch, and so two measurements."""
    keys = {
        "time.interval_s": 1,
        "controller.max_iterations": 1,
        "events": [switch(0.5)],
        "prices.dso.bus3.p_per_mwh": 90,
    }
    optimum = run(tmp_path, **keys, **{"time.steps": 2}).steps.curtailed_mw[1]
    steps = run(tmp_path, **keys, **{"time.steps": 8, "controller.method": "feedback"}).steps
    assert optimum == pytest.approx(needed_mw(), abs=0.6)
    assert steps.curtailed_mw[4:].to_numpy() == pytest.approx(optimum, rel=0.05)
    assert not steps.violated[2:].any()


@METHODS
def test_trip_takes_one_round_trip_and_its_end_releases(tmp_path, method):
    keys = {"controller.method": method, "time.steps": 2, "links.delay_s": 2, "links.jitter_s": 0.2}
    result = run(tmp_path, events=[switch(100), switch(1000, on=True)], **keys)
    assert 4 <= result.summary["violation_s"] <= 4.4
    assert result.steps.curtailed_mw.tolist() == pytest.approx([needed_mw(), 0], abs=0.6)
    assert result.steps.curtailed_mwh[0] <= 1.02 * needed_mw() * 796 / 3600


def test_others_take_over_from_a_silent_dso(tmp_path):
    toml = "[links.dso.bus2.setpoints]\nloss = 1.0\n[links.setpoints]\noutages = [[100, 101]]"
    result = run(tmp_path, toml, events=[switch(100)], **{"controller.method": "feedback"})
    assert list(result.steps.silent[0]) == ["bus2"]
    assert result.summary["violation_s"] < 20
    assert solve(whole_grid(result, 0)).res_line.loading_percent[0] == pytest.approx(100, abs=1)


def test_dsos_without_q_are_curtailed_for_voltage(tmp_path):
    net = chain(dsos=1, wind_mw=0.0)
    net.bus.loc[2, "max_vm_pu"] = limit = solve(net).res_bus.vm_pu[2] - 0.0015
    result = run(tmp_path, "[flexibility]\nq_per_rated = 0", net, **{"controller.method": "pro-rata"})
    assert (result.steps.violated_uncontrolled[0], result.steps.violated[0]) == (True, False)
    assert result.steps.hv_max_vm_pu[0] == pytest.approx(limit, abs=0.001)


@pytest.mark.parametrize(("method", "name"), [("pro-rata", "ProRata"), ("feedback", "Feedback")])
def test_a_copy_that_is_broken_off_and_resumed_gives_the_same_results(tmp_path, method, name):
    scenario, keys = busy_scenario(tmp_path), {"controller.method": method, "time.steps": 5, "errors.power": 0.01}
    whole = flexloop.run(scenario, tmp_path / "whole", overrides=keys)
    own = ControllerFile.read(f"{shutil.copy(FOLDER / (method.replace('-', '_') + '.py'), tmp_path)}:{name}")
    study = prepare(load_scenario(scenario, keys))
    execute(study, tmp_path / "cut", steps=range(3), controller=own.create())
    assert_same_results(execute(study, tmp_path / "cut", resume=True, controller=own.create()), whole)
    assert whole.steps.iterations[:3].any()
    assert whole.steps.iterations[3:].any()
