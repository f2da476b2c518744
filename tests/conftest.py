import gc
import os
import signal

import pandas as pd
import pytest

import flexloop
from flexloop.cli import main
from tests.support.grids import joint_grid, make_each_net_once, write_scenario
from tests.support.processes import busy_scenario

# A shell starts background jobs with Ctrl-C ignored, and the processes that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ["MPLBACKEND"] = "agg"  # no window opens
gc.set_threshold(50_000)  # the default spends a tenth of the time on sweeping the imports' objects


@pytest.fixture(scope="session", autouse=True)
def _make_each_net_once():
    with pytest.MonkeyPatch.context() as patch:
        make_each_net_once(patch)
        yield


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and returns (exit status, stdout, stderr)."""

    def invoke(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code or 0, *capsys.readouterr()

    return invoke


@pytest.fixture(scope="session")
def windy_scenario(tmp_path_factory):
    """Six intervals on the joint grid: the wind rises until curtailment is needed, and dies down again."""
    times = pd.date_range("2026-03-01", periods=6, freq="15min")
    profiles = pd.DataFrame({"sgen.0.p_mw": [5, 45, 70, 65, 40, 0], "sgen.4.p_mw": [1, 2, 2.5, 2.2, 2, 0.5]}, times)
    return write_scenario(tmp_path_factory.mktemp("windy"), joint_grid(), profiles=profiles)


@pytest.fixture(scope="session")
def windy_run(windy_scenario):
    return flexloop.run(windy_scenario, windy_scenario.parent / "run")


@pytest.fixture(scope="session")
def busy(tmp_path_factory):
    """A scenario with every kind of state, and its unbroken run."""
    scenario = busy_scenario(tmp_path_factory.mktemp("busy"))
    return scenario, flexloop.run(scenario, scenario.parent / "run")
