"""Units on curves of their own, in every kind of grid, against pandapower and IPOPT."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.control.controller.DERController import DERController, QModelConstQ, QModelCosphiPCurve, QModelQVCurve
from scipy.spatial import ConvexHull

import flexloop
from benchmarks.ipopt import Ipopt, with_opf_columns
from flexloop.audit.auditor import Auditor
from flexloop.errors import InputError
from flexloop.results.export import whole_grid
from tests.support import cascade
from tests.support.bridged import bridged
from tests.support.chain import chain, run, series
from tests.support.feeder import P_OF_U, Q_OF_U, agrees, final, long_feeder, settled
from tests.support.grids import mv_grid, solve, write_scenario

FIXED = "[flexibility.type.PV]\ncontrollable = false\n"
ALL_IN_ONE_GRID = {"grid.boundary_kv": 1}


@pytest.mark.parametrize("keys", [{}, ALL_IN_ONE_GRID], ids=["behind a DSO", "in the TSO's grid"])
@pytest.mark.parametrize(("key", "column", "curve"), [("q_of_u", "q_mvar", Q_OF_U), ("p_of_u", "p_mw", P_OF_U)])
@pytest.mark.parametrize("takes_orders", ["false", "true"])
def test_a_unit_is_on_its_curve_with_and_without_control(tmp_path, keys, key, column, curve, takes_orders):
    result = run(
        tmp_path, f"[flexibility.type.PV]\ncontrollable = {takes_orders}\n{key} = {curve}", long_feeder(), **keys
    )
    right, summary = settled(long_feeder(), column, curve), result.summary
    assert final(result).res_sgen[column].tolist() == pytest.approx(right.sgen[column].tolist(), abs=0.003)
    assert result.steps.hv_max_vm_pu_uncontrolled[0] == pytest.approx(result.steps.hv_max_vm_pu[0], abs=1e-5)
    assert 4 * summary["curtailed_mwh"] == pytest.approx(10.8 - right.sgen.p_mw.sum(), abs=0.01)
    assert [summary["cost"], summary["balancing_mwh"], summary["losses_change_mwh"]] == pytest.approx([0] * 3, abs=1e-3)
    assert agrees(result)


@pytest.mark.parametrize("keys", [{}, ALL_IN_ONE_GRID])
def test_a_steep_curve_on_a_weak_grid_settles(tmp_path, keys):
    """Repeating the power flow would swing from one end of the curve to the other."""
    curve = [[1.03, 0.0], [1.04, -0.4]]
    seen = final(run(tmp_path, f"{FIXED}q_of_u = {curve}", long_feeder(), **keys))
    wanted = 3 * np.interp(seen.res_bus.vm_pu[seen.sgen.bus], *np.transpose(curve))
    assert (seen.res_sgen.q_mvar.tolist(), -1.2 < wanted[1] < 0) == (pytest.approx(wanted, abs=0.003), True)


def test_cos_phi_follows_p_and_q_goes_first_at_full_power(tmp_path):
    toml = FIXED + "cos_phi_of_p = [[0.5, 1.0], [1.0, 0.95]]"
    seen = final(run(tmp_path, toml, long_feeder(), series({"sgen.0.p_mw": [1, 1], "sgen.1.p_mw": [3, 3]}))).res_sgen
    assert seen.p_mw.tolist() == pytest.approx([1, 2.85, 2.7, 2.7])
    assert (seen.p_mw / np.hypot(seen.p_mw, seen.q_mvar)).tolist() == pytest.approx([1, 0.95, 0.96, 0.96])
    assert (seen.q_mvar <= 0).all()


@pytest.mark.parametrize(
    "model",
    [
        lambda: QModelQVCurve(dict(zip(("vm_points_pu", "q_points_pu"), np.transpose(Q_OF_U).tolist(), strict=True))),
        lambda: QModelCosphiPCurve({"p_points_pu": [0, 0.5, 1], "cosphi_points": [1, 1, -0.95]}),
    ],
)
def test_a_der_controller_is_taken_over_or_named(tmp_path, model, caplog):
    net = mv_grid(der_mw=4.0)
    net.sgen["sn_mva"], net.ext_grid["vm_pu"] = 1.1 * net.sgen.p_mw, 1.03
    DERController(net, net.sgen.index[1:], q_model=model())
    DERController(net, net.sgen.index[:1], q_model=QModelConstQ(0.0))
    seen = (dso := flexloop.Dso(net)).deliver(*dso.region(1.03).baseline[:2], 1.03).to_pandapower()
    assert "controller 1 (DERController with QModelConstQ): not run" in caplog.text
    pp.runpp(net, run_control=True, numba=False)
    assert net.res_sgen.q_mvar.min() < -0.1
    assert seen.sgen.q_mvar.tolist() == pytest.approx(net.res_sgen.q_mvar.tolist(), abs=0.005)


def test_a_der_controller_in_a_file_has_lost_its_curve_and_is_named(tmp_path):
    DERController(
        net := long_feeder(), [0], q_model=QModelQVCurve({"vm_points_pu": [1, 1.1], "q_points_pu": [0, -0.3]})
    )
    assert (
        "controller 0 (DERController with QModelQVCurve): not run"
        in (run(tmp_path, net=net).path / "run.json").read_text()
    )


def two_on_curves(indices=(2, 3), curve=Q_OF_U):
    return "".join(f'[flexibility.element."sgen.{k}"]\ncontrollable = false\nq_of_u = {curve}\n' for k in indices)


@pytest.mark.parametrize("keys", [{}, ALL_IN_ONE_GRID])
def test_the_plan_knows_that_neighbours_give_up_q(tmp_path, keys):
    result = run(tmp_path, two_on_curves(), long_feeder(0.035), **keys)
    seen = final(result)
    assert (result.steps.iterations[0], seen.res_line.loading_percent[0]) == (1, pytest.approx(100, abs=0.3))
    assert settled(seen, "q_mvar", Q_OF_U, [2, 3]).sgen.q_mvar.tolist() == pytest.approx(seen.sgen.q_mvar, abs=0.003)
    (outcome,) = Auditor(result, optimum=True).outcomes([0])
    assert outcome.disagreements == []
    assert outcome.gap.run.cost_per_h == pytest.approx(outcome.gap.optimum.cost_per_h, rel=0.01)


def test_a_unit_leaves_its_curve_for_a_setpoint_and_goes_back(tmp_path):
    profiles = series({"sgen.0.p_mw": [2.7, 0.1], "sgen.1.p_mw": [2.7, 0.1]})
    result = run(tmp_path, f"[flexibility.type.PV]\nq_of_u = {Q_OF_U}", long_feeder(0.04), profiles)
    ordered, released = final(result), final(result, 1)
    off = [
        (settled(net, "q_mvar", Q_OF_U, [2, 3]).sgen.q_mvar - net.sgen.q_mvar).abs().max()
        for net in (ordered, released)
    ]
    assert (result.summary["verdict"], off[0] > 0.05, off[1] < 0.003) == ("within limits", True, True)


@pytest.mark.parametrize("levels", [2, 3])
def test_clusters_know_the_curves(tmp_path, levels):
    curve, net = [[0.96, 0.33], [1.06, -0.33]], bridged() if levels == 2 else cascade.three_levels()
    net.sgen["sn_mva"], own = 1.2 * net.sgen.p_mw, net.sgen.index[1::2].tolist()
    net.line.loc[0, "max_i_ka"], net.sgen["controllable"] = 0.8 * net.line.max_i_ka[0], True
    net.sgen.loc[own, "max_q_mvar"], net.sgen.loc[own, "min_q_mvar"] = net.sgen.sn_mva[own], -net.sgen.sn_mva[own]
    keys = {"grid.boundary_kv": cascade.LEVELS["grid.boundary_kv"]} if levels == 3 else {}
    result = run(tmp_path, two_on_curves(own, curve), net, **keys)
    seen = final(result)
    assert (result.summary["verdict"], agrees(result)) == ("within limits", True)
    assert settled(seen, "q_mvar", curve, own).sgen.q_mvar.tolist() == pytest.approx(seen.sgen.q_mvar, abs=0.01)


def test_curves_act_after_an_outage(tmp_path):
    """Without its Q, the voltage would fall below its limit."""
    net = chain(dsos=0, wind_mw=10, rating_ka=1)
    net.load.loc[0, ["p_mw", "q_mvar"]], net.sgen["sn_mva"], net.bus.loc[1, "min_vm_pu"] = [30, 30], 40, 0.992
    toml = '[security]\noutages = "all"\n[flexibility.sgens]\ncontrollable = false\n'
    assert run(tmp_path, toml, net).summary["verdict"] == "insecure"
    result = run(tmp_path, toml + "q_of_u = [[0.99, 0.33], [1.01, 0]]", net)
    assert (result.summary["verdict"], agrees(result)) == ("secure", True)


def test_with_half_on_curves_the_region_is_ipopts_and_is_delivered():
    net, curve = mv_grid(der_mw=4.0), [[0.97, 0.33], [1.0, 0.0], [1.02, 0.0], [1.05, -0.33]]
    net.sgen["sn_mva"] = 1.1 * net.sgen.p_mw
    with_opf_columns(net).sgen["controllable"] = net.sgen.index % 2 == 0
    peer, own = Ipopt(copy.deepcopy(net), curve), net.sgen.index[1::2]
    net.sgen.loc[own, "q_of_u"] = str(curve)
    region = (dso := flexloop.Dso(net)).region([0.98, 1.0, 1.02])
    for one in region.slices:
        assert ConvexHull(one.boundary).volume == pytest.approx(
            ConvexHull(peer.outline(one.vm_pu, 32)).volume, rel=0.02
        )
        for p_mw, q_mvar in one.boundary[::3]:
            seen = solve(dso.deliver(p_mw, q_mvar, one.vm_pu).to_pandapower())
            assert seen.res_ext_grid.iloc[0].tolist() == pytest.approx([p_mw, q_mvar], abs=0.02)
            wanted = np.interp(seen.res_bus.vm_pu[seen.sgen.bus[own]], *np.transpose(curve)) * seen.sgen.sn_mva[own]
            assert seen.sgen.q_mvar[own].tolist() == pytest.approx(wanted.tolist(), abs=1e-3)


def test_an_export_keeps_the_curves(tmp_path):
    net = whole_grid(run(tmp_path, f"{FIXED}q_of_u = 'IEEE 1547'", long_feeder()), 0)
    net.sgen["q_mvar"] = 0.0
    assert final(run(tmp_path, net=net)).res_sgen.q_mvar[3] < -0.5
    assert not final(run(tmp_path, "[flexibility]\nlocal_control = false", net)).res_sgen.q_mvar.any()


@pytest.mark.parametrize(
    ("toml", "said"),
    [
        ("q_of_u = [[1.0, 0]]", "needs 2 to 50 points"),
        ("q_of_u = [1.0, 0]", "needs 2 to 50 points"),
        ("q_of_u = [[1.05, 0], [1.0, -0.3]]", "first values must rise"),
        ("q_of_u = [[0.95, -0.3], [1.05, 0.3]]", "must not rise"),
        ("q_of_u = [[95, 33], [105, -33]]", "is not .vm_pu, Q as a share"),
        ("q_of_u = [[1.0, 0.3], [1.001, -0.3]]", "too steep"),
        ("q_of_u = 'VDE 4110'", "VDE-AR-N 4110"),
        ("q_of_u = 'IEEE 1547'\nmin_q_mvar = -0.5", "more Q than its bounds allow"),
        ("q_of_u = 'IEEE 1547'\nshape = 'VDE-AR-N 4110'", "more Q than its bounds allow"),
        ("q_of_u = 'IEEE 1547'\ncos_phi_of_p = 'VDE-AR-N 4105'", "both q_of_u and cos_phi_of_p"),
        ("p_of_u = 'IEEE 1547'\nmin_p_mw = 2", "below its min_p_mw"),
        ("p_steps = [0, 30, 60, 100]", "shares of the rating from 0 to 1"),
        ("ramp_mw_per_min = 1\nramp_percent_per_min = 1", "not both"),
    ],
)
def test_a_curve_that_cannot_be_is_refused(tmp_path, toml, said):
    with pytest.raises(InputError, match=said):
        flexloop.run(write_scenario(tmp_path, long_feeder(), f"[flexibility.type.PV]\n{toml}"), tmp_path / "run")
