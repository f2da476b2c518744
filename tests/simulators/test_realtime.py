"""Pacing. The arithmetic is tested on a clock of our own, since a test must not depend on the machine's speed."""

import asyncio
import errno
import threading
import time

import pandas as pd
import pytest

import flexloop
from flexloop.results import writer
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators import pacer
from tests.support import chain
from tests.support.grids import joint_grid, write_scenario

pytestmark = pytest.mark.slow


def test_deadlines_are_absolute_so_delays_do_not_add_up(monkeypatch):
    now = [100.0]

    async def oversleep(seconds):
        now[0] += seconds + 0.003

    monkeypatch.setattr(pacer, "wall", type("Clock", (), {"perf_counter": lambda: now[0]}))
    monkeypatch.setattr(pacer, "asyncio", type("Loop", (), {"sleep": oversleep}))
    pace, starts, lateness = pacer.Pace(speed=2.0), [], []
    for step, work_s in enumerate([0.1, 0.1, 0.8, 0.1, 0.1]):
        asyncio.run(pace.begin_interval(1000 * step))
        starts.append(now[0])
        lateness.append(pace.lateness_ms)
        now[0] += work_s
        assert pace.worked_ms == pytest.approx(1000 * work_s)
    assert starts == pytest.approx([100, 100.503, 101.003, 101.803, 102.003])
    assert lateness == pytest.approx([0, 3, 3, 303, 3])


@pytest.fixture
def scenario(tmp_path):
    return write_scenario(tmp_path, joint_grid(), "[time]\ninterval_s = 1\nsteps = 4\n[record]\nreport = false")


@pytest.mark.mosaik
def test_run_never_gets_ahead_of_the_wall_clock(cli, scenario, tmp_path, monkeypatch):
    began = []
    original = pacer.Pace.begin_interval

    async def begin_interval(self, time_ms):
        await original(self, time_ms)
        began.append(time.perf_counter() - self._origin)

    monkeypatch.setattr(pacer.Pace, "begin_interval", begin_interval)
    status, out, live = cli("run", scenario, "--out", tmp_path / "run", "--set", "realtime.speed=2.5")
    assert status == 0
    assert [at >= step * 0.4 for step, at in enumerate(began)] == [True] * 4
    assert "within limits" in live
    assert "Late start" in out
    assert list(flexloop.Run(tmp_path / "run").summary["timings"]["lateness_ms"]) == ["p50", "p99", "max"]


def test_missed_deadlines_are_counted_or_end_the_run(cli, scenario, tmp_path):
    """At this speed an interval lasts a nanosecond."""
    assert flexloop.run(scenario, tmp_path / "on", overrides={"realtime.speed": 1e9}).summary["deadline_misses"] == 4
    settings = "--set", "realtime.speed=1e9", "--set", "realtime.on_miss=stop"
    status, _, error = cli("run", scenario, "--out", tmp_path / "stop", *settings)
    summary = flexloop.Run(tmp_path / "stop").summary
    assert (status, "after its deadline" in error) == (1, True)
    assert (summary["complete"], summary["steps"], summary["deadline_misses"]) == (False, 1, 1)


@pytest.mark.mosaik
def test_run_works_inside_a_running_event_loop(scenario, tmp_path):
    async def notebook_cell():
        return flexloop.run(scenario, tmp_path / "run")

    assert asyncio.run(notebook_cell()).summary["complete"]


def test_intervals_of_a_tenth_of_a_second(tmp_path, cli):
    """A trip in the middle of one is cleared after the delays, and each has a time of its own."""
    keys = {"time.interval_s": 0.1, "time.steps": 30, "links.delay_s": 0.12, "record.report": True}
    run = chain.run(tmp_path, events=[{"at_s": 1.05, "element": "line.1", "in_service": False}], **keys)
    assert run.summary["violation_s"] == pytest.approx(0.24)
    assert run.steps.violated.to_numpy().nonzero()[0].tolist() == [10, 11]
    assert set(run.steps.time.diff().dropna()) == {pd.Timedelta("100ms")}
    assert run.steps.time[10].strftime("%H:%M:%S.000") in (run.path / "report.html").read_text()
    assert cli("audit", run.path)[0] == 0
    with pytest.raises(flexloop.InputError, match=r"time\.interval_s.*0\.1"):
        chain.run(tmp_path, **{"time.interval_s": 0.05})


def test_a_slow_disk_does_not_hold_the_intervals_up(scenario, tmp_path, monkeypatch):
    free, seen = threading.Event(), []
    monkeypatch.setattr(writer, "sync", lambda _: seen.append(free.wait(60)))
    monkeypatch.setattr(writer, "_MAX_BUFFERED", 3)
    study = prepare(load_scenario(scenario))
    run = execute(study, tmp_path / "run", watch=lambda row: row["step"] == 3 and free.set())
    assert all(seen)
    assert run.steps.step.tolist() == [0, 1, 2, 3]


def test_a_part_that_cannot_be_written_ends_the_run_and_leaves_no_gap(scenario, tmp_path, monkeypatch):
    faults = iter([OSError(errno.ENOSPC, "No space left on device")])

    def sync(_):
        if fault := next(faults, None):
            raise fault

    monkeypatch.setattr(writer, "sync", sync)
    monkeypatch.setattr(writer, "_MAX_BUFFERED", 2)
    with pytest.raises(flexloop.RunError, match="No space left"):
        flexloop.run(scenario, tmp_path / "run")
    assert flexloop.run(out=tmp_path / "run", resume=True).steps.step.tolist() == [0, 1, 2, 3]
