"""flexloop schemes"""

import pandas as pd
import pytest

from tests.support.cascade import three_levels
from tests.support.chain import chain
from tests.support.grids import solve, write_scenario


def test_each_scheme_has_its_row_on_equal_terms(tmp_path, cli):
    net = three_levels(ehv_ka=0.05)
    status, out, _ = cli("schemes", write_scenario(tmp_path, net), "--out", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "schemes.csv", index_col="scheme")
    assert (status, all(name in out for name in table.index)) == (0, True)
    assert table.violated.to_dict() == {
        **dict.fromkeys(["No control", "Local control"], 1),
        **dict.fromkeys(["Pro-rata", "Regions", "Cascade", "Central optimum"], 0),
    }
    lost = table.curtailed_mwh + table.losses_mwh
    assert lost[["Regions", "Cascade"]].tolist() == pytest.approx([lost["Central optimum"]] * 2, rel=0.02)
    assert table.losses_mwh["Local control"] != table.losses_mwh["No control"]


def test_without_control_nobody_acts_and_a_grid_of_two_levels_has_no_cascade(tmp_path, cli):
    net = chain()
    net.trafo["tap_changer_type"], net.bus.loc[4:, "max_vm_pu"] = None, 1.03
    scenario = write_scenario(tmp_path, net, '[flexibility.type.PV]\nq_of_u = "IEEE 1547"')
    assert cli("schemes", scenario, "--out", tmp_path / "out", "--no-optimum")[0] == 0
    table = pd.read_csv(tmp_path / "out" / "schemes.csv", index_col="scheme")
    assert table.index.tolist() == ["No control", "Local control", "Pro-rata", "Regions"]
    lost_mw = solve(net).res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert (table.violated["No control"], 4 * table.losses_mwh["No control"]) == (1, pytest.approx(lost_mw, abs=1e-4))
    assert "exists already" in cli("schemes", scenario, "--out", tmp_path / "out")[2]
