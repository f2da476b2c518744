"""N-1 security, judged by pandapower."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.topology import unsupplied_buses

import flexloop
from flexloop.dispatch.security import Contingencies
from flexloop.grid.controls import Controls
from flexloop.grid.security import Security
from flexloop.grid.tables import RATED_BRANCHES, with_switching
from flexloop.grid.topology import Topology
from flexloop.grid.units import Units
from flexloop.inputs.grids.prepare import prepared
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.study import prepare
from tests.support.grids import OVERHEAD, solve
from tests.support.ring import MESHED, after_outages, ring_grid, run, scenario

ALL = '[security]\noutages = "all"\n'


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    return run(tmp_path_factory.mktemp("secure"), ring_grid(), ALL, [40, 110, 100])


def odd_grid():
    """With a gen at its Q limit, a meshed three-winding transformer, an open line end and voltage-dependent load."""
    net = pn.case9()
    pp.set_user_pf_options(net, enforce_q_lims=True)
    net.gen.loc[0, "max_q_mvar"] = 25.0
    net.load.loc[0, "const_z_p_percent"] = 40.0
    mv, lv = pp.create_bus(net, 110), pp.create_bus(net, 30)
    for hv in (4, 6):
        pp.create_transformer3w_from_parameters(
            net, hv, mv, lv, 345, 110, 30, 100, 80, 40, 11, 9, 10, 0.3, 0.3, 0.3, 30, 0.1
        )
    pp.create_loads(net, [mv, lv], 15.0, 3.0)
    pp.create_switch(net, 8, pp.create_line(net, 5, 8, 10, OVERHEAD), "l", closed=False)
    return prepared(net)


def test_every_outage_is_solved_as_pandapower_does():
    net = odd_grid()
    topology, units = Topology(net, {}, Controls(), Security(outages="all")), Units.of(net)
    network, outages, power_flow = topology.network, topology.outages, topology.power_flow(np.empty(0))
    before = power_flow.solve(network.gather(network.unit_node, units.power * units.sign))
    screening = outages.screen(power_flow, before, 0.0)
    assert outages.left_out == [
        name for name in network.branches if unsupplied_buses(with_switching(net, {name: False}))
    ]
    assert len(outages.each) == 9
    assert any(not flow.holds_voltage[network.pv].all() for flow in screening.flows if flow)
    assert screening.collapsed.sum() <= 2
    for outage, flow, magnitude in zip(outages.each, screening.flows, screening.magnitude, strict=True):
        if flow is None:
            with pytest.raises(pp.LoadflowNotConverged):
                solve(with_switching(net, {outage.name: False}))
            continue
        after = solve(with_switching(net, {outage.name: False}))
        loading = np.zeros(len(network.branches))
        np.maximum.at(loading, network.end_branch, 0.5 * magnitude[len(network.monitored.nodes) :])
        expected = pd.concat([after[f"res_{table}"].loading_percent for table in RATED_BRANCHES]).fillna(0)
        assert network.bus_vm_pu(flow.voltage) == pytest.approx(after.res_bus.vm_pu.to_numpy(), abs=1e-7)
        assert loading == pytest.approx(expected.to_numpy(), abs=1e-4)


def test_plan_is_secure_and_curtails_no_more_than_that_takes(secure):
    assert secure.steps.status.tolist() == ["idle", "cleared", "cleared"]
    assert (secure.summary["steps_insecure"], secure.summary["steps_violated_uncontrolled"]) == (0, 0)
    worst = after_outages(whole_grid(secure, 1)).loading_percent.max()
    assert worst == pytest.approx(100, abs=0.3)
    assert secure.steps.outage_max_loading_percent[1] == pytest.approx(worst, abs=0.1)
    grid = secure.table("grid").iloc[1]
    assert (grid.outages_left_out.tolist(), secure.steps.outages_tried[1]) == (["line.4"], len(MESHED))
    assert set(zip(grid.outage, grid.outage_element, strict=True)) <= {("line.1", "line.2"), ("line.2", "line.1")}
    assert len(grid.outage)


@pytest.mark.parametrize("method", ["milp-2d", "milp-3d"])
def test_milps_are_secure_too(secure, tmp_path, method):
    result = run(tmp_path, ring_grid(), f'{ALL}[controller]\nmethod = "{method}"\ncontrols = ["taps"]')
    assert after_outages(whole_grid(result, 0), ["line.1", "line.2"]).loading_percent.max() < 100.5
    assert 0.7 < result.steps.curtailed_mw[0] / secure.steps.curtailed_mw[1] < 1.03


def test_audit_tries_the_outages_and_finds_the_secure_optimum(secure, cli):
    status, out, _ = cli("audit", secure.path, "--steps", "1", "--optimum")
    assert status == 0, out
    assert "Loading after outage" in out
    optimum_mw = float(out.partition("optimum ")[2].split()[0])
    assert optimum_mw > 15
    assert secure.steps.curtailed_mw[1] == pytest.approx(optimum_mw, rel=0.01)


def test_without_a_controller_the_true_grid_is_judged_and_the_audit_sees_a_lie(tmp_path, cli):
    result = run(tmp_path, ring_grid(), f'{ALL}[controller]\nmethod = "none"')
    row, truth = result.steps.iloc[0], after_outages(whole_grid(result, 0)).loading_percent
    assert (row.insecure, row.violated, row.outages_insecure) == (True, False, (truth > 100.5).sum())
    assert row.outage_max_loading_percent == pytest.approx(truth.max(), abs=0.1)
    assert cli("report", result.path)[0] == 0
    page = (result.path / "report.html").read_text(encoding="utf-8")
    assert "was not N-1 secure at the end of 1 of 1" in page
    assert '<tr><td>line.1<td class="text"><td>line.2' in page
    result.steps.assign(insecure=False).to_parquet(result.path / "steps.parquet")
    status, out, _ = cli("audit", result.path)
    assert (status, "insecure: recorded false, found true" in out) == (1, True)


def test_voltage_limit_after_a_listed_outage(tmp_path):
    net = ring_grid(wind_mw=0.0)
    net.load.loc[1, ["p_mw", "q_mvar"]] = 45.0, 20.0
    toml = '[security]\noutages = ["line.1"]\nmin_vm_pu = 0.97\n[prices]\nlosses_per_mwh = 0\n'
    result = run(tmp_path, net, toml, overrides={"flexibility.shape": "rectangle"})
    assert after_outages(net, ["line.1"]).min_vm_pu.min() < 0.96
    assert after_outages(whole_grid(result, 0), ["line.1"]).min_vm_pu.min() == pytest.approx(0.97, abs=5e-4)
    assert result.table("grid").outage_element[0].tolist() == ["bus.4"]


def test_what_cannot_be_secured_gets_the_least_violation(tmp_path):
    net = ring_grid(wind_mw=20.0)
    net.load.loc[1, ["bus", "p_mw", "q_mvar"]] = 3, 105.0, 15.0
    result = run(tmp_path, net, ALL)
    row, whole = result.steps.iloc[0], whole_grid(result, 0)
    assert (row.status, row.insecure, row.violated) == ("not securable", True, False)
    assert whole.sgen.p_mw[0] == pytest.approx(20)
    assert 100.5 < after_outages(whole).loading_percent.max() < after_outages(net).loading_percent.max() - 3


@pytest.mark.parametrize(("table", "insecure"), [("sgen", False), ("load", True)])
def test_outage_after_which_the_grid_collapses(tmp_path, table, insecure):
    """Curtailing the wind cures it. Nothing does with load, and then it is marked."""
    net = ring_grid(wind_mw=0.0)
    net.line.loc[:3, "max_i_ka"], net.line.loc[2, "length_km"] = [0.8, 0.8, 0.2, 0.8], 600.0
    net.line.loc[2, "c_nf_per_km"] = 0.0
    net[table].loc[0, ["bus", "p_mw"]] = 3, 70.0
    with pytest.raises(pp.LoadflowNotConverged):
        after_outages(net, ["line.1"])
    result = run(tmp_path, net, '[security]\noutages = ["line.1"]\n')
    assert (result.steps.insecure[0], result.steps.violated[0]) == (insecure, False)
    assert (result.table("grid").outage_element[0].tolist() == [None]) == insecure


def test_short_term_rating_bears_a_real_trip_and_the_list_follows(tmp_path):
    toml = f"""{ALL}rating = 1.3
        [links]
        delay_s = 2
        [[events]]
        at_s = 400
        element = "line.2"
        in_service = false
    """
    study = scenario(tmp_path, ring_grid(wind_mw=120.0), toml)
    before = flexloop.run(study, tmp_path / "before", overrides={"events": []})
    seen = after_outages(whole_grid(before, 0), ["line.2"]).loading_percent
    assert 125 < seen.max() < 130.5
    result = flexloop.run(study, tmp_path / "run")
    row = result.steps.iloc[0]
    assert (row.violated, row.insecure, row.time_to_clear_s) == (False, False, 4)
    assert solve(whole_grid(result, 0)).res_line.loading_percent[1] == pytest.approx(100, abs=0.3)
    assert result.table("grid").outages_left_out[0].tolist() == ["line.1", "line.4"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('outages = ["line.99"]', "'line.99' is no branch, gen or unit of the HV grid"),
        ('outages = ["line.7"]', "line.7 belongs to a DSO's grid"),
        ('outages = "line.1"', 'expected "all", or a list'),
        ("rating = 1.3", "security.outages: this key is required"),
        ('outages = "all"\nmin_vm_pu = 1.1\nmax_vm_pu = 0.9', "min_vm_pu must be below max_vm_pu"),
    ],
)
def test_bad_settings(tmp_path, keys, message):
    with pytest.raises(flexloop.InputError, match=message):
        prepare(load_scenario(scenario(tmp_path, ring_grid(), f"[security]\n{keys}")))


def test_unset_keys_leave_no_trace(windy_run):
    assert (windy_run.summary["steps_insecure"], windy_run.summary["tap_moves"]) == (None, 0)


def test_an_outage_that_the_dispatch_brings_near_comes_to_be_watched(secure, tmp_path, monkeypatch):
    """The LP begins blind to all outages."""

    def blind(self, problem, injection, point):
        begin(self, problem, injection, point)
        self._states.clear()
        self._seen.clear()

    begin = Contingencies.__init__
    monkeypatch.setattr(Contingencies, "__init__", blind)
    result = run(tmp_path, ring_grid(), ALL)
    assert after_outages(whole_grid(result, 0)).loading_percent.max() == pytest.approx(100, abs=0.3)
    assert result.summary["cost"] == pytest.approx(secure.steps.cost[1], rel=2e-3)
