"""Each key of [grid] and [[grid.mv]] acts, or is refused."""

import numpy as np
import pandapower as pp
import pytest

from flexloop import InputError
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.settings import GridSettings
from tests.support.bus_branch import (
    _quick_converters,  # noqa: F401
    branch,
    bus,
    gen,
    script,
)
from tests.support.cgmes import Cgmes
from tests.support.chain import chain

pytestmark = pytest.mark.usefixtures("_quick_converters")
FEEDER = {"pandapower": "case33bw", "bus": 1}


@pytest.fixture
def load(tmp_path):
    def load(net, **keys):
        pp.to_json(net, str(tmp_path / "grid.json"))
        return load_grid(GridSettings(file=tmp_path / "grid.json", **keys))[0]

    return load


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"limits": {"only_missing": True}}, "grid.limits.only_missing: there are no limits"),
        ({"boundary_kv": 10, "limits": {"mv": {"max_vm_pu": 1.05}}}, "grid.limits.mv: the grid has no MV bus"),
        ({"boundary_kv": 200, "limits": {"hv": {"max_vm_pu": 1.05}}}, "grid.limits.hv: the grid has no HV bus"),
        (
            {"mv": [FEEDER | {"transformer": {"sn_mva": 9, "vk_percent": 8, "tap_steps": 0, "tap_step_percent": 2}}]},
            r"grid.mv\[0\].transformer.tap_step_percent",
        ),
    ],
)
def test_key_without_effect_is_refused(keys, message, load):
    with pytest.raises(InputError, match=message):
        load(chain(), **keys)


def test_boundary_that_decides_no_bus_is_refused(load):
    net = chain()
    net.bus["is_mv"] = net.bus.vn_kv < 60
    load(net)
    with pytest.raises(InputError, match=r"grid\.boundary_kv: it decides no bus"):
        load(net, boundary_kv=30)


def test_loading_limit_without_ratings_is_refused(load):
    net = chain()
    net.line.loc[:3, "max_i_ka"] = np.nan
    with pytest.raises(InputError, match="no HV line or transformer has a rating"):
        load(net, limits={"hv": {"max_loading_percent": 80}})


def test_only_missing_fills_in_the_loading_of_a_matpower_case(tmp_path):
    case = {"bus": [bus(1, 3), bus(2, 1, 20, 5)], "gen": [gen(1)], "branch": [branch(1, 2)]}
    (tmp_path / "a.m").write_text(script(case))
    limits = {"only_missing": True, "hv": {"max_loading_percent": 80, "max_vm_pu": 1.05}}
    net = load_grid(GridSettings(file=tmp_path / "a.m", limits=limits))[0]
    assert (net.line.max_loading_percent[0], net.bus.max_vm_pu[1]) == (80, 1.1)


def test_only_missing_fills_in_a_bus_that_took_its_neighbours_base_voltage(tmp_path):
    model = Cgmes()
    model.node("south", 115)
    limits = {"only_missing": True, "hv": {"max_vm_pu": 1.05}}
    assert load_grid(GridSettings(file=model.write(tmp_path), limits=limits))[0].bus.max_vm_pu[1] == 1.05
