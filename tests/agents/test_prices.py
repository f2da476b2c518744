"""Least-cost delivery, cost functions, the dispatch on them and its marginal prices, against IPOPT."""

import copy
import functools

import numpy as np
import pandapower as pp
import pytest

import flexloop
from benchmarks.ipopt import Ipopt, with_opf_columns
from flexloop.agents import Offer, Setpoint
from flexloop.agents.offers import offer_of, shifted
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.planning.bids import bid_of
from flexloop.agents.vetting import region_fault
from flexloop.audit.auditor import Auditor
from flexloop.dispatch.balance import CAP
from flexloop.regions.envelope import MAX_PLANES, cost_at
from flexloop.results.export import whole_grid
from tests.support.chain import FREE_LOSSES, chain, run
from tests.support.grids import joint_grid, mv_grid, read_json, solve
from tests.support.mv_grids import shaped, vertices

MIXED = np.array([60.0, 300, 120, 60, 200, 60, 300, 150])
VOLTAGES = [0.98, 1.0, 1.02]


def by_element(fall, rise=None, q=0.1, table="sgen"):
    rise = fall if rise is None else rise
    own = {
        f"{table}.{k}": {"lower_per_mwh": a, "raise_per_mwh": b}
        for k, (a, b) in enumerate(zip(fall, rise, strict=True))
    }
    return {"q_per_mvarh": q, "element": own, "losses_per_mwh": 0}


def with_room_to_rise():
    net = with_opf_columns(mv_grid(der_mw=1.5))
    net.sgen["max_p_mw"] += 0.8
    return net


CASES = {  # a net, and the prices of falling, of rising and of Q
    "merit order": (lambda: with_opf_columns(mv_grid()), MIXED, MIXED, 0.1),
    "own limits": (lambda: with_opf_columns(mv_grid(der_mw=6.0)), MIXED, MIXED, 0.1),
    "Q takes P": (lambda: shaped("max_s_mva", 2.4), MIXED, MIXED, 0.1),
    "raising": (with_room_to_rise, MIXED, MIXED[::-1] + 15, 0.1),
    "wide spread": (lambda: with_opf_columns(mv_grid()), np.array([1.0, 1e4, 10, 1, 1e3, 100, 1e4, 3]), MIXED, 0.0),
    "dear Q": (lambda: with_opf_columns(mv_grid()), MIXED, MIXED, 500.0),
}


@pytest.mark.parametrize("name", CASES)
def test_delivery_and_the_cost_function_are_near_ipopts_least_cost(name):
    """Q can raise the losses in many ways, each a local optimum. That blurs the cost by the price of 0.05 MW."""
    build, fall, rise, q = CASES[name]
    dso = flexloop.Dso(build(), prices=by_element(fall, rise, q))
    region, least_cost = dso.region(VOLTAGES), Ipopt(build()).priced(rise, fall, q)
    corners, rng = vertices(region.halfspaces[0] / [1, 1, 100], region.halfspaces[1]), np.random.default_rng(1)
    # By direction, since the order of the corners changes with their last digits.
    corners = corners[(corners @ rng.normal(size=(3, 30))).argmax(axis=0)] / [1, 1, 100]
    points = rng.dirichlet(np.full(len(corners), 3 / len(corners)), 10) @ corners
    best = np.array([least_cost(*point) for point in points])
    deliveries = [dso.deliver(*point) for point in points]
    assert all(one.within_limits for one in deliveries)
    np.testing.assert_allclose([(one.p_mw, one.q_mvar) for one in deliveries], points[:, :2], atol=3e-3)
    blur = np.nan_to_num(np.abs([least_cost(p_mw + 0.05, *rest) for p_mw, *rest in points] - best))
    delivered, offered = np.array([one.cost for one in deliveries]) - best, region.cost(*points.T) - best
    assert (np.abs(delivered) <= 0.005 * best + blur).all()
    assert (offered >= -0.02 * best - blur).all()
    assert np.median(np.abs(offered) / best) < 0.02
    assert 0 < len(region.costs) <= MAX_PLANES


def test_baseline_is_free_unless_the_grids_own_limits_curtail():
    for name in ("merit order", "own limits"):
        build, fall, rise, q = CASES[name]
        region = flexloop.Dso(build(), prices=by_element(fall)).region(VOLTAGES)
        a, b = region.halfspaces
        p_mw, q_mvar = (one.ravel() for one in np.mgrid[-40:10:0.02, -10:20:0.1])
        inside = np.all([row[0] * p_mw + row[1] * q_mvar + row[2] <= bound for row, bound in zip(a, b, strict=True)], 0)
        cheapest, best = region.cost(p_mw[inside], q_mvar[inside], 1.0).min(), Ipopt(build()).priced(rise, fall, q)()
        assert (best > 100) == (name == "own limits")
        assert cheapest == pytest.approx(best, rel=0.02, abs=1.0)


def test_loads_and_storages_are_priced_in_their_own_signs():
    net = mv_grid(der_mw=0.0)
    net.sgen = net.sgen.iloc[:0]
    held = {"controllable": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    load = pp.create_load(net, 1, 2.0, min_p_mw=1.0, max_p_mw=3.0, **held)
    pp.create_storage(net, 1, 0.0, 10.0, min_p_mw=-1.0, max_p_mw=1.0, **held)
    prices = {
        f"load.{load}": {"raise_per_mwh": 10, "lower_per_mwh": 900},
        "storage.0": {"raise_per_mwh": 40, "lower_per_mwh": 70},
    }
    dso = flexloop.Dso(net, prices={"element": prices, "losses_per_mwh": 0})
    for load_mw, storage_mw, cost in ((2.5, 0, 5), (3, 0.5, 30), (2, -0.5, 35), (1.5, -1, 520)):
        net.load.loc[load, "p_mw"], net.storage["p_mw"] = load_mw, storage_mw
        p_mw, q_mvar = solve(net).res_ext_grid.iloc[0]
        delivery = dso.deliver(p_mw, q_mvar, 1.0)
        assert delivery.to_pandapower().storage.p_mw[0] == pytest.approx(storage_mw, abs=0.01)
        assert delivery.cost == pytest.approx(cost, rel=0.01)


@pytest.mark.parametrize(
    "columns", [{"min_q_mvar": 0.0, "max_q_mvar": 0.0}, {"min_p_mw": 2.4}, {"controllable": False}]
)
@pytest.mark.parametrize("voltages", [[1.0], VOLTAGES])
def test_regions_that_are_lines_or_points_have_a_cost_too(columns, voltages):
    net = with_opf_columns(mv_grid())
    net.sgen = net.sgen.assign(**columns)
    dso = flexloop.Dso(net, prices=by_element(MIXED))
    region = dso.region(voltages)
    for p_mw, q_mvar in region.slices[len(voltages) // 2].boundary:
        assert region.cost(p_mw, q_mvar, 1.0) == pytest.approx(dso.deliver(p_mw, q_mvar, 1.0).cost, rel=0.1, abs=2.0)


def test_without_prices_or_without_a_region_there_is_no_cost():
    dso = flexloop.Dso(mv_grid())
    region, empty = dso.region(1.0), flexloop.Dso(mv_grid(), prices={}).region(1.4)
    assert dso.deliver(*region.baseline).cost is None
    assert offer_of("a", region).costs == []
    for one in (region, empty):
        with pytest.raises(flexloop.InputError, match="no cost function"):
            one.cost(0, 0, 1)


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        ({"p_per_mwh": -1}, "prices.p_per_mwh: input should be greater than 0"),
        ({"type": {"Coal": {"p_per_mwh": 5}}}, "prices.type.Coal"),
        ({"element": {"sgen.99": {"p_per_mwh": 5}}}, "sgen.99"),
        ({"PV": 120}, "prices.PV: there is no such key"),
        ({"dso": {"a": {}}}, "no `dso`"),
        (120, "expected a mapping"),
    ],
)
def test_bad_prices_are_named(prices, message):
    with pytest.raises(flexloop.InputError, match=message):
        flexloop.Dso(mv_grid(), prices=prices)


def test_region_command_writes_the_cost_function(cli, tmp_path):
    net = mv_grid()
    net.sgen["type"] = ["WP", "PV"] * 4
    pp.to_json(net, grid := tmp_path / "net.json")
    (file := tmp_path / "prices.toml").write_text("[prices.type.WP]\np_per_mwh = 60\n[prices.type.PV]\np_per_mwh = 120")
    for given in ("WP=60, PV=120", file):
        status, out, _ = cli("region", grid, "--vm", "1.0", "--prices", given, "--out", tmp_path / "region.json")
        region = read_json(tmp_path / "region.json")
        assert status == 0
        assert "cost up to 17" in out  # 9.6 MW at each price
        cost = cost_at(np.array(region["costs"]), region["baseline"]["p_mw"] + 5, region["baseline"]["q_mvar"], 1.0)
        assert cost == pytest.approx(5 * 60, rel=0.03)
    file.write_text("[grid]")
    for given in ("WP", "WP=cheap", "", "Coal=5", file, tmp_path / "none.toml"):
        assert cli("region", grid, "--prices", given)[0] == 2


@functools.cache
def priced_offer():
    return offer_of("a", flexloop.Dso(mv_grid(), prices=by_element(MIXED)).region(VOLTAGES))


def test_cost_function_moves_with_its_region():
    offer, moved = priced_offer(), shifted(priced_offer(), 3 - 2j)
    before, after = (cost_at(np.array(one.costs), *np.transpose(one.slices[1].boundary), 1.0) for one in (offer, moved))
    assert before.max() > 1000
    np.testing.assert_allclose(after, before, atol=1e-6)


@pytest.mark.parametrize(
    ("costs", "fault"),
    [
        ([(1.0, 0, 0, 0)] * 1001, "more than 1000 planes"),
        ([(1e12, 0, 0, 0)], "steeper than any price"),
        ([(0, 0, 1e15, -1e15)], "steeper than any price"),
        ([(100.0, 0, 0, 1e12)], "beyond any grid's"),
    ],
)
def test_a_peers_silly_cost_function_is_refused(costs, fault):
    assert region_fault(priced_offer(), ControllerSettings()) is None
    assert fault in region_fault(priced_offer().model_copy(update={"costs": costs}), ControllerSettings())
    with pytest.raises(ValueError, match="finite"):
        Offer.model_validate(priced_offer().model_dump() | {"costs": [(np.nan, 0, 0, 0)]})


def test_offer_without_a_cost_function_costs_the_dsos_price_for_its_distance_from_the_baseline():
    offer = offer_of("a", flexloop.Dso(mv_grid()).region(VOLTAGES))
    bid = bid_of(offer, ControllerSettings(), 80 + 2j, 1.0)
    assert bid.baseline == -complex(offer.baseline.p_mw, offer.baseline.q_mvar)
    assert [bid.cost(bid.baseline + move, 1.01) for move in (0, -3, 1 - 4j)] == pytest.approx([0, 240, 88], abs=1e-9)


ORDERS = {"wind is dear": np.r_[250.0, MIXED, MIXED[::-1] + 7], "wind is cheap": np.r_[90.0, MIXED[::-1], MIXED + 40]}


def priced_run(folder, net, fall, toml="", **overrides):
    keys = "".join(f'[prices.element."sgen.{k}"]\np_per_mwh = {price}\n' for k, price in enumerate(fall))
    return run(folder, toml + keys, net, **FREE_LOSSES | {"flexibility.shape": "rectangle"} | overrides)


def central(result, net, fall, bus=1, more=0j):
    """IPOPT's least cost at the run's taps, with so much more drawn at a bus."""
    net = with_opf_columns(copy.deepcopy(net))
    net.trafo["tap_pos"] = whole_grid(result, 0).trafo.tap_pos
    pp.create_load(net, bus, more.real, more.imag)
    return Ipopt(net).priced(fall, fall, 0.1)()


@pytest.mark.parametrize(("order", "method"), [(0, "lp"), (1, "lp"), (0, "milp-2d"), (1, "milp-3d")])
def test_dispatch_costs_what_the_central_optimum_does(tmp_path, order, method):
    net, fall = joint_grid(wind_mw=70.0), list(ORDERS.values())[order]
    result = priced_run(tmp_path, net, fall, **{"controller.method": method})
    best = central(result, net, fall)
    assert (result.summary["steps_violated"], result.summary["steps_mv_violated"]) == (0, 0)
    assert 4 * result.summary["cost"] == pytest.approx(best, rel=0.01 if method == "lp" else 0.03)
    if method == "lp":
        (outcome,) = Auditor(result, optimum=True).outcomes([0])
        assert outcome.gap.optimum.cost_per_h == pytest.approx(best, rel=1e-3)
        assert outcome.gap.run.cost_per_h == pytest.approx(4 * result.summary["cost"])


@pytest.mark.parametrize(("order", "method"), [(0, "lp"), (1, "lp"), (1, "milp-3d")])
def test_with_priced_losses_too(tmp_path, order, method):
    net, fall = joint_grid(wind_mw=70.0), list(ORDERS.values())[order]
    result = priced_run(tmp_path, net, fall, **{"controller.method": method, "prices.losses_per_mwh": 100})
    (outcome,) = Auditor(result, optimum=True).outcomes([0])
    assert not outcome.gap.left_out
    assert 4 * result.summary["cost"] == pytest.approx(
        outcome.gap.optimum.cost_per_h, rel=0.01 if method == "lp" else 0.03
    )


@pytest.mark.parametrize("seed", range(3))
def test_with_the_grid_codes_shape_too(tmp_path, seed):
    rng, keys = np.random.default_rng(seed), {"flexibility.shape": "grid-code", "prices.losses_per_mwh": 100}
    result = priced_run(tmp_path, joint_grid(wind_mw=rng.uniform(58, 70)), rng.uniform(50, 300, 17), **keys)
    (outcome,) = Auditor(result, optimum=True).outcomes([0])
    assert 4 * result.summary["cost"] == pytest.approx(outcome.gap.optimum.cost_per_h, rel=0.01)


def test_dsos_without_q_keep_their_merit_order(tmp_path):
    net, fall = with_opf_columns(joint_grid(wind_mw=70.0)), ORDERS["wind is dear"]
    net.sgen.loc[1:, ["min_q_mvar", "max_q_mvar"]] = 0.0
    result = priced_run(tmp_path, net, fall)
    net.trafo["tap_pos"] = whole_grid(result, 0).trafo.tap_pos
    assert result.summary["steps_violated"] == 0
    assert 4 * result.summary["cost"] == pytest.approx(Ipopt(net).priced(fall, fall, 0.1)(), rel=0.02)


def marginal(result):
    rows = result.table("settlement").set_index("party")
    return rows.marginal_per_mwh + 1j * rows.marginal_per_mvarh


@pytest.mark.parametrize(
    ("wind_mw", "fall", "method"),
    [
        (70.0, ORDERS["wind is dear"], "lp"),
        (70.0, ORDERS["wind is cheap"], "milp-3d"),
        (70.0, [], "lp"),
        (45.0, [], "lp"),
    ],
    ids=["priced", "MILP", "flat", "Q alone"],
)
def test_marginal_prices_are_the_central_optimums_slopes(tmp_path, wind_mw, fall, method):
    net = joint_grid(wind_mw=wind_mw)
    result = priced_run(tmp_path, net, fall, **{"controller.method": method})
    cost = functools.partial(central, result, net, fall if len(fall) else np.full(len(net.sgen), 100.0), 3)
    p, q = ((cost(-step) - cost(step)) / 0.1 for step in (0.05 + 0j, 0.05j))
    ours = marginal(result)["bus3"]
    assert abs(ours - complex(p, q)) < 0.03 * abs(complex(p, q)) + 0.02


def test_marginal_price_of_an_outage_is_that_of_the_unit_which_yields(tmp_path):
    """All that is drawn behind the two lines spares the wind park as much, but for the losses on the way."""
    net = chain()
    net.sgen.loc[0, "sn_mva"] = 400.0  # with Q to spare
    result = run(tmp_path, "[security]\noutages = ['line.1']\n[prices.type.WP]\np_per_mwh = 40\n", net, **FREE_LOSSES)
    assert result.steps.curtailed_mw[0] > 1
    np.testing.assert_allclose(np.real(marginal(result)[["bus2", "bus3"]]), 40, rtol=0.01)


def test_marginal_price_is_0_without_a_congestion_and_capped_where_none_can_be_cleared(tmp_path):
    assert not marginal(run(tmp_path, net=chain())).any()
    net = chain(rating_ka=0.05)
    net.sgen.loc[0, "min_p_mw"], net.sgen["controllable"] = 39.0, True
    result = run(tmp_path, net=net)
    assert result.steps.status[0] == "not clearable"
    assert marginal(result)["bus3"].real == pytest.approx(CAP * 100, rel=0.06)


def test_cost_function_counts_on_the_taps_that_are_on_offer(tmp_path):
    class AsksForQ:
        def decide(self, _, offers):
            ((name, offer),) = offers.items()
            self.offer, self.point = offer, (offer.baseline.p_mw + 3, offer.baseline.q_mvar - 8)
            return [Setpoint(dso=name, p_mw=self.point[0], q_mvar=self.point[1])]

    net, controller = with_opf_columns(mv_grid(der_mw=4.0)), AsksForQ()
    result = priced_run(tmp_path, net, MIXED, "[dsos.taps]\nmode = 'offered'\n", controller=controller)
    best = []
    for tap in range(5):
        net.trafo["tap_pos"] = tap
        best.append(Ipopt(net).priced(MIXED, MIXED, 0.1)(*controller.point))
    assert not best[0] < 1.2 * np.nanmin(best)
    assert 4 * result.summary["cost"] == pytest.approx(np.nanmin(best), rel=0.02)
    assert cost_at(np.array(controller.offer.costs), *controller.point, 1.0) == pytest.approx(np.nanmin(best), rel=0.03)
