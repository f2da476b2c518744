"""The tutorials run as written, the pages are current, and `flexloop init` gives a scenario that works."""

import json
import re
import shlex
import tomllib
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pandapower as pp
import pytest

import flexloop
from flexloop.cli import reference as commands
from flexloop.scenarios import reference as keys
from flexloop.scenarios.schema import Scenario
from tests.support.grids import mv_grid
from tests.support.paths import DOCS, ROOT

pytestmark = pytest.mark.slow

PAGES = [*ROOT.glob("*.md"), *DOCS.rglob("*.md"), *DOCS.rglob("*.ipynb")]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"))


def test_tutorial(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, out = {}, ""
    for language, text in blocks("tutorials/first-run.md"):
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


@pytest.fixture
def notebook(monkeypatch, tmp_path):
    """Runs a notebook's cells, and returns its variables."""
    monkeypatch.setattr(plt, "show", lambda: (plt.gcf().canvas.draw(), plt.close("all")))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def run(name):
        cells = json.loads((DOCS / "tutorials" / name).read_text())["cells"]
        exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), names := {})
        return SimpleNamespace(**names)

    return run


def test_region_notebook(notebook):
    ran = notebook("region.ipynb")
    assert ran.check.res_ext_grid.iloc[0].tolist() == pytest.approx([ran.p_mw, ran.q_mvar], abs=0.01)
    assert ran.check.res_bus.vm_pu.between(0.9399, 1.0601).all()


def test_controller_notebook(notebook):
    ran = notebook("controller.ipynb")
    assert ran.lp.summary["steps_violated_uncontrolled"] > 0 == ran.lp.summary["steps_violated"]
    assert ran.own.summary["steps_violated"] == 0
    cost, seconds = ran.table.cost.unstack(), ran.table.violation_s.unstack()
    assert (cost.HoldTheLine > cost.LP).all()
    assert (seconds.diff().dropna() > 0).all(axis=None)


@pytest.mark.parametrize("page", ["reference/grids.md", "reference/profiles.md"])
def test_examples_fit_the_schema(page):
    examples = [tomllib.loads(text) for language, text in blocks(page) if language == "toml"]
    assert [Scenario.model_validate({"grid": {"file": "grid.json"}} | example) for example in examples]


@pytest.mark.parametrize(("page", "module"), [("scenario.md", keys), ("commands.md", commands)])
def test_reference_is_current(page, module):
    assert (DOCS / "reference" / page).read_text(encoding="utf-8") == module.reference(), "Run: make reference"


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], page.name


def test_every_page_is_in_the_index():
    listed = set(re.findall(r"\]\(([^)#]*)", (DOCS / "index.md").read_text()))
    assert {str(page.relative_to(DOCS)) for page in PAGES if page.parent.parent == DOCS} <= listed


def test_no_figure_is_left_blank():
    assert not [name for page in PAGES for name in re.findall(r"<!-- figure (\S+) -->\s*<!-- end", page.read_text())]


def test_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert flexloop.__version__ == version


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
