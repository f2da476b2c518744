"""MV grids with their LV grids, traced through equivalents."""

import numpy as np
import pandapower as pp
import pytest

import flexloop
from flexloop.regions import lumping
from flexloop.regions.convex import area, as_complex
from tests.support.grids import CABLE, solve, worst_excess

VOLTAGES = [0.98, 1.0, 1.02]
LV_CABLE = "NAYY 4x150 SE"


def with_lv_grids(lopsided=False):
    """24 LV grids on an MV feeder, each with two rows of five houses. If lopsided, one row is far weaker."""
    net, rng = pp.create_empty_network(), np.random.default_rng(1)
    pp.create_ext_grid(net, pp.create_bus(net, 110))
    mv = pp.create_buses(net, 25, 20, min_vm_pu=0.95, max_vm_pu=1.06)
    pp.create_transformer(net, 0, mv[0], "25 MVA 110/20 kV")
    pp.create_lines(net, mv[:-1], mv[1:], 0.5, CABLE)
    busbars, houses = pp.create_buses(net, 24, 0.4), pp.create_buses(net, 240, 0.4).reshape(24, 2, 5)
    pp.create_transformers_from_parameters(net, mv[1:], busbars, 0.25, 20, 0.4, 1.2, 4, 0.5, 0.2)
    before = np.concatenate([np.tile(busbars[:, None, None], (1, 2, 1)), houses[..., :-1]], axis=-1)
    lengths = np.broadcast_to([[0.02], [0.3]] if lopsided else 0.03, houses.shape)
    pp.create_lines(net, before.ravel(), houses.ravel(), lengths.ravel(), LV_CABLE)
    pp.create_loads(net, houses.ravel(), rng.uniform(0.001, 0.004, 240), 0.0005)
    pp.create_sgens(net, houses.ravel(), rng.uniform(0.015, 0.025, 240), sn_mva=0.03)
    net.bus.loc[net.bus.vn_kv < 1, ["min_vm_pu", "max_vm_pu"]] = 0.9, 1.08
    return net


@pytest.mark.parametrize("lopsided", [False, True])
def test_the_region_is_that_of_the_full_grid(monkeypatch, lopsided):
    kept, in_full, dso = [], lumping._in_full, flexloop.Dso(with_lv_grids(lopsided))
    monkeypatch.setattr(lumping, "_in_full", lambda *given: kept.append(in_full(*given)) or kept[-1])
    region = dso.region(VOLTAGES)
    assert len(kept) == 3
    assert any(kept) != lopsided
    for p_mw, q_mvar, vm_pu in ((*point, one.vm_pu) for one in region.slices for point in one.boundary[::6]):
        delivery = dso.deliver(p_mw, q_mvar, vm_pu)
        net = solve(delivery.to_pandapower())
        assert net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx([p_mw, q_mvar], abs=0.01)
        assert max(worst_excess(net)) < 0.02
    monkeypatch.setattr(lumping, "_WORTH_LUMPING", 10**6)
    for one, full in zip(region.slices, dso.region(VOLTAGES).slices, strict=True):
        assert area(as_complex(one.boundary)) == pytest.approx(area(as_complex(full.boundary)), rel=0.005)
        assert one.boundary[:, 0].min() == pytest.approx(full.boundary[:, 0].min(), abs=0.01)
