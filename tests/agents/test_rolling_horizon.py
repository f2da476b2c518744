"""The rolling horizon by itself: a battery beside the wind park, on the overloaded side of line 2."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from flexloop.agents.tso.planning.horizon import RollingHorizon
from flexloop.dispatch.highs import Model
from flexloop.dispatch.horizon import Storages
from flexloop.dispatch.slp import Slp
from flexloop.grid.security import Security
from tests.support.control_room import hv_ring, wind_problem
from tests.support.grids import solve

RATING_KA = 0.25


@pytest.fixture(scope="module")
def most_mw():
    """By pandapower: the most wind that line 2 takes."""
    return brentq(lambda mw: solve(hv_ring(mw, RATING_KA)).res_line.loading_percent[2] - 100, 50, 110, xtol=1e-3)


def battery(periods, spare_mwh=0.0, room_mwh=5.0, owed_mwh=0.0, price=10.0):
    """Of 10 MW, without losses."""
    one, table, none = np.ones(1), np.ones((periods, 1)), np.empty(0, np.int64)
    own = np.zeros(1, np.int64)
    power = {"less_mw": 10 * table, "more_mw": 10 * table, "less_price": price * one, "more_price": price * one}
    energy = {"spare_mwh": spare_mwh * table, "room_mwh": room_mwh * table, "owed_mwh": owed_mwh * one}
    ramps = {"ramped": none, "fall_mw": table, "rise_mw": table}
    relief = {"curtailed_mw": table[:, :0], "curtailed_price": table[:, :0], "relief": np.empty((periods, 0, 1))}
    return Storages(
        0.25,
        own,
        0 * one,
        holds_energy=own,
        efficiency=one,
        kept=one,
        relieved=none,
        **power,
        **energy,
        **ramps,
        **relief,
    )


def plan(wind_mw, storages, planner=None, deadline=np.inf):
    now, *later = (wind_problem(hv_ring(110, RATING_KA), mw) for mw in wind_mw)
    return RollingHorizon(planner or Slp(Model()), Model(), storages, lambda _: later)(now, deadline)


def test_battery_takes_what_the_line_cannot(most_mw):
    found = plan([most_mw + 6, 50], battery(2))
    assert (found.status, found.storages_mw[0]) == ("cleared", pytest.approx(6, abs=0.05))
    assert found.cost < 100 * 0.05


def test_what_it_has_no_room_for_is_curtailed(most_mw):
    found = plan([most_mw + 6, 50], battery(2, room_mwh=1.0))
    assert (found.storages_mw[0], found.cost) == (pytest.approx(4), pytest.approx(200, abs=3))
    assert found.injection[0].real == pytest.approx(most_mw, abs=0.03)


def test_full_battery_makes_room_for_a_peak_and_its_reserve(most_mw):
    found = plan([50, most_mw + 6], battery(2, spare_mwh=5.0, room_mwh=0.0))
    assert -found.storages_mw[0] == pytest.approx(6 + 0.01 * most_mw, abs=0.1)


def test_battery_that_costs_more_than_curtailment_stays(most_mw):
    found = plan([most_mw + 6, 50], battery(2, price=60.0))  # paid on the way there and on the way back
    assert (found.storages_mw.sum(), found.cost) == (0, pytest.approx(600, abs=3))


def test_battery_goes_back_to_its_owners_energy():
    assert plan([50, 50], battery(2, owed_mwh=1.0)).storages_mw[0] == pytest.approx(4)


def test_grid_that_keeps_its_limit_by_a_hair_gets_no_reserve(most_mw):
    found = plan([50, most_mw - 0.05], battery(2, spare_mwh=5.0, room_mwh=0.0))
    assert (found.status, found.storages_mw.sum()) == ("idle", 0)


def test_at_the_deadline_the_grid_is_cleared_without_the_battery_and_the_plan_says_so(most_mw):
    found = plan([most_mw + 6, 50], battery(2), lambda problem, _: Slp(Model())(problem, np.inf), deadline=0.0)
    assert (found.status, found.storages_mw.sum()) == ("time limit", 0)
    assert found.injection[0].real == pytest.approx(most_mw, abs=0.03)


def test_later_interval_keeps_the_voltage_floor_after_an_outage():
    """The battery has to charge now, as only its power holds the voltage up then."""
    net, security = hv_ring(110, 1.0), Security(outages=["line.2"], min_vm_pu=0.98)
    calm = wind_problem(net, 0, security)
    load = np.where(np.arange(len(calm.background)) == calm.resources.node[0], 60.0, 0)
    peak = replace(calm, background=calm.background - load).starting_at(calm.injection)
    found = RollingHorizon(Slp(Model()), Model(), battery(2), lambda _: [peak])(calm, np.inf)
    net.line.loc[2, "in_service"], net.sgen["p_mw"] = False, -60.0
    assert solve(net).res_bus.vm_pu.min() < 0.979
    net.sgen["p_mw"] += found.storages_mw[0]
    assert 0.98 <= solve(net).res_bus.vm_pu.min() <= 0.982
