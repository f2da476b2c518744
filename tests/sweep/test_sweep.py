"""Sweeps on real Dask schedulers and worker processes, judged by plain runs and by arithmetic."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from urllib.parse import unquote

import distributed
import pandapower as pp
import pandas as pd
import psutil
import pytest

import flexloop
from flexloop.results.tables import COLUMNS
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.sweep.cases import plan
from flexloop.sweep.chunks import Chunking
from flexloop.sweep.combinations import combine, parse_variations
from flexloop.sweep.folder import SweepFolder
from flexloop.sweep.report import write_sweep_report
from flexloop.sweep.runner import Sweep
from flexloop.sweep.table import tabulate
from flexloop.sweep.workers import ThisProcess
from tests.support.chain import add_battery, chain, switch
from tests.support.dask_cluster import Site, until
from tests.support.grids import joint_grid, mv_grid, read_json, write_scenario
from tests.support.paths import EXAMPLES
from tests.support.processes import assert_same_results

pytestmark = pytest.mark.slow

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
SHORT = "--set", "time.steps=2"
PEER = "publish='ipc://absent/out',subscribe='ipc://absent/in'"


@pytest.fixture(scope="module")
def client_root(tmp_path_factory):
    return tmp_path_factory.mktemp("client").resolve()


@pytest.fixture(scope="module")
def site(tmp_path_factory, client_root):
    with Site(tmp_path_factory.mktemp("site"), barred=client_root) as site:
        site.add_worker()
        yield site


@pytest.fixture
def home(client_root, windy_scenario, request):
    """A folder with the windy scenario that no worker of `site` may touch."""
    folder = client_root / re.sub(r"\W", "_", request.node.name)
    folder.mkdir()
    for name in ("scenario.toml", "grid.json", "profiles.csv"):
        shutil.copy(windy_scenario.parent / name, folder)
    return folder


@pytest.fixture
def sweep(cli, site, home):
    def invoke(*arguments, address=None):
        where = "--out", home / "out", "--scheduler", address or site.address
        status, _, error = cli("sweep", home / "scenario.toml", *where, *arguments)
        return status, pd.read_parquet(home / "out" / "sweep.parquet"), error

    return invoke


def runs(home, table):
    return [flexloop.Run(home / "out" / folder) for folder in table.folder]


def untimed(run, name):
    table = run.table(name)
    return table.drop(columns=[*table.filter(regex="_ms$")])


def stamps(home):
    return {file.parent.name: file.stat().st_mtime_ns for file in home.glob("out/runs/*/steps.parquet")}


def figures_of(page):
    return json.loads(re.search(r'<script id="content"[^>]*>(.*?)</script>', page.read_text("utf-8"))[1])["figures"]


def test_workers_need_no_file_of_the_client(sweep, site, home, windy_run, monkeypatch):
    with distributed.Client(site.address, set_as_default=False) as client, pytest.raises(PermissionError):
        client.submit(Path.read_text, home / "grid.json").result()

    def plan_and_delete(*arguments):  # for readers in C, which the workers' bar does not see
        cases = plan(*arguments)
        for name in ("scenario.toml", "grid.json", "profiles.csv"):
            (home / name).unlink()
        return cases

    monkeypatch.setattr("flexloop.sweep.cases.plan", plan_and_delete)
    status, table, _ = sweep("--vary", "links.delay_s=0,1.5", "--vary", "controller.method=lp,none")
    assert status == 0
    assert table.iloc[:, :2].to_numpy().tolist() == [[0, "lp"], [0, "none"], [1.5, "lp"], [1.5, "none"]]
    # The wind rises twice, and each time a measurement must go up and a setpoint down. Uncontrolled, four intervals.
    assert table.violation_s.tolist() == [0, 4 * 900, 2 * 2 * 1.5, 4 * 900]
    assert (table.complete.all(), table.error.isna().all()) == (True, True)
    first = runs(home, table)[0]
    for name in COLUMNS:
        pd.testing.assert_frame_equal(untimed(first, name), untimed(windy_run, name), check_exact=True)
    assert table.curtailed_mwh[0] == windy_run.summary["curtailed_mwh"]
    assert table.wall_ms_p50[0] == first.steps.wall_ms.median()
    assert first.scenario["dsos"]["threads"] == 1
    page = (home / "out" / "report.html").read_text("utf-8").partition("</main>")[0].partition("<main>")[2]
    links = [unquote(link) for link in re.findall('<a href="(.*?)"', page)]
    assert [(home / "out" / link).is_file() for link in links] == [True] * len(table)
    assert not re.search(r"<td>-?[\d,]*\.\d{4,}(?<!0\.0)", page.replace("0.0", ""))
    assert not site.busy()
    lines = figures_of(home / "out" / "report.html")["violation_s-0"]["data"]
    assert [(line["name"], line["x"], line["y"]) for line in lines] == [
        ("controller.method=lp", [0, 1.5], [0, 6]),
        ("controller.method=none", [0, 1.5], [3600, 3600]),
    ]


def test_failed_run_is_a_row_and_is_tried_again(sweep, home):
    arguments = "--vary", 'realtime={speed=1e6,on_miss="stop"},{speed=1e6}', *SHORT
    status, table, error = sweep(*arguments)
    assert (status, table.status.tolist(), table.complete.tolist()) == (1, ["failed", "done"], [False, True])
    assert "after its deadline" in table.error[0]
    assert "--resume" not in table.error[0]
    assert "1 of 2 runs failed" in error
    assert table.violation_s.isna().tolist() == [True, False]
    assert [len(run.steps) for run in runs(home, table)] == [1, 2]
    assert "after its deadline" in (home / "out" / "report.html").read_text("utf-8")
    assert "1/1 realtime" in sweep(*arguments)[2]


def test_restart_runs_only_what_is_new_changed_or_damaged(sweep, home):
    sweep("--vary", "links.delay_s=1", *SHORT)
    before = stamps(home)
    status, table, error = sweep("--vary", "links.delay_s=2,1", *SHORT, "--set", "record.report=true")
    assert (status, table.violation_s.tolist(), "1 of 2 runs are done already" in error) == (0, [4, 2], True)
    assert stamps(home).items() > before.items()
    assert all((run.path / "report.html").exists() for run in runs(home, table))

    (home / "out" / table.folder[0] / "dsos.parquet").write_bytes(b"")
    assert "1/1 links.delay_s=2: ok" in sweep("--vary", "links.delay_s=2,1", *SHORT)[2]
    assert len(runs(home, table)[0].table("dsos")) == 4

    (home / "profiles.csv").write_text((home / "profiles.csv").read_text().replace(",45,", ",5,"))
    _, table, error = sweep("--vary", "links.delay_s=1", *SHORT)
    assert (table.violation_s[0], "also holds 2 runs" in error) == (0, True)
    assert stamps(home).items() > before.items()


def test_name_follows_what_decides_the_result(home, tmp_path):
    def name(folder=home, chunking=None, **overrides):
        return plan(combine(folder / "scenario.toml", {"links.delay_s": [1]}, overrides), chunking)[0].name

    moved = shutil.copytree(home, tmp_path / "moved")
    plain = name()
    assert plain == name(moved) == name(chunking=Chunking(6)) == name(**{"dsos.threads": 3})
    write_scenario(moved, joint_grid(max_i_ka=0.4), '[profiles]\nfile = "profiles.csv"')
    changes = {"links.loss": 0.1, "flexibility.q_per_rated": 0.2, "record.regions_every": 0, "grid.boundary_kv": 50}
    names = [plain, name(moved), name(chunking=Chunking(3)), name(chunking=Chunking(3, 1))]
    names += [name(**{key: value}) for key, value in changes.items()]
    assert len(set(names)) == len(names)


def test_varied_inputs_reach_their_own_runs(sweep, home):
    status, table, _ = sweep("--vary", "time.start=2026-03-01T00:00:00,2026-03-01T00:30:00", "--set", "time.steps=1")
    assert (status, table.steps_violated_uncontrolled.tolist()) == (0, [0, 1])
    assert table["time.start"].tolist() == [run.steps.time[0] for run in runs(home, table)]


def test_chunks_join_into_the_unbroken_run(sweep, cli, home):
    """With fixed taps, a calm interval all but wipes out the past. Each chunk begins after one."""
    gusts = pd.DataFrame({"sgen.0.p_mw": [70, 5, 60, 0, 65, 10]}, pd.date_range("2026-03-01", periods=6, freq="15min"))
    gusts.to_csv(home / "profiles.csv", index_label="time")
    # With wide MV limits no DSO needs Q for itself, which many dispatches would give at nearly one cost.
    overrides = {"dsos.taps.automatic": False, "links.delay_s": 1, "grid.limits.mv.max_vm_pu": 1.1}
    whole = flexloop.run(home / "scenario.toml", home / "whole", overrides=overrides)
    status, table, _ = sweep(
        "--chunk-steps", 2, "--lead-in", 1, *(f"--set={k}={json.dumps(v)}" for k, v in overrides.items())
    )
    assert (status, table.seams[0], table.seam_curtailed_mw[0], table.seam_dsos_with_other_taps[0]) == (0, 2, 0, 0)
    assert table.violation_s[0] == 3 * 2
    (joined,) = runs(home, table)
    assert sorted(path.name for path in (home / "out").glob("[!.]*/")) == ["runs"]
    assert read_json(joined.path / "summary.json") == joined.summary
    assert joined.scenario["links"] == whole.scenario["links"]
    for name in COLUMNS:
        assert pd.read_parquet(joined.path / f"{name}.parquet").step.tolist() == whole.table(name).step.tolist()
    columns = ["time", "violated", "violation_s"]
    pd.testing.assert_frame_equal(joined.steps[columns], whole.steps[columns])
    # The grids' coupling converges to a tolerance, so the two do not agree to the last digit.
    assert joined.steps.hv_max_vm_pu.tolist() == pytest.approx(whole.steps.hv_max_vm_pu, abs=1e-4)
    assert joined.steps.hv_max_loading_percent.tolist() == pytest.approx(whole.steps.hv_max_loading_percent, abs=0.5)
    assert joined.steps.curtailed_mw.tolist() == pytest.approx(whole.steps.curtailed_mw, abs=0.01)
    cold = execute(prepare(load_scenario(home / "scenario.toml", overrides)), home / "cold", steps=range(3, 6))
    for name in COLUMNS:
        kept = [untimed(run, name).query("step >= 4").reset_index(drop=True) for run in (joined, cold)]
        pd.testing.assert_frame_equal(*kept, check_exact=True)
    assert cli("export", joined.path, "--step", 4, "--out", home / "net.json")[0] == 0
    assert cli("report", joined.path)[0] == 0


def test_seam_shows_a_lead_in_that_is_too_short(sweep, home):
    """With setpoints an interval late, a lead-in of one interval ends before anything is curtailed."""
    late = "--set", "links.setpoints.delay_s=900", "--set", "time.steps=5"
    _, table, _ = sweep("--chunk-steps", 4, "--lead-in", 1, *late)
    assert table.seam_curtailed_mw[0] == pytest.approx(runs(home, table)[0].steps.curtailed_mw[3], abs=1e-6)
    assert table.seam_curtailed_mw[0] > 1


def test_chunks_do_not_lose_the_same_messages(sweep, home):
    _, table, _ = sweep("--chunk-steps", 3, "--lead-in", 0, "--set", "links.loss=0.5")
    messages = (
        runs(home, table)[0].table("messages").query("kind == 'region'").drop_duplicates(["step", "dso", "sequence"])
    )
    lost = [part.sort_values(["dso", "sequence"]).lost.tolist() for _, part in messages.groupby(messages.step // 3)]
    assert len(lost[0]) == len(lost[1]) == 6
    assert lost[0] != lost[1]
    assert pd.isna(table.seam_curtailed_mw[0])


def test_restart_keeps_finished_chunks(sweep, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(SweepFolder, "join", full)
        status, table, error = sweep("--chunk-steps", 1, *SHORT)
    assert (status, table.status[0], "No space left" in error) == (1, "pending", True)
    status, table, error = sweep("--chunk-steps", 1, *SHORT)
    assert (status, table.steps[0], ": ok" in error) == (0, 2, False)


@pytest.mark.parametrize(
    ("chunking", "interval_s", "expected"),
    [
        (Chunking(4), 900, [(0, 4, 0), (4, 8, 4), (8, 10, 4)]),
        (Chunking(4), 10, [(0, 4, 0), (4, 8, 4), (8, 10, 6)]),
        (Chunking(5, 0), 900, [(0, 5, 0), (5, 10, 0)]),
        (Chunking(10), 900, []),
    ],
)
def test_cutting(tmp_path, chunking, interval_s, expected):
    study = prepare(load_scenario(write_scenario(tmp_path, chain(), f"[time]\nsteps = 10\ninterval_s = {interval_s}")))
    assert [(steps.start, steps.stop, lead_in) for steps, lead_in, _ in chunking.cut(study)] == expected


def in_this_process(scenario, varied, chunking=None, **overrides):
    """The runs of a sweep."""
    cases, folder = plan(combine(scenario, varied, overrides), chunking), SweepFolder(scenario.with_name("sweep"))
    with (work := Sweep("test", cases, folder)).opened():
        work.run(ThisProcess())
    return [flexloop.Run(folder.run(case)) for case in cases]


def test_chunks_hand_on_the_stored_energy(sweep, home):
    """The battery is full within the first chunk. If each began anew, it would spare that curtailment three times."""
    net = add_battery(chain(rating_ka=0.125), 3, type="Bat")
    scenario = write_scenario(home, net, "[time]\nsteps = 6\n[prices.type.Bat]\np_per_mwh = 10")
    whole = flexloop.run(scenario, home / "whole")
    status, table, _ = sweep("--chunk-steps", 2)
    assert (status, whole.summary["storage_mwh"]) == (0, pytest.approx(2.5, abs=0.01))
    assert_same_results(runs(home, table)[0], whole)


@pytest.mark.parametrize(("back", "open_s"), [([], 50), ([switch(45, True)], 0)])
def test_violation_keeps_its_length_across_seams(tmp_path, back, open_s):
    scenario = write_scenario(tmp_path, chain(), '[time]\nsteps = 6\ninterval_s = 10\n[controller]\nmethod = "none"')
    (run,) = in_this_process(scenario, {}, Chunking(2, 1), events=[switch(10), *back])
    assert (run.summary["max_time_to_clear_s"], run.summary["open_violation_s"]) == (open_s or 35, open_s)


def test_default_lead_in_outlasts_a_slow_loop(tmp_path):
    toml = "[time]\nsteps = 12\ninterval_s = 30\n[links]\ndelay_s = 75"
    (run,) = in_this_process(write_scenario(tmp_path, chain(rating_ka=0.12), toml), {}, Chunking(8))
    assert run.summary["violation_s"] == 150


def test_each_value_of_a_key_that_bears_on_the_inputs_gets_its_own(tmp_path):
    """With poly_cost, a unit of the attached grid costs 10 for a MWh, and without it 100."""
    hv, mv = chain(dsos=1, wind_mw=0.0, rating_ka=0.04), mv_grid()
    hv.sgen["controllable"], hv.sgen["max_p_mw"] = False, hv.sgen.p_mw
    for index in mv.sgen.index:
        pp.create_poly_cost(mv, index, "sgen", cp1_eur_per_mw=-10)
    pp.to_json(mv, str(tmp_path / "mv.json"))
    scenario = write_scenario(tmp_path, hv, "[flexibility]\nq_per_rated = 0\n[prices]\nlosses_per_mwh = 0")
    attached = {"grid.mv": [{"file": "mv.json", "bus": 1}]}
    flat, costed = (run.summary for run in in_this_process(scenario, {"prices.poly_cost": [False, True]}, **attached))
    assert flat["curtailed_mwh"] > 0.1
    assert [one["cost"] / one["curtailed_mwh"] for one in (flat, costed)] == pytest.approx([100, 10], rel=0.01)


def test_key_has_to_act_in_one_run_of_a_sweep(windy_scenario):
    assert (
        len(plan(combine(windy_scenario, {"controller.method": ["lp", "milp-2d"]}, {"controller.segments": 3}), None))
        == 2
    )
    with pytest.raises(flexloop.InputError, match=r"controller\.segments would have no effect"):
        plan(combine(windy_scenario, {"controller.segments": [6, 12]}, {}), None)


def test_sweep_never_drives_a_real_inverter(windy_scenario):
    inverter = {"element": "sgen.0", "modbus": {"port": 5020, "sunspec": True}}
    with pytest.raises(flexloop.InputError, match="side by side cannot share"):
        plan(combine(windy_scenario, {"links.delay_s": [0, 1]}, {"hardware": [inverter]}), None)


def test_run_of_a_killed_worker_is_repeated(sweep, site, home, windy_run):
    def kill_one():
        (victim,) = until(site.busy)
        victim.kill()
        victim.wait()
        site.add_worker()
        return site.scratch(site.workers.index(victim))

    with ThreadPoolExecutor(1) as thread:
        killing = thread.submit(kill_one)
        status, table, _ = sweep("--vary", "links.seed=0,1", "--set", "links.loss=0")
    assert killing.result(), "the worker was to die in the middle of a run"
    assert (status, table.status.tolist()) == (0, ["done", "done"])
    for run in runs(home, table):
        pd.testing.assert_frame_equal(untimed(run, "steps"), untimed(windy_run, "steps"))


@POSIX
def test_interrupt_frees_the_workers_of_another_cluster(sweep, site, home):
    def interrupt():
        until(site.busy)
        os.kill(os.getpid(), signal.SIGINT)

    write_scenario(home, joint_grid())
    with ThreadPoolExecutor(1) as thread:
        thread.submit(interrupt)
        status, table, error = sweep("--vary", "time.steps=1000000")
    assert (status, table.status[0], "Interrupted" in error) == (1, "pending", True)
    until(lambda: not site.busy())


def test_fatal_run_and_then_no_worker_end_the_sweep(sweep, tmp_path, client_root):
    with Site(tmp_path, client_root, allowed_failures=0) as own, ThreadPoolExecutor(1) as thread:
        own.add_worker()
        with distributed.Client(own.address, set_as_default=False) as client:
            client.wait_for_workers(1)
        thread.submit(lambda: until(own.busy)[0].kill())
        status, table, error = sweep(
            "--vary", "links.seed=0,1", "--set", "links.loss=0", "--wait", 2, address=own.address
        )
    assert (status, table.status.tolist()) == (1, ["failed", "pending"])
    assert "worker died" in table.error[0]
    assert "no worker for 2 s" in error


def test_lost_scheduler_ends_the_sweep(sweep, tmp_path, client_root):
    with Site(tmp_path, client_root) as own, ThreadPoolExecutor(1) as thread:
        own.add_worker()
        thread.submit(lambda: until(own.busy) and own.scheduler.kill())
        status, table, error = sweep(
            "--vary", "links.seed=0,1", "--set", "links.loss=0", "--wait", 600, address=own.address
        )
    assert (status, table.status.tolist()) == (1, ["pending", "pending"])
    assert "connection to the scheduler was lost" in error


@pytest.mark.parametrize("form", ["tcp://127.0.0.1:{}", "nonsense://127.0.0.1:{}", "127.0.0.1:port{}"])
def test_scheduler_that_is_not_there(cli, home, form):
    with socket.create_server(("127.0.0.1", 0)) as closed:
        address = form.format(closed.getsockname()[1])
    arguments = "--vary", "links.seed=0", "--out", home / "out", "--scheduler", address, "--wait", 0.3
    status, _, error = cli("sweep", home / "scenario.toml", *arguments)
    assert (status, f"cannot use a Dask scheduler at {address}" in error) == (2, True)


@POSIX
def test_local_cluster_stays_on_loopback_and_ends_with_ctrl_c(tmp_path):
    command = [sys.executable, "-m", "flexloop", "sweep", write_scenario(tmp_path, joint_grid()), "--workers", "1"]
    command += ["--vary", "time.steps=1,1000000", "--out", tmp_path / "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            until(lambda: stamps(tmp_path) or process.poll() is not None)
            family = [main := psutil.Process(process.pid), *main.children(recursive=True)]
            assert {one.laddr.ip for member in family for one in member.net_connections()} == {"127.0.0.1"}
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            error = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert (process.returncode, "Interrupted" in error, "Traceback" in error) == (1, True, False)
    assert pd.read_parquet(tmp_path / "out" / "sweep.parquet").status.tolist() == ["done", "pending"]
    until(lambda: all(not one.is_running() or one.status() == psutil.STATUS_ZOMBIE for one in family))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give --vary"),
        ("--vary links.delay_s", "is not KEY=A,B,C"),
        ("--vary links.delay_s=1,,2", "empty value"),
        ("--vary links.delay_s=1,1.0", "lists 1.0 twice"),
        ("--vary links.loss=0 --vary links.loss=1", "given twice"),
        ("--vary links.loss=0 --set links.loss=1", "both --set and --vary"),
        ("--vary links.delay=0,1", "Did you mean 'delay_s'?"),
        ("--vary links.seed=0,1 --vary links.loss=0,1,2", "links.loss: "),
        ("--vary links.dso.bus9.delay_s=0,1", "there is no DSO 'bus9'"),
        ("--vary time.steps=6,7", "does not cover"),
        ("--vary grid.file=grid.json,gone.json", "gone.json"),
        (f"--vary links.seed=0 --set hardware=[{{element='sgen.0',{PEER}}}]", "hardware[0].publish: runs side by side"),
        (f"--vary links.seed=0 --set external.controller={{{PEER}}}", "external.controller.publish: runs side by side"),
        ("--vary links.seed=0 --lead-in 2", "needs --chunk-steps"),
        ("--vary links.seed=0 --wait nan", "--wait"),
        ("--vary links.seed=0 --workers 2 --scheduler 127.0.0.1:0", "does not go with --scheduler"),
        (" ".join(f"--vary key{k}=0,1" for k in range(40)), "at most"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_input_is_refused_before_anything_runs(cli, home, arguments, message):
    status, _, error = cli("sweep", home / "scenario.toml", "--out", home / "out", *arguments.split())
    assert (status, error.count(message), (home / "out").exists()) == (2, 1, False)


def test_folder_must_be_a_sweep_of_its_own(cli, home):
    arguments = "sweep", home / "scenario.toml", "--vary", "links.seed=0", "--out"
    for taken in (home, home / "grid.json"):
        status, _, error = cli(*arguments, taken)
        assert (status, "is not a sweep folder" in error) == (2, True)
    with SweepFolder(home / "out").claimed("other", []):
        status, _, error = cli(*arguments, home / "out")
    assert (status, "another sweep is running" in error) == (2, True)
    assert "whose runs are in its folder runs" in cli("report", home / "out")[2]


def test_missing_extra_is_named(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, error = cli("sweep", "simbench-day", "--vary", "links.seed=0", "--out", tmp_path)
    assert (status, "flexloop[cluster]" in error) == (2, True)


@pytest.mark.parametrize(
    ("text", "values", "stored"),
    [
        ("0, 0.5", [0, 0.5], [0, 0.5]),
        ("true,false", [True, False], [True, False]),
        ("0.1,measured", [0.1, "measured"], ["0.1", "measured"]),
        ('"a,b","<i>c"', ["a,b", "<i>c"], ["a,b", "<i>c"]),
        ("[],[[1,2]]", [[], [[1, 2]]], ["[]", "[[1, 2]]"]),
        ("2016-07-25T00:00:00", [datetime(2016, 7, 25)], [datetime(2016, 7, 25)]),
    ],
)
def test_values_of_every_kind_reach_the_table_and_the_report(tmp_path, text, values, stored):
    assert parse_variations([f"key={text}"]) == {"key": values}
    table = tabulate([{"key": value} for value in values], [{"status": "done", "cost": 1.0}] * len(values))
    table.to_parquet(tmp_path / "table.parquet")
    assert pd.read_parquet(tmp_path / "table.parquet").key.tolist() == stored
    write_sweep_report(tmp_path / "report.html", "title", table, ["key"])
    assert "<i>c" not in (tmp_path / "report.html").read_text("utf-8")


def test_own_controller_travels_to_the_workers_and_a_change_in_it_runs_again(sweep, home):
    source = (
        "from flexloop.agents import PlantSetpoints\n"
        "class Own:\n"
        "    def decide(self, measurement, offers):\n"
        "        return [] if measurement.applied else [PlantSetpoints(setpoints={'sgen.0': (%d, None)})]\n"
    )
    for cap_mw in (5, 1):  # the wind is 5 MW, and then 45
        (home / "own.py").write_text(source % cap_mw)
        status, table, _ = sweep("--vary", "prices.p_per_mwh=10", *SHORT, "--controller", f"{home / 'own.py'}:Own")
        assert status == 0
        assert table.curtailed_mwh[0] == pytest.approx((50 - 2 * cap_mw) / 4, abs=1e-3)
        assert table.cost[0] == pytest.approx(10 * (table.curtailed_mwh + table.losses_change_mwh)[0], abs=0.1)


def test_comparison_runs_on_a_cluster(cli, site, home):
    own = "--methods", "", "--controller", f"{EXAMPLES / 'cap.py'}:Cap"
    where = "--out", home / "out", "--scheduler", site.address
    assert cli("compare", home / "scenario.toml", *own, *where, *SHORT, "--seeds", "1", "--delays", "1")[0] == 0
    table = pd.read_parquet(home / "out" / "compare.parquet")
    assert table[["controller", "data", "steps"]].to_numpy().tolist() == [["Cap", "clean", 2], ["Cap", "imperfect", 2]]
