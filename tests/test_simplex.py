"""The kernel's simplex against HiGHS, on seeded random LPs."""

import highspy
import numba
import numpy as np
import pytest

from flexloop.regions.kernel import simplex


@numba.njit
def _solve(lp, cost, low, high, matrix, row_low, row_high, one_by_one, x, prices):
    simplex.start(lp, len(cost), cost, low, high)
    for r in range(len(matrix)):
        simplex.add_row(lp, matrix[r], row_low[r], row_high[r])
        if one_by_one and not simplex.solve(lp, 0.0):
            return False
    solved = simplex.solve(lp, 0.0)
    simplex.solution(lp, x, prices)
    return solved


def by_highs(cost, low, high, matrix, row_low, row_high):
    highs, columns = highspy.Highs(), np.arange(len(cost))
    highs.setOptionValue("output_flag", False)
    highs.addVars(len(cost), low, high)
    highs.changeColsCost(len(cost), columns, cost)
    for row, bottom, top in zip(matrix, row_low, row_high, strict=True):
        highs.addRow(bottom, top, len(row), columns, row)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None, None
    return highs.getObjectiveValue(), np.abs(highs.getSolution().row_dual)


def random_lp(rng, degenerate):
    """Some columns are fixed, some rows are equations, and about one LP in five is infeasible."""
    columns, rows = rng.integers(1, 60), rng.integers(0, 12)

    def draw(*shape):
        if degenerate:
            return rng.integers(-2, 3, shape).astype(float)
        return rng.normal(size=shape) * 10 ** rng.uniform(-1, 1, shape)

    low = draw(columns)
    high = low + np.abs(draw(columns)) * (rng.random(columns) > 0.1)
    matrix = draw(rows, columns)
    row_high = matrix @ rng.uniform(low, high) + (rng.random() < 0.3) * 20 * draw(rows)
    row_low = np.where(rng.random(rows) < 0.3, row_high - rng.integers(0, 2, rows), -np.inf)
    return draw(columns), low, high, matrix, row_low, row_high


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("degenerate", [False, True])
def test_agrees_with_highs(degenerate, one_by_one):
    rng, verdicts = np.random.default_rng(7), []
    for _ in range(300):
        cost, low, high, matrix, row_low, row_high = problem = random_lp(rng, degenerate)
        x, prices = np.zeros(len(cost)), np.zeros(len(matrix))
        solved = _solve(simplex.allocate(len(matrix), len(cost)), *problem, one_by_one, x, prices)
        optimum, duals = by_highs(*problem)
        assert solved == (optimum is not None)
        verdicts.append(solved)
        if solved:
            assert cost @ x == pytest.approx(optimum, rel=1e-6, abs=1e-6)
            assert np.all((x >= low - 1e-7) & (x <= high + 1e-7))
            assert np.all((matrix @ x >= row_low - 1e-6) & (matrix @ x <= row_high + 1e-6))
            if not degenerate and (high > low).sum() > len(matrix):
                np.testing.assert_allclose(prices, duals, rtol=1e-5, atol=1e-6)
    assert 0.5 < np.mean(verdicts) < 0.98
