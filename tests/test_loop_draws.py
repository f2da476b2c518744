"""The loop's invariants, on the first of the draws that `make test-draws` tries."""

import pytest

from tests.loop_draws import check


@pytest.mark.parametrize("seed", range(24))
def test_random_run_ends_clears_adds_up_and_resumes(tmp_path, seed):
    assert check(seed, tmp_path) <= 1
