"""The laws, on the first of the draws that `make test-laws` tries."""

import pytest

from tests.support.law_draws import (
    Draw,
    an_interval_is_near_the_optimum,
    check,
    curtailment_ends_with_its_cause,
    the_grid_is_cleared,
    the_numbering_does_not_matter,
    without_control_is_as_without_a_controller,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", [1, 2])
def test_laws_hold_on_a_meshed_grid_with_any_capabilities(seed):
    kept, left_out, broken = check(seed)
    assert not broken
    assert len(kept) + sum("steps are rounded" in reason for reason in left_out) >= 9


def test_a_voltage_is_kept_after_taps_and_q_have_taken_a_wrong_model_far_from_where_it_was_measured(tmp_path):
    the_grid_is_cleared(Draw(439, tmp_path))


def test_without_control_units_are_on_their_curves_at_the_voltages_that_the_tsos_taps_have_not_moved(tmp_path):
    without_control_is_as_without_a_controller(Draw(8, tmp_path))


def test_taps_on_offer_move_for_a_setpoint_also_where_no_limit_is_in_the_way(tmp_path):
    an_interval_is_near_the_optimum(Draw(273, tmp_path))


def test_a_plant_that_gives_up_p_on_its_curve_is_planned_as_it_is_paid(tmp_path):
    the_numbering_does_not_matter(Draw(11, tmp_path))


def test_units_that_are_back_are_not_curtailed_again_when_the_offer_that_says_so_is_lost(tmp_path):
    curtailment_ends_with_its_cause(Draw(451, tmp_path))
