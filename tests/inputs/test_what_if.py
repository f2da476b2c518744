"""`[grid.change]` and `[grid.scale]` give the run of a grid that was edited by hand."""

import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop.scenarios.inputs import load_inputs
from flexloop.scenarios.loading import load_scenario
from tests.support.chain import add_battery, chain, run, series
from tests.support.grids import write_scenario

SECURE = '[security]\noutages = ["line.1"]\n'
SUMS = "cost", "curtailed_mwh", "losses_mwh"


def sums(result):
    return pytest.approx([result.summary[key] for key in SUMS], rel=1e-3, abs=1e-4)


def inputs(folder, net=None, profiles=None, toml="", **keys):
    return load_inputs(load_scenario(write_scenario(folder, net or chain(), toml, profiles), keys))


def test_a_change_is_an_edit_of_the_net(tmp_path):
    net, kind = chain(), "149-AL1/24-ST1A 110.0"
    net.line.loc[0, "name"] = "North"
    keys = {'grid.change."line.north"': {"max_i_ka": 0.26, "std_type": kind}, 'grid.change."load.0".p_mw': 3}
    expected = sums(run(tmp_path, SECURE, net, **keys))
    pp.change_std_type(net, 0, kind)
    net.line.loc[0, "max_i_ka"], net.load.loc[0, "p_mw"] = 0.26, 3.0
    assert [(by_hand := run(tmp_path, SECURE, net).summary)[key] for key in SUMS] == expected
    assert by_hand["curtailed_mwh"] > 0


def test_an_elements_limit_goes_before_its_levels(tmp_path):
    keys = {"grid.limits.hv.max_loading_percent": 80, 'grid.change."line.0".max_loading_percent': 120}
    assert inputs(tmp_path, **keys).net.line.max_loading_percent[:2].tolist() == [120, 80]


@pytest.mark.parametrize(
    "profiles",
    [None, series({"sgen.0.p_mw": [30, 35], "sgen.1.p_mw": [3, 4]}), series({"wind": [0.8, 0.9]})],
    ids=["none", "in MW", "factors"],
)
def test_a_scale_is_a_larger_unit(tmp_path, profiles):
    net, factor = chain(), pd.Series([1.1, 1.65, 1.65, 1.65, 0.825, 0.825, 0.825])
    keys = {"profiles.type.WP": "wind"} if profiles is not None and "wind" in profiles else {}
    scale = {"grid.scale": {"sgens": 1.1, "type": {"pv": 1.5}, "dso": {"bus3": {"sgens": 0.5}}}}
    expected = sums(run(tmp_path, SECURE, net, profiles, **keys | scale))
    net.sgen[["p_mw", "sn_mva"]] = net.sgen[["p_mw", "sn_mva"]].mul(factor, axis=0)
    profiles = profiles * [1.1, 1.65] if profiles is not None and not keys else profiles
    assert [run(tmp_path, SECURE, net, profiles, **keys).summary[key] for key in SUMS] == expected


def test_bounds_and_capacity_are_scaled_and_zero_takes_a_unit_out(tmp_path):
    scale = {"storages": 2, "dso": {"bus2": 0}, "element": {"sgen.0": 0.5}}
    net = inputs(tmp_path, add_battery(chain(), 1), **{"grid.scale": scale}).net
    assert net.storage.loc[0, ["min_p_mw", "max_p_mw", "max_e_mwh", "soc_percent"]].tolist() == [-20, 20, 10, 50]
    assert net.sgen.in_service.tolist() == net.load.in_service.tolist() == [True, *[False] * 3, *[True] * 3]
    assert net.sgen.loc[0, ["p_mw", "max_q_mvar"]].tolist() == pytest.approx([20, 0.33 * 20])


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ('grid.change."line.99".max_i_ka', 1, "no line with the index or name '99'"),
        ('grid.change."cable.0".max_i_ka', 1, "is no element"),
        ('grid.change."line.0".max_ika', 1, "Did you mean 'max_i_ka'?"),
        ('grid.change."line.0".max_i_ka', "high", "expected a number"),
        ('grid.change."line.0".max_i_ka', -1, "above 0"),
        ('grid.change."line.0".in_service', 0, "expected true or false"),
        ('grid.change."line.0".to_bus', 1.5, "a whole number"),
        ('grid.change."line.0".to_bus', 999, "grid.change: with it"),
        ('grid.change."line.0".std_type', "thick", "no such type"),
        ('grid.change."sgen.0".p_mw', 5, "as a profile sets it. Use grid.scale"),
        ("grid.scale.type.Tidal", 2, "no sgen, load or storage has the type"),
        ("grid.scale.dso.bus22", 2, "Did you mean 'bus2'?"),
        ("grid.scale.sgens", -1, "grid.scale.sgens"),
        ("grid.scale.storages", 2, "the grid has no storage"),
    ],
)
def test_what_cannot_be_changed_is_refused(tmp_path, key, value, message):
    with pytest.raises(flexloop.InputError) as error:
        inputs(tmp_path, profiles=series({"sgen.0.p_mw": [30, 35]}), **{key: value})
    assert message in str(error.value)


def test_a_runs_own_inputs_give_the_same_run_and_can_be_scaled_again(tmp_path):
    wind = series({"sgen.0.p_mw": [30, 35], "sgen.1.p_mw": [3, 4]})
    first = run(tmp_path, SECURE, profiles=wind, **{"grid.scale.sgens": 1.1})
    own = {"grid.file": first.path / "inputs/grid.json", "profiles.file": first.path / "inputs/profiles.parquet"}
    (other := tmp_path / "again").mkdir()
    assert [run(other, SECURE, **own).summary[key] for key in SUMS] == sums(first)
    expected = sums(run(other, SECURE, profiles=wind, **{"grid.scale.sgens": 1.21}))
    assert [run(other, SECURE, **own | {"grid.scale.sgens": 1.1}).summary[key] for key in SUMS] == expected
    with pytest.raises(flexloop.InputError, match=r"sgen\.1\.p_mw, which this grid lacks"):
        inputs(other, chain(dsos=0), **{"profiles.file": own["profiles.file"]})
