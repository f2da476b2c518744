"""The look-alike of the paper's case, and its experiments."""

import numpy as np
import pandas as pd
import pytest

import flexloop
from flexloop.inputs.serialisation import read_net
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import BUNDLED
from flexloop.scenarios.paper import experiments, figures, grids
from tests.support.grids import solve, worst_excess


@pytest.mark.parametrize(("name", "build"), [("paper-hv", grids.hv_grid), ("paper-mv", grids.mv_grid)])
def test_bundled_files_are_what_the_builder_makes(name, build):
    stored, built = solve(read_net(BUNDLED / f"{name}.json")), solve(build())
    pd.testing.assert_frame_equal(stored.res_line, built.res_line, atol=1e-6)


def test_one_line_is_overloaded_and_two_buses_are_low(tmp_path):
    run = flexloop.run("paper", tmp_path, overrides={"controller.method": "none", "record.report": False})
    net = solve(whole_grid(run, 0))
    assert ((net.bus.vn_kv == 110).sum(), (net.trafo.vn_hv_kv == 380).sum(), len(net.ext_grid)) == (30, 3, 1)
    assert net.line.index[net.res_line.loading_percent > 100.5].tolist() == [14]
    assert net.bus.index[net.res_bus.vm_pu < net.bus.min_vm_pu - 1e-3].tolist() == [8, 13]
    assert np.flatnonzero(run.table("grid").vm_pu_uncontrolled[0] < 0.94).tolist() == [8, 13]
    assert run.table("regions").vm_pu[0].tolist() == [0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06]


@pytest.mark.slow
def test_command_writes_the_experiments_and_all_methods_clear_the_grid(cli, tmp_path, monkeypatch):
    for module in (experiments, figures):  # one injection shows the way; all four take minutes
        monkeypatch.setattr(module, "INJECTIONS_MVAR", (50,))
    monkeypatch.setitem(experiments.FORMS["milp-3d"], "controller.segments", 2)
    status, out, _ = cli("paper", "--out", tmp_path)
    assert (status, "deliverability" in out, len(list(tmp_path.glob("fig*.png")))) == (0, True, 9)
    methods, volumes, missed = (
        pd.read_csv(tmp_path / f"{name}.csv", index_col=0) for name in ("methods", "volumes", "deliverability")
    )
    assert methods.index.tolist() == ["milp-2d", "milp-3d", "lp-hull", "lp-inner"]
    for form in methods.index:
        voltage, loading = worst_excess(solve(whole_grid(flexloop.Run(tmp_path / "runs" / f"{form}-0-mvar"), 0)))
        assert (voltage < 1e-3, loading < 0.5, methods.status[form]) == (True, True, "cleared")
    assert volumes.excess_percent["inner"] < 0 < volumes.excess_percent["hull"]
    assert missed.worst_miss_mva["lp-inner"] < 0.05 < missed.worst_miss_mva["milp-2d"]
    assert cli("paper", "--out", tmp_path)[0] == 2
