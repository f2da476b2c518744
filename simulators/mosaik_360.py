"""Two faults in the scheduler of mosaik 3.6.0, the last release for Python 3.11. Other versions are left alone."""

import operator
from functools import cache
from importlib.metadata import version
from typing import Any


@cache
def mend_scheduler() -> None:
    if version("mosaik") == "3.6.0":
        _forget_cancelled_waits()
        _count_steps_under_way()


def _forget_cancelled_waits() -> None:
    """`Progress` keeps every cancelled future and scans them each step, so run time grows with the length squared."""
    from mosaik.progress import Progress

    original = Progress.set

    def set_time(self: Any, time: Any) -> None:
        self._futures = [waiting for waiting in self._futures if not waiting[1].cancelled()]
        original(self, time)

    Progress.set = set_time  # type: ignore[method-assign]


def _count_steps_under_way() -> None:
    """`advance_progress` overlooks an ancestor in mid-step, so a loop with an awaiting member runs ahead of itself.

    It is called for every simulator after every step, so this one works on plain tuples.
    """
    from mosaik import scheduler
    from mosaik.tiered_time import TieredTime

    original = scheduler.advance_progress

    def advance_progress(sim: Any, world: Any) -> None:
        times = [_shifted((world.until,), sim.from_world_time)]
        times += [time.tiers for time in (sim.current_step, *sim.next_steps[:1]) if time is not None]
        for ancestor, distance in sim.triggering_ancestors.items():
            if (time := ancestor.current_step) is not None or ancestor.next_steps:
                tiers = (ancestor.next_steps[0] if time is None else time).tiers
                times += [_shifted(tiers, duration) for duration in distance.durations]
        if world.rt_factor:  # it has no groups, and so no such loop
            original(sim, world)
        elif (earliest := min(times)) != sim.progress.time.tiers:
            sim.progress.set(TieredTime(*earliest))
            sim.tqdm.update(earliest[0] - sim.tqdm.n)

    scheduler.advance_progress = advance_progress


def _shifted(time: tuple[int, ...], duration: Any) -> tuple[int, ...]:
    """A duration's tiers up to its cutoff are added, and the others take the place of the time's."""
    tiers, cutoff = duration.tiers, duration.cutoff
    return (*map(operator.add, time, tiers[:cutoff]), *tiers[cutoff:])
