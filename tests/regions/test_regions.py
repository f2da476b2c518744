"""Regions and delivery, against IPOPT and pandapower."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import flexloop
from benchmarks.ipopt import Ipopt, with_opf_columns
from flexloop.regions.kernel import scratch
from tests.support.grids import mv_grid, read_json, solve, worst_excess
from tests.support.mv_grids import GRIDS, vertices

VOLTAGES = [0.96, 0.98, 1.0, 1.02, 1.04]


def cross_section_area(halfspaces, vm_pu):
    a, b = halfspaces
    return ConvexHull(vertices(a[:, :2], b - a[:, 2] * vm_pu)).volume


def surface_points(halfspaces, count):
    """Where seeded rays from the middle leave the polytope."""
    a, b = halfspaces
    corners = vertices(a / [1, 1, 100], b) / [1, 1, 100]
    rays = np.random.default_rng(3).normal(size=(count, 3)) * np.ptp(corners, axis=0)
    centre = corners.mean(axis=0)
    reach = np.where(rays @ a.T > 0, (b - a @ centre) / (rays @ a.T), np.inf).min(axis=1)
    return centre + reach[:, None] * rays


def miss(dso, point):
    delivery = dso.deliver(*point)
    assert delivery.within_limits
    return np.hypot(delivery.p_mw - point[0], delivery.q_mvar - point[1])


@pytest.mark.parametrize("name", GRIDS)
def test_region_is_as_large_as_ipopts(name):
    region, peer = flexloop.Dso(GRIDS[name]()).region(VOLTAGES), Ipopt(GRIDS[name]())
    for one in region.slices[::2]:
        reference = ConvexHull(peer.outline(one.vm_pu, 48)).volume
        assert ConvexHull(one.boundary).volume == pytest.approx(reference, rel=0.02)
        assert cross_section_area(region.halfspaces, one.vm_pu) > 0.9 * reference


@pytest.mark.parametrize("name", GRIDS)
def test_all_of_the_inner_form_is_delivered(name):
    dso = flexloop.Dso(GRIDS[name]())
    points = surface_points(dso.region(VOLTAGES).halfspaces, 300)
    assert max(miss(dso, point) for point in points) < 0.05
    for point in points[:8]:
        net = solve(dso.deliver(*point).to_pandapower())
        assert net.res_ext_grid.iloc[0][["p_mw", "q_mvar"]].tolist() == pytest.approx(point[:2], abs=0.05)
        assert np.less(worst_excess(net), [1e-4, 0.05]).all()
        assert net.sgen.p_mw.between(-1e-9, net.sgen.max_p_mw + 1e-9).all()


@pytest.mark.parametrize(
    ("name", "column"), [("radial", "max_q_mvar"), ("triangle", "max_q_per_p"), ("circle", "max_s_mva")]
)
def test_ders_reach_the_edge_of_their_capability_and_stay_within_it(name, column):
    net = GRIDS[name]()
    dso, use = flexloop.Dso(net), []
    for point in surface_points(dso.region(VOLTAGES).halfspaces, 12):
        sgen = dso.deliver(*point).to_pandapower().sgen
        p, q = sgen.p_mw, sgen.q_mvar.abs()
        assert (q <= net.sgen.max_q_mvar + 1e-9).all()
        use += list(
            {"max_q_mvar": q, "max_q_per_p": q / (p + 1e-6), "max_s_mva": np.hypot(p, q)}[column] / net.sgen[column]
        )
    assert max(use) == pytest.approx(1, abs=1e-5)


def test_results_depend_on_no_earlier_call_and_no_thread():
    """Grids share the kernel's memory, also with those that have no power flow solution."""

    def results():
        dso = flexloop.Dso(mv_grid())
        region = dso.region(VOLTAGES)
        return region.halfspaces, dso.deliver(-5, 3, 1.01).to_pandapower().sgen.q_mvar.to_numpy()

    with ThreadPoolExecutor(1) as fresh_thread:
        expected = fresh_thread.submit(results).result()
    for other in (mv_grid(der_mw=150.0), GRIDS["circle"]()):
        flexloop.Dso(other).region([0.9, 1.2])
        flexloop.Dso(other).deliver(50, 50, 0.6)
        np.testing.assert_equal(results(), expected)
    for name, dtype in ("gradients", complex), ("voltages", complex), ("x", float), ("runs", float), ("inverse", float):
        scratch.table(name, 1, 1, dtype).base.fill(np.nan)
    np.testing.assert_equal(results(), expected)


def test_hull_promises_too_much_where_the_outline_is_concave():
    dso = flexloop.Dso(mv_grid())
    region = dso.region(VOLTAGES)
    outline = region.slices[3].boundary
    shoelace = 0.5 * np.sum(outline[:, 0] * np.roll(outline[:, 1], -1) - outline[:, 1] * np.roll(outline[:, 0], -1))
    assert 0 < shoelace < 0.995 * ConvexHull(outline).volume
    assert max(miss(dso, point) for point in surface_points(region.hull, 300)) > 0.2


def test_far_apart_slices_still_give_a_deliverable_inner_form():
    dso = flexloop.Dso(mv_grid())
    region = dso.region([1.06, 0.95])
    assert [one.vm_pu for one in region.slices] == [1.06, 0.95]
    assert max(miss(dso, point) for point in surface_points(region.halfspaces, 200)) < 0.05


def test_phase_shift_does_not_change_a_region():
    straight = mv_grid()
    straight.trafo["shift_degree"] = 0.0
    areas = [cross_section_area(flexloop.Dso(net).region(1.0).hull, 1.0) for net in (straight, mv_grid())]
    assert areas[0] == pytest.approx(areas[1], rel=1e-4)


def test_baseline_is_delivered_without_curtailment():
    net = solve(mv_grid(der_mw=2.0))
    p_mw, q_mvar = net.res_ext_grid.iloc[0][["p_mw", "q_mvar"]]
    dso = flexloop.Dso(net)
    assert dso.region(1.0).baseline == pytest.approx((p_mw, q_mvar, 1.0), abs=1e-5)
    assert dso.deliver(p_mw, q_mvar, 1.0).curtailed_mw == pytest.approx(0, abs=2e-3)


def test_delivery_curtails_no_more_than_it_must():
    """IPOPT's least curtailment at the voltage limit has one draw; asked for that draw, the DSO must do as well."""
    net = with_opf_columns(mv_grid(der_mw=5.5))
    (p_mw, q_mvar, least), _ = Ipopt(net).solve(curtailment_price=1.0, vm_pu=1.04)
    assert least > 0.5
    assert flexloop.Dso(net).deliver(p_mw, q_mvar, 1.04).curtailed_mw == pytest.approx(least, abs=0.03)


def test_setpoint_outside_the_region_gets_the_nearest_point():
    dso = flexloop.Dso(mv_grid())
    furthest = dso.region(1.0).slices[0].boundary[:, 0].min()
    delivery = dso.deliver(-100.0, 0.0, 1.0)
    assert delivery.within_limits
    assert delivery.p_mw == pytest.approx(furthest, abs=0.3)


def test_region_ends_where_the_limits_cannot_be_kept():
    region = flexloop.Dso(mv_grid()).region([1.0, 1.2])
    a, b = region.halfspaces
    top = (vertices(a / [1, 1, 100], b) / [1, 1, 100])[:, 2].max()
    assert len(region.slices[1].boundary) == 0
    peer = Ipopt(with_opf_columns(mv_grid()))
    assert peer.solve((1, 0), vm_pu=top)
    assert not peer.solve((1, 0), vm_pu=top + 0.004)


def test_grid_without_a_region_offers_its_least_bad_point():
    net = with_opf_columns(mv_grid())
    net.ext_grid["vm_pu"] = 1.2
    region = flexloop.Dso(net).region([1.19, 1.21])
    assert region.is_empty
    assert not linprog([0, 0, 0], *region.halfspaces, bounds=(None, None)).success
    net.sgen["p_mw"], net.sgen["q_mvar"] = 0.0, -0.33 * net.sgen.sn_mva
    assert region.least_bad[:2] == pytest.approx(solve(net).res_ext_grid.iloc[0][["p_mw", "q_mvar"]].tolist(), abs=0.05)


@pytest.mark.parametrize("case", ["none", "night", "p only"])
def test_thin_regions_are_deliverable(case):
    net = mv_grid()
    if case == "none":
        net.sgen = net.sgen.iloc[:0]
    if case == "night":
        net.sgen["p_mw"] = 0.0
    dso = flexloop.Dso(net, q_per_rated=0 if case == "p only" else 0.33)
    region = dso.region([0.99, 1.0, 1.01])
    assert not region.is_empty
    assert max(miss(dso, point) for point in surface_points(region.halfspaces, 100)) < 0.05


def test_baseline_without_a_power_flow_still_has_a_region():
    region = flexloop.Dso(with_opf_columns(mv_grid(der_mw=150.0), q_per_rated=0.01)).region(1.0)
    assert region.baseline is None
    assert ConvexHull(region.slices[0].boundary).volume > 100


def test_scaling_changes_the_power_but_not_the_bounds():
    net = with_opf_columns(mv_grid(der_mw=2.0))
    net.sgen["scaling"] = 0.5
    region = flexloop.Dso(net).region(1.0)
    assert region.baseline.p_mw == pytest.approx(solve(net).res_ext_grid.p_mw[0], abs=1e-5)
    net.sgen["scaling"] = 1.0
    assert region.slices[0].boundary[:, 0].min() == pytest.approx(solve(net).res_ext_grid.p_mw[0], abs=0.05)


def test_controllable_load_widens_the_region():
    net = mv_grid()
    narrow = flexloop.Dso(net).region(1.0).slices[0].boundary[:, 0].max()
    pp.create_load(net, 1, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=4.0)
    assert flexloop.Dso(net).region(1.0).slices[0].boundary[:, 0].max() == pytest.approx(narrow + 4, abs=0.1)


def test_bad_arguments_are_refused():
    dso = flexloop.Dso(mv_grid())
    with pytest.raises(flexloop.InputError, match="per unit"):
        dso.region([110.0])
    with pytest.raises(flexloop.InputError, match="finite"):
        dso.deliver(np.nan, 0, 1)
    net = mv_grid()
    pp.create_gen(net, 3, 1.0)
    with pytest.raises(flexloop.InputError, match="one voltage source"):
        flexloop.Dso(net)


def test_region_command(cli, tmp_path):
    pp.to_json(mv_grid(), str(tmp_path / "net.json"))
    status, out, _ = cli("region", tmp_path / "net.json", "--vm", "0.96,1.0,1.3", "--out", tmp_path / "region.json")
    written = read_json(tmp_path / "region.json")
    expected = flexloop.Dso(mv_grid()).region([0.96, 1.0, 1.3])
    assert (status, written["format"]) == (0, 1)
    assert "1.300 pu: the grid cannot keep its limits" in out
    np.testing.assert_allclose(written["slices"][1]["boundary"], expected.slices[1].boundary, atol=1e-6)
    assert cli("region", tmp_path / "net.json", "--vm", "high", "--out", tmp_path / "x.json")[0] == 2
