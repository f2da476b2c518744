"""Other mosaik simulators in a run, and in a world of one's own."""

import math
import runpy
import time
from functools import partial

import mosaik
import mosaik.util
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from mosaik.starters import PythonStarter
from scipy.optimize import brentq

import flexloop
from flexloop.audit.auditor import Auditor
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT
from flexloop.results.export import whole_grid
from flexloop.simulators import Entities, connect_loop, split
from tests.support import chain, meshed
from tests.support.grids import joint_grid, mv_grid, solve, write_scenario
from tests.support.guests import SIMULATORS, START, extended, from_csv, log_of, stand_in
from tests.support.paths import EXAMPLES
from tests.support.peers import addresses, device, scripted
from tests.support.processes import assert_audited

pytestmark = [pytest.mark.slow, pytest.mark.mosaik, pytest.mark.filterwarnings("ignore:The mosaik-api package")]

LAG = EXAMPLES / "lag.py"
WIND, SUN = [5, 45, 70, 65, 40, 0], [1, 2, 2.5, 2.2, 2, 0.5]  # those of the windy scenario
SIX = {"time.start": START, "time.steps": 6}


@pytest.fixture(scope="module")
def calm_scenario(tmp_path_factory):
    """The windy scenario without its profiles."""
    return write_scenario(tmp_path_factory.mktemp("calm"), joint_grid())


def assert_same_tables(one, other, **tolerance):
    for name in ("steps", "grid", "dsos", "settlement", "regions", "setpoints"):
        a, b = (run.table(name).filter(regex="(?<!_ms)$") for run in (one, other))
        if tolerance:
            a, b = (table.select_dtypes("number").drop(columns="sequence", errors="ignore") for table in (a, b))
            money = a.columns.intersection(["cost", "marginal_payment"])
            a[money], b[money] = a[money] / 100, b[money] / 100  # in MWh
            pd.testing.assert_frame_equal(a, b, **tolerance)
        else:
            assert a.to_json(double_precision=15, date_format="iso") == b.to_json(
                double_precision=15, date_format="iso"
            )


def test_mosaik_csv_gives_the_tables_of_a_profile_file(calm_scenario, windy_run, tmp_path):
    def extend(world, entities):
        data = from_csv(world, tmp_path, wind=WIND, sun=SUN)
        world.connect(data, entities["sgen.0"], ("wind", "P[MW]"))
        world.connect(data, entities["sgen.4"], ("sun", "P[MW]"))

    run = extended(calm_scenario, tmp_path / "run", extend, **SIX, **{"record.report": True})
    assert_same_tables(run, windy_run)
    assert run.table("coupled").pivot(index="step", columns="unit", values="p_mw").to_dict("list") == {
        "sgen.0": WIND,
        "sgen.4": SUN,
    }
    ours, theirs = (next(iter(Auditor(one, optimum=True).outcomes([2]))) for one in (run, windy_run))
    assert ours.disagreements == []
    assert repr(ours.gap) == repr(theirs.gap)
    assert "Other mosaik simulators took part" in (run.path / "report.html").read_text(encoding="utf-8")


def test_entities_that_nobody_connects_change_nothing(windy_scenario, windy_run, tmp_path):
    net, names = joint_grid(), []

    def extend(world, entities):
        names.extend(entity.eid for entity in entities.values())

    assert_same_tables(extended(windy_scenario, tmp_path, extend), windy_run)
    tables = "bus", "line", "trafo", "sgen", "load", "storage"
    assert sorted(names) == sorted(f"{table}.{index}" for table in tables for index in net[table].index)


def test_mosaik_pv_drives_a_der_and_counts_its_ticks_as_seconds(calm_scenario, tmp_path):
    from mosaik_components.pv.pvpanel import PVpanel

    panel, noon, dni = {"latitude": 52, "area": 20_000, "efficiency": 0.2}, "2026-06-01 09:00:00", [300, 800, 900]

    def extend(world, entities):
        pv = world.start("PV", start_date=noon, step_size=900).PV(**panel)
        world.connect(from_csv(world, tmp_path, dni=dni), pv, ("dni", "DNI[W/m2]"))
        world.connect(pv, entities["sgen.4"], "P[MW]")

    run = extended(calm_scenario, tmp_path / "run", extend, **{"time.steps": 3, "controller.method": "none"})
    own = PVpanel(start_date=noon, **panel)
    for step, value in enumerate(dni):
        assert whole_grid(run, step).sgen.p_mw[4] == pytest.approx(own.power(value))
        own.step_time(900)
    assert run.table("coupled").p_mw.min() > 0.1
    assert_audited(run)


@pytest.mark.parametrize("bus", [3, 5], ids=["in the HV grid", "in an MV grid"])
def test_mosaik_battery_follows_the_setpoints_in_their_own_interval(tmp_path, bus):
    """The trip overloads a line, and charging is cheaper than curtailing."""
    net = chain.add_battery(chain.chain(), bus, max_e_mwh=50.0)
    scenario = write_scenario(tmp_path, net, "[prices.element.'storage.0']\np_per_mwh = 10")
    keys = {"time.steps": 3, "events": [chain.switch(900), chain.switch(1800, on=True)]}

    def extend(world, entities):
        size = {"charge_power": 1e4, "discharge_power": 1e4, "battery_capacity": 5e4, "start_soc": 0.5}
        battery = world.start("Battery", step_size=900, interval_size=1, number_of_schedules=1, **size).Battery()
        world.connect(entities["storage.0"], battery, ("P_set[MW]", "schedules"), transform=lambda p_mw: [-p_mw])
        world.connect(battery, entities["storage.0"], ("P_gen", "P_measured[MW]"), weak=True, transform=lambda p: -p)

    run = extended(scenario, tmp_path / "run", extend, **keys)
    alone = flexloop.run(scenario, tmp_path / "alone", overrides=keys | {"record.report": False})
    charging = [whole_grid(run, step).storage.p_mw[0] for step in range(3)]
    assert charging[1] > 3
    assert charging == pytest.approx([whole_grid(alone, step).storage.p_mw[0] for step in range(3)], abs=1e-3)
    assert run.steps.cost.tolist() == pytest.approx(alone.steps.cost.tolist(), abs=0.01)
    assert run.summary["violation_s"] == 0
    assert run.table("coupled").answers.all()
    assert_audited(run)


@pytest.mark.parametrize("unit", ["sgen.0", "sgen.4"])
def test_a_simulator_that_is_a_unit_counts_as_a_device_does(windy_scenario, tmp_path, unit):
    def weak(vm, p, q):
        return 0.8 * p, 0.5 * q

    where = addresses() | {"timeout_s": 30, "element": unit}
    with scripted(where, device(weak)):
        real = flexloop.run(windy_scenario, tmp_path / "a", overrides={"hardware": [where], "record.report": False})
    run = extended(windy_scenario, tmp_path / "b", lambda world, entities: stand_in(world, entities[unit], weak))
    assert_same_tables(run, real, atol=1e-3)
    assert run.summary["steps_violated"] == 0
    assert_audited(run)


def test_an_exchange_that_never_settles_is_not_converged(calm_scenario, tmp_path):
    asked = []

    def swinging(vm, p, q):
        asked.append(vm)
        return p, 10.0 * (-1) ** len(asked)

    keys = {"time.steps": 2, "controller.method": "none"}
    run = extended(
        calm_scenario, tmp_path, lambda world, entities: stand_in(world, entities["sgen.0"], swinging), **keys
    )
    assert (run.summary["verdict"], run.summary["steps_not_converged"]) == ("violated", 2)
    assert run.steps.unsettled_s.tolist() == run.steps.violation_s.tolist() == [900, 900]
    assert_audited(run)


@pytest.mark.parametrize("attr", ["Q[MVar]", "Q_measured[MVar]"])
@pytest.mark.parametrize("band_pu", [0.04, 0.004])
def test_a_steep_q_of_u_settles_where_pandapower_has_it(tmp_path, attr, band_pu):
    net = chain.chain(wind_mw=60, rating_ka=1)
    net.line.loc[2, "length_km"] = 40

    def droop(vm_pu):
        return float(np.interp(vm_pu, [1.01, 1.01 + band_pu], [0, -20]))

    def extend(world, entities):
        curve = world.start("Function", work=lambda _, given: (0, droop(given["vm"]))).Model()
        world.connect(entities["sgen.0"], curve, ("Vm[pu]", "vm"))
        world.connect(curve, entities["sgen.0"], ("q", attr), weak=True)

    def gap_mvar(q_mvar):
        net.sgen.loc[0, "q_mvar"] = q_mvar
        return droop(solve(net).res_bus.vm_pu[3]) - q_mvar

    scenario = write_scenario(
        tmp_path, net, "[flexibility.sgens]\ncontrollable = false\n[dsos.taps]\nautomatic = false"
    )
    run = extended(scenario, tmp_path / "run", extend, **{"controller.method": "none"})
    assert run.steps.converged.all()
    assert whole_grid(run, 0).sgen.q_mvar[0] == pytest.approx(brentq(gap_mvar, -20, 0, xtol=1e-3), abs=0.05)


@pytest.mark.parametrize("from_outside", [False, True])
def test_a_simulator_sets_an_event_in_real_time(calm_scenario, tmp_path, from_outside):
    def extend(world, entities):
        button = world.start("Button", sim_id="button", from_outside=from_outside).Model()
        world.connect(button, entities["sgen.0"], ("p", "P[MW]"))
        world.set_initial_event("button")

    keys = {"time.steps": 4, "time.interval_s": 1, "realtime.speed": 8, "controller.method": "none"}
    assert extended(calm_scenario, tmp_path, extend, **keys).table("coupled").p_mw.tolist() == [10, 10, 10, 25]


@pytest.mark.parametrize("kind", ["one infeed", "several", "three levels"])
def test_every_reading_is_pandapowers(tmp_path, kind):
    """With the TSO's taps moved, and a line that trips."""
    drawn = kind == "several", kind == "three levels"
    seed = next(seed for seed in range(100) if (meshed.is_bridged(seed), meshed.is_cascaded(seed)) == drawn)
    net, wanted, logs = meshed.meshed_grid(seed), [], []
    leaf = net.line.index[-1]
    keys = {"time.steps": 2, "events": [chain.switch(900, element=f"line.{leaf}")]}
    keys |= {"controller.controls": ["taps"], "grid.limits.hv.max_vm_pu": 1.015, "grid.boundary_kv": [100, 60]}
    columns = {"Vm[pu]": "vm_pu", "Va[deg]": "va_degree", "loading[%]": "loading_percent", "I[kA]": "i_ka"}
    columns |= {"P[MW]": "p_mw", "Q[MVar]": "q_mvar"}

    def extend(world, entities):
        wanted.extend(
            (one, attr) for one in entities.values() for attr in columns if attr in one.model_mock.output_attrs
        )
        logs.extend(log_of(world, wanted, **params) for params in ({}, {"step": 900}))

    run = extended(write_scenario(tmp_path, net), tmp_path / "run", extend, **keys)
    assert run.summary["tap_moves"]
    assert logs[0] == logs[1]
    assert [time for time, _ in logs[0]] == [0, 900]
    for step, (_, seen) in enumerate(logs[0]):
        solved = solve(whole_grid(run, step))
        solved.res_trafo["i_ka"] = solved.res_trafo.i_hv_ka
        for entity, attr in wanted:
            table, index = entity.type, int(entity.eid.partition(".")[2])
            if attr == "Vm[pu]" and table != "bus":
                table, index = "bus", solved[table].bus[index]
            true = np.nan_to_num(solved[f"res_{table}"].at[index, columns[attr]])
            close = pytest.approx(true, abs={"loading[%]": 0.02, "Va[deg]": 0.005}.get(attr, 1e-4))
            assert seen[f"{entity.eid} {attr}"] == close, (step, entity.eid, attr)


def test_the_grids_may_be_in_other_processes(windy_scenario, tmp_path):
    logs = []

    def extend(world, entities):
        stand_in(world, entities["sgen.4"], lambda vm, p, q: (0.9 * p, q), with_q=False)
        logs.append(log_of(world, [(entities["bus.5"], "Va[deg]"), (entities["line.1"], "I[kA]")]))

    here = extended(windy_scenario, tmp_path / "a", extend, **{"time.steps": 3})
    apart = extended(windy_scenario, tmp_path / "b", extend, **{"time.steps": 3, "placement.dsos": "process"})
    assert_same_tables(here, apart)
    assert logs[0] == logs[1]


def test_a_lag_adds_its_closed_form_to_the_time_in_violation(tmp_path):
    """P falls as exp(-t / τ) towards the setpoint, and pandapower gives the P at which the overload ends."""
    example, tau_s, tick_s = runpy.run_path(str(LAG), run_name="__main__"), 0.5, 0.05
    scenario = write_scenario(tmp_path, chain.chain(), "[time]\ninterval_s = 5\nsteps = 2\n[links]\ndelay_s = 0.4")
    keys = {"events": [chain.switch(5.05)], "record.report": False, "prices.type.PV.p_per_mwh": 200}
    keys["controller.max_iterations"] = 1  # or it would turn to others while the park is on its way
    simulators, extend = {"Lag": PythonStarter(example["Lag"])}, partial(example["extend"], unit="sgen.0")
    plain = flexloop.run(scenario, tmp_path / "a", overrides=keys)
    lagging = flexloop.run(scenario, tmp_path / "b", overrides=keys, simulators=simulators, extend=extend)
    before_mw, net = whole_grid(plain, 0).sgen.p_mw[0], whole_grid(plain, 1)
    after_mw = net.sgen.p_mw[0]

    def overload(p_mw):
        net.sgen.loc[0, "p_mw"] = p_mw
        return solve(net).res_line.loading_percent.max() - 100 - LOADING_TOLERANCE_PERCENT

    added_s = tau_s * math.log((before_mw - after_mw) / (brentq(overload, after_mw, before_mw, xtol=1e-3) - after_mw))
    assert added_s > 1.5
    assert lagging.summary["violation_s"] - plain.summary["violation_s"] == pytest.approx(added_s, abs=2 * tick_s)
    assert not lagging.steps.violated.iloc[-1]


def test_an_extended_run_is_paced(calm_scenario, tmp_path):
    stamps = []

    def extend(world, entities):
        source = world.start(
            "Function", time_resolution=0.1, step=2, work=lambda *_: stamps.append(time.monotonic()) or (9, 0)
        )
        world.connect(source.Model(), entities["sgen.0"], ("p", "P[MW]"))

    run = extended(calm_scenario, tmp_path, extend, **{"time.steps": 3, "time.interval_s": 0.4, "realtime.speed": 1})
    assert len(stamps) == 6
    assert stamps[-1] - stamps[0] > 0.9
    assert (run.steps.wall_ms > 0).all()


def test_the_command_line_runs_a_file_and_such_a_run_is_not_resumed(cli, calm_scenario, tmp_path):
    (tmp_path / "more.py").write_text(
        "from tests.support.guests import SIMULATORS\n"
        "def extend(world, entities):\n"
        "    park = world.start('Function', step=900, fault='raise').Model()\n"
        "    world.connect(park, entities['sgen.0'], ('p', 'P[MW]'))\n"
    )
    common = "run", calm_scenario, "--out", tmp_path / "run", "--set", "time.steps=3"
    code, _, error = cli(*common, "--extend", tmp_path / "more.py")
    assert code == 1
    assert "Simulator 'Function-0' raised ZeroDivisionError" in error
    assert "it cannot be resumed" in error
    assert flexloop.Run(tmp_path / "run").table("coupled").p_mw.tolist() in ([], [30])
    code, _, error = cli(*common, "--resume")
    assert code == 2
    assert "the state of other simulators is not saved" in error


@pytest.mark.parametrize(
    ("fault", "message"), [("raise", "raised ZeroDivisionError"), ("die", "has died"), ("hang", "did not answer")]
)
def test_a_simulator_in_another_process_fails_under_its_name(calm_scenario, tmp_path, fault, message):
    def extend(world, entities):
        world.connect(world.start("Apart", step=900, fault=fault).Model(), entities["sgen.0"], ("p", "P[MW]"))

    with pytest.raises(flexloop.RunError, match=f"Simulator 'Apart-0' {message}"):
        extended(calm_scenario, tmp_path, extend, **{"time.steps": 2, "placement.timeout_s": 2})


def giving(value, attr="P[MW]", **options):
    def extend(world, entities):
        source = world.start("Function", step=900, work=lambda *_: (value, 0)).Model()
        world.connect(source, entities["sgen.0"], ("p", attr), **options)

    return extend


def without_weak(world, entities):
    model = world.start("Function").Model()
    world.connect(entities["sgen.0"], model, ("P_set[MW]", "p"))
    world.connect(model, entities["sgen.0"], ("p", "P_measured[MW]"))


@pytest.mark.parametrize(
    ("extend", "kind", "message"),
    [
        (giving(math.nan), flexloop.RunError, r"Function-0.model gave sgen.0 P\[MW\] = nan"),
        (giving("3"), flexloop.RunError, "which is no power"),
        (giving(1.0, "Vm[pu]"), flexloop.RunError, "which is no input"),
        (giving(1.0, "P[kW]"), flexloop.InputError, "the destination attribute does not exist"),
        (giving(0.0, transform=lambda p: 1 / p), flexloop.RunError, "The transform from Function-0.model to"),
        (without_weak, flexloop.InputError, "weak=True"),
        (lambda world, entities: entities["sgen.99"], flexloop.InputError, "no unit, bus or branch sgen.99"),
        (lambda world, entities: world.start("CVS"), flexloop.InputError, "simulators has no 'CVS'"),
        (lambda world, entities: world.start("CSV"), flexloop.RunError, "Simulator 'CSV-0' raised TypeError"),
        (lambda world, entities: world.run(until=5), flexloop.InputError, "flexloop runs and shuts down the world"),
        (lambda world, _: world.start("Function", step=0.5).Model(), flexloop.RunError, "whole number of ticks"),
        (None, flexloop.InputError, "extend: expected a plain function"),
    ],
)
def test_mistakes_get_a_clear_error(calm_scenario, tmp_path, extend, kind, message):
    with pytest.raises(kind, match=message):
        extended(calm_scenario, tmp_path, extend, **{"time.steps": 1})


def test_several_sources_add_up_and_zero_is_a_value(calm_scenario, tmp_path):
    def extend(world, entities):
        parks = [world.start("Function", step=900, work=lambda t, _: (0.0 if t else 4.0, 0)).Model() for _ in range(2)]
        mosaik.util.connect_many_to_one(world, parks, entities["sgen.0"], ("p", "P[MW]"))

    run = extended(calm_scenario, tmp_path, extend, **{"time.steps": 2})
    assert [whole_grid(run, step).sgen.p_mw[0] for step in (0, 1)] == [8, 0]


def own_world(net, connect, until, **options):
    ours = {
        name: {"python": f"flexloop.simulators:{name}Simulator"} for name in ("Dso", "Grid", "Controller", "Element")
    }
    parts = split(net)
    with mosaik.World(SIMULATORS | ours, skip_greetings=True, configure_logging=False, **options) as world:
        with world.group():
            dso_sim, grid_sim, controller_sim, element_sim = (world.start(name, interval_s=900) for name in ours)
            entities = Entities(element_sim, parts)
            later = connect(world, entities)
        dsos = [dso_sim.Dso(name=name, net=one) for name, one in parts.dsos.items()]
        grid = grid_sim.Grid(net=parts.tso, terminals=parts.terminals)
        controller = controller_sim.Controller(net=parts.tso, terminals=parts.terminals)
        connect_loop(world, dsos, grid, controller, entities=entities)
        found = later()
        world.run(until=until, print_progress=False)
    return found


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_mv_grid_has_the_voltages_of_mosaik_pandapower_beside_it(tmp_path):
    net = mv_grid()
    net.trafo["tap_changer_type"], net.sgen["controllable"] = None, False
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    net.sgen.loc[0, "p_mw"] = 0.0
    pp.to_json(net, str(tmp_path / "net.json"))

    def connect(world, entities):
        def outside_the_group():
            theirs = {one.eid: one for one in world.start("Pandapower").Grid(json=str(tmp_path / "net.json")).children}
            data = from_csv(world, tmp_path, sun=[0.5, 3.0, 0.0])
            world.connect(data, entities["sgen.0"], ("sun", "P[MW]"))
            world.connect(data, theirs[f"Bus-{net.sgen.bus[0]}"], ("sun", "P_gen[MW]"))
            pairs = [(entities[f"bus.{bus}"], theirs[f"Bus-{bus}"]) for bus in net.bus.index]
            return log_of(
                world, [(one, attr) for pair in pairs for one in pair for attr in ("Vm[pu]", "Va[deg]")], step=900
            )

        return outside_the_group

    log = own_world(net, connect, 2700)
    assert len({round(seen[f"bus.{net.sgen.bus[0]} Vm[pu]"], 4) for _, seen in log}) == 3
    for (_, seen), bus in ((row, bus) for row in log for bus in net.bus.index):
        assert seen[f"bus.{bus} Vm[pu]"] == pytest.approx(seen[f"Bus-{bus} Vm[pu]"], abs=1e-6)
        assert seen[f"bus.{bus} Va[deg]"] == pytest.approx(seen[f"Bus-{bus} Va[deg]"], abs=1e-4)


@pytest.mark.parametrize("cache", [True, False])
def test_a_simulator_is_a_unit_in_a_world_of_ones_own(cache):
    """The wind park delivers 2 MW more than it is asked, and the line is cleared all the same."""

    def connect(world, entities):
        stand_in(world, entities["sgen.0"], lambda vm, p, q: (min(p + 2, 60), q))
        wanted = [(entities["sgen.0"], "P_set[MW]"), (entities["sgen.0"], "P[MW]"), (entities["line.2"], "loading[%]")]
        return lambda: log_of(world, wanted, step=900)

    for _, seen in own_world(joint_grid(), connect, 1800, cache=cache, max_loop_iterations=1000):
        assert seen["sgen.0 P[MW]"] == pytest.approx(min(seen["sgen.0 P_set[MW]"] + 2, 60))
        assert seen["line.2 loading[%]"] < 100 + LOADING_TOLERANCE_PERCENT
