"""Devices on Modbus TCP, over loopback."""

import contextlib
import json
import queue
import signal
import threading
import time

import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

import flexloop
from flexloop.audit.auditor import Auditor
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators.modbus import emulator
from flexloop.simulators.modbus.settings import Modbus, Register
from tests.support.inverters import eventually, linked, new_inverter, old_inverter
from tests.support.modbus_servers import PLANT, Inverter, Server, plant, signed
from tests.support.peers import free_port
from tests.support.processes import command, wait_for_steps

pytestmark = pytest.mark.slow

PARK = {"element": "sgen.0", "timeout_s": 20, "max_p_mw": 80, "min_p_mw": 0}
BENCH = PARK | {"scale": 8000}  # 10 kW stand for 80 MW


def keys(server, device=PARK, **modbus):
    return {"hardware": [device | {"modbus": {"port": server.port} | (modbus or PLANT)}], "record.report": False}


def park_mw(run):
    return [whole_grid(run, step).sgen.p_mw[0] for step in run.steps.step]


def assert_cleared_and_audited(run):
    assert run.summary["steps_violated"] == 0 < run.summary["steps_violated_uncontrolled"]
    assert not any(one.disagreements for one in Auditor(run).outcomes([2]))


def assert_curtails_as_the_model(run, model):
    """The park, a DSO and the losses cost alike, so only their sum is the same."""
    setpoint_mw = run.table("setpoints", [2]).groupby("target").p_mw.last()["sgen.0"]
    assert park_mw(run)[:3] == pytest.approx([5, 45, setpoint_mw], abs=0.02)
    assert run.steps.cost.tolist() == pytest.approx(model.steps.cost.tolist(), abs=0.05 * 100 / 4)  # of 0.05 MW


@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize("kind", ["int16", "uint16", "int32", "uint32", "float32", "float64"])
def test_registers_hold_numbers_as_pymodbus_has_them(kind, order):
    own, theirs = Register(address=0, type=kind, scale=0.5, word_order=order), ModbusTcpClient.DATATYPE[kind.upper()]
    raw = {"int16": -1234, "uint16": 40000, "int32": -70000, "uint32": 3_000_000_000}.get(kind, -1234.5)
    words = ModbusTcpClient.convert_to_registers(raw, theirs, order)
    assert own.words(raw / 2) == words
    assert own.value(words) == raw / 2


def test_a_setpoint_beyond_its_register_does_not_wrap_round():
    assert Register(address=0, type="int16", scale=0.001).words(40.0) == [32766]  # 32767 is "no value"
    assert Register(address=0, type="int16").words(4.6) == [4]
    assert Register(address=0, type="uint16").words(-3.0) == [0]


def test_a_device_that_delivers_less_counts_with_what_it_measures(windy_scenario, tmp_path):
    device = PARK | {"max_p_mw": 44, "safe_p_mw": 1.5, "safe_q_mvar": -2}
    with plant(share=0.9) as server:
        run = flexloop.run(windy_scenario, tmp_path, overrides=keys(server, device))
    assert park_mw(run)[:2] == pytest.approx([0.9 * 5, 0.9 * 44], abs=0.01)
    assert max(signed(words[0]) for address, words, _ in server.writes if address == 0) == 4400
    assert [signed(word) for word in server.words[:2]] == [150, -200]
    assert_cleared_and_audited(run)
    assert run.steps[["timeouts", "frames_dropped"]].sum().tolist() == [0, 0]


def watched(scenario, out, overrides, after):
    """`after` has what happens at the end of some steps."""
    study = prepare(load_scenario(scenario, overrides))
    return execute(study, out, watch=lambda row: after.get(row["step"], lambda: None)())


def test_a_device_goes_away_and_comes_back_with_its_setpoint(windy_scenario, windy_run, tmp_path):
    def restart():
        server.words[:] = [0] * 14
        server.start()
        eventually(lambda: server.words[0])  # without being asked

    with plant() as server:
        overrides = keys(server, PARK | {"timeout_s": 1})
        run = watched(windy_scenario, tmp_path, overrides, {0: server.stop, 1: restart})
    assert (run.steps.timeouts > 0).tolist() == [False, True, False, False, False, False]
    assert park_mw(run)[1] == pytest.approx(5, abs=0.01)
    assert park_mw(run)[2] == pytest.approx(run.table("setpoints", [2]).set_index("target").p_mw["sgen.0"], abs=0.01)
    # The park and a DSO cost alike there, so only their sum is the same.
    assert run.steps.curtailed_mw[2:].tolist() == pytest.approx(windy_run.steps.curtailed_mw[2:].tolist(), abs=0.05)
    assert_cleared_and_audited(run)


def test_an_exception_is_counted_and_the_last_value_holds(windy_scenario, tmp_path, caplog):
    with plant() as server:
        faults = {0: ExcCodes.DEVICE_BUSY, 1: None}
        after = {step: lambda code=code: setattr(server, "fault", code) for step, code in faults.items()}
        run = watched(windy_scenario, tmp_path, keys(server), after)
    assert (run.steps.frames_dropped > 0).tolist() == [False, True, False, False, False, False]
    assert park_mw(run)[1] == pytest.approx(5, abs=0.01)
    assert caplog.text.count("exception 6, device busy") == 2  # of writing, and of reading
    assert_cleared_and_audited(run)


def test_a_device_that_is_never_there_is_left_to_the_model(windy_scenario, windy_run, tmp_path, caplog):
    overrides = keys(plant(), PARK | {"timeout_s": 0.02, "start_timeout_s": 0, "end_timeout_s": 0.1}) | {
        "time.steps": 3
    }
    run = flexloop.run(windy_scenario, tmp_path, overrides=overrides)
    assert park_mw(run) == pytest.approx(park_mw(windy_run)[:3])
    assert "sgen.0 did not acknowledge the safe setpoint within 0.1 s: no connection" in caplog.text


def test_a_run_that_breaks_off_leaves_the_safe_setpoint_and_resumes(windy_scenario, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    with plant() as server:
        overrides = keys(server, PARK | {"safe_p_mw": 3})
        with pytest.raises(KeyboardInterrupt):
            watched(windy_scenario, tmp_path, overrides, {2: interrupt})
        assert server.words[:2] == [300, 0]
    with plant() as elsewhere:
        run = flexloop.run(windy_scenario, tmp_path, overrides=keys(elsewhere, PARK | {"safe_p_mw": 3}), resume=True)
    assert len(run.steps) == 6
    assert_cleared_and_audited(run)


def test_a_late_answer_is_not_taken_for_the_next():
    with plant() as server, linked(server.port, 0.5, **PLANT) as ask:
        assert ask(1000) == pytest.approx(1000)
        server.quirk = lambda function, address, written: time.sleep(0.7 * (address == 10))
        assert ask(1500) is None
        server.quirk = lambda *_: None
        assert ask(2000) == pytest.approx(2000)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("int16", [0x8000]),
        ("int16", [0x7FFF]),
        ("uint16", [0xFFFF]),
        ("int32", [0x8000, 0]),
        ("int32", [0x7FFF, 0xFFFF]),
        ("uint32", [0xFFFF, 0xFFFF]),
        ("float32", [0x7FC0, 0]),
        ("float32", [0xFF80, 0]),
        ("float32", [0x7F7F, 0xFFFF]),
        ("float32", [0x7000, 0]),
        ("float64", [0x7FF8, 0, 0, 0]),
    ],
)
def test_a_register_without_a_value_gives_no_power(kind, words):
    registers = {"p_set_mw": PLANT["p_set_mw"], "p_mw": {"address": 1, "type": kind, "scale": 1e-9}}
    with Server([0, *words], len) as server, linked(server.port, **registers) as ask:
        assert ask(1000) is None


@pytest.mark.parametrize(
    "make", [old_inverter, lambda: old_inverter(0, 113), lambda: old_inverter(50000, 101), new_inverter]
)
def test_an_inverter_from_sunspecs_definitions_is_driven(make):
    with make() as inverter:
        with linked(inverter.port, sunspec=True, revert_s=45) as ask:
            for setpoint in (2 - 1.5j, 6.4 + 3j):
                assert ask(setpoint) == pytest.approx(setpoint)
            assert 5.99 < ask(6.0079).real <= 6.0079  # a limit is rounded down
            controls = inverter.parsed().get(704) or inverter.models[123]
            timers = [one for name, one in controls.points.items() if name.endswith("RvrtTms") and one.value]
            assert [one.value for one in timers] == [45, 45]
            if 704 in inverter.models:
                assert (controls.WMaxLimPctEnaRvrt.value, controls.VarSetEnaRvrt.value) == (0, 0)
        inverter.parsed()
        assert [one.value for one in timers] == [0, 0]  # the safe setpoint stands
        assert controls.WMaxLimPct.value == 0


def test_a_storage_charges_with_a_negative_wset():
    with new_inverter() as inverter, linked(inverter.port, generates=False, sunspec=True) as ask:
        assert ask(3 + 1j) == pytest.approx(3 + 1j)
        assert (inverter.parsed()[704].WSet.cvalue, inverter.models[704].VarSet.cvalue) == (-3000, -1000)


def test_points_that_are_not_implemented_are_done_without(caplog):
    inverter = old_inverter(VArPct_Ena=None, WMaxLimPct_RvrtTms=None)
    with inverter, linked(inverter.port, sunspec=True) as ask:
        assert ask(4 + 2j) == pytest.approx(4)
        inverter._respond = lambda models: setattr(models[103].W, "value", None)
        assert ask(5) is None
    assert "no setpoint for Q" in caplog.text
    assert "no reversion timer for P" in caplog.text
    assert "W of model 103 has no value" in caplog.text


@pytest.mark.parametrize(
    ("make", "element", "message"),
    [
        (plant, "sgen.0", "no SunSpec marker"),
        (lambda: old_inverter(WMaxLim_Ena=None), "sgen.0", "no SunSpec points to limit or set P"),
        (old_inverter, "load.0", "set P in both directions"),
        (lambda: Inverter({1: {}}, len), "sgen.0", "no SunSpec model that measures"),
    ],
)
def test_an_unsuitable_device_ends_the_run_before_anything_is_written(windy_scenario, tmp_path, make, element, message):
    with make() as server, pytest.raises(flexloop.RunError, match=f"{element} at 127.0.0.1:.*{message}"):
        flexloop.run(
            windy_scenario,
            tmp_path,
            overrides=keys(server, {"element": element, "timeout_s": 20, "max_p_mw": 70}, sunspec=True),
        )
    assert not server.writes


def test_a_bench_inverter_stands_for_a_wind_park(windy_scenario, windy_run, tmp_path):
    with old_inverter() as inverter:
        run = flexloop.run(windy_scenario, tmp_path, overrides=keys(inverter, BENCH, sunspec=True))
    assert_curtails_as_the_model(run, windy_run)
    assert_cleared_and_audited(run)


@pytest.mark.parametrize("modbus", [{"sunspec": True}, PLANT], ids=["sunspec", "registers"])
def test_the_run_emulates_a_device_wherever_the_real_one_is(windy_scenario, windy_run, tmp_path, modbus):
    device = (BENCH if "sunspec" in modbus else PARK) | {"emulate": True}
    with plant() as real:
        run = flexloop.run(windy_scenario, tmp_path, overrides=keys(real, device, **modbus))
    assert not real.writes
    assert_curtails_as_the_model(run, windy_run)
    assert_cleared_and_audited(run)


@contextlib.contextmanager
def scanned(port):
    device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", port, timeout=20)
    try:
        device.scan()
        yield {number: found[0] for number, found in device.models.items() if isinstance(number, int)}
    finally:
        device.disconnect()


def powers(models):
    for number in (103, 701):
        models[number].read()
    assert (models[103].W.cvalue, models[103].VAr.cvalue) == (models[701].W.cvalue, models[701].Var.cvalue)
    return models[701].W.cvalue, models[701].Var.cvalue


def test_pysunspec2_reads_and_writes_the_emulated_inverter():
    stop, ports = threading.Event(), queue.Queue()
    inverter, settings = emulator.EmulatedInverter(10_000, 1.0, generates=True), Modbus(port=free_port(), sunspec=True)
    threading.Thread(target=emulator.serve, args=(inverter, settings, stop, ports.put), daemon=True).start()

    def write(number, **values):
        for name, value in values.items():
            models[number].points[name].cvalue = value
        models[number].write()

    try:
        with scanned(ports.get(timeout=20)) as models:
            assert list(models) == [1, 103, 121, 123, 701, 702, 704]
            assert not any(model.error_info for model in models.values())
            assert all(len(model.get_mb()) == 2 * (model.model_len + 2) for model in models.values())
            assert (models[1].Mn.value, models[702].WMax.cvalue, models[121].WMax.cvalue) == ("flexloop", 1e4, 1e4)
            known = {name for name, one in models[701].points.items() if one.value}
            assert known == {"ID", "L", "W"}  # all others read as not implemented, or 0
            assert powers(models) == (10_000, 0)
            write(123, WMaxLimPct=62.5, WMaxLim_Ena=1, VArWMaxPct=-20, VArPct_Mod=1, VArPct_Ena=1)
            assert powers(models) == (6250, -2000)
            write(123, WMaxLim_Ena=0, VArPct_Ena=0)
            write(704, WSetMod=1, WSet=-4000, WSetEna=1, VarSetMod=4, VarSet=1500, VarSetEna=1, WSetRvrtTms=1)
            assert powers(models) == (-4000, 1500)
            eventually(lambda: models[701].read() or models[701].W.cvalue == 10_000)
    finally:
        stop.set()


def as_option(overrides):
    """As an inline table of TOML."""
    (device,) = overrides["hardware"]
    return "--set", "hardware=[" + json.dumps(device).replace('":', '" =') + "]"


def test_a_killed_run_leaves_no_setpoint_standing(windy_scenario, tmp_path):
    server = plant()  # for its port
    option = as_option(keys(server, BENCH, sunspec=True, revert_s=2))
    with command("emulate", windy_scenario, "sgen.0", *option) as inverter:
        assert inverter.stdout.readline().startswith("Playing sgen.0")
        slow = "--set", "realtime.speed=450", "--set", "record.flush_s=0", "--set", "time.steps=6"
        with (
            command("run", windy_scenario, "--out", tmp_path / "run", *option, *slow) as run,
            scanned(server.port) as models,
        ):
            wait_for_steps(tmp_path / "run", 1, run)
            run.send_signal(signal.SIGKILL)
            assert powers(models)[0] < 9000
            eventually(lambda: models[701].read() or models[701].W.cvalue == 10_000)


def test_a_setpoint_is_renewed_before_it_reverts():
    with old_inverter() as inverter, linked(inverter.port, sunspec=True, revert_s=1) as ask:
        ask(5)
        count = len(inverter.writes)
        eventually(lambda: len(inverter.writes) >= 2 * count)
        assert inverter.parsed()[123].WMaxLimPct.cvalue == 50


def test_check_connects_only_when_asked_and_only_reads(cli, windy_scenario):
    with old_inverter() as inverter:
        option, reads = as_option(keys(inverter, BENCH, sunspec=True)), []
        behave, inverter.behave = inverter.behave, lambda words: reads.append(behave(words))
        code, shown, _ = cli("check", windy_scenario, *option)
        assert (code, reads) == (0, [])
        assert f"on Modbus at 127.0.0.1:{inverter.port}" in shown
        code, shown, _ = cli("check", windy_scenario, *option, "--connect")
    assert (code, inverter.writes) == (0, [])
    for fact in ("Acme Old", "models 1, 103, 120, 121, 123", "WMaxLimPct of model 123 up to 10 kW", "80 MW and 0 Mvar"):
        assert fact in shown
    code, _, error = cli("check", windy_scenario, *option, "--connect")
    assert code == 1
    assert "no connection" in error


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ({"modbus": {}}, "give either sunspec = true"),
        ({"modbus": PLANT | {"sunspec": True}}, "give either sunspec = true"),
        ({"modbus": PLANT, "publish": 5601}, "publish is for ZeroMQ"),
        ({"modbus": PLANT | {"q_mvar": {"address": 11, "type": "int16"}}}, "p_mw and q_mvar overlap"),
        ({"modbus": PLANT | {"p_mw": {"address": 65535, "type": "int32"}}}, "beyond the last address"),
        ({"modbus": PLANT | {"p_mw": {"address": 5, "type": "int16", "scale": 0}}}, "scale cannot be 0"),
        ({"modbus": PLANT | {"p_set_mw": {"address": 5, "type": "int16", "table": "input"}}}, "cannot be an input"),
        ({"modbus": PLANT | {"p_mw": {"address": 5, "type": "word"}}}, r"hardware\[0\].modbus.p_mw.type"),
    ],
)
def test_bad_settings_get_a_clear_error(windy_scenario, device, message):
    with pytest.raises(flexloop.InputError, match=message):
        load_scenario(windy_scenario, {"hardware": [{"element": "sgen.0"} | device]})


def test_two_elements_cannot_write_to_the_same_registers(windy_scenario):
    devices = [{"element": name, "modbus": PLANT} for name in ("sgen.0", "sgen.4")]
    with pytest.raises(flexloop.InputError, match="the same registers"):
        prepare(load_scenario(windy_scenario, {"hardware": devices}))
