"""flexloop in processes of the test's own, and comparing their runs."""

import contextlib
import subprocess
import sys
import time

import pandas as pd
import pytest

import flexloop
from flexloop.audit.auditor import Auditor
from flexloop.results.export import whole_grid
from flexloop.results.tables import COLUMNS
from flexloop.scenarios.runner import execute
from tests.support.grids import joint_grid, solve, worst_excess, write_scenario

# All that has state: moving taps, standing setpoints, messages on their way, chance, a busy controller and events.
BUSY = """
[time]
interval_s = 2
steps = 8
[links]
delay_s = 0.7
jitter_s = 3.0
loss = 0.15
seed = 2
[response]
delay_s = 1.1
hold_s = 7
[controller]
computing_s = 0.9
[prices.dso.bus3]
p_per_mwh = 20
[[events]]
at_s = 3.3
element = "load.0"
step_p_mw = -8
[[events]]
at_s = 9.5
element = "line.3"
in_service = false
[record]
flush_s = 0
report = false
"""


def busy_scenario(folder):
    times = pd.date_range("2026-01-29 01:59:50", periods=4, freq="8s", tz="Europe/Berlin")
    profiles = pd.DataFrame({"sgen.0.p_mw": [70, 20, 65, 40], "load.1.p_mw": [1 / 3, 9, 2, 8]}, times)
    net = joint_grid()
    net.line["length_km"] /= 0.9  # so that JSON cannot hold every digit
    return write_scenario(folder, net, BUSY, profiles)


def assert_same_results(one, other):
    for name in COLUMNS:
        a, b = (run.table(name).filter(regex="(?<!_ms)$") for run in (one, other))
        if name in ("messages", "regions", "setpoints"):  # logs, in the order in which simulators are named
            keys = [key for key in ("step", "kind", "dso", "target", "sequence") if key in a]
            a, b = (table.sort_values(keys, ignore_index=True) for table in (a, b))
        assert a.to_json(double_precision=15, date_format="iso") == b.to_json(double_precision=15, date_format="iso"), (
            name
        )


@contextlib.contextmanager
def command(*arguments):
    if sys.platform == "win32":
        pytest.skip("needs POSIX signals")
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    options["process_group"] = 0  # a stopped member can get its whole group hung up
    with subprocess.Popen([sys.executable, "-m", "flexloop", *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_steps(folder, count, process):
    deadline = time.monotonic() + 300
    while not ((folder / "summary.json").exists() and len(flexloop.Run(folder).steps) >= count):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


def stop_after(study, folder, step):
    def watch(row):
        if row["step"] == step:
            raise flexloop.RunError("stop")

    with pytest.raises(flexloop.RunError, match="stop"):
        execute(study, folder, resume=True, watch=watch)


def assert_within_limits(run, step=0):
    """By pandapower, in the whole true grid."""
    voltage, loading = worst_excess(solve(whole_grid(run, step)))
    assert voltage < 0.001
    assert loading < 0.5


def assert_audited(run):
    assert not any(one.disagreements for one in Auditor(run).outcomes(run.steps.step.tolist()))
