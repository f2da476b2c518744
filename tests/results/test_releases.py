"""What a release has stored must open in every later one."""

import shutil
import tomllib

import pandas as pd
import pytest

import flexloop
from flexloop.inputs.serialisation import read_profiles
from flexloop.results.export import whole_grid
from flexloop.scenarios.schema import Scenario
from tests.support.grids import joint_grid, read_json, solve, write_scenario
from tests.support.paths import FORMAT_1, ROOT


@pytest.mark.parametrize(("name", "steps"), [("finished", 3), ("unfinished", 2)])
def test_run_folder_of_format_1_opens_whole(cli, tmp_path, name, steps):
    folder = shutil.copytree(FORMAT_1 / name, tmp_path / name)
    run = flexloop.Run(folder)
    stored = {key: value for key, value in read_json(folder / "summary.json").items() if key != "timings"}
    assert {key: run.summary[key] for key in stored} == pytest.approx(stored)
    assert (run.summary["steps"], run.summary["complete"]) == (steps, name == "finished")
    assert run.steps.time[1].isoformat() == "2026-03-01T00:15:00+01:00"
    assert run.steps.violation_s[:2].tolist() == [0, 4]
    tables = ("grid", "dsos", "regions", "setpoints", "messages")
    assert [len(run.table(table, [0, 1])) for table in tables] == [2, 4, 4, 3, 10]
    assert Scenario.model_validate(run.scenario).links.delay_s == 2
    net = solve(whole_grid(run, 1))
    assert net.res_bus.vm_pu[1:4].max() == pytest.approx(1.060003, abs=1e-5)
    assert 70 + 16 * 2.0 - net.sgen.p_mw.sum() == pytest.approx(14.741085)
    assert cli("report", folder)[0] == 0


def test_folder_of_a_later_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format": 2}')
    with pytest.raises(flexloop.InputError, match="Upgrade"):
        flexloop.Run(tmp_path)


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    files = [
        file for top in ("flexloop", "agents", "scenarios", "simulators") for file in (ROOT / top).rglob("__init__.py")
    ]
    found = {".".join(file.parent.relative_to(ROOT).parts) for file in files}
    assert set(listed) == {name if name.startswith("flexloop") else f"flexloop.{name}" for name in found}


@pytest.mark.parametrize("has_files", [True, False])
def test_run_that_the_first_release_broke_off_resumes(cli, tmp_path, has_files):
    """Its grid is the tests' own, and its unbroken twin is the finished one."""
    folder = shutil.copytree(FORMAT_1 / "unfinished", tmp_path / "run")
    profiles = read_profiles(folder / "inputs" / "profiles.parquet")
    columns = {name: profiles.factors[:, column] * scale for name, (column, scale) in profiles.targets.items()}
    write_scenario(tmp_path, joint_grid(), profiles=pd.DataFrame(columns, profiles.times))
    files = ["--set", f"grid.file={tmp_path / 'grid.json'}", "--set", f"profiles.file={tmp_path / 'profiles.csv'}"]
    resume = "run", "--out", folder, "--resume", *files * has_files
    assert cli(*resume, "--set", "links.delay_s=1")[0] == cli(*resume, "--set", "flexibility.q_per_rated=0")[0] == 2
    status, _, error = cli(*resume)
    assert (status, "those in its folder" in error) == (0, not has_files)
    run, twin = flexloop.Run(folder), flexloop.Run(FORMAT_1 / "finished")
    assert run.steps.time.tolist() == twin.steps.time.tolist()
    assert run.steps.curtailed_mw.tolist() == pytest.approx(twin.steps.curtailed_mw.tolist(), abs=0.1)
    assert run.steps.violation_s.tolist() == twin.steps.violation_s.tolist()
    assert run.steps.curtailed_mwh.isna().tolist() == [True, True, False]
    assert run.summary["unserved_mwh"] is None


@pytest.mark.parametrize("cap", [[], ["--set", "controller.max_iterations=6"]], ids=["as it is", "with its cap"])
def test_run_with_every_capability_that_0_2_0_broke_off_resumes(cli, tmp_path, cap):
    """It has N-1, taps, relays, a horizon, errors, forecasts, a risk and lossy links. Unbroken, the rest cost 488."""
    folder = shutil.copytree(FORMAT_1 / "unfinished-0.2.0", tmp_path / "run")
    before = flexloop.Run(folder).steps
    assert cli("run", "--out", folder, "--resume", *cap)[0] == 0
    run = flexloop.Run(folder)
    pd.testing.assert_frame_equal(run.steps[:2][before.columns], before)
    assert run.summary["complete"]
    assert run.scenario["controller"]["max_iterations"] == 6
    assert run.steps.violated_uncontrolled[2]
    assert not (run.steps.violated | run.steps.insecure).any()
    assert run.steps.cost[2:].sum() <= 488


def test_run_of_0_3_0_resumes_under_the_defaults_of_its_release(tmp_path):
    """Its voltage falls to 0.88 pu after an outage, which did not count then. Unbroken, it was secure and cost 0."""
    folder = shutil.copytree(FORMAT_1 / "unfinished-0.3.0", tmp_path / "run")
    scenario = tmp_path / "scenario.toml"
    scenario.write_text('[grid]\nfile = "gone.json"\n[security]\noutages = "all"')
    run = flexloop.run(scenario, folder, resume=True)
    assert (run.summary["complete"], run.summary["verdict"], run.summary["cost"]) == (True, "secure", 0)
    assert run.summary["steps_schedule_failed"] is None


def test_run_of_0_3_0_resumes_with_an_order_on_its_way_to_a_meshed_dso(cli, tmp_path):
    """Unbroken, it was in violation for 12 s, and then curtailed 6.179 MW."""
    folder = shutil.copytree(FORMAT_1 / "unfinished-0.3.0-meshed", tmp_path / "run")
    assert cli("run", "--out", folder, "--resume")[0] == 0
    run = flexloop.Run(folder)
    assert run.summary["violation_s"] == 12
    assert run.steps.curtailed_mw[1:].tolist() == pytest.approx([6.179] * 3, abs=1e-3)
