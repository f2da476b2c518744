"""The laws, on the first of the draws that `make test-laws` tries."""

import pytest

from tests.support.law_draws import check


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 36))])
def test_laws_hold_on_a_meshed_grid_with_any_capabilities(seed):
    kept, _, broken = check(seed)
    assert not broken
    assert len(kept) >= 9
