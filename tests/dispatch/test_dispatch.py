"""The LP and the MILPs, on regions drawn by hand and on traced ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path as Polygon
from scipy.spatial import ConvexHull

import flexloop
from flexloop.agents.tso.planning.near import NearLastPlan
from flexloop.dispatch import grid_limits
from flexloop.dispatch.highs import Model
from flexloop.dispatch.program import Program
from flexloop.dispatch.resources import Bid, Resources
from flexloop.dispatch.slp import Slp
from flexloop.grid.prices import UnitPrices
from flexloop.grid.tables import with_switching
from flexloop.inputs.grids.prepare import prepared
from flexloop.regions.convex import Polytope, area, as_complex
from flexloop.regions.segments import cells, trapezoids
from flexloop.results.export import whole_grid
from flexloop.simulators import split
from tests.support.grids import joint_grid, mv_grid, solve, worst_excess
from tests.support.problems import problem_on

# Injections: 20 to 60 MW and ±20 Mvar, with a notch that leaves no Q under -2 Mvar at 45 MW.
NOTCHED = np.array([20 - 20j, 30 - 20j, 45 - 2j, 60 - 20j, 60 + 20j, 20 + 20j])
NO_HALFSPACES = np.empty((0, 4))


def inside(ring, points, margin=1e-6):
    corners = np.append(ring, ring[0])
    return Polygon(np.c_[corners.real, corners.imag]).contains_points(points, radius=2 * margin)


def problem_with(
    halfspaces, pieces, baseline, max_i_ka=1.0, switched=(), buses=(3, 2), p_per_mwh=(1, 1.3), q_per_mvarh=(0.01, 0.02)
):
    """Resources at buses 3 and 2 of the HV chain, whose voltage limit asks for negative Q."""
    net, count = with_switching(prepared(split(joint_grid(max_i_ka=max_i_ka)).tso), dict(switched)), len(baseline)
    bids = {
        k: Bid(baseline[k], -50j, 70 + 50j, rows, np.zeros((1, 4)), 1 + 0.01j, pieces[k] if pieces else [])
        for k, rows in enumerate(halfspaces)
    }
    prices = UnitPrices(*np.array([p_per_mwh, p_per_mwh, q_per_mvarh])[:, :count])
    box = np.full(count, 0 - 50j), np.full(count, 70 + 50j)
    resources = Resources(np.array(buses[:count]), np.array(baseline, complex), *box, prices, list("ab")[:count], bids)
    return problem_on(net, resources, {3: 10 + 8j})


def plan_for(problem, model=None):
    return Slp(model or Model())(problem, np.inf)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_milp_respects_a_notch_and_the_hull_does_not(dimensions):
    slices = {1.0: NOTCHED, 1.1: NOTCHED}
    hull = np.column_stack(Polytope.around(list(slices), list(slices.values())).halfspaces())
    pieces = trapezoids(slices, 4, 1.05) if dimensions == 2 else cells(slices, 4)
    by_hull, by_milp = plan_for(problem_with([hull], [], [45])), plan_for(problem_with([NO_HALFSPACES], [pieces], [45]))
    points = [[plan.injection[0].real, plan.injection[0].imag] for plan in (by_hull, by_milp)]
    assert max(by_hull.worst[0], by_milp.worst[0]) < 0.1
    assert inside(NOTCHED, points, 1e-4).tolist() == [False, True]
    assert by_hull.injection[0].real == pytest.approx(45)


def test_milp_equals_the_best_of_every_pair_of_cells():
    """At one linearisation, with each pair of cells tried as a plain LP on half-spaces from Qhull."""
    pieces = [cells({1.02: NOTCHED * s, 1.05: NOTCHED * s + 1j, 1.08: NOTCHED * s + 4j}, 3) for s in (1.0, 0.5)]
    milp = problem_with([NO_HALFSPACES] * 2, pieces, [45, 24], max_i_ka=0.38)
    start, box = milp.resources.baseline, (milp.resources.low, milp.resources.high)

    def cost(problem):
        solution = Program(problem, Model()).solve(start, problem.point, *box, None, None, np.inf)
        feasible = (solution.predicted <= problem.limits.bounds[1, 0] + 0.01).all()
        at_regions = solution.predicted[
            np.searchsorted(problem.topology.network.monitored.nodes, problem.resources.node)
        ]
        for k, halfspaces in problem.resources.halfspaces.items():
            point = [solution.injection[k].real, solution.injection[k].imag, at_regions[k] / 1000]
            feasible &= (halfspaces[:, :3] @ point <= halfspaces[:, 3] + 1e-5).all()
        return problem.resources.cost(solution.injection, problem.point.flow) if feasible else np.inf

    costs = []
    for pair in itertools.product(*pieces):
        sides = [ConvexHull(cell).equations * [1, 1, 1, -1] for cell in pair]
        bids = {k: replace(bid, halfspaces=sides[k], pieces=[]) for k, bid in milp.resources.bids.items()}
        costs.append(cost(replace(milp, resources=replace(milp.resources, bids=bids))))
    assert len(costs) == 36
    assert len(set(np.round(costs, 3))) > 3
    assert cost(milp) == pytest.approx(min(costs), rel=1e-3)


def test_reused_model_gives_what_a_new_one_does():
    hull = np.column_stack(Polytope.around([1.0, 1.1], [NOTCHED, NOTCHED + 3j]).halfspaces())
    model, rng = Model(), np.random.default_rng(4)
    for _ in range(15):
        problem = problem_with([hull, hull], [], rng.uniform(25, 60, 2), rng.uniform(0.35, 0.6))
        np.testing.assert_array_equal(plan_for(problem, model).injection, plan_for(problem).injection)


def test_rows_added_one_by_one_end_where_all_at_once_do(monkeypatch):
    hull = np.column_stack(Polytope.around([1.0, 1.1], [NOTCHED, NOTCHED + 3j]).halfspaces())
    problem, costs = problem_with([hull, hull], [], [55, 40], 0.35), []
    for count, near in ((1, 0.0), (1000, 1000.0)):
        for name in ("grid_limits._AT_ONCE", "halfspaces._AT_FIRST", "halfspaces._AT_ONCE"):
            monkeypatch.setattr(f"flexloop.dispatch.{name}", count)
        monkeypatch.setattr(grid_limits, "NEAR", near)
        costs.append(plan_for(problem).cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)
    assert costs[0] > 10


def test_time_limit_counts_for_each_solve_and_not_for_the_models_life():
    model, rng = Model(), np.random.default_rng(5)
    while model._highs.getRunTime() < 0.6:
        model.clear()
        columns = model.add_columns(rng.random(60), 0.0, 1.0)
        model.add_rows(columns, rng.random((30, 60)), 5.0, np.inf)
        model.solve(0.5)
        assert not model.timed_out


def test_warm_passes_end_where_a_cold_solve_does():
    rng = np.random.default_rng(6)
    cost, rows = rng.random(40), rng.random((25, 40))
    warm, cold = Model(), Model()
    for model, batches in ((warm, np.split(rows, 5)), (cold, [rows])):
        columns = model.add_columns(cost, 0.0, 1.0)
        for batch in batches:
            model.add_rows(columns, batch, 6.0, np.inf)
            model.solve(60)
    assert cost @ warm.solve(60) == pytest.approx(cost @ cold.solve(60), rel=1e-9)


def test_a_model_built_anew_goes_on_from_its_basis_and_ends_where_a_cold_one_does():
    rng = np.random.default_rng(7)
    cost, rows = rng.random(40), rng.random((25, 40))

    def solved(rows, order, start=None):
        (model := Model()).clear(start)
        columns, family = model.add_columns(cost, 0.0, 1.0), model.family()
        model.add_rows(columns, rows[order], 6.0, np.inf, keys=family + order)
        return model, model.solve(60)

    first, values = solved(rows, np.arange(25))
    basis = first.basis(values)
    assert solved(rows, rng.permutation(25), basis)[0]._highs.getInfo().simplex_iteration_count == 0
    for count in (25, 12):  # with fewer rows it is no basis any more
        other, order = rows + 0.1 * rng.random(rows.shape), rng.permutation(25)[:count]
        assert cost @ solved(other, order, basis)[1] == pytest.approx(cost @ solved(other, order)[1], rel=1e-9)


SIDEWAYS = np.array([0, 10, 4 + 5j, 10 + 10j, 10j])


@pytest.mark.parametrize("shape", ["notched", "sideways", "traced"])
def test_trapezoids_lie_inside_the_outline_and_fill_it(shape):
    ring = {"notched": NOTCHED, "sideways": SIDEWAYS}.get(shape)
    ring = as_complex(flexloop.Dso(mv_grid()).region(1.02).slices[0].boundary) if ring is None else ring
    filled = {}
    for count in (2, 12):
        pieces = trapezoids({1.0: ring}, count, 1.0)
        weights = np.random.default_rng(0).dirichlet([0.3] * 4, 300)
        assert inside(ring, np.vstack([weights @ piece for piece in pieces])).all()
        filled[count] = sum(area(as_complex(piece)) for piece in pieces) / area(ring)
    assert filled[2] <= filled[12] + 1e-9 < 1.0001
    assert filled[12] > 0.985


@pytest.mark.parametrize("ring", [[3 + 1j] * 4, [3 - 1j, 3 + 2j, 3 + 2j, 3 - 1j], [1 + 1j, 4 + 1j, 4 + 1j, 1 + 1j]])
def test_points_and_lines_have_pieces_too(ring):
    corners = as_complex(np.vstack(cells({1.0: np.array(ring), 1.02: np.array(ring)}, 3))[:, :2])
    assert set(corners) == set(ring)


@pytest.mark.parametrize("method", ["milp-2d", "milp-3d"])
def test_milps_run_in_the_loop(windy_scenario, windy_run, tmp_path, method):
    run = flexloop.run(windy_scenario, tmp_path, overrides={"controller.method": method, "record.report": False})
    assert not run.steps.violated.any()
    assert run.summary["curtailed_mwh"] == pytest.approx(windy_run.summary["curtailed_mwh"], rel=0.03)
    assert np.less(worst_excess(solve(whole_grid(run, 2))), [1e-3, 0.5]).all()


def test_time_limit_that_is_reached_is_reported_as_that(windy_scenario, tmp_path):
    overrides = {"controller.method": "milp-3d", "controller.time_limit_s": 1e-9, "time.steps": 3}
    run = flexloop.run(windy_scenario, tmp_path, overrides=overrides | {"record.report": False})
    assert run.steps.status.tolist() == ["idle", "time limit", "time limit"]
    assert run.summary["steps_time_limit"] == 2


def test_milp_stops_at_its_limit_with_the_best_found():
    """No solver closes the gap of this knapsack in time. The limit must not grow with the model's age."""
    model, rng = Model(), np.random.default_rng(0)
    for _ in range(2):
        model.clear()
        columns = model.add_columns(-5 - rng.random(300), 0.0, 1.0)
        model.add_rows(columns, 1 + rng.random((30, 300)), -np.inf, 150.0)
        model.make_integer(columns)
        model.set(mip_rel_gap=0.0)
        np.testing.assert_allclose(values := model.solve(0.5), values.round(), atol=1e-6)
        assert model.timed_out
        assert model._highs.getOptionValue("time_limit")[1] == 0.5


@pytest.mark.parametrize(("price", "stays"), [(1.001, True), (1.2, False)])
def test_plan_stays_near_the_last_only_if_that_is_about_as_cheap(price, stays):
    """Two plants at one bus must shed some 10 MW. The last plan took it from the second, which has become dearer."""
    problem = problem_with(
        [], [], [35, 35], max_i_ka=0.35, buses=(3, 3), p_per_mwh=(1, price), q_per_mvarh=(0.001, 0.001)
    )
    best = plan_for(problem)
    assert best.injection[0].real < 30
    moves = {name: (one.real, one.imag) for name, one in zip("ba", best.injection - 35, strict=True)}
    plan = NearLastPlan(Slp(Model()), moves)(problem, np.inf)
    assert plan.worst[0] < 0.1
    assert (plan.injection[0].real > 31) == stays
