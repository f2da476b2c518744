"""Whatever ends a run, its devices get the safe setpoint."""

import asyncio
import faulthandler
import io
import json
import signal
import subprocess
import sys
import threading
import time

import pytest

import flexloop
from flexloop.scenarios import endings
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support.inverters import eventually, old_inverter
from tests.support.peers import addresses, device, example, scripted, setpoints

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")]

FAITHFUL = device(lambda vm, p, q: (p, q))
SAFE = [1.5, 0]


@pytest.fixture
def handler():
    """Sets a signal's handler for one test."""
    before = {}
    yield lambda number, new: before.setdefault(number, signal.signal(number, new))
    for number, old in before.items():
        signal.signal(number, old)


@pytest.fixture
def run_with(windy_scenario, tmp_path):
    """Runs three intervals with one device. `act` is called after the first."""

    def run(own, act=lambda: None, **keys):
        own = own | {"element": "sgen.0", "timeout_s": 30, "safe_p_mw": SAFE[0]} | keys
        overrides = {"hardware": [own], "time.steps": 3, "controller.method": "none", "record.report": False}
        study = prepare(load_scenario(windy_scenario, overrides))
        return execute(study, tmp_path, watch=lambda row: row["step"] or act())

    return run


def send(number):
    signal.pthread_kill(threading.main_thread().ident, number)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGXCPU"])
def test_a_signal_sends_the_safe_setpoint_and_then_ends_the_program(run_with, handler, name):
    handler(number := signal.Signals[name], signal.SIG_DFL)
    with scripted(own := addresses(), FAITHFUL) as heard, pytest.raises(SystemExit) as ending:
        run_with(own, lambda: send(number))
    assert (ending.value.code, setpoints(heard)[-1][1:]) == (128 + number, SAFE)
    assert signal.getsignal(number) == signal.SIG_DFL


@pytest.mark.parametrize("is_own", [False, True])
def test_more_signals_do_not_cut_the_ending_short(run_with, handler, caplog, is_own):
    def reply(frame):
        if frame[0]["data"][1:] == SAFE and len(lost) < 3:
            lost.append(frame)
            send(signal.SIGINT)
            return []
        return FAITHFUL(frame)

    if is_own:
        handler(signal.SIGINT, lambda *_: sys.exit(3))
    lost = []
    with scripted(own := addresses(), reply) as heard, pytest.raises(SystemExit if is_own else KeyboardInterrupt):
        run_with(own, lambda: send(signal.SIGINT), timeout_s=0.2)
    assert [frame[0]["data"][1:] for frame in heard[-4:]] == [SAFE] * 4
    assert "did not acknowledge" not in caplog.text


@pytest.mark.parametrize("own_way", [signal.SIG_IGN, lambda *_: None])
def test_a_signal_that_is_ignored_or_handled_ends_nothing(run_with, handler, own_way):
    handler(signal.SIGHUP, own_way)
    with scripted(own := addresses(), FAITHFUL):
        assert run_with(own, lambda: send(signal.SIGHUP)).summary["complete"]


def test_a_handler_from_c_stays(tmp_path):
    async def work():
        send(signal.SIGUSR2)

    with (tmp_path / "stack").open("w") as file:
        faulthandler.register(signal.SIGUSR2, file)
        try:
            endings.run_to_its_end(work())
        finally:
            faulthandler.unregister(signal.SIGUSR2)
    assert "in work" in (tmp_path / "stack").read_text()


def test_a_run_that_hangs_is_interrupted(run_with, monkeypatch):
    monkeypatch.setattr(endings, "_GRACE_S", 0.05)
    with scripted(own := addresses(), FAITHFUL) as heard, pytest.raises(SystemExit):
        run_with(own, lambda: (send(signal.SIGTERM), time.sleep(1000)))
    assert setpoints(heard)[-1][1:] == SAFE


def test_a_signal_in_a_notebook(run_with):
    async def cell():
        run_with(own, lambda: (send(signal.SIGTERM), time.sleep(0.2)))

    with scripted(own := addresses(), FAITHFUL) as heard, pytest.raises(SystemExit):
        asyncio.run(cell())
    assert setpoints(heard)[-1][1:] == SAFE


def test_an_exit_with_a_closed_terminal(run_with, monkeypatch):
    def leave():
        closed = io.StringIO()
        closed.close()
        monkeypatch.setattr(sys, "stdout", closed)
        monkeypatch.setattr(sys, "stderr", closed)
        sys.exit(4)

    with scripted(own := addresses(), FAITHFUL) as heard, pytest.raises(SystemExit, match="4"):
        run_with(own, leave)
    monkeypatch.undo()
    assert setpoints(heard)[-1][1:] == SAFE


@pytest.mark.parametrize(("power", "is_told"), [(lambda p: p, False), (lambda p: 30.0, True)])
def test_a_free_running_device_acknowledges_by_its_power(run_with, caplog, power, is_told):
    with scripted(own := addresses(), lambda frame: [[{"data": [power(frame[0]["data"][1]), 0]}]]):
        run_with(own, match="latest", end_timeout_s=0.2 if is_told else 30)
    assert ("sgen.0 did not acknowledge the safe setpoint" in caplog.text) == is_told


def test_a_setpoint_says_how_long_it_is_valid(run_with):
    with scripted(own := addresses(), FAITHFUL) as heard:
        run = run_with(own, valid_s=0.3)
    assert {frame[0].get("valid_s") for frame in heard if frame[0]["data"][1:] != SAFE} == {0.3}
    assert "valid_s" not in heard[-1][0]
    assert run.summary["frames_dropped"] == 0


def as_toml(own):
    return "hardware=[" + json.dumps(own).replace('":', '" =') + "]"


def test_the_example_device_falls_back_when_the_run_is_killed(windy_scenario, tmp_path):
    own = addresses() | {"element": "sgen.0", "valid_s": 1}
    arguments = "run", windy_scenario, "--out", tmp_path, "--set", as_toml(own), "--set", "realtime.speed=1"
    with example("device.py", own) as peer, subprocess.Popen([sys.executable, "-m", "flexloop", *arguments]) as run:
        peer.stdout.readline()
        run.kill()
        assert next(line for line in peer.stdout if line.startswith("lapsed"))


@pytest.mark.parametrize(("is_script", "name"), [(False, "SIGHUP"), (True, "SIGTERM")])
def test_an_inverter_is_left_safe_by_the_command_and_by_a_script(windy_scenario, tmp_path, is_script, name):
    number = signal.Signals[name]
    with old_inverter() as inverter:
        own = {"element": "sgen.0", "scale": 7000, "modbus": {"port": inverter.port, "sunspec": True}}
        overrides = {"hardware": [own], "realtime.speed": 1}
        script = f"import flexloop, sys; flexloop.run(*sys.argv[1:], overrides={overrides})"
        options = "--set", as_toml(own), "--set", "realtime.speed=1", "--out"
        words = ("-c", script, windy_scenario) if is_script else ("-m", "flexloop", "run", windy_scenario, *options)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(
            [sys.executable, *words, tmp_path], preexec_fn=lambda: signal.signal(number, signal.SIG_DFL), **pipes
        ) as process:
            try:
                eventually(lambda: inverter.word(123, "WMaxLim_Ena"), 300)
                process.stdout.close()
                process.stderr.close()
                process.send_signal(number)
                assert process.wait(60) == 128 + number if is_script else process.wait(60)
            finally:
                process.kill()
    assert (inverter.word(123, "WMaxLimPct"), inverter.word(123, "WMaxLimPct_RvrtTms")) == (0, 0)
    assert not flexloop.Run(tmp_path).summary["complete"]
