"""The tutorial runs as written, the reference is current, and `flexloop init` gives a scenario that works."""

import re
import shlex
import tomllib
from pathlib import Path

import pandapower as pp
import pytest

import flexloop
from flexloop.scenarios.reference import reference
from flexloop.scenarios.schema import Scenario
from tests.support.grids import mv_grid
from tests.support.paths import DOCS


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"))


def test_tutorial(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, out = {}, ""
    for language, text in blocks("tutorial.md"):
        if language == "python":
            exec(text, names)
        elif language == "sh":
            status, out, error = cli(*shlex.split(text)[1:])
            assert status == 0, error
        elif language == "text":
            assert all(" ".join(line.split()) in " ".join(out.split()) for line in text.splitlines()), out
        else:
            Path({"csv": "profiles.csv", "toml": "scenario.toml"}[language]).write_text(text)
    assert Path("runs/first/report.html").exists()
    assert flexloop.Run("runs/no-q").summary["curtailed_mwh"] > 1 > flexloop.Run("runs/first").summary["curtailed_mwh"]


@pytest.mark.parametrize("page", ["grids.md", "profiles.md"])
def test_examples_fit_the_schema(page):
    examples = [tomllib.loads(text) for language, text in blocks(page) if language == "toml"]
    assert [Scenario.model_validate({"grid": {"file": "grid.json"}} | example) for example in examples]


def test_reference_is_current():
    cure = "Run: python -m flexloop.scenarios.reference > docs/scenario.md"
    assert (DOCS / "scenario.md").read_text(encoding="utf-8") == reference(), cure


def test_init_runs_at_once_and_overwrites_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init")[0] == 0
    noon = {"time.start": "2026-06-01T12:00:00", "time.steps": 1, "record.report": False}
    summary = flexloop.run("scenario.toml", overrides=noon).summary
    assert (summary["steps_violated_uncontrolled"], summary["steps_violated"]) == (1, 0)

    # Every setting that the comments offer must work.
    edited = re.sub(r"(?m)^#(?=\S)", "", Path("scenario.toml").read_text())
    pp.to_json(mv_grid(), "mv.json")
    Path("scenario.toml").write_text(edited)
    assert cli("check", "scenario.toml")[0] == 0

    Path("example-profiles.csv").write_text("mine")
    assert (cli("init")[0], cli("init", "other.toml")[0]) == (2, 0)
    assert (Path("scenario.toml").read_text(), Path("example-profiles.csv").read_text()) == (edited, "mine")
