"""One connection by itself: frames, their faults, joining and leaving, and CURVE."""

import asyncio
import contextlib
import json
import math
import re
import stat
import time

import pytest
from zmq.auth import load_certificate

from flexloop import InputError, RunError
from flexloop.simulators.bridge import samples
from flexloop.simulators.bridge.peer import Patience, Peer, answers, arrival, tend
from flexloop.simulators.bridge.wire import MAX_FRAME_BYTES, Keys, Wire
from flexloop.simulators.elements.devices import Rating
from tests.support.peers import addresses, device, scripted

FAITHFUL = device(lambda vm, p, q: (p, q))


def talk(where, conversation, timeout_s=20.0, start_timeout_s=20.0, keys=None, **options):
    """Runs `conversation(peer, ask)`, where `await ask(p)` gives the answer to a setpoint."""

    async def main():
        with contextlib.closing(Wire(where["publish"], keys)) as wire:
            wire.connect(where["subscribe"])
            patience = Patience(timeout_s, start_timeout_s)
            peer = Peer("sgen.0", wire, patience, samples.read_measured, max_bytes=samples.MAX_BYTES, **options)

            async def ask(p_mw):
                peer.ask(lambda sequence: samples.write(sequence, (1.0, p_mw, 0)))
                await answers([peer])
                return peer.take()

            tending = asyncio.ensure_future(tend([peer]))
            await conversation(peer, ask)
            assert not tending.done()
            tending.cancel()

    asyncio.run(main())


def test_frame_is_villasnodes_and_every_value_a_float():
    before, frame = time.time_ns(), samples.write(7, (1, 5, -1e-7))
    (sample,) = json.loads(frame)
    assert (sample["sequence"], sample["data"]) == (7, [1.0, 5.0, -1e-7])
    assert all(isinstance(value, float) for value in sample["data"])
    seconds, nanoseconds = sample["ts"]["origin"]
    assert before <= seconds * 10**9 + nanoseconds <= time.time_ns()
    assert 0 <= nanoseconds < 10**9


def test_bad_frames_are_dropped_and_counted():
    def faults(n):
        texts = [
            "[NaN, 0]",
            "[0, Infinity]",
            "[1e999, 0]",
            "[1e9, 0]",
            '["1", 2]',
            "[true, 0]",
            "[1]",
            "[1, 2, 3]",
            "null",
        ]
        return [
            *(f'[{{"sequence": {n}, "data": {text}}}]'.encode() for text in texts),
            *(b"", b"\xff\xfe", b"[]", b"[[]]", b'{"data": [1, 2]}', b"[" * 50_000, b"cos\nsystem\n(S'true'\ntR."),
            [{"sequence": n, "data": [9, 9], "padding": "x" * samples.MAX_BYTES}],
            *([{"sequence": wrong, "data": [9, 9]}] for wrong in (n - 1, n + 1, -1, 10**30, "1", 1.5)),
        ]

    def reply(frame):
        n, good = frame[0]["sequence"], FAITHFUL(frame)
        return [*faults(n), *good, *good] if n == 2 else good

    async def conversation(peer, ask):
        await arrival(peer)
        assert [await ask(p_mw) for p_mw in (1, 2, 3)] == [1, 2, 3]
        assert peer.costs() == {"timeouts": 0, "frames_dropped": len(faults(2)) + 1}

    with scripted(where := addresses(), reply):
        talk(where, conversation)


def test_all_that_villasnode_may_send_is_taken():
    def reply(frame):
        n = frame[0]["sequence"]
        return [
            [{"data": [1, 0]}],
            [{"sequence": n - 1, "data": [9.0, 9.0]}, {"ts": {}, "sequence": n, "data": [2.0, 0.0]}],
            (b"filter", [{"ts": {"origin": [1, 2], "received": [1, 3]}, "sequence": n, "data": [3.0, 0.0]}]),
        ][n - 1 : n]

    async def conversation(peer, ask):
        await arrival(peer)
        assert [await ask(0) for _ in range(3)] == [1, 2, 3]
        assert not any(peer.costs().values())

    with scripted(where := addresses(), reply):
        talk(where, conversation)


def test_frame_that_zeromq_hangs_up_on_does_not_end_the_connection():
    giants = [b"x" * (MAX_FRAME_BYTES + 1)]

    async def conversation(peer, ask):
        await arrival(peer)
        assert [await ask(1), await ask(2)] == [1, 2]
        assert peer.costs() == {"timeouts": 0, "frames_dropped": 1}

    with scripted(where := addresses(), lambda frame: [giants.pop()] if giants else FAITHFUL(frame)):
        talk(where, conversation)


def test_late_answer_is_not_taken_for_the_next():
    def reply(frame):
        n = frame[0]["sequence"]
        return [] if n == 2 else [[{"sequence": 2, "data": [2, 0]}]] * (n == 3) + FAITHFUL(frame)

    async def conversation(peer, ask):
        await arrival(peer)
        assert await ask(1) == 1
        patience, peer.patience = peer.patience, Patience(0.05, 0)
        assert await ask(2) is None
        peer.patience = patience
        assert await ask(3) == 3
        assert peer.costs() == {"timeouts": 1, "frames_dropped": 1}

    with scripted(where := addresses(), reply):
        talk(where, conversation)


def test_starting_late_and_slowly_is_no_timeout():
    where = addresses()

    def slow(frame):
        time.sleep(0.2 * (len(heard) == 1))
        return FAITHFUL(frame)

    async def conversation(peer, ask):
        nonlocal heard
        waiting = asyncio.ensure_future(arrival(peer))
        await asyncio.sleep(0.3)
        assert not waiting.done()
        with scripted(where, slow) as heard:
            await waiting
            assert await ask(1) == 1
            peer.patience = Patience(20, 0)
            assert await ask(2) == 2
        assert len(heard) > 2  # it was asked again meanwhile, and its answers to that are not held against it
        assert not any(peer.costs().values())

    heard = []
    talk(where, conversation, timeout_s=0.05)


def test_peer_that_returns_gets_the_standing_setpoint():
    where = addresses()

    async def conversation(peer, ask):
        with scripted(where, FAITHFUL):
            await arrival(peer)
            assert await ask(1) == 1
        peer.patience = Patience(0.05, 0)
        assert await ask(2) is None
        with scripted(where, FAITHFUL) as heard:
            async with asyncio.timeout(20):
                while not heard:
                    await asyncio.sleep(0.01)
            peer.patience = Patience(20, 0)
            assert (heard[0][0]["data"], await ask(3)) == ([1, 2, 0], 3)
        assert peer.costs() == {"timeouts": 1, "frames_dropped": 0}

    talk(where, conversation)


@pytest.mark.parametrize("is_numbered", [True, False])
def test_setpoint_is_renewed_and_the_answers_to_that_are_not_taken_for_others(is_numbered):
    def reply(frame):
        time.sleep(0.03)
        return FAITHFUL(frame) if is_numbered else [[{"data": frame[0]["data"][1:]}]]

    async def conversation(peer, ask):
        await arrival(peer)
        assert await ask(1) == 1
        peer.renew_s, count = 0.0, len(heard)
        peer.tend()
        peer.renew_s = math.inf
        assert await ask(2) == 2
        assert [frame[0]["data"][1] for frame in heard[count:]] == [1, 2]
        assert not any(peer.costs().values())

    with scripted(where := addresses(), reply) as heard:
        talk(where, conversation)


def test_what_a_free_running_device_said_long_ago_is_no_answer():
    async def conversation(peer, ask):
        await arrival(peer)
        assert await ask(1) == 1
        async with asyncio.timeout(20):
            while peer.newest is None:
                await asyncio.sleep(0.01)
        peer.patience = Patience(0.02, 0)
        await asyncio.sleep(0.05)
        assert await ask(2) is None

    def twice(frame):
        return [[{"data": [1, 0]}]] * 2 if frame[0]["data"][1] == 1 else []

    with scripted(where := addresses(), twice):
        talk(where, conversation, free_running=True)


def test_free_running_device_may_restart_its_numbering():
    # Each question draws these (sequence, p_mw); of each group only the last is new.
    groups = iter([[(50, 1)], [(50, 1), (49, 8), (51, 2)], [(0, 3)], [(2**62, 4)], [(2, 8), (3, 5)], [(3, 6)]])

    async def conversation(peer, ask):
        await arrival(peer)
        assert [await ask(0) for _ in range(6)] == [1, 2, 3, 4, 5, 6]
        assert peer.costs() == {"timeouts": 0, "frames_dropped": 3}

    with scripted(where := addresses(), lambda _: [[{"sequence": n, "data": [p, 0]}] for n, p in next(groups)]):
        talk(where, conversation, free_running=True)


@pytest.mark.parametrize(
    ("asked", "sent"), [(3 + 1j, 3 + 1j), (9 + 0j, 4 + 0j), (-2 - 9j, -2j), (9 + 9j, 4 + 3j), (1 + 9j, 1 + 4j)]
)
def test_clamping(asked, sent):
    assert Rating(-2j, 4 + 4j, max_s_mva=5).clamp(asked) == sent


def test_port_that_is_taken():
    with (
        contextlib.closing(Wire(addresses()["publish"])) as wire,
        pytest.raises(RunError, match=re.escape(wire.address)),
    ):
        Wire(wire.address)


@pytest.fixture
def key_folder(cli, tmp_path):
    assert [cli("keys", tmp_path / name)[0] for name in ("run", "device", "stranger", "run")] == [0, 0, 0, 2]
    assert stat.S_IMODE((tmp_path / "run.key_secret").stat().st_mode) == 0o600
    return tmp_path


@pytest.mark.parametrize("who", ["device", "stranger", None])
def test_curve_admits_one_key(key_folder, who):
    def configure(inbound, outbound):
        for socket in (inbound, outbound):
            socket.curve_publickey, socket.curve_secretkey = load_certificate(key_folder / f"{who}.key_secret")
        outbound.curve_server, inbound.curve_serverkey = True, load_certificate(key_folder / "run.key")[0]

    async def conversation(peer, ask):
        await arrival(peer)
        assert (peer.wire.connected, peer.wire.subscribed) == (admitted, admitted)
        assert await ask(1) == (1 if admitted else None)

    admitted, keys = who == "device", Keys.load(key_folder / "run.key_secret", key_folder / "device.key")
    with scripted(where := addresses(), FAITHFUL, who and configure) as heard:
        talk(where, conversation, *((20, 20) if admitted else (0.1, 0.4)), keys=keys)
    assert bool(heard) == admitted


def test_faulty_key_files(key_folder):
    (key_folder / "short.key").write_text('curve\n    public-key = "abcde"\n')
    (key_folder / "binary.key").write_bytes(b"\xff\x00")
    for secret, peer, message in [
        ("run.key", "device.key", "holds no secret key"),
        ("run.key_secret", "absent.key", "Cannot read"),
        ("run.key_secret", "short.key", "not a ZeroMQ certificate"),
        ("binary.key", "device.key", "not a ZeroMQ certificate"),
    ]:
        with pytest.raises(InputError, match=message):
            Keys.load(key_folder / secret, key_folder / peer)
