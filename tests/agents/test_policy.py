"""When a controller is asked and what becomes of its orders, without mosaik or a grid."""

import json

import pytest
from pydantic_core import to_json

from flexloop.agents import Measurement, Offer, PlantSetpoints, Reading, Setpoint
from flexloop.agents.clock import Clock
from flexloop.agents.settings import ControllerSettings, Response
from flexloop.agents.tso.policy.controller import Cause, Decision
from flexloop.agents.tso.policy.policy import Policy

CURTAIL = Setpoint(dso="a", p_mw=-1.0)


class Desk:
    """A policy for the DSOs "a" and "b", with times in seconds and intervals of 900 s."""

    def __init__(self, hold_s=None, **settings):
        self.make = lambda: Policy(
            "ab", ["sgen.0"], Clock(900_000), ControllerSettings(**settings), Response(hold_s=hold_s)
        )
        self.policy, self.count, self.now_ms = self.make(), 0, 0

    def offer(self, at_s, dsos="ab"):
        self.count += 1
        for dso in dsos:
            offer = Offer(time_ms=1000 * at_s, sequence=self.count, dso=dso, baseline=None, halfspaces=[(1, 0, 0, 0)])
            self.policy.receive(offer, 1000 * at_s)

    def measure(self, at_s, a=0, b=0, plants=0, transit_s=0, lapsed=False, load_mw=1.0):
        self.count += 1
        dsos = {k: Reading(p_mw=0, q_mvar=0, vm_pu=1, applied=v, lapsed=lapsed) for k, v in {"a": a, "b": b}.items()}
        state = {"vm_pu": {}, "loading_percent": {}, "units": {"load.0": (load_mw, 0)}, "dsos": dsos, "applied": plants}
        self.policy.receive(Measurement(time_ms=1000 * (at_s - transit_s), sequence=self.count, **state), 1000 * at_s)
        return self.input_at(at_s)

    def input_at(self, at_s):
        self.now_ms = 1000 * at_s
        return self.policy.input_at(self.now_ms)

    def dispatch(self, *orders, **state):
        self.offer(0)
        return self.policy.conclude(self.measure(state.get("transit_s", 0), **state), Decision(list(orders)), 0.0)

    def wait(self, alive=True):
        """Until it next wakes: the time, and whom it sends what sequence."""
        self.now_ms = self.policy.next_ms(self.now_ms, alive=alive)
        copies = self.policy.follow_up(self.now_ms, alive=alive)
        return self.now_ms / 1000, {getattr(one, "dso", "plants"): one.sequence for one in copies}


def test_briefings_name_their_cause():
    desk = Desk()
    desk.offer(0)
    assert desk.input_at(0) is None
    assert desk.measure(0).cause == Cause.INTERVAL | Cause.REGIONS
    assert desk.input_at(1) is None
    assert desk.measure(2).cause == Cause.NONE
    assert desk.measure(3, load_mw=2.0).cause == Cause.DISTURBANCE
    desk.offer(900)
    assert desk.input_at(900) is None  # the measurement that belongs to them is still to come
    assert Cause.INTERVAL in desk.measure(900).cause


def test_missing_region_is_waited_for_five_seconds():
    desk = Desk()
    desk.offer(0, "a")
    assert desk.measure(0).cause == Cause.INTERVAL
    assert desk.wait() == (5, {})
    assert (desk.input_at(5).cause, desk.wait()) == (Cause.REGIONS, (900, {}))


def test_old_regions_and_overtaken_messages_do_not_count():
    desk = Desk(max_region_age_s=100)
    desk.offer(0)
    assert list(desk.measure(100).offers) == ["a", "b"]
    assert not desk.measure(101).offers
    desk.count = 0
    assert desk.measure(102) is None


def test_orders_get_time_and_sequence_and_the_last_to_each_counts():
    desk = Desk(computing_s=2.0)
    orders = desk.dispatch(Setpoint(dso="a", p_mw=5.0), CURTAIL, PlantSetpoints(setpoints={}))
    assert [(one.time_ms, one.sequence, getattr(one, "p_mw", None)) for one in orders] == [
        (2000, 1, -1),
        (2000, 1, None),
    ]
    assert desk.measure(1) is None
    assert desk.input_at(2).settled is False


def test_only_dispatches_count_against_the_limit():
    desk = Desk(max_iterations=2)
    desk.dispatch(CURTAIL)
    assert desk.wait() == (5, {"a": 2})
    desk.policy.conclude(desk.measure(6, a=2), Decision(), 0.0)
    assert desk.measure(7, a=2).dispatches_left == 1
    assert desk.measure(900, a=2).dispatches_left == 2


def test_confirmed_repeat_is_shown_as_the_dispatch_itself():
    desk = Desk()
    desk.dispatch(CURTAIL)
    assert desk.wait() == (5, {"a": 2})
    given = desk.measure(5, a=2)
    assert (given.measurement.dsos["a"].applied, given.settled) == (1, True)
    assert desk.wait() == (900, {})


def test_silence_takes_a_measurement_to_prove_and_ends_with_an_answer():
    desk = Desk()
    desk.dispatch(CURTAIL)
    assert [desk.wait(), desk.wait()] == [(5, {"a": 2}), (10, {"plants": 3, "a": 3, "b": 3})]
    assert desk.policy.report()["silent"] == []
    given = desk.measure(10, b=3, plants=3)
    assert (given.cause, given.measurement.silent, list(given.offers)) == (Cause.REACH, ["a"], ["b"])
    assert given.settled
    assert [desk.wait(), desk.wait()] == [(30, {"a": 4}), (50, {"a": 5})]
    given = desk.measure(50, a=5, b=3, plants=3)
    assert (given.cause, given.measurement.silent, list(given.offers)) == (Cause.REACH, [], ["a", "b"])


def test_deadline_follows_the_transit_of_measurements():
    desk = Desk()
    desk.dispatch(CURTAIL, transit_s=10)
    assert desk.wait() == (10 + 5 + 1.5 * 20, {"a": 2})


def test_one_slow_answer_does_not_stretch_the_deadline_and_two_do():
    desk = Desk()
    desk.dispatch(CURTAIL)
    desk.policy.conclude(desk.measure(100, a=1), Decision([CURTAIL]), 0.0)
    assert desk.policy.next_ms(100_000) == 105_000
    desk.policy.conclude(desk.measure(200, a=2), Decision([CURTAIL]), 0.0)
    assert desk.policy.next_ms(200_000) == 355_000


@pytest.mark.parametrize(("alive", "expected"), [(True, (150, {"a": 2})), (False, (900, {}))])
def test_setpoints_are_renewed_halfway_while_the_controller_lives(alive, expected):
    desk = Desk(hold_s=300)
    desk.dispatch(CURTAIL, Setpoint(dso="b"))
    desk.measure(0, a=1, b=1)
    assert desk.wait(alive) == expected


def test_lapsed_setpoint_is_sent_again_and_is_not_in_force():
    desk = Desk()
    desk.dispatch(CURTAIL)
    given = desk.measure(60, a=1, lapsed=True)
    assert ("a" in given.confirmed, given.settled) == (False, False)
    assert [one.p_mw for one in desk.policy.follow_up(60_000)] == [-1]


def test_dso_that_never_says_what_it_applied_is_believed():
    desk = Desk()
    desk.dispatch(CURTAIL, a=None)
    assert desk.measure(1, a=None).settled
    assert desk.wait() == (900, {})


def test_saved_state_carries_the_deadlines():
    desk = Desk()
    desk.dispatch(CURTAIL)
    desk.wait()
    state, desk.policy = json.loads(to_json(desk.policy.save())), desk.make()
    desk.policy.restore(state)
    assert desk.wait() == (10, {"plants": 3, "a": 3, "b": 3})
