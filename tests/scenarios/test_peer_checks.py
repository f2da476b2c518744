"""What is refused before any socket is opened."""

import pytest

import flexloop
from flexloop.scenarios.loading import load_scenario, stored_scenario
from flexloop.scenarios.peer_checks import exclusive_problems, rating_of
from flexloop.scenarios.study import prepare
from tests.support.grids import joint_grid, write_scenario
from tests.support.modbus_servers import PLANT

PORTS = {"publish": 5601, "subscribe": 5602}
PARK = {"element": "sgen.0"}
P_ALONE = {name: PLANT[name] for name in ("p_set_mw", "p_mw")}
ELSEWHERE = "192.0.2.10"


def prepared(scenario, overrides):
    """By way of a run folder's copy, which has every key."""
    return prepare(stored_scenario(load_scenario(scenario, overrides).model_dump(mode="json"), {}))


@pytest.mark.parametrize(
    "address",
    [
        {"publish": "tcp://*:5601"},
        {"publish": "tcp://0.0.0.0:5601"},
        {"publish": "tcp://[::]:5601"},
        {"publish": "tcp://eth0:5601"},
        {"subscribe": f"tcp://{ELSEWHERE}:5602"},
    ],
)
@pytest.mark.parametrize("table", ["hardware", "external.controller"])
def test_an_address_beyond_loopback_needs_a_key_or_consent(windy_scenario, table, address):
    def keys(**more):
        return {table: [PARK | PORTS | address | more] if table == "hardware" else PORTS | address | more}

    load_scenario(windy_scenario, keys())  # so a stored run still opens
    with pytest.raises(flexloop.InputError, match=r"beyond loopback.*curve.*unencrypted = true"):
        prepared(windy_scenario, keys())
    prepared(windy_scenario, keys(unencrypted=True))


def test_loopback_needs_neither(windy_scenario):
    prepared(windy_scenario, {"hardware": [PARK | {"publish": "tcp://[::1]:5601", "subscribe": "ipc://park"}]})


def test_serve_and_emulate_do_not_listen_beyond_loopback_unasked(cli, tmp_path):
    status, _, error = cli("serve", "--bind", f"{ELSEWHERE}:0")
    assert (status, "--unencrypted" in error) == (2, True)
    for keys in (
        f'publish = 5601\nsubscribe = "tcp://{ELSEWHERE}:5602"',
        f'modbus = {{ host = "{ELSEWHERE}", sunspec = true }}',
    ):
        scenario = write_scenario(tmp_path, joint_grid(), f'[[hardware]]\nelement = "sgen.0"\n{keys}')
        status, _, error = cli("emulate", scenario, "sgen.0")
        assert (status, "unencrypted = true" in error) == (2, True)


@pytest.mark.parametrize("bound", ["max_p_mw", "max_s_mva"])
def test_a_device_without_a_rating_needs_a_bound(windy_scenario, bound):
    load = PORTS | {"element": "load.0", "min_p_mw": 0}
    with pytest.raises(flexloop.InputError, match=r"load\.0 no sn_mva.*max_p_mw"):
        prepared(windy_scenario, {"hardware": [load]})
    study = prepared(windy_scenario, {"hardware": [load | {bound: 12}]})
    rating = rating_of(study.scenario.hardware[0], study.inputs.parts.tso)
    assert [rating.clamp(500), rating.clamp(-500j)] == [12, -12j]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"modbus": PLANT, "valid_s": 5}, r"hardware\[0\].valid_s"),
        ({"modbus": PLANT | {"revert_s": 5}}, "modbus.revert_s: plain registers"),
        ({"modbus": {"sunspec": True, "settle_s": 60}}, "modbus.settle_s"),
        ({"modbus": P_ALONE, "safe_q_mvar": 1}, "safe_q_mvar: the device takes no setpoint for Q"),
        ({"modbus": P_ALONE, "max_q_mvar": 1}, "max_q_mvar: the device takes no setpoint for Q"),
        ({"modbus": PLANT, "safe_p_mw": 5, "scale": 0.01}, "safe_p_mw: its register cannot hold"),
        ({"modbus": PLANT | {"p_mw": {"address": 5, "type": "int16", "word_order": "little"}}}, "p_mw.word_order"),
        (PORTS | {"unencrypted": True, "curve": {"secret_key_file": "a", "peer_key_file": "b"}}, "only one of them"),
    ],
)
def test_a_devices_key_without_effect_is_refused(windy_scenario, keys, message):
    with pytest.raises(flexloop.InputError, match=message):
        prepared(windy_scenario, {"hardware": [PARK | keys]})


@pytest.mark.parametrize("key", ["grid", "controller", "dso.bus2"])
def test_an_external_part_cannot_be_placed(windy_scenario, key):
    with pytest.raises(flexloop.InputError, match=f"placement.{key}: "):
        prepared(windy_scenario, {f"placement.{key}": "process", f"external.{key}.emulate": True})


def test_a_place_for_no_dso_is_refused(windy_scenario):
    with pytest.raises(flexloop.InputError, match=r"placement\.dsos: "):
        prepared(windy_scenario, {"placement": {"dsos": "process", "dso": {"bus2": "here", "bus3": "here"}}})


def test_what_runs_side_by_side_cannot_share(windy_scenario):
    devices = [
        PARK | {"modbus": {"sunspec": True}},
        {"element": "sgen.1", "emulate": True, "modbus": {"sunspec": True}},
        {"element": "sgen.2", "emulate": True, "subscribe": 5602},
        {"element": "sgen.3", "emulate": True},
    ]
    overrides = {"hardware": devices, "placement": {"grid": "127.0.0.1:5678", "controller": "process"}}
    problems = exclusive_problems(load_scenario(windy_scenario, overrides))
    assert [one.partition(":")[0] for one in problems] == [
        "hardware[0].modbus",
        "hardware[2].subscribe",
        "placement.grid",
    ]
