"""Simulators in other processes, over mosaik's sockets on loopback."""

import signal
import socket
import threading

import pytest

import flexloop
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators import ControllerSimulator
from flexloop.simulators.server import listen, serve
from tests.support.processes import assert_same_results, command

pytestmark = pytest.mark.slow


@pytest.fixture
def server():
    with command("serve", "--bind", "127.0.0.1:0") as process:
        yield process, process.stdout.readline().split()[-1]


@pytest.mark.mosaik
def test_results_equal_those_in_one_process(busy, server, tmp_path):
    places = {"grid": server[1], "controller": server[1], "dso": {"bus3": "process"}}
    assert_same_results(flexloop.run(busy[0], tmp_path, overrides={"placement": places}), busy[1])


@pytest.mark.parametrize(("ending", "message"), [("SIGKILL", "has died"), ("SIGSTOP", "did not answer within 5 s")])
def test_simulator_that_dies_or_hangs_ends_the_run_by_name(busy, server, tmp_path, ending, message):
    process, address = server
    study = prepare(load_scenario(busy[0], {"placement.dsos": address, "placement.timeout_s": 5}))
    with pytest.raises(flexloop.RunError, match=f"Simulator 'dsos' \\(at {address}\\) {message}"):
        execute(study, tmp_path, watch=lambda row: row["step"] == 2 and process.send_signal(signal.Signals[ending]))
    assert flexloop.Run(tmp_path).summary.items() >= {"complete": False, "steps": 3}.items()
    assert_same_results(flexloop.run(busy[0], tmp_path, resume=True), busy[1])


@pytest.mark.mosaik
@pytest.mark.parametrize("remote", [False, True])
def test_simulator_that_raises_ends_the_run_by_name(busy, cli, tmp_path, monkeypatch, remote):
    original = ControllerSimulator.step

    def step(self, time, inputs, max_advance):
        return (yield from original(self, time, inputs, max_advance)) if time < 4000 else 1 / 0

    monkeypatch.setattr(ControllerSimulator, "step", step)
    place = "here"
    if remote:
        listener = listen("127.0.0.1", 0)
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        place = f"127.0.0.1:{listener.getsockname()[1]}"
    status, _, error = cli("run", busy[0], "--out", tmp_path, "--set", f"placement.controller={place}")
    assert status == 1
    assert "Simulator 'controller'" in error
    assert "raised ZeroDivisionError" in error
    assert flexloop.Run(tmp_path).summary.items() >= {"complete": False, "steps": 2}.items()


def test_host_that_is_not_there(busy, cli, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        place = f"placement.grid=127.0.0.1:{deaf.getsockname()[1]}"
        status, _, error = cli("run", busy[0], "--out", tmp_path, "--set", place)
    assert (status, "Simulator 'grid'" in error, "cannot be reached" in error) == (1, True, True)
    status, _, error = cli("run", busy[0], "--out", tmp_path / "other", "--set", "placement.grid=elsewhere")
    assert (status, "placement.grid" in error) == (2, True)
