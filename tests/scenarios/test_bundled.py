"""Every bundled scenario runs for a few intervals in which its grid needs control."""

import pytest

import flexloop
from flexloop.scenarios.loading import bundled_names, load_scenario
from flexloop.scenarios.study import prepare
from tests.support.paths import DOCS

pytestmark = pytest.mark.slow

AT_NOON = {"time.start": "2016-07-25T12:00:00", "time.steps": 2}
SPANS = {
    "paper": {},
    "hardware": {"time.steps": 2, "events.0.at_s": 1},
    "latency": {"time.steps": 8, "events.0.at_s": 10.25},
    **dict.fromkeys(("national-day", "curative-day"), AT_NOON | {"time.steps": 1}),
    "comparison": {"time.steps": 5, "events.1.at_s": 4400},
}


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_scenario_clears_its_grid(name, tmp_path):
    run = flexloop.run(name, tmp_path, overrides=SPANS.get(name, AT_NOON) | {"record.report": False})
    assert run.summary["complete"]
    last = run.steps.iloc[-1]  # with delays, earlier ones end before their setpoints arrive
    needed_control = last.mv_violated_uncontrolled if name == "cascade-day" else last.violated_uncontrolled
    assert (needed_control, last.violated, last.dsos_violated) == (True, False, 0)
    assert not run.summary["steps_insecure"]


def test_each_is_in_the_manual():
    page = (DOCS / "reference" / "bundled.md").read_text()
    assert [name for name in bundled_names() if f"`{name}`" not in page] == []


def test_a_bundled_run_has_no_notes_in_the_terminal_and_none_that_do_not_apply(cli, tmp_path):
    short = "run", "paper", "--set", "time.steps=1", "--set", "record.report=false", "--overwrite", "--out", tmp_path
    assert "note:" not in cli(*short)[2]
    notes = {
        method: " ".join(prepare(load_scenario("simbench-day", {"controller.method": method})).inputs.notes)
        for method in ("lp", "none")
    }
    assert ("the TSO moves" in notes["lp"], "the TSO moves" in notes["none"]) == (True, False)
