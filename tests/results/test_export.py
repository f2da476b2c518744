"""An exported interval holds its solution, from which pandapower can start."""

import numpy as np
import pandapower as pp
import pytest

from flexloop import Run
from flexloop.results.export import add_results
from tests.support.chain import chain, run
from tests.support.grids import CABLE, solve
from tests.support.paths import FORMAT_1


def exported(cli, folder, step, tmp_path):
    """Solved again, which must leave its voltages as they are."""
    assert cli("export", folder, "--step", step, "--out", tmp_path / "net.json")[0] == 0
    net = pp.from_json(str(tmp_path / "net.json"))
    stored = net.res_bus.copy()
    pp.runpp(net, init="results", max_iteration=2, numba=False, lightsim2grid=False)
    np.testing.assert_allclose(net.res_bus, stored, atol=1e-6)
    return net


def hard_to_start():
    """One winding has next to no reactance, and the rated voltages are not those of the buses."""
    net = chain(rating_ka=0.6)
    net.ext_grid.loc[0, "bus"] = top = pp.create_bus(net, 380)
    sizes = 400, 120, 30, 350, 350, 50, 21, 7, 9.99, 0, 0, 0, 0, 0
    pp.create_transformer3w_from_parameters(net, top, 0, pp.create_bus(net, 30), *sizes)
    pp.create_xward(net, 1, 2, 1, 0, 0, 0, 40, 1.05)
    pp.create_switch(net, 7, pp.create_line(net, 4, 7, 2.0, CABLE), "l", closed=False)
    pp.create_switch(net, 4, pp.create_transformer(net, 2, 4, "25 MVA 110/20 kV"), "t", closed=False)
    spare = pp.create_transformer3w(net, 1, *pp.create_buses(net, 2, [20, 10]), "63/25/38 MVA 110/20/10 kV")
    net.trafo3w.loc[spare, ["shift_mv_degree", "shift_lv_degree"]] = 150.0
    pp.create_switch(net, net.trafo3w.mv_bus[spare], spare, "t3", closed=False)
    return net


def test_grid_that_pandapower_cannot_solve_from_its_own_start(cli, tmp_path):
    with pytest.raises(pp.LoadflowNotConverged):
        solve(hard_to_start())
    result = run(tmp_path, net=hard_to_start())
    vm_pu = exported(cli, result.path, 0, tmp_path).res_bus.vm_pu
    np.testing.assert_allclose(vm_pu[:4], result.table("grid").vm_pu[0][:4], atol=1e-4)
    highest = [vm_pu.loc[4:7].max(), vm_pu.loc[8:11].max()]
    np.testing.assert_allclose(highest, result.table("dsos").mv_max_vm_pu[-2:], atol=1e-4)


@pytest.mark.parametrize("name", ["finished", "unfinished", "unfinished-0.2.0"])
def test_runs_of_earlier_releases(name, cli, tmp_path):
    net = exported(cli, FORMAT_1 / name, 1, tmp_path)
    recorded = Run(FORMAT_1 / name).table("grid", [1]).vm_pu.iloc[0]
    np.testing.assert_allclose(net.res_bus.vm_pu[: len(recorded)], recorded, atol=1e-4)


def test_state_without_a_solution_holds_no_voltages():
    net = solve(chain(dsos=1))
    net.load.loc[0, "p_mw"] = 5000
    assert not add_results(net)
    assert net.res_bus.vm_pu.count() == 0
