import functools
import gc
import pickle
import signal
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop.cli import main
from flexloop.inputs import serialisation
from flexloop.inputs.grids import files
from tests.grids import fresh, joint_grid, write_scenario
from tests.processes import busy_scenario

# A shell starts background jobs with Ctrl-C ignored, and the processes that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(50_000)  # the default spends a tenth of the time on sweeping the imports' objects


def _remembering(to_json):
    text_of = functools.lru_cache(50)(lambda pickled: to_json(pickle.loads(pickled)))

    def write(net, filename=None):
        text = text_of(pickle.dumps(net))
        return text if filename is None else Path(filename).write_text(text, encoding="utf-8")

    return write


@pytest.fixture(scope="session", autouse=True)
def _make_each_net_once():
    """pandapower takes longer to build, write or read a small grid than flexloop takes to run it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pp, "create_empty_network", fresh(pp.create_empty_network))
        patch.setattr(pp.auxiliary, "NUMBA_INSTALLED", False)  # its example nets would compile a power flow
        patch.setattr(pp, "to_json", _remembering(pp.to_json))
        for module in (files, serialisation):
            patch.setattr(module, "parse_net", fresh(module.parse_net))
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
