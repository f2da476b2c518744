"""A run with unit prices, storages and odd names. It is made once."""

import functools
import json

import pandapower as pp
import pandas as pd
import pytest

import flexloop
from tests.support.grids import joint_grid, write_scenario
from tests.support.run_folders import FORMULA, MARKUP


@functools.cache
def _run(path):
    """One storage is in the HV grid, and two of 1 and 3 MWh are behind the first DSO. All keep their schedule."""
    path.mkdir()
    net = joint_grid()
    net.trafo["subnet"] = [MARKUP, FORMULA]
    net.bus["name"], net.line["name"] = MARKUP, pd.Series(["007", MARKUP, FORMULA])
    net.sgen.loc[1:4, "type"] = "PV"
    for bus, p_mw, max_e_mwh, soc_percent in ((1, -2, 10, 50), (5, 0.4, 1, 0), (6, 0, 3, 80)):
        bounds = {"min_p_mw": p_mw, "max_p_mw": p_mw, "min_q_mvar": 0, "max_q_mvar": 0}
        pp.create_storage(net, bus, p_mw, max_e_mwh, soc_percent=soc_percent, controllable=True, **bounds)
    toml = f"[time]\nsteps = 2\n[prices.type.PV]\np_per_mwh = 20\n[prices.dso.{json.dumps(FORMULA)}]\np_per_mwh = 70\n"
    return flexloop.run(write_scenario(path, net, toml), path / "run")


@pytest.fixture
def priced(tmp_path_factory):
    return _run(tmp_path_factory.getbasetemp() / "priced-run")
