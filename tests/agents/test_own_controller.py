"""A user's controller, from Python and from the command line."""

import runpy

import pytest

import flexloop
from flexloop.agents import PlantSetpoints, Setpoint
from flexloop.results.export import whole_grid
from tests.support.chain import chain, run, switch
from tests.support.grids import solve, write_scenario
from tests.support.paths import DOCS, EXAMPLES
from tests.support.processes import assert_same_results

CAP = EXAMPLES / "cap.py"
TRIP = '[[events]]\nat_s = 100\nelement = "line.1"\nin_service = false\n'


class Once:
    def __init__(self, *orders):
        self.orders, self.seen = list(orders), []

    def start(self, net):
        self.net = net

    def decide(self, measurement, offers):
        self.seen.append((measurement, offers))
        orders, self.orders = self.orders, []
        return orders


class Counting:
    """Curtails a little more at each measurement, and fails once if told to."""

    def __init__(self, fail_at_ms=None):
        self.calls, self.fail_at_ms = [], fail_at_ms

    def decide(self, measurement, offers):
        if measurement.time_ms == self.fail_at_ms:
            return 1 / 0
        self.calls.append(measurement.sequence)
        return [PlantSetpoints(setpoints={"sgen.0": (40.0 - len(self.calls), None)})]

    def save(self):
        return self.calls

    def restore(self, state):
        self.calls = state


def test_documented_controller_clears_a_trip(cli, tmp_path):
    assert CAP.read_text() in (DOCS / "how-to/own-controller.md").read_text()
    assert len(CAP.read_text().splitlines()) <= 20
    scenario = write_scenario(tmp_path, chain(), TRIP + '[controller]\nmethod = "none"')
    assert cli("run", scenario, "--out", tmp_path / "run", "--controller", f"{CAP}:Cap")[0] == 0
    result = flexloop.Run(tmp_path / "run")
    net = solve(whole_grid(result, 0))
    assert 85 < net.res_line.loading_percent[0] <= 100
    curtailed_mwh = (40 - net.sgen.p_mw[0]) * 800 / 3600
    assert result.summary["cost"] == pytest.approx(100 * (curtailed_mwh + result.summary["losses_change_mwh"]))
    assert "The controller was off" not in (tmp_path / "run" / "report.html").read_text("utf-8")


def test_its_setpoints_are_repeated_and_renewed(tmp_path):
    own = Once(Setpoint(dso="bus2", p_mw=-3.0), PlantSetpoints(setpoints={"sgen.0": (25.0, None)}))
    toml = "[time]\nsteps = 2\n[response]\nhold_s = 200\n[links.setpoints]\noutages = [[0, 1]]"
    result = run(tmp_path, toml, controller=own)
    assert result.table("grid").curtailed_mwh.tolist() == pytest.approx([15 * 895 / 3600, 15 / 4])
    assert result.table("dsos").query("dso == 'bus2'").p_mw.tolist() == pytest.approx([-3, -3], abs=0.01)
    assert result.steps.iterations.tolist() == [1, 0]


def test_it_sees_the_tso_s_net_and_who_is_silent(tmp_path):
    own = Once(Setpoint(dso="bus2", p_mw=-3.0))
    run(tmp_path, "[prices.dso.bus3]\np_per_mwh = 7\n[links.dso.bus2.setpoints]\nloss = 1.0", controller=own)
    assert (own.net.bus.vn_kv.unique().tolist(), own.net.sgen.p_per_mwh.tolist()) == ([110], [100])
    assert own.net.dso.loc["bus3", ["bus", "p_per_mwh"]].tolist() == [3, 7]
    assert [(measurement.silent, list(offers)) for measurement, offers in own.seen] == [
        ([], ["bus2", "bus3"]),
        (["bus2"], ["bus3"]),
    ]


def test_exception_ends_the_run_by_name_and_it_resumes_with_its_state(tmp_path):
    scenario = write_scenario(tmp_path, chain(), "[time]\nsteps = 3\n[controller]\nmax_iterations = 2")
    whole, folder = flexloop.run(scenario, tmp_path / "whole", controller=Counting()), tmp_path / "broken"
    assert whole.steps.curtailed_mw.tolist() == [2, 4, 6]
    with pytest.raises(flexloop.RunError, match=r"Counting raised ZeroDivisionError.*test_own_controller\.py, line"):
        flexloop.run(scenario, folder, controller=Counting(fail_at_ms=1_800_000))
    with pytest.raises(flexloop.InputError, match="begun with the controller Counting"):
        flexloop.run(out=folder, resume=True)
    assert_same_results(flexloop.run(out=folder, resume=True, controller=Counting()), whole)


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (Setpoint(dso="nobody"), "there is no DSO nobody"),
        (PlantSetpoints(setpoints={"sgen.1": (0, 0)}), "the HV grid has no sgen.1"),
        ({"dso": "bus2"}, "a dict, which is no Setpoint"),
    ],
)
def test_wrong_answer_ends_the_run_with_the_reason(tmp_path, order, message):
    with pytest.raises(flexloop.RunError, match=f"Once returned.*{message}"):
        run(tmp_path, controller=Once(order))


@pytest.mark.parametrize(
    ("controller", "toml", "message"),
    [
        (object(), "", "no method decide"),
        (runpy.run_path(CAP)["Cap"], "", r"as in Cap\(\)"),
        (Once(), "[external.controller]\nemulate = true", "only one"),
        (Once(), '[placement]\ncontroller = "process"', "placement.controller"),
    ],
)
def test_what_cannot_run_is_refused_before_a_folder_is_made(tmp_path, controller, toml, message):
    with pytest.raises(flexloop.InputError, match=message):
        run(tmp_path, toml, controller=controller, events=[switch(0)])
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("source", "reference", "message"),
    [
        ("", "own.py", "is not FILE.py:CLASS"),
        ("", "absent.py:Cap", "cannot read absent.py"),
        ("class Cap: ...", "own.py:Cab", "Did you mean 'Cap'?"),
        ("class Cap(:", "own.py:Cap", "SyntaxError"),
        ("\nimport absent_module", "own.py:Cap", "own.py, line 2"),
    ],
)
def test_faulty_file_is_bad_input(cli, tmp_path, monkeypatch, source, reference, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(source)
    status, _, error = cli("run", "latency", "--controller", reference)
    assert (status, message in error) == (2, True)
