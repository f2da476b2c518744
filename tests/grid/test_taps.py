"""Tap changers regulate in the direction that pandapower's power flow shows, or a note says why they cannot."""

import numpy as np
import pandas as pd
import pytest

from flexloop.grid.split import split
from flexloop.grid.taps import TapControl
from flexloop.inputs.grids.prepare import prepared
from flexloop.regions.mv_grid import MvGrid
from tests.support.grids import mv_grid, solve

STEPS = np.arange(-9, 10)
TABULAR = {"tap_changer_type": "Tabular", "tap_step_percent": np.nan}
TURNED = {"hv_bus": 1, "lv_bus": 0, "vn_hv_kv": 20.0, "vn_lv_kv": 110.0}


def station(columns, ratios=None):
    net = mv_grid(der_mw=0.5)
    for name, value in columns.items():
        net.trafo[name] = value
    if ratios is not None:
        net.trafo["id_characteristic_table"], net.trafo["tap_dependency_table"] = pd.array([0], "Int64"), True
        table = {"step": STEPS, "voltage_ratio": ratios, "angle_deg": 0.0, "vk_percent": 12.0, "vkr_percent": 0.28}
        net["trafo_characteristic_table"] = pd.DataFrame(table).assign(id_characteristic=0).dropna()
    return prepared(net)


def settled(net, vm_pu):
    """The busbar's voltage by pandapower, once the tap changers have come to rest."""
    grid = MvGrid(net, TapControl())
    taps, _ = grid.settle(grid.initial_taps, grid.units.capability(grid.units.power), vm_pu)
    net.ext_grid["vm_pu"] = vm_pu
    return solve(grid.net_at(taps)).res_bus.vm_pu[1], taps


@pytest.mark.parametrize(
    ("columns", "ratios"),
    [
        ({"tap_step_degree": 180.0}, None),
        ({"tap_step_degree": 150.0, "tap_side": "lv"}, None),
        ({"tap_step_percent": -1.5, "tap_changer_type": "Symmetrical"}, None),
        (TURNED, None),
        (TABULAR, 1 + 0.015 * STEPS),
        (TABULAR | {"tap_min": np.nan, "tap_max": np.nan, "tap_side": "lv"}, 1 + 0.015 * STEPS),
        ({}, 1 - 0.015 * np.sign(STEPS) * (abs(STEPS) - 1)),  # against tap_step_percent, and flat in the middle
    ],
)
def test_tap_brings_the_busbar_into_its_band(columns, ratios):
    assert settled(station(columns, ratios), 1.08)[0] == pytest.approx(1, abs=0.0115)


def test_tap_keeps_within_its_table():
    assert settled(station(TABULAR, np.where(STEPS == 3, np.nan, 1 + 0.015 * STEPS)), 1.08)[1] == (2,)


@pytest.mark.parametrize(
    ("columns", "ratios", "reason"),
    [
        ({"tap_neutral": np.nan}, None, "tap_neutral is empty"),
        ({"tap_pos": np.nan}, None, "tap_pos is empty"),
        ({"tap_side": None}, None, "tap_side is neither"),
        ({"tap_changer_type": None}, None, "tap_pos has no effect, as in pandapower"),
        ({"tap_changer_type": "Ideal"}, None, "an ideal phase shifter"),
        ({"tap_step_degree": 90.0}, None, "its steps turn the angle"),
        ({"tap_min": np.nan, "tap_max": np.nan}, None, "tap_min and tap_max give no range"),
        (TABULAR, None, "tap_dependency_table is not set"),
        (TABULAR, 1 + 0.01 * abs(STEPS), "voltage_ratio in its table does not move one way"),
    ],
)
def test_tap_that_cannot_regulate_stays_and_is_noted(columns, ratios, reason):
    net = station(columns, ratios)
    assert f"trafo 0: {reason}" in " ".join(split(net).notes)
    assert not any(settled(net, 1.08)[1])


def test_parallel_taps_that_count_in_opposite_directions():
    net = station({})
    net["trafo"] = pd.concat([net.trafo, net.trafo.assign(tap_side="lv")], ignore_index=True)
    assert "trafo 0, 1: parallel taps move together, but these count in opposite" in " ".join(split(net).notes)
    assert settled(net, 1.08)[1] == ()
