"""Inverters with the quirks that real ones are reported to have."""

import itertools

import pytest
from pymodbus.constants import ExcCodes

import flexloop
from flexloop.results.export import whole_grid
from flexloop.simulators.modbus import sunspec
from tests.support.inverters import eventually, linked, new_inverter, old_inverter
from tests.support.modbus_servers import SILENT, plant

pytestmark = pytest.mark.slow

BENCH = {"element": "sgen.0", "timeout_s": 20, "scale": 7000}  # 10 kW stand for 70 MW


def changing(inverter, change):
    """Has `change(models)` follow the inverter's own response."""
    respond = inverter._respond
    inverter._respond = lambda models: (respond(models), change(models))
    return inverter


def assert_driven(inverter, **options):
    with linked(inverter.port, sunspec=True, **options) as ask:
        for setpoint in (8, 3 + 1.2j, 6 - 2.4j):
            assert ask(setpoint) == pytest.approx(setpoint)
    assert [inverter.word(123, name) for name in ("WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms")] == [0, 1, 0]


def test_an_inverter_that_refuses_writes_counts_with_what_it_feeds_in(windy_scenario, tmp_path, caplog):
    with old_inverter() as inverter:
        inverter.quirk = lambda function, address, written: ExcCodes.ILLEGAL_FUNCTION if written else None
        device = BENCH | {"scale": 12_000, "end_timeout_s": 0.3, "modbus": {"port": inverter.port, "sunspec": True}}
        keys = {"hardware": [device], "time.steps": 1, "record.report": False}
        run = flexloop.run(windy_scenario, tmp_path, overrides=keys)
    assert whole_grid(run, 0).sgen.p_mw[0] == pytest.approx(120)
    assert run.summary["verdict"] == "violated"
    assert "sgen.0 did not acknowledge the safe setpoint" in caplog.text


def test_an_inverter_that_is_silent_to_writes_is_read():
    with old_inverter() as inverter, linked(inverter.port, 0.5, sunspec=True) as ask:
        inverter.quirk = lambda function, address, written: SILENT if written else None
        assert ask(4) == pytest.approx(10)
        inverter.quirk = lambda *_: None


def test_the_timeout_is_for_each_request():
    with old_inverter() as inverter, linked(inverter.port, 0.5, sunspec=True) as ask:
        inverter.delay_s = 0.05
        assert ask(4) == pytest.approx(4)
        inverter.delay_s = 0


@pytest.mark.parametrize("refused", [6, 16])
def test_a_single_register_is_written_by_the_function_that_works(refused):
    with old_inverter() as inverter:
        inverter.quirk = lambda function, *_: ExcCodes.ILLEGAL_ADDRESS if function == refused else None
        assert_driven(inverter)


def test_a_limit_that_cannot_be_read_back():
    with old_inverter() as inverter:
        respond, hidden = inverter.behave, inverter.address(123, "WMaxLimPct") - inverter.first

        def behave(words):
            words[hidden] = [0, *inverter.written(123, "WMaxLimPct")][-1]
            respond(words)
            words[hidden] = 0xFFFF

        inverter.behave = behave
        with linked(inverter.port, sunspec=True) as ask:
            assert [ask(8), ask(3)] == pytest.approx([8, 3])


def latched(sun_w):
    """It takes a limit only as that is switched on. Its `limit_w` is the one in force."""

    def feed_in(models):
        models[103].W_SF.value, models[103].W.value = 0, min(inverter.limit_w, sun_w)

    def take():
        was_on, inverter.is_on = inverter.is_on, inverter.word(123, "WMaxLim_Ena")
        if inverter.is_on != was_on:
            inverter.limit_w = inverter.word(123, "WMaxLimPct") if inverter.is_on else 10_000

    inverter = changing(old_inverter(), feed_in)
    inverter.is_on, inverter.limit_w, inverter.after_write = 0, 10_000, take
    return inverter


@pytest.mark.parametrize("sun_kw", [0, 5, 10])
@pytest.mark.parametrize("limits_kw", [(8, 3, 6), (2, 7, 4), (7,)])
def test_an_inverter_that_takes_a_limit_only_as_it_is_switched_on(monkeypatch, sun_kw, limits_kw):
    monkeypatch.setattr(sunspec, "_REACTION_S", 0.01)
    with latched(1000 * sun_kw) as inverter, linked(inverter.port, sunspec=True) as ask:
        for limit_kw in limits_kw:
            assert (ask(limit_kw), inverter.limit_w) == pytest.approx((min(limit_kw, sun_kw), 1000 * limit_kw))
    assert inverter.limit_w == 0


def test_the_limit_of_any_other_inverter_is_never_lifted():
    with old_inverter() as inverter:
        assert_driven(inverter)
    assert set(inverter.written(123, "WMaxLim_Ena")) == {1}


@pytest.mark.parametrize(("state", "power"), [(1, 0), (2, 0), (8, 0), (4, None)])
def test_an_inverter_without_a_value_gives_0_only_at_rest(state, power):
    def rest(models):
        models[103].set_dict({"W": None, "W_SF": None, "VAr": None, "St": state})

    with old_inverter() as inverter, linked(inverter.port, sunspec=True) as ask:
        assert ask(3 + 1.2j) == pytest.approx(3 + 1.2j)
        changing(inverter, rest)
        assert ask(3 + 1.2j) == power


@pytest.mark.parametrize("point", ["W_SF", "VAr", "VAr_SF"])
def test_a_running_inverter_that_loses_a_point_is_not_known(point):
    with old_inverter() as inverter, linked(inverter.port, sunspec=True) as ask:
        assert ask(3 + 1.2j) == pytest.approx(3 + 1.2j)
        changing(inverter, lambda models: models[103].set_dict({point: None}))
        assert ask(3 + 1.2j) is None


def test_an_inverter_that_is_silent_at_the_other_base_addresses():
    inverter = old_inverter(50000)
    inverter.first, inverter.words, behave = 0, [0] * 50000 + inverter.words, inverter.behave
    models = inverter.words[50000:]

    def from_50000(words):
        inverter.words = models[:] = words[50000:]
        behave(models)
        inverter.words, words[50000:] = words, models

    inverter.behave, inverter.quirk = from_50000, lambda function, address, _: SILENT if address < 50000 else None
    with inverter, linked(inverter.port, 0.4, sunspec=True) as ask:
        assert ask(4) == pytest.approx(4)


def test_two_inverters_behind_a_gateway_share_one_connection(windy_scenario, tmp_path):
    gateway, second, connections = old_inverter(), old_inverter(), set()
    gateway.behind, second.device_id = [second], 2
    gateway.quirk = second.quirk = lambda *_: connections.update(gateway.server.active_connections)
    devices = [
        BENCH | keys | {"modbus": {"port": gateway.port, "sunspec": True, "device_id": device_id}}
        for device_id, keys in ((1, {}), (2, {"element": "sgen.4", "scale": 250}))
    ]
    with gateway:
        keys = {"hardware": devices, "time.steps": 1, "record.report": False}
        run = flexloop.run(windy_scenario, tmp_path, overrides=keys)
    assert whole_grid(run, 0).sgen.p_mw[[0, 4]].tolist() == pytest.approx([5, 1], abs=0.01)
    assert (len(connections), run.summary["timeouts"]) == (1, 0)


def test_a_scale_factor_that_changes_between_any_two_reads():
    factors, percents = itertools.cycle([-2, -1, 0]), []

    def rescale(function, address, written):
        if written and address == inverter.address(123, "WMaxLimPct"):
            percents.append(written[0] * 10.0 ** inverter.word(123, "WMaxLimPct_SF"))
        if not written:
            percent = inverter.word(123, "WMaxLimPct") * 10.0 ** inverter.word(123, "WMaxLimPct_SF")
            factor = next(factors)
            inverter.put(123, WMaxLimPct=round(percent / 10.0**factor), WMaxLimPct_SF=factor)

    with old_inverter() as inverter, linked(inverter.port, sunspec=True) as ask:
        inverter.quirk = rescale
        assert [ask(p_kw) for p_kw in (8, 3, 6, 9)] == pytest.approx([8, 3, 6, 9])
    assert [percent for percent, _ in itertools.groupby(percents)] == pytest.approx([80, 30, 60, 90, 0])


def test_what_another_client_has_left_is_cleared():
    left = ["WMaxLimPct_WinTms", "WMaxLimPct_RmpTms", "VArPct_WinTms", "VArPct_RmpTms", "OutPFSet_Ena"]
    with old_inverter(**dict.fromkeys(left, 1)) as inverter:
        assert_driven(inverter)
    assert [inverter.written(123, name) for name in left] == [[0]] * len(left)


def test_absorbed_q_is_a_percentage_of_its_own_rating():
    with old_inverter() as inverter, linked(inverter.port, sunspec=True) as ask:
        inverter.put(120, VArRtgQ4=-200)  # 2 kvar, where it injects 6
        for q_kvar in (3, -1, -5, 9):
            ask(complex(50, q_kvar))
    assert inverter.written(123, "VArMaxPct") == [500, -500, -1000, 1000, 0]
    assert max(inverter.written(123, "WMaxLimPct")) == 10_000


def test_setpoints_in_watts_stay_within_the_inverters_ratings():
    with new_inverter() as inverter, linked(inverter.port, generates=False, sunspec=True) as ask:
        inverter.put(702, WChaRteMaxRtg=500, VarMaxInjRtg=3000, VarMaxAbsRtg=2000, Var_SF=0, VAMaxRtg=8200, VA_SF=0)
        for drawn, fed_in in [(9 + 9j, (-5000, -2000)), (-9j, (0, 3000)), (-20 - 9j, (8000, 1800))]:
            ask(drawn)
            controls = inverter.parsed()[704]
            assert (controls.WSet.cvalue, controls.VarSet.cvalue) == fed_in


def test_an_inverter_whose_models_have_moved_is_searched_again():
    with old_inverter() as inverter, linked(inverter.port, sunspec=True) as ask:
        assert ask(8) == pytest.approx(8)
        inverter.models = dict(reversed(inverter.parsed().items()))
        inverter.words[:], inverter.writes = inverter._as_words(), []
        eventually(lambda: ask(3) == pytest.approx(3))
    assert min(address for address, _, _ in inverter.writes) == inverter.address(123, "WMaxLimPct")


def test_the_timer_stays_armed_until_a_busy_inverter_has_taken_the_safe_setpoint(caplog):
    timers = []

    def busy(function, address, written):
        if address == inverter.address(123, "WMaxLimPct") and written == [0] and len(timers) < 3:
            timers.append(inverter.word(123, "WMaxLimPct_RvrtTms"))
            return ExcCodes.DEVICE_BUSY
        return None

    with old_inverter() as inverter:
        inverter.quirk = busy
        assert_driven(inverter)
    assert timers == [60] * 3
    assert "did not acknowledge" not in caplog.text


def test_a_safe_setpoint_that_is_never_taken_leaves_the_timer_armed(caplog):
    with old_inverter() as inverter, linked(inverter.port, end_timeout_s=0.5, sunspec=True) as ask:
        ask(5)
        limit = inverter.address(123, "WMaxLimPct")
        inverter.quirk = lambda function, address, _: ExcCodes.DEVICE_BUSY if address == limit else None
    assert inverter.word(123, "WMaxLimPct_RvrtTms") == 60
    assert "sgen.0 did not acknowledge the safe setpoint within 0.5 s" in caplog.text


def test_the_safe_setpoint_does_not_wait_for_a_lost_answer():
    lost = [SILENT]
    registers = {name: {"address": 0, "type": "int16", "scale": 0.001} for name in ("p_set_mw", "p_mw")}
    with plant() as server, linked(server.port, timeout_s=1000, safe=2, **registers) as ask:
        ask(5)
        server.quirk = lambda *_: lost and lost.pop()
        eventually(lambda: not lost)
    assert server.words[0] == 2
