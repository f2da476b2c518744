"""The loop's invariants, on the first of the draws that `make test-draws` tries."""

import pytest

from tests.support.loop_draws import check


@pytest.mark.parametrize("seed", range(10))
def test_random_run_ends_clears_adds_up_and_resumes(tmp_path, seed):
    assert check(seed, tmp_path) <= 1


@pytest.mark.parametrize("seed", range(4))
def test_controller_that_does_nothing_fails_the_draws(tmp_path, seed):
    with pytest.raises(AssertionError, match="violated from"):
        check(seed, tmp_path, **{"controller.method": "none"})
