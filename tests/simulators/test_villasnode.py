"""Devices behind a VILLASnode that stays up from run to run."""

import asyncio
import contextlib
import itertools
import time

import pytest

import flexloop
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators.bridge import samples
from flexloop.simulators.bridge.numbering import SampleNumbering
from flexloop.simulators.bridge.peer import Patience, Peer, arrival, tend
from flexloop.simulators.bridge.sample_link import SampleLink
from flexloop.simulators.bridge.wire import Wire
from flexloop.simulators.elements.devices import Device, Rating
from flexloop.simulators.elements.safety import make_safe
from tests.support.peers import addresses, device, scripted
from tests.support.villasnode import Hooks, first, villasnode

pytestmark = pytest.mark.slow

SAFE_MW = -1.0
ECHO = device(lambda vm, p, q: (p, q))


def unnumbered(frame):
    return [[{"data": frame[0]["data"][1:]}]]


def counting():
    count = itertools.count(100)
    return lambda frame: [[{"sequence": next(count), "data": frame[0]["data"][1:]}]]


def drive(where, setpoints, match="sequence", timeout_s=20.0, start_timeout_s=20.0, meanwhile=lambda p_mw: None):
    """One run's talk with a device. Returns what was measured after each setpoint, and the counts."""

    async def main(wire):
        patience = Patience(timeout_s, start_timeout_s)
        peer = Peer("sgen.0", wire, patience, samples.read_measured, free_running=match == "latest")
        own = Device(SampleLink(peer, 60, 0.1), Rating(-100 - 100j, 100 + 100j), complex(SAFE_MW), 20)
        measured = []
        tending = asyncio.ensure_future(tend([peer]))
        await arrival(peer)
        for p_mw in setpoints:
            own.ask(1.0, complex(p_mw))
            meanwhile(p_mw)
            await own.collect()
            measured.append(own.measured)
            peer.patience = Patience(20, 0)
        tending.cancel()
        costs = peer.costs()
        make_safe({"sgen.0": own})
        assert own.link.doubt() is None
        return measured, costs

    with contextlib.closing(Wire(where["publish"])) as wire:
        wire.connect(where["subscribe"])
        return asyncio.run(main(wire))


def received(node, heard):
    """Waits for the safe setpoint and its answer. Gives the setpoints' P since the last call, without repeats."""
    deadline = time.monotonic() + 20
    while not (heard and heard[-1][0]["data"][1] == SAFE_MW and heard[-1][0]["sequence"]):
        assert time.monotonic() < deadline, heard
        time.sleep(0.01)
    node.wait_for_answers()
    powers = [p_mw for p_mw, _ in itertools.groupby(frame[0]["data"][1] for frame in heard)]
    heard.clear()
    return powers


def passed(hooks, sequences):
    return [n for n in sequences if hooks.process({"sequence": n, "data": []})]


def test_mock_drops_a_run_that_counts_from_one():
    assert passed(Hooks(), [1, 2, 3, 1, 2, 3, 4, 0, 0, 1, 1]) == [1, 2, 3, 4, 0, 1]


@pytest.mark.parametrize("earlier", [[], [0], [7], [50]])
@pytest.mark.parametrize("free_running", [False, True])
def test_whichever_frames_are_lost_the_safe_setpoint_and_later_ones_get_through(earlier, free_running):
    for lost in itertools.product([False, True], repeat=6):
        down, up, numbering, last = Hooks(), Hooks(), SampleNumbering(free_running=free_running), 0
        assert passed(up, passed(down, earlier)) == earlier
        fates = iter(lost)
        down.lose = up.lose = lambda sample, fates=fates: next(fates, False)
        for _ in range(9):
            sequences = numbering.question(last)
            last, arrived = max(last, *sequences), passed(down, sequences)
            if answered := sequences[-1] in passed(up, arrived):
                numbering.confirm()
        assert arrived if free_running else answered, lost
        assert passed(down, numbering.farewell(last)), lost


@pytest.mark.parametrize(
    ("match", "reply"), [("sequence", ECHO), ("latest", ECHO), ("latest", unnumbered), ("latest", counting())]
)
def test_each_run_gets_through(match, reply):
    with villasnode() as node, scripted(node.device, reply) as heard:
        node.wait_for_device()
        for setpoints in ([1, 2, 3, 4, 5], [6, 7], [], [8]):
            assert drive(node.run, setpoints, match) == (setpoints, {"timeouts": 0, "frames_dropped": 0})
            assert received(node, heard) == [*setpoints, SAFE_MW]


@pytest.mark.parametrize(("way", "count"), [("down", 1), ("up", 1), ("down", 3), ("up", 3)])
def test_first_frames_of_the_second_run_are_lost(way, count):
    with villasnode() as node, scripted(node.device, ECHO) as heard:
        node.wait_for_device()
        drive(node.run, range(20))
        received(node, heard)
        getattr(node, way).lose = first(count)
        assert drive(node.run, [30, 31], timeout_s=0.2) == ([30, 31], {"timeouts": 0, "frames_dropped": 0})
        assert received(node, heard) == [30, 31, SAFE_MW]


def test_safe_setpoint_arrives_though_nothing_else_did():
    with villasnode() as node, scripted(node.device, ECHO) as heard:
        node.wait_for_device()
        drive(node.run, range(20))
        received(node, heard)
        node.down.lose = lambda sample: sample["data"][1] != SAFE_MW
        assert drive(node.run, [30], timeout_s=0.05, start_timeout_s=0.5)[0] == [None]
        assert received(node, heard) == [SAFE_MW]


def test_late_answer_to_the_first_frame_is_not_taken_for_the_second():
    withheld = []

    def reply(frame):
        withheld.extend(ECHO(frame))
        return [withheld.pop(0) for _ in range(len(withheld))] if frame[0]["data"][1] != 1 else []

    with villasnode() as node, scripted(node.device, reply):
        node.wait_for_device()
        measured, costs = drive(node.run, [1, 2], timeout_s=0.1, start_timeout_s=0.6)
    assert (measured, costs["timeouts"]) == ([None, 2], 1)


def test_device_that_starts_behind_the_node_after_the_run():
    with villasnode() as node, contextlib.ExitStack() as stack:
        with scripted(node.device, ECHO) as heard:
            node.wait_for_device()
            drive(node.run, range(20))
            received(node, heard)

        def start(p_mw):
            if p_mw == 30:
                time.sleep(0.1)
                stack.enter_context(scripted(node.device, ECHO))

        assert drive(node.run, [30, 31], timeout_s=0.2, meanwhile=start)[0] == [30, 31]


def test_slow_starter_without_numbers_does_not_lag_behind():
    def reply(frame):
        time.sleep(0.4 if len(heard) == 1 else 0.01)
        return unnumbered(frame)

    with scripted(where := addresses(), reply) as heard:
        assert drive(where, [1, 2, 3], timeout_s=0.3)[0] == [1, 2, 3]
    assert [frame[0]["data"][1] for frame in heard].count(1) > 1


def test_device_that_ignores_the_number_zero():
    with scripted(where := addresses(), lambda frame: ECHO(frame) if frame[0]["sequence"] else []):
        assert drive(where, [1, 2], timeout_s=0.2) == ([1, 2], {"timeouts": 0, "frames_dropped": 0})


def test_whole_runs_and_a_resumed_one(windy_scenario, tmp_path):
    def fail(row):
        if row["step"] == 1:
            raise flexloop.RunError("stop")

    with villasnode() as node, scripted(node.device, device(lambda vm, p, q: (0.98 * p, q))) as heard:
        node.wait_for_device()
        own = node.run | {"element": "sgen.0", "timeout_s": 30, "safe_p_mw": SAFE_MW}
        overrides = {"hardware": [own], "time.steps": 3, "controller.method": "none", "record.report": False}
        study = prepare(load_scenario(windy_scenario, overrides))
        runs = [execute(study, tmp_path / "whole")]
        assert received(node, heard) == [5, 45, 70, SAFE_MW]
        with pytest.raises(flexloop.RunError, match="stop"):
            execute(study, tmp_path / "broken", watch=fail)
        assert received(node, heard)[:2] == [5, 45]
        runs.append(execute(study, tmp_path / "broken", resume=True))
        assert received(node, heard) == [70, SAFE_MW]
    for run in runs:
        assert run.steps.curtailed_mw.tolist() == pytest.approx([0.02 * 5, 0.02 * 45, 0.02 * 70])
        assert (run.summary["timeouts"], run.summary["frames_dropped"]) == (0, 0)
