"""`flexloop compare`, judged by arithmetic and by plain runs."""

import sys
from urllib.parse import unquote

import pandas as pd
import pytest

import flexloop
from flexloop.cli import main
from flexloop.compare.design import Design
from flexloop.compare.ranking import ranked
from flexloop.scenarios.controller_file import ControllerFile
from tests.support import chromium
from tests.support.chain import chain
from tests.support.grids import write_scenario

pytestmark = pytest.mark.slow

tab, offline, visit = chromium.tab, chromium.offline, chromium.visit

TRIP = '[[events]]\nat_s = 100\nelement = "line.1"\nin_service = false\n'
SCALES = "id => ['xaxis', 'yaxis'].map((axis) => document.getElementById(id).layout[axis].range)"
FRAGILE = """
class Fragile:
    def decide(self, measurement, offers):
        if measurement.vm_pu["0"] != 1.02:
            raise ValueError("=the slack has moved <b>")
"""


def without_dask(patch):
    for name in ("distributed", "dask", "locket", "flexloop.sweep.cluster"):
        patch.setitem(sys.modules, name, None)


def arguments(home):
    own = "--controller", f"{home / 'own.py'}:Fragile", "--methods", "pro-rata"
    return "compare", home / "scenario.toml", "--out", home / "out", "--seeds", "4,7", "--delays", "2", *own


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A comparison in which a user's controller fails on noise."""
    home = tmp_path_factory.mktemp("compare")
    write_scenario(home, chain(dsos=1, wind_mw=50.0), TRIP)
    (home / "own.py").write_text(FRAGILE)
    with pytest.MonkeyPatch.context() as patch:
        without_dask(patch)
        with pytest.raises(SystemExit, match="1"):
            main([*map(str, arguments(home)), "--picture", str(home / "picture.png")])
    return home


def test_table_has_every_seed_and_a_failure_loses_nothing_else(home):
    table = pd.read_parquet(home / "out" / "compare.parquet").set_index(["controller", "data", "seed"])
    assert table.status.tolist() == ["done"] * 6 + ["failed"] * 2
    assert table.error["Fragile"]["imperfect"].str.contains("the slack has moved").all()
    # One round trip, or all the rest of the interval.
    assert table.violation_s[:, "clean"].tolist() == [4, 4, 800, 800]
    assert len(list(home.glob("out/runs/*"))) == 4
    keys = {"controller.method": "pro-rata", "links.delay_s": 2, "record.report": False}
    keys |= {"errors": {"impedance": 0.1, "vm_pu": 0.002, "power": 0.01, "seed": 7}}
    keys |= {"forecast": {"sgens": 0.08, "loads": 0.03, "seed": 7}}
    plain, costs = flexloop.run(home / "scenario.toml", home / "plain", overrides=keys), table.cost["pro-rata"]
    assert costs["imperfect", 4] != costs["imperfect", 7] == plain.summary["cost"]
    assert pd.read_csv(home / "out" / "compare.csv").cost.tolist() == pytest.approx(table.cost.tolist(), nan_ok=True)
    assert (home / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_same_command_runs_only_what_failed(cli, home, monkeypatch):
    without_dask(monkeypatch)
    status, shown, error = cli(*arguments(home))
    assert (status, "4 of 6 runs are done already" in error, "2 of 6 runs failed" in error) == (1, True, True)
    assert "imperfect 2 Fragile 0/2" in " ".join(shown.split())
    assert "clean, 2 s: 2. Fragile. Ends more intervals violated than pro-rata: 1 against 0." in shown


def test_page_shows_means_and_spread(home, visit):
    runs = pd.read_parquet(home / "out" / "compare.parquet").query("data == 'imperfect' and complete")
    with visit(home / "out" / "report.html") as page:
        mean, legend = chromium.traces(page, "tradeoff-imperfect")
        assert (mean["y"], legend["name"]) == ([pytest.approx(runs.breach_s.mean())], "delay 2 s")
        assert (mean["name"], mean["x"]) == ("pro-rata", [pytest.approx(runs.cost.mean())])
        assert mean["x"][0] + mean["error_x"]["array"][0] == pytest.approx(runs.cost.max())
        assert "2 of 8 rows failed" in page.inner_text(".notice")
        assert "moved <b>" in page.inner_text("#runs")
        assert page.locator("#means tr").all_inner_texts()[1].split()[:4] == ["clean", "2", "1", "pro-rata"]
        ranges = [page.evaluate(SCALES, f"tradeoff-{data}") for data in ("clean", "imperfect")]
        assert ranges[0] == ranges[1]
        links = [unquote(one.get_attribute("href")) for one in page.locator("#runs a").all()]
        assert [(home / "out" / link).is_file() for link in links] == [True] * 6
    with visit(home / "out" / "report.html", width=375) as page:
        assert chromium.misfits(page) == []


def test_controllers_rank_by_limits_first_and_then_by_cost():
    rows = [
        ("dear", 0, 100, 30),
        ("slow", 0, 400, 5),
        ("failed", None, None, None),
        ("good", 0, 120, 20),
        ("idle", 1, 0, 0),
    ]
    means = pd.DataFrame(rows, columns=["controller", "ended", "breach_s_mean", "cost_mean"])
    table = ranked(means.assign(data="clean", delay_s=0, done=means.ended.notna()), 10_000)
    assert table.controller.tolist() == ["good", "dear", "slow", "idle", "failed"]
    assert table["rank"].tolist() == ["1", "2", "3", "4", ""]
    reasons = [" ".join(one.split()) for one in table.reason[1:3]]
    assert reasons == ["Costs 50.0 % more than good", "4.67 min longer in violation than good"]


@pytest.mark.parametrize(
    ("toml", "clean", "imperfect", "errors"),
    [
        ("", [None], [3, 5], (0.1, 0.08)),
        ("[links.dso.bus2.regions]\nloss = 0.1", [3, 5], [3, 5], (0.1, 0.08)),
        ("[forecast]\nsgens = 0.2", [None], [3, 5], (0, 0.2)),
        ('[errors]\nmodel_file = "grid.json"', [None], [None], (0, 0)),
    ],
)
def test_scenario_s_own_errors_count_and_seeds_only_where_there_is_chance(tmp_path, toml, clean, imperfect, errors):
    (tmp_path / "grid.json").touch()
    (tmp_path / "scenario.toml").write_text('[grid]\nfile = "grid.json"\n' + toml)
    runs = Design(["lp"], [], [0.5], [3, 5]).combinations(str(tmp_path / "scenario.toml"), {})
    assert [one.values["seed"] for one in runs] == clean + imperfect
    first, last = runs[0].scenario, runs[-1].scenario
    assert (first.errors.mislead_controller, first.forecast.is_set) == (False, False)
    assert (last.errors.impedance, last.forecast.sgens, last.links.delay_s) == (*errors, 0.5)
    draws = [*map(bool, errors), bool(clean[-1])]
    assert [last.errors.seed, last.forecast.seed, last.links.seed] == [5 * one for one in draws]


def test_controllers_of_one_name_are_told_apart():
    users = [ControllerFile(*one, b"") for one in (("/a/x.py", "A"), ("/b/x.py", "A"), ("/y.py", "A"), ("/y.py", "lp"))]
    assert Design(["lp"], users, [0], [0]).names == ["lp", "/a/x.py:A", "/b/x.py:A", "y.py:A", "y.py:lp"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["--seeds", "0"], "is a count"),
        (["--seeds", "1,1"], "1 is given twice"),
        (["--seeds", "999999999"], "runs at most"),
        (["--delays", "1s"], "cannot read '1s'"),
        (["--delays", "nan"], "no delay"),
        (["--methods", "lp,prorata"], "pro-rata"),
        (["--methods", ""], "give a --controller"),
        (["--set", "links.delay_s=1"], "Use --delays"),
        (["--set", "external.controller.emulate=true"], "external.controller"),
        (["--controller", "absent.py:Cap"], "cannot read absent.py"),
        (["--picture", "a.svg"], "does not end in .png"),
        (["--workers", "2"], "flexloop[cluster]"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(cli, tmp_path, monkeypatch, given, message):
    without_dask(monkeypatch)
    status, _, error = cli("compare", "--out", tmp_path / "out", *given)
    assert (status, message in error, (tmp_path / "out").exists()) == (2, True, False)
