"""The net's own costs. pandapower's optimal power flow says which unit has to give way."""

import copy

import pandapower as pp
import pytest

from flexloop import InputError
from flexloop.agents.prices import Prices
from flexloop.grid.units import Units
from flexloop.results.export import whole_grid
from tests.support.chain import chain, run


def two_plants():
    """About 10 MW must go, and either can give them."""
    net = chain(dsos=0, wind_mw=45, rating_ka=0.2)
    pp.create_sgen(net, 1, 45.0, sn_mva=45)
    net.sgen[["controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = True, 0.0, 45.0, 0.0, 0.0
    net.line["max_loading_percent"] = 100.0
    return net


def add_cost(net, kind, table, index, price):
    if kind == "poly":
        pp.create_poly_cost(net, index, table, price)
    else:
        pp.create_pwl_cost(net, index, table, [[0, 45, price]])


@pytest.mark.parametrize("kind", ["poly", "pwl"])
@pytest.mark.parametrize("prices", [(1, 90), (90, 89), (-20, -90), (-90, -20), (-5, 1)])
def test_the_unit_gives_way_that_an_opf_lowers(tmp_path, kind, prices):
    peer = copy.deepcopy(net := two_plants())
    for index, price in enumerate(prices):
        add_cost(net, kind, "sgen", index, price)
        add_cost(peer, "poly", "sgen", index, price)
    pp.create_poly_cost(peer, 0, "ext_grid", 100)
    pp.rundcopp(peer)
    given_up = 45 - whole_grid(run(tmp_path, "[prices]\npoly_cost = true", net), 0).sgen.p_mw
    assert (given_up > 1).tolist() == (peer.res_sgen.p_mw < 44).tolist()
    assert given_up.min() < 0.01


def prices_of(net, name):
    """For less injection and for more, as a DSO takes them."""
    own, k = Prices().of_units(net, units := Units.of(net)), units.position[name]
    return pytest.approx((own.fall[k], own.rise[k]))


def test_prices():
    net = two_plants()
    pp.create_poly_cost(net, 0, "sgen", -60)
    pp.create_poly_cost(net, 0, "load", -1000)
    assert prices_of(net, "sgen.0") == (60, 0.3)
    assert prices_of(net, "load.0") == (5, 1000)
    pp.create_pwl_cost(net, 1, "sgen", [[0, 20, 10], [20, 45, 30], [45, 60, 70]])
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    assert prices_of(net, "sgen.1") == (50 - 30, 70 - 50)
    assert prices_of(net, "sgen.0") == (50 + 60, 0.5 * 50 / 160)


def test_gens_go_by_their_pwl_cost(tmp_path):
    net = chain(dsos=0, wind_mw=0.0, rating_ka=0.2)
    for price in (20, 60):
        add_cost(net, "pwl", "gen", pp.create_gen(net, 1, 45.0, 1.03, min_p_mw=0, max_p_mw=45), price)
    p_mw = whole_grid(run(tmp_path, "[controller]\ncontrols = ['gens']", net), 0).gen.p_mw
    assert (p_mw[0], p_mw[1] < 40) == (pytest.approx(45, abs=0.01), True)


def test_unfit_points_are_refused(tmp_path):
    net = two_plants()
    pp.create_pwl_cost(net, 1, "sgen", [[0, 45]])
    with pytest.raises(InputError, match=r"pwl_cost of sgen 1: its points must be rows of \[from, to, cost\]"):
        run(tmp_path, "[prices]\npoly_cost = true", net)
