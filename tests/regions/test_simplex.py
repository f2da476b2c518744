"""The kernel's simplex against HiGHS, on seeded random LPs."""

import highspy
import numba
import numpy as np
import pytest

from flexloop.regions.kernel import matrix, simplex

COMMON, ROWS, COLUMNS = 2, 24, 60


@numba.njit
def _solve(lp, cost, low, high, runs, spans, weights, row_low, row_high, at_first):
    """Rows beyond the first few come one by one, each after a solve."""
    columns = len(cost)
    simplex.start(lp, columns)
    for j in range(columns):
        lp.objective[j], lp.low[j], lp.high[j] = cost[j], low[j], high[j]
    for run in range(len(runs)):
        matrix.open_run(lp.matrix, run, spans[run, 0], spans[run, 1])
        for j in range(spans[run, 0], spans[run, 1]):
            lp.matrix.runs[run, j] = runs[run, j]
    for r in range(len(row_low) + 1):
        if r == at_first:
            simplex.choose_basis(lp)
        if r >= at_first and simplex.solve(lp, 0.0) == simplex.FAILED:
            return False
        if r < len(row_low):
            for c in range(COMMON):
                lp.matrix.weights[c, r] = weights[c, r]
            simplex.add_row(lp, row_low[r], row_high[r])
    return True


def by_highs(cost, low, high, rows, row_low, row_high):
    highs, columns = highspy.Highs(), np.arange(len(cost))
    highs.setOptionValue("output_flag", False)
    highs.addVars(len(cost), low, high)
    highs.changeColsCost(len(cost), columns, cost)
    for row, bottom, top in zip(rows, row_low, row_high, strict=True):
        highs.addRow(bottom, top, len(row), columns, row)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None, None
    return highs.getObjectiveValue(), highs.getSolution().row_dual


def random_lp(rng, degenerate):
    """Some columns are fixed, some rows are equations, and about one LP in five is infeasible."""
    columns, rows = rng.integers(1, COLUMNS), rng.integers(0, ROWS)

    def draw(*shape):
        if degenerate:
            return rng.integers(-2, 3, shape).astype(float)
        return rng.normal(size=shape) * 10 ** rng.uniform(-1, 1, shape)

    low = draw(columns)
    high = low + np.abs(draw(columns)) * (rng.random(columns) > 0.1)
    spans, weights = np.sort(rng.integers(0, columns + 1, (COMMON + rows, 2))), draw(COMMON, rows)
    spans[0] = 0, columns
    runs = draw(COMMON + rows, columns) * ((spans[:, :1] <= np.arange(columns)) & (np.arange(columns) < spans[:, 1:]))
    dense = runs[COMMON:] + weights.T @ runs[:COMMON]
    row_high = dense @ rng.uniform(low, high) + (rng.random() < 0.3) * 20 * draw(rows)
    row_low = np.where(rng.random(rows) < 0.3, row_high - rng.integers(0, 2, rows), -np.inf)
    return draw(columns), low, high, (runs, spans, weights), dense, row_low, row_high


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("degenerate", [False, True])
def test_agrees_with_highs(degenerate, one_by_one):
    """Each LP starts from the basis of the last, which has nothing to do with it."""
    rng, verdicts, lp = np.random.default_rng(7), [], simplex.allocate(COMMON, ROWS, COLUMNS)
    for _ in range(300):
        cost, low, high, parts, dense, row_low, row_high = random_lp(rng, degenerate)
        solved = _solve(lp, cost, low, high, *parts, row_low, row_high, len(dense) // (1 + one_by_one))
        optimum, duals = by_highs(cost, low, high, dense, row_low, row_high)
        assert solved == (optimum is not None)
        verdicts.append(solved)
        if solved:
            x, prices = lp.x[: len(cost)], [simplex.price.py_func(lp, r) for r in range(len(dense))]
            assert cost @ x == pytest.approx(optimum, rel=1e-6, abs=1e-6)
            assert np.all((x >= low - 1e-7) & (x <= high + 1e-7))
            assert np.all((dense @ x >= row_low - 1e-6) & (dense @ x <= row_high + 1e-6))
            is_unique = (
                np.linalg.matrix_rank(dense[:, high > low]) == len(dense) if dense[:, high > low].size else False
            )
            if not degenerate and is_unique and (high > low).sum() > len(dense):
                np.testing.assert_allclose(prices, duals, rtol=1e-5, atol=1e-6)
    assert 0.5 < np.mean(verdicts) < 0.98
