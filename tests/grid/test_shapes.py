"""What Q a unit can give: by a grid code, unless the net says more."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from flexloop.grid.units import Units
from flexloop.inputs.grids.prepare import prepared
from flexloop.scenarios.inputs import load_inputs
from flexloop.scenarios.loading import load_scenario
from tests.support.chain import chain, run, series
from tests.support.feeder import agrees, final, long_feeder
from tests.support.grids import write_scenario


def q_range(folder, net, toml, p_mw):
    units = Units.of(load_inputs(load_scenario(write_scenario(folder, net, toml))).net)
    capability = units.capability(np.where(units.is_sgen, p_mw, units.power), units.is_sgen)
    return [capability.clip(capability.baseline + side)[0].imag for side in (-9j, 9j)]


@pytest.mark.parametrize(
    ("shape", "p_share", "least", "most"),
    [
        ("grid-code", 0.0, 0, 0),
        ("grid-code", 0.1, -0.165, 0.165),
        ("grid-code", 0.5, -0.33, 0.33),
        ("grid-code", 0.98, -0.199, 0.199),
        ("rectangle", 0.0, -0.33, 0.33),
        ("VDE-AR-N 4105", 0.5, -0.242, 0.242),
        ("VDE-AR-N 4110", 0.2, -0.33, 0.33),
        ("VDE-AR-N 4120", 0.5, -0.329, 0.411),
        ("IEEE 1547", 0.5, -0.44, 0.44),
    ],
)
def test_each_shape_has_its_codes_figures(tmp_path, shape, p_share, least, most):
    found = q_range(tmp_path, long_feeder(), f'[flexibility]\nshape = "{shape}"', 3 * p_share)
    assert found == pytest.approx([3 * least, 3 * most], abs=0.002)


def test_the_nets_own_bounds_go_first(tmp_path):
    net = long_feeder()
    net.sgen = net.sgen.assign(controllable=True, min_q_mvar=-1.0, max_q_mvar=2.0)
    assert q_range(tmp_path, net, "", 0.0) == [-1, 2]


def test_a_net_that_a_program_hands_in_has_the_same_default():
    assert prepared(long_feeder()).sgen[["max_q_per_p", "max_s_mva"]].iloc[0].tolist() == pytest.approx([1.65, 3])


def test_the_default_never_changes_what_a_unit_does_by_itself(tmp_path):
    net = long_feeder()
    net.sgen["q_mvar"], net.sgen["sn_mva"] = -0.5, [3, 3, 1, np.nan]
    result = run(tmp_path, net=net, profiles=series({"sgen.0.p_mw": [0, 3.2]}))
    for step, p_mw in enumerate([0, 3.2]):
        assert final(result, step).res_sgen.to_numpy().tolist() == [[p_mw, -0.5], *[[2.7, -0.5]] * 3]


def too_high(p_mw):
    net = chain(wind_mw=p_mw, rating_ka=1)
    net.sgen.loc[0, "sn_mva"], net.sgen["controllable"] = 40, net.sgen.index == 0
    net.bus.loc[1:3, "max_vm_pu"] = 1.023
    return net


def test_a_dark_park_gives_no_q_and_a_full_one_keeps_within_its_rating(tmp_path):
    net = long_feeder()
    net.sgen["p_mw"], net.bus.loc[1, "max_vm_pu"] = 0.0, 1.008
    assert not final(run(tmp_path, net=net)).res_sgen.q_mvar.any()
    result = run(tmp_path, net=too_high(40))
    p_mw, q_mvar = final(result).res_sgen.loc[0]
    assert (result.summary["verdict"], q_mvar < -5, np.hypot(p_mw, q_mvar) <= 40.001) == ("within limits", True, True)


def with_curve(net, table, index, points):
    columns = ["p_mw", "q_min_mvar", "q_max_mvar"]
    net["q_capability_curve_table"] = pd.DataFrame(points, columns=columns).assign(id_q_capability_curve=7)
    net[table]["reactive_capability_curve"] = net[table].index == index
    net[table].loc[index, "id_q_capability_characteristic"] = 7
    return net


@pytest.mark.parametrize("in_hv", [True, False])
def test_an_sgen_keeps_within_the_nets_capability_curve(tmp_path, in_hv):
    net, index, scale = (too_high(40), 0, 40) if in_hv else (long_feeder(), 3, 2.7)
    if not in_hv:
        net.sgen["controllable"], net.bus.loc[2:, "max_vm_pu"] = net.sgen.index == 3, 1.065
    points = scale * np.array([[0, -0.3, 0.3], [0.5, -0.3, 0.3], [1, -0.05, 0.1]])
    result = run(tmp_path, net=with_curve(net, "sgen", index, points))
    p_mw, q_mvar = final(result).res_sgen.loc[index]
    assert (result.summary["verdict"], p_mw < 0.98 * scale, agrees(result)) == ("within limits", True, True)
    assert q_mvar == pytest.approx(np.interp(p_mw, points[:, 0], points[:, 1]), abs=0.002 * scale)


def test_a_gens_curve_is_a_limit(tmp_path):
    net = chain(rating_ka=1)
    pp.create_gen(net, 1, 20, 1.06, min_p_mw=20, max_p_mw=20, min_q_mvar=-99, max_q_mvar=99)
    result = run(tmp_path, net=with_curve(net, "gen", 0, [[0, -30, 30], [40, -10, 10]]))
    assert (result.summary["steps_violated_uncontrolled"], result.summary["verdict"]) == (1, "within limits")
    assert (final(result).res_gen.q_mvar[0] < 20.1, agrees(result)) == (True, True)
