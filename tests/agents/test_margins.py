"""The limits, the security margins and the chance constraint by themselves, judged by pandapower."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from flexloop.agents import Spread
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.estimation.kalman import ModelError
from flexloop.agents.tso.margins.chance import ChanceConstraint, samples_for
from flexloop.agents.tso.margins.monte_carlo import ForecastSamples, Source
from flexloop.agents.tso.margins.security import error_margin, fixed_margin
from flexloop.dispatch.highs import Model, SolverTimeoutError
from flexloop.dispatch.slp import Slp
from flexloop.grid.security import Security
from tests.support.control_room import hv_ring, in_percent, measured, model_of, wind_problem
from tests.support.grids import solve

RATING_KA, DEVIATION_MW = 0.25, 4.0


def loading_percent(wind_mw, more_load_mw=0.0):
    net = hv_ring(wind_mw, RATING_KA)
    net.load.loc[1, "p_mw"] += more_load_mw
    return solve(net).res_line.loading_percent[2]


def test_a_margin_tightens_both_sides_in_every_case_and_a_bias_shifts_them():
    limits = wind_problem(hv_ring(), 110, Security(outages="all", min_vm_pu=0.95, max_vm_pu=1.1)).limits
    floor, ceiling = replace(limits, bias=0.5, margin=2.0).bounds[:, :, 1] / 1000
    assert (floor[0], ceiling[0]) == pytest.approx((0.9415, 1.0575))
    assert (floor[1:], ceiling[1:]) == (pytest.approx(0.9515), pytest.approx(1.0975))


def test_a_plan_keeps_a_fixed_margin_and_one_that_it_cannot_keep_is_no_violation():
    problem = wind_problem(hv_ring(110, RATING_KA), 110)

    def plan(percent):
        margin = fixed_margin(problem.topology.network, ControllerSettings(margin_percent=percent))
        return Slp(Model())(replace(problem, limits=replace(problem.limits, margin=margin)), np.inf)

    assert loading_percent(plan(7).injection[0].real) == pytest.approx(93, abs=0.05)
    problem = replace(problem, resources=replace(problem.resources, low=np.array([plan(3).injection[0]])))
    assert (plan(7).status, loading_percent(plan(7).injection[0].real)) == ("cleared", pytest.approx(97, abs=0.05))


def test_margin_for_errors_is_nothing_without_them_and_shrinks_as_the_model_is_learnt():
    reading, wrong = measured(hv_ring()), model_of(hv_ring(), impedance=0.1, power=0.01)
    assert not error_margin(model_of(hv_ring()).estimate(reading, 0)).any()
    first, *_, last = (
        in_percent(wrong.topology.network, error_margin(wrong.estimate(reading, k)))[0] for k in range(20)
    )
    # At first only the line's meter counts. The margin is three of its deviations, less what the tolerance has left.
    assert first == pytest.approx(3 * 0.01 * reading.loading_percent["line.2"] - 0.35, rel=0.05)
    assert 0 < last < 0.8 * first


def chance_constraint(problem, risk, planner=None, room_mw=100.0):
    """The load behind the overloaded line has a forecast error."""
    spread = Spread(factor="load", common_mw=DEVIATION_MW, own_mw=0, room_mw=(room_mw, room_mw), effect=(1, 0))
    source = Source("load.1", problem.topology.network.bus_node[4], -1.0, [spread])
    errors = ForecastSamples([source], samples_for(risk), model_of(hv_ring()).units)
    nothing = np.zeros(problem.limits.rated.shape[2])
    return ChanceConstraint(planner or Slp(Model()), risk, errors, ModelError(nothing, nothing, nothing), nothing)


@pytest.mark.parametrize("risk", [0.2, 0.05, 0.01])
def test_chance_of_a_violation_is_just_under_the_risk(risk):
    problem = wind_problem(hv_ring(110, RATING_KA), 110)
    wind_mw = chance_constraint(problem, risk)(problem, np.inf).injection[0].real
    bearable_mw = brentq(lambda error_mw: loading_percent(wind_mw, error_mw) - 100.5, -20, 0, xtol=0.01)
    assert 0.75 * risk <= norm.cdf(bearable_mw / DEVIATION_MW) <= risk


def test_no_margin_is_kept_for_an_error_that_the_units_range_rules_out():
    problem = wind_problem(hv_ring(110, RATING_KA), 110)
    wind_mw = chance_constraint(problem, 0.01, room_mw=2.0)(problem, np.inf).injection[0].real
    assert loading_percent(wind_mw, -2.0) == pytest.approx(100.5, abs=0.1)


def test_a_grid_far_from_its_limits_gets_no_dispatch():
    problem = wind_problem(hv_ring(50, RATING_KA), 50)
    assert chance_constraint(problem, 0.01)(problem, np.inf).status == "idle"


def test_at_its_deadline_it_gives_the_plan_that_it_has_and_says_so():
    problem, deadlines = wind_problem(hv_ring(110, RATING_KA), 110), []

    def once(problem, deadline):
        deadlines.append(deadline)
        if len(deadlines) > 1:
            raise SolverTimeoutError
        return Slp(Model())(problem, deadline)

    plan = chance_constraint(problem, 0.05, once)(problem, 1e12)
    assert (plan.status, deadlines) == ("time limit", [1e12, 1e12])
    assert loading_percent(plan.injection[0].real) == pytest.approx(100, abs=0.05)
