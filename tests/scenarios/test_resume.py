"""Runs that break off lose nothing, and continue to the same result."""

import contextlib
import errno
import itertools
import shutil
import signal
from pathlib import Path

import pytest

import flexloop
from flexloop.results import writer
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.study import prepare
from tests.support.chain import chain, series
from tests.support.grids import read_json, write_scenario
from tests.support.processes import assert_same_results, command, stop_after, wait_for_steps


def test_scenario_has_all_that_a_resume_must_carry(busy):
    run = busy[1]
    messages = run.table("messages")
    assert messages.lost.any()
    assert (messages.arrived_s // 2 > messages.step).any()
    assert run.table("dsos").query("dso == 'bus2'").tap_pos.str[0].nunique() > 1
    assert run.table("dsos").curtailed_mw.max() > 0.1
    assert run.table("dsos").setpoint_q_mvar.notna().any()
    assert run.steps.time_to_clear_s.max() > 2


def test_breaking_off_after_every_interval_changes_nothing(busy, tmp_path):
    study = prepare(load_scenario(busy[0], {"record.flush_s": 3600}))
    for step in range(study.inputs.steps - 1):
        stop_after(study, tmp_path, step)
        assert read_json(tmp_path / "summary.json")["steps"] == step + 1
    assert_same_results(flexloop.run(out=tmp_path, resume=True), busy[1])
    assert not (tmp_path / "parts").exists()
    assert flexloop.run(out=tmp_path, resume=True).summary["complete"]


@pytest.mark.parametrize(("ending", "status"), [("SIGINT", 1), ("SIGKILL", -9)])
@pytest.mark.slow
def test_interrupted_process_leaves_a_folder_that_opens_and_resumes(busy, cli, tmp_path, ending, status):
    folder = tmp_path / "run"
    with command("run", busy[0], "--out", folder, "--set", "realtime.speed=2") as process:
        wait_for_steps(folder, 2, process)
        process.send_signal(signal.Signals[ending])
        assert process.wait(60) == status
        assert "Traceback" not in process.stderr.read()
    assert not read_json(folder / "summary.json")["complete"]
    assert 2 <= len(flexloop.Run(folder).steps) < len(busy[1].steps)
    assert whole_grid(flexloop.Run(folder), 1).sgen.equals(whole_grid(busy[1], 1).sgen)
    assert cli("report", folder)[0] == 0
    assert cli("run", busy[0], "--out", folder, "--resume")[0] == 0
    assert_same_results(flexloop.Run(folder), busy[1])


def test_full_disk_ends_the_run_in_order(busy, cli, tmp_path, monkeypatch):
    original, written = writer.pq.write_table, []

    def fill_up(table, path, **options):
        written.append(path)
        if len(written) > 20:
            path.write_bytes(b"PAR1 half a file")
            raise OSError(errno.ENOSPC, "No space left on device")
        original(table, path, **options)

    with monkeypatch.context() as patch:
        patch.setattr(writer.pq, "write_table", fill_up)
        status, _, error = cli("run", busy[0], "--out", tmp_path)
    assert (status, "No space left on device" in error) == (1, True)
    assert 0 < len(flexloop.Run(tmp_path).steps) < len(busy[1].steps)
    assert_same_results(flexloop.run(busy[0], tmp_path, resume=True), busy[1])


def test_full_disk_at_the_report_is_no_bad_input(busy, cli, tmp_path, monkeypatch):
    def fill_up(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("flexloop.results.report.page.replacing", fill_up)
    status, _, error = cli("run", busy[0], "--out", tmp_path, "--set", "record.report=true")
    assert (status, "No space left on device" in error) == (1, True)
    assert_same_results(flexloop.Run(tmp_path), busy[1])


def test_changed_inputs_are_refused(busy, tmp_path):
    shutil.copytree(busy[0].parent, tmp_path / "inputs", ignore=shutil.ignore_patterns("run"))
    scenario, folder = tmp_path / "inputs" / busy[0].name, tmp_path / "run"
    stop_after(prepare(load_scenario(scenario)), folder, 0)
    with pytest.raises(flexloop.InputError, match=r"Changed: links\.seed\."):
        flexloop.run(scenario, folder, overrides={"links.seed": 5}, resume=True)
    with pytest.raises(flexloop.InputError, match=r"Changed: grid\.limits\.mv\.max_vm_pu"):
        flexloop.run(scenario, folder, overrides={"grid.limits.mv.max_vm_pu": 1.06}, resume=True)
    profiles = scenario.with_name("profiles.csv")
    profiles.write_text(profiles.read_text().replace(",65,", ",64,"))
    with pytest.raises(flexloop.InputError, match="the profiles"):
        flexloop.run(scenario, folder, resume=True)
    assert len(flexloop.Run(folder).steps) == 1


def test_less_can_be_recorded(windy_scenario, windy_run, tmp_path):
    run = flexloop.run(windy_scenario, tmp_path, overrides={"record.regions_every": 4, "record.messages": False})
    assert run.table("regions").step.unique().tolist() == [0, 4]
    assert run.table("messages").empty
    assert whole_grid(run, 2).sgen.equals(whole_grid(windy_run, 2).sgen)


def test_key_that_is_left_out_takes_the_stored_value(cli, tmp_path):
    """As when its default has changed since."""
    scenario = write_scenario(tmp_path, chain(rating_ka=0.12), "[time]\nsteps = 2\n[record]\nreport = false")
    then = {"prices.p_per_mwh": 7, "flexibility.q_per_rated": 0, "links.delay_s": 3}
    stop_after(prepare(load_scenario(scenario, then)), tmp_path / "run", 0)
    status, _, notes = cli("run", scenario, "--out", tmp_path / "run", "--resume")
    assert (status, "stored flexibility.q_per_rated, links.delay_s, prices.p_per_mwh." in notes) == (0, True)
    assert_same_results(flexloop.Run(tmp_path / "run"), flexloop.run(scenario, tmp_path / "whole", overrides=then))


def test_resume_drives_no_device_that_its_scenario_does_not_name(windy_scenario, tmp_path):
    device = {"hardware": [{"element": "sgen.0", "emulate": True}]}
    stop_after(prepare(load_scenario(windy_scenario, device)), tmp_path, 0)
    with pytest.raises(flexloop.InputError, match=r"Changed: hardware\.sgen\.0"):
        flexloop.run(windy_scenario, tmp_path, resume=True)


@pytest.mark.parametrize("largest_file", [100, 8_000, 20_000])
def test_disk_that_is_full_at_the_start_spoils_nothing(windy_scenario, windy_run, cli, tmp_path, largest_file):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, before[1]))
    try:
        with pytest.raises(flexloop.InputError, match="cannot write"):
            flexloop.run(windy_scenario, tmp_path, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    run = flexloop.run(windy_scenario, tmp_path, resume=True, overrides={"record.report": False})
    assert_same_results(run, windy_run)
    assert whole_grid(run, 2).sgen.equals(whole_grid(windy_run, 2).sgen)


@pytest.mark.slow
def test_folder_can_be_completed_whenever_the_disk_fills(tmp_path, monkeypatch):
    """Every file and every part is put in place by a rename, and from the nth on they all fail."""
    toml = "[record]\nflush_s = 0\nreport = false"
    scenario = write_scenario(tmp_path, chain(dsos=1), toml, series({"sgen.0.p_mw": [30, 40]}))
    whole, rename = flexloop.run(scenario, tmp_path / "whole"), Path.replace
    for allowed in itertools.count():
        folder, renames = tmp_path / str(allowed), itertools.count()

        def fill_up(path, target, renames=renames, allowed=allowed):
            if next(renames) >= allowed:
                raise OSError(errno.ENOSPC, "No space left on device")
            return rename(path, target)

        with monkeypatch.context() as patch, contextlib.suppress(flexloop.InputError, flexloop.RunError):
            patch.setattr(Path, "replace", fill_up)
            flexloop.run(scenario, folder, resume=True)
            break
        assert_same_results(flexloop.run(scenario, folder, resume=True), whole)
        assert sorted(path.name for path in folder.rglob("*")) == sorted(path.name for path in whole.path.rglob("*"))
        assert read_json(folder / "summary.json")["complete"]
    assert allowed > 15
