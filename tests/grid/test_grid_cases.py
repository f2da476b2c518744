"""Whole runs on awkward grids, judged by pandapower on the grid in one piece."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from flexloop import InputError
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.profiles import Profiles, Schedule
from flexloop.grid.units import Units, mark_profiled_gens
from flexloop.inputs.grids.prepare import prepared
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support.grid_cases import CASES, build
from tests.support.grids import joint_grid, read_json, solve, write_scenario
from tests.support.paths import DATA


def assert_recorded(run, step, net, suffix=""):
    """Every bus and branch that the TSO sees with supply, against a solved net."""
    manifest, state = read_json(run.path / "run.json"), run.table("grid", [step]).iloc[0]
    vm_pu, loading = (np.array(state[name + suffix], float) for name in ("vm_pu", "loading_percent"))
    expected = net.res_bus.vm_pu[manifest["buses"]].to_numpy()
    seen = np.isfinite(vm_pu) | (net.bus.vn_kv[manifest["buses"]].to_numpy() > 60)
    np.testing.assert_allclose(vm_pu[seen], expected[seen], atol=2e-5)
    branches = (name.split(".") for name in manifest["branches"])
    expected = [net[f"res_{table}"].loading_percent[int(index)] for table, index in branches]
    np.testing.assert_allclose(np.nan_to_num(loading), np.nan_to_num(expected), atol=0.02)


@pytest.mark.parametrize("name", CASES)
def test_run_agrees_with_pandapower(name, tmp_path):
    case = CASES[name]
    net = build(case)
    path = write_scenario(tmp_path, net)
    settings = {"dsos.taps.automatic": False, "record.report": False} | case.get("scenario", {})
    if case.get("base", "").endswith(".json"):
        settings["grid.file"] = str(DATA / case["base"])
    study = prepare(load_scenario(path, settings))
    assert study.inputs.parts.terminals == case["dsos"]
    for note in case.get("notes", ()):
        assert note in "\n".join(study.inputs.notes)

    run = execute(study, tmp_path / "run")
    assert run.steps.converged.all()
    if "status" in case:
        assert run.steps.status[0] == case["status"]
    assert_recorded(run, 0, solve(net), "_uncontrolled")
    last = len(run.steps) - 1
    exported = solve(whole_grid(run, last))
    assert_recorded(run, last, exported)
    for dso in run.table("dsos", [last]).itertuples():
        buses = study.inputs.parts.dsos[dso.dso].bus.index.drop(case["dsos"][dso.dso])
        own = solve(study.inputs.parts.dsos[dso.dso]).res_bus.vm_pu[buses].notna() | (last > 0)
        vm_pu = exported.res_bus.vm_pu[buses][own]
        assert (dso.mv_min_vm_pu, dso.mv_max_vm_pu) == pytest.approx((vm_pu.min(), vm_pu.max()), abs=5e-5)


def test_only_gens_with_a_profile_are_units():
    net = joint_grid()
    pp.create_gens(net, [1, 2, 3], [5, 6, 7], vm_pu=1.05, scaling=0.5, controllable=True, max_p_mw=1, index=[4, 2, 9])
    net.gen.loc[9, "in_service"], before = False, list(net.gen.columns)
    mark_profiled_gens(net, ["sgen.2.p_mw"])
    assert (list(net.gen.columns), Units.of(net).is_gen.any()) == (before, False)

    profiles = Profiles.from_frame(pd.DataFrame({"gen.2.p_mw": 40, "gen.9.p_mw": 8}, pd.to_datetime(["2026-01-01"])))
    mark_profiled_gens(net, profiles.targets)
    net = prepared(net)
    units, network = Units.of(net), Network.of(net)
    able = units.capability(Schedule(units, profiles, None, 900).at(0))
    assert units.names[-2:] == ["gen.2", "gen.9"]
    assert able.low[-2] == able.high[-2] == able.baseline[-2] == 20
    flow = PowerFlow(network).solve(network.gather(network.unit_node, able.baseline))
    units.write(net, able.baseline)
    assert solve(net).res_gen.p_mw.tolist() == [2.5, 20, 0]
    np.testing.assert_allclose(network.loading_percent(flow.voltage)[:4], net.res_line.loading_percent[:4], atol=1e-4)

    pp.create_load(net, 2, 1.0, const_z_p_percent=50)
    with pytest.raises(InputError, match="gen 2: a gen cannot follow a profile at a bus with voltage-dependent"):
        Network.of(net)
