"""An MV grid at other tap positions and switching states, against pandapower's converter and power flow."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from flexloop.grid.network import Network
from flexloop.grid.taps import TapControl
from flexloop.inputs.grids.prepare import prepared
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.retapping import Retapper
from tests.support.grids import mv_grid, solve


def tapped(**columns):
    """Two parallel transformers, of which the second has the given columns."""
    net = mv_grid()
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV", tap_pos=1)
    net.trafo["tap_changer_type"] = "Ratio"
    for name, value in columns.items():
        net.trafo.loc[1, name] = value
    return net


def with_options(**options):
    net = tapped(tap_step_degree=20.0)
    pp.set_user_pf_options(net, **options)
    return net


def with_table():
    net, steps = tapped(tap_dependency_table=True, id_characteristic_table=0), np.arange(-9, 10)
    columns = {"voltage_ratio": 1 + 0.012 * steps, "angle_deg": 0.0, "vk_percent": 16 + 0.2 * steps, "vkr_percent": 0.3}
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, "step": steps, **columns})
    return net


def with_open_switch():
    net = tapped()
    pp.create_switch(net, 1, 1, "t", closed=False)
    return net


SECOND_TAP = {
    "pos": 2.0,
    "neutral": 0.0,
    "side": "lv",
    "step_percent": 1.0,
    "step_degree": 30.0,
    "changer_type": "Ratio",
}
PLAIN = {
    "hv side": tapped,
    "lv side": lambda: tapped(tap_side="lv", tap_neutral=2.0),
    "reversed": lambda: tapped(tap_step_degree=180.0),
    "aslant on the lv side": lambda: tapped(tap_side="lv", tap_step_degree=60.0, tap_changer_type="Symmetrical"),
    "off nominal": lambda: tapped(vn_hv_kv=115.0, vn_lv_kv=21.0, parallel=2, df=0.8),
    "second tap": lambda: tapped(**{f"tap2_{name}": value for name, value in SECOND_TAP.items()}),
    "out of service": lambda: tapped(in_service=False),
    "pi model without angles": lambda: with_options(trafo_model="pi", calculate_voltage_angles=False),
}
OTHER = {
    "table": with_table,
    "ideal": lambda: tapped(tap_changer_type="Ideal"),
    "no type": lambda: tapped(tap_changer_type=None),
    "no neutral": lambda: tapped(tap_neutral=np.nan),
    "open switch": with_open_switch,
}


@pytest.mark.parametrize("name", PLAIN)
def test_retapped_matrices_are_the_converters(name):
    net = prepared(PLAIN[name]())
    moved = Retapper(net, Network.of(net), [0, 1]).at({0: -3.0, 1: 7.0})
    net.trafo["tap_pos"] = [-3.0, 7.0]
    expected = Network.of(net)
    np.testing.assert_allclose(moved.admittance.toarray(), expected.admittance.toarray(), rtol=1e-12)
    np.testing.assert_allclose(moved.end_loading.toarray(), expected.end_loading.toarray(), rtol=1e-12)


@pytest.mark.parametrize("name", OTHER)
def test_other_taps_are_left_to_the_converter(name):
    net = prepared(OTHER[name]())
    assert Retapper(net, Network.of(net), [0, 1]).at({0: -3.0, 1: 7.0}) is None


def state(grid, taps):
    solver = grid.solver(taps, grid.units.capability(grid.units.power))
    point, voltage = solver.solve_with_voltages(solver.baseline, 1.0)
    return point.draw, solver.grid.network.bus_vm_pu(voltage), solver.grid.network.loading_percent(voltage)


@pytest.mark.parametrize("build", [tapped, with_table])
def test_taps_and_outages_give_pandapowers_state(build):
    grid = MvGrid(prepared(build()), TapControl())
    for switched in ({}, {"line.2": False}, {"trafo.0": False}, {"trafo.0": True}):
        grid.switch(switched)
        draw, vm_pu, loading = state(grid, (3.0,))
        net = build()
        net.trafo["tap_pos"] = [3.0, 4.0]
        net.line.loc[2, "in_service"] = switched.get("line.2", True)
        net.trafo.loc[0, "in_service"] = switched.get("trafo.0", True)
        solve(net)
        assert draw == pytest.approx(complex(*net.res_ext_grid.iloc[0][["p_mw", "q_mvar"]]), abs=1e-5)
        np.testing.assert_allclose(vm_pu, net.res_bus.vm_pu, atol=1e-7)
        np.testing.assert_allclose(loading[-2:], net.res_trafo.loading_percent.fillna(0), atol=1e-4)


def test_a_position_does_not_depend_on_the_way_to_it():
    direct, roundabout = (MvGrid(prepared(tapped()), TapControl()) for _ in range(2))
    roundabout.switch({"line.2": False})
    roundabout.factorise_taps()
    for grid in (direct, roundabout):
        grid.switch({"line.5": False})
    state(roundabout, (-4.0,))
    np.testing.assert_equal(state(direct, (2.0,)), state(roundabout, (2.0,)))


def test_a_tap_moves_alike_after_scipy_has_put_the_matrices_in_order():
    net = prepared(tapped())
    network = Network.of(net)
    retapper = Retapper(net, network, [0, 1])
    before = retapper.at({0: -3.0, 1: 7.0})
    for matrix in (network.admittance, network.end_loading):
        abs(matrix)  # sorts in place
    after = retapper.at({0: -3.0, 1: 7.0})
    assert np.array_equal(after.end_loading.toarray(), before.end_loading.toarray())
    assert np.array_equal(after.admittance.toarray(), before.admittance.toarray())
