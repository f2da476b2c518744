"""Devices in a run, over real loopback sockets."""

import contextlib
import itertools
import random
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
from zmq.auth import load_certificate

import flexloop
from flexloop.audit.auditor import Auditor
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators import server
from flexloop.simulators.elements.gate import DEVICE_ROUNDS
from flexloop.simulators.pacer import Pace
from tests.support.grids import joint_grid, solve, write_scenario
from tests.support.peers import addresses, device, example, scripted, setpoints
from tests.support.processes import assert_same_results, command

pytestmark = pytest.mark.slow

FAITHFUL = device(lambda vm, p, q: (p, q))
PATIENT = {"timeout_s": 30}
QUIET = {"record.report": False}


def hardware(**keys):
    return addresses() | PATIENT | keys


def run_with(scenario, out, *devices, **overrides):
    return flexloop.run(scenario, out, overrides={"hardware": list(devices)} | QUIET | overrides)


def assert_export_gives_the_record(run, step):
    net = whole_grid(run, step)
    state = run.table("grid", [step]).iloc[0]
    assert solve(net).res_bus.vm_pu[:4].to_numpy() == pytest.approx(state.vm_pu, abs=2e-5)
    assert net.res_line.loading_percent[:4].to_numpy() == pytest.approx(state.loading_percent, abs=0.02)
    return net


def test_faithful_devices_change_nothing_and_get_only_what_is_dispatched(windy_scenario, windy_run, tmp_path):
    plant, der, dso = hardware(element="sgen.0"), hardware(element="sgen.4"), hardware(dso="bus3")
    with scripted(plant, FAITHFUL) as to_plant, scripted(der, FAITHFUL) as to_der, scripted(dso, FAITHFUL) as to_dso:
        run = run_with(windy_scenario, tmp_path, plant, der, dso)
    unseen = ["mv_violation_s", "breach_s", "shed_mwh", "raised_mwh", "redispatch_mwh", "storage_mwh", "losses_mwh"]
    unseen += ["redispatch_up_mwh", "redispatch_down_mwh", "demand_change_mwh", "losses_change_mwh"]
    assert run.steps[unseen].isna().all(axis=None)  # behind the DSO that is one device
    pd.testing.assert_frame_equal(
        *(
            one.steps.filter(regex="(?<!_ms)$").drop(columns=[*unseen, "cost", "marginal_payment"])
            for one in (run, windy_run)
        )
    )
    assert run.summary["cost"] == pytest.approx(windy_run.summary["cost"], rel=0.01)  # but for that DSO's losses
    # A frame as each interval begins, one for each dispatch, and the safe one.
    last_of_step = np.cumsum(1 + run.steps.iterations) - 1
    assert [len(setpoints(heard)) for heard in (to_plant, to_der, to_dso)] == [last_of_step.iloc[-1] + 2] * 3
    for step, k in enumerate(last_of_step):
        net, state = solve(whole_grid(windy_run, step)), windy_run.table("dsos", [step]).set_index("dso").loc["bus3"]
        for heard, index in ((to_plant, 0), (to_der, 4)):
            sgen = net.sgen.loc[index]
            assert setpoints(heard)[k] == pytest.approx([net.res_bus.vm_pu[sgen.bus], sgen.p_mw, sgen.q_mvar], abs=1e-4)
        assert setpoints(to_dso)[k] == pytest.approx([state.vm_pu, state.p_mw, state.q_mvar])


@pytest.mark.mosaik
def test_documented_device_is_in_the_power_flow_and_the_record(windy_scenario, tmp_path):
    plant, der = hardware(element="sgen.0"), hardware(element="sgen.4", safe_p_mw=0.5, safe_q_mvar=-0.1)
    with example("device.py", plant), example("device.py", der) as process:
        run = run_with(windy_scenario, tmp_path, plant, der, **{"time.steps": 3})
        assert next(line for line in process.stdout if line.endswith(" 0.5 -0.1\n"))
    net = assert_export_gives_the_record(run, 0)
    assert net.sgen.p_mw[[0, 4]].tolist() == pytest.approx([0.98 * 5, 0.98 * 1])
    assert run.steps.curtailed_mw[0] == pytest.approx(0.02 * (5 + 1))
    assert_export_gives_the_record(run, 2)
    assert run.summary.items() >= {"timeouts": 0, "frames_dropped": 0, "steps_violated": 0}.items()
    assert run.steps.violated_uncontrolled[2]


@pytest.mark.parametrize(
    ("place", "power"),
    [({"element": "sgen.4"}, (4.0, -1.2)), ({"dso": "bus2"}, (-55, 2))],
)
def test_controller_works_round_a_device_that_is_stuck(windy_scenario, tmp_path, place, power):
    """sgen.4 is beyond its model's reach. bus2 overloads line 1 in step 1, which its model would not."""
    own = hardware(**place)
    with scripted(own, device(lambda *_: power)):
        run = run_with(windy_scenario, tmp_path, own, **{"time.steps": 3, "prices.dso.bus2.p_per_mwh": 200})
    for step in (1, 2):
        net = assert_export_gives_the_record(run, step)
        table = (
            net.ward[["ps_mw", "qs_mvar"]]
            if "dso" in place
            else net.sgen.loc[[int(place["element"][5:])], ["p_mw", "q_mvar"]]
        )
        assert table.iloc[0].tolist() == pytest.approx(power)
        assert net.res_line.loading_percent[:4].max() < 100.5
    assert not run.steps.violated.any()
    assert [outcome.disagreements for outcome in Auditor(run).outcomes([2])] == [[]]


def test_controller_sees_what_a_plant_really_has(windy_scenario, windy_run, tmp_path):
    """The profile calls for curtailment in step 2, but the wind at the device is light."""
    own = hardware(element="sgen.0")
    with scripted(own, device(lambda vm, p, q: (min(p, 20), q))):
        run = run_with(windy_scenario, tmp_path, own, **{"time.steps": 3, "prices.dso.bus2.p_per_mwh": 50})
    assert windy_run.steps.curtailed_mw[2] > 10
    assert run.table("dsos", [2]).curtailed_mw.tolist() == pytest.approx([0, 0], abs=1e-3)
    assert run.steps.curtailed_mw[2] == pytest.approx(70 - 20, abs=1e-3)


def test_device_that_never_comes_to_rest_is_asked_a_bounded_number_of_times(windy_scenario, tmp_path):
    own, chance = hardware(element="sgen.0"), random.Random(0)
    measured = []

    def erratic(*_):
        measured.append((chance.uniform(0, 70), chance.uniform(-20, 20)))
        return measured[-1]

    with scripted(own, device(erratic)) as heard:
        run = run_with(windy_scenario, tmp_path, own, **{"time.steps": 1, "controller.max_iterations": 2})
    assert DEVICE_ROUNDS < len(setpoints(heard)) <= DEVICE_ROUNDS * (1 + 2) + 1
    assert assert_export_gives_the_record(run, 0).sgen.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx(
        measured[-2]
    )


def test_power_far_beyond_the_rating_is_dropped(windy_scenario, tmp_path):
    own = hardware(element="sgen.4")
    with scripted(own, device(lambda vm, p, q: (-9999 if p == 2 else p, q))):
        run = run_with(windy_scenario, tmp_path, own, **{"time.steps": 2, "controller.method": "none"})
    assert run.steps.frames_dropped.tolist() == [0, 1]
    assert whole_grid(run, 1).sgen.p_mw[4] == 1


def test_power_that_the_grid_cannot_take_leaves_no_steady_state_but_ends_nothing(windy_scenario, tmp_path):
    plant, der = hardware(element="sgen.0", max_p_mw=9000), hardware(element="sgen.4", max_p_mw=9000)
    powers = iter([(0, 9000), (9000, 0)] * 2)
    with (
        scripted(plant, device(lambda vm, p, q: next(powers, (p, q)))),
        scripted(der, device(lambda vm, p, q: (7000, -7000) if p == 2 else (p, q))),
    ):
        run = run_with(windy_scenario, tmp_path, plant, der, **{"time.steps": 5, "controller.method": "none"})
    assert run.steps.converged.tolist()[1::2] == [False, True]


def test_setpoints_are_clamped_to_the_rating(tmp_path):
    profiles = pd.DataFrame(
        {"sgen.0.p_mw": [60.0] * 2, "sgen.4.p_mw": [2.8] * 2}, pd.date_range("2026", periods=2, freq="15min")
    )
    plant, der = hardware(element="sgen.0", max_p_mw=8, min_q_mvar=0.0), hardware(element="sgen.4")
    scenario = write_scenario(tmp_path, joint_grid(), '[controller]\nmethod = "none"', profiles)
    with scripted(plant, FAITHFUL) as to_plant, scripted(der, FAITHFUL) as to_der:
        run = run_with(scenario, tmp_path / "run", plant, der)
    assert [max(p for _, p, _ in setpoints(heard)) for heard in (to_plant, to_der)] == [8, 2.5]
    assert whole_grid(run, 1).sgen.p_mw[[0, 4]].tolist() == pytest.approx([8, 2.5])


def test_device_dies_and_comes_back(windy_scenario, tmp_path):
    own = hardware(element="sgen.0", timeout_s=1.0)
    study = prepare(
        load_scenario(windy_scenario, {"hardware": [own], "controller.method": "none", "time.steps": 4} | QUIET)
    )
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(example("device.py", own))

        def watch(row):
            if row["step"] == 1:
                first.kill()
                first.wait()
            if row["step"] == 2:
                stack.enter_context(scripted(own, FAITHFUL))

        run = execute(study, tmp_path, watch=watch)
    assert run.steps.timeouts.tolist() == [0, 0, 1, 0]
    assert run.steps.curtailed_mw.tolist() == pytest.approx([0.02 * 5, 0.02 * 45, 70 - 0.98 * 45, 0], abs=1e-6)


def test_device_that_never_comes_is_left_to_the_model(windy_scenario, windy_run, tmp_path, caplog):
    own = hardware(element="sgen.4", timeout_s=0.01, start_timeout_s=0.05, end_timeout_s=0.05)
    run = run_with(windy_scenario, tmp_path, own, **{"time.steps": 3})
    assert run.steps.timeouts.tolist() == (1 + run.steps.iterations).tolist()
    assert run.steps.curtailed_mw.tolist() == pytest.approx(windy_run.steps.curtailed_mw[:3].tolist())
    assert "sgen.4: not there" in caplog.text
    assert "sgen.4 did not acknowledge the safe setpoint within 0.05 s" in caplog.text


def test_in_real_time_no_frame_leaves_before_its_time(tmp_path, monkeypatch):
    toml = "[time]\ninterval_s = 1\nsteps = 1\n[realtime]\n[links.setpoints]\ndelay_s = 0.8\n"
    toml += '[prices.plant."sgen.0"]\np_per_mwh = 1'
    own, paces, behind_s, original = hardware(element="sgen.0"), [], [], Pace.__init__
    monkeypatch.setattr(Pace, "__init__", lambda self, speed: (original(self, speed), paces.append(self))[0])
    with scripted(own, lambda frame: (behind_s.append(paces[0].behind_s(0)), FAITHFUL(frame))[1]) as heard:
        run = run_with(write_scenario(tmp_path, joint_grid(), toml), tmp_path / "run", own)
    assert setpoints(heard)[0][1] == 60 > setpoints(heard)[1][1]
    assert behind_s[1] >= 0.8
    assert behind_s[-1] >= 1
    assert run.summary["violation_s"] == 0.8


def test_ctrl_c_sends_the_safe_setpoint_while_an_answer_is_awaited(windy_scenario, tmp_path):
    own = addresses()
    keys = f'element = "sgen.0", publish = "{own["publish"]}", subscribe = "{own["subscribe"]}", timeout_s = 1000'
    keys += ", end_timeout_s = 1"
    arguments = "run", windy_scenario, "--out", tmp_path, "--set", f"hardware=[{{{keys}, safe_p_mw = 1.5}}]"
    with scripted(own, lambda frame: []) as heard, command(*arguments) as process:
        while not heard:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 1
        assert "Traceback" not in process.stderr.read()
    assert [power for power, _ in itertools.groupby(frame[0]["data"][1:] for frame in heard)] == [[5, 0], [1.5, 0]]


def test_error_sends_the_safe_setpoint_and_the_run_resumes_elsewhere(windy_scenario, tmp_path):
    def study_at(*devices, **more):
        return prepare(load_scenario(windy_scenario, {"hardware": list(devices), "time.steps": 3} | QUIET | more))

    def fail(row):
        if row["step"] == 1:
            raise flexloop.RunError("stop")

    listener = server.listen("127.0.0.1", 0)
    threading.Thread(target=server.serve, args=(listener,), daemon=True).start()
    host = f"127.0.0.1:{listener.getsockname()[1]}"
    weak = device(lambda vm, p, q: (0.9 * p, q))
    runs = []
    for folder, watch, more in [
        ("whole", None, {}),
        ("broken", fail, {}),
        ("broken", None, {"placement": {"dsos": host, "grid": host}}),
    ]:
        plant, der = hardware(element="sgen.0"), hardware(element="sgen.4", timeout_s=40 + len(runs))
        with scripted(plant, weak) as heard, scripted(der, weak), contextlib.suppress(flexloop.RunError):
            runs.append(execute(study_at(plant, der, **more), tmp_path / folder, resume=True, watch=watch))
        assert setpoints(heard)[-1][1:] == [0, 0]
    assert_same_results(*runs)
    assert heard[0][0]["sequence"] == 0 < 2 < heard[1][0]["sequence"]  # it restarts a gateway, and then counts on
    with pytest.raises(flexloop.InputError, match="Changed: hardware"):
        flexloop.run(windy_scenario, tmp_path / "broken", overrides={"hardware": [plant], "time.steps": 3}, resume=True)


def test_emulated_devices_need_no_addresses(windy_scenario, windy_run, tmp_path):
    devices = {"element": "sgen.0", "match": "latest"}, {"dso": "bus2"}
    run = run_with(
        windy_scenario, tmp_path, *(one | PATIENT | {"emulate": True} for one in devices), **{"time.steps": 1}
    )
    assert run.summary.items() >= {"timeouts": 0, "frames_dropped": 0}.items()
    assert run.steps.hv_max_vm_pu[0] == pytest.approx(windy_run.steps.hv_max_vm_pu[0])


def test_emulate_command_with_curve(cli, tmp_path):
    where = addresses()
    table = f'[[hardware]]\nelement = "sgen.0"\npublish = "{where["publish"]}"\nsubscribe = "{where["subscribe"]}"\n'
    table += "timeout_s = 30\nstart_timeout_s = 200\n"
    table += 'curve = { secret_key_file = "run.key_secret", peer_key_file = "park.key" }'
    scenario = write_scenario(tmp_path, joint_grid(), table)
    assert [cli("keys", tmp_path / name)[0] for name in ("run", "park")] == [0, 0]
    for name, reason in (("sgen.0", "--secret-key is needed"), ("sgen.1", "has no peer")):
        status, _, error = cli("emulate", scenario, name)
        assert (status, reason in error) == (2, True)
    with command("emulate", scenario, "sgen.0", "--share", 0.25, "--secret-key", tmp_path / "park.key_secret") as peer:
        run = flexloop.run(scenario, tmp_path / "run", overrides=QUIET)
        peer.send_signal(signal.SIGINT)
        assert peer.wait(60) == 0
    assert whole_grid(run, 0).sgen.p_mw[0] == 15
    secret = load_certificate(tmp_path / "run.key_secret")[1].decode()
    stored = "".join(file.read_text() for file in run.path.glob("*.json"))
    assert ("run.key_secret" in stored, secret in stored) == (True, False)


def test_a_bare_port_is_on_loopback(windy_scenario):
    own = {"element": "sgen.0", "publish": 5601, "subscribe": "tcp://localhost:5602"}
    (settings,) = load_scenario(windy_scenario, {"hardware": [own]}).hardware
    assert (settings.publish, settings.subscribe) == ("tcp://127.0.0.1:5601", "tcp://127.0.0.1:5602")


def test_faulty_keys_are_refused(windy_scenario):
    ports = {"publish": 5601, "subscribe": 5602}
    for keys, message in [
        (ports, "exactly one of element and dso"),
        ({"element": "sgen.0"}, "give publish and subscribe"),
        (ports | {"element": "line.0"}, r"hardware\[0\]\.element"),
        (ports | {"element": "sgen.0", "publish": "udp://127.0.0.1:1"}, "expected a port"),
        (ports | {"element": "sgen.0", "publish": 70000}, "expected a port"),
        (ports | {"element": "sgen.0", "subscribe": "tcp://*:5602"}, "cannot be"),
    ]:
        with pytest.raises(flexloop.InputError, match=message):
            load_scenario(windy_scenario, {"hardware": [keys]})


def test_devices_that_do_not_fit_the_grid_are_all_named(windy_scenario):
    devices = [
        {"element": "sgen.99", "publish": 5601},
        {"dso": "bus22", "subscribe": 5601},
        *({"dso": "bus2"}, {"element": "sgen.4"}, {"dso": "bus3"}),
        *({"element": "sgen.0", "min_p_mw": 1}, {"element": "sgen.0", "min_p_mw": 80}),
    ]
    overrides = {"hardware": [one | {"emulate": True} for one in devices], "external.dso.bus3.emulate": True}
    with pytest.raises(flexloop.InputError) as refusal:
        prepare(load_scenario(windy_scenario, overrides | {"external.dso.nobody.emulate": True}))
    expected = "no DSO 'nobody'", "no sgen.99", "Did you mean 'bus2'", "as a whole", "is external", "safe_p_mw", "empty"
    expected += "sgen.0 has 2 devices", "5601 is given 2 times"
    assert all(words in problem for words, problem in zip(expected, refusal.value.problems, strict=True))


def test_bundled_scenario_needs_nothing_else():
    scenario = load_scenario("hardware")
    assert scenario.realtime
    assert [(one.emulate, one.publish, one.subscribe) for one in scenario.hardware] == [(True, None, None)] * 3


def test_devices_are_told_when_their_bus_has_no_supply(windy_scenario, tmp_path):
    plant, der, trip = hardware(element="sgen.0"), hardware(element="sgen.12"), {"element": "line.2", "at_s": 1}
    with scripted(plant, FAITHFUL) as to_plant, scripted(der, FAITHFUL) as to_der:
        run_with(windy_scenario, tmp_path, plant, der, events=[trip | {"in_service": False}], **{"time.steps": 1})
    for heard in (to_plant, to_der):
        assert (setpoints(heard)[0][0] > 0.95, setpoints(heard)[-1][0]) == (True, 0)


def test_others_make_up_for_a_plant_that_ignores_its_setpoint(windy_scenario, tmp_path):
    plant = hardware(element="sgen.0")
    overrides = {"time.start": "2026-03-01T00:30:00", "time.steps": 1, 'prices.plant."sgen.0".p_per_mwh': 1}
    with scripted(plant, device(lambda vm, p, q: (70.0, 0.0))):
        run = run_with(windy_scenario, tmp_path, plant, **overrides)
    assert (run.steps.violated[0], run.steps.iterations[0]) == (False, 2)
    assert run.table("dsos").curtailed_mw.sum() > 5
