"""Two faults in the scheduler of mosaik 3.6.0, the last release for Python 3.11. Other versions are left alone."""

from functools import cache
from importlib.metadata import version
from types import SimpleNamespace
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
    """`advance_progress` overlooks an ancestor in mid-step, so a loop with an awaiting member runs ahead of itself."""
    from mosaik import scheduler

    original = scheduler.advance_progress

    def advance_progress(sim: Any, world: Any) -> None:
        ancestors = sim.triggering_ancestors
        sim.triggering_ancestors = {
            _Upcoming(next_steps=[one.current_step]) if one.current_step else one: distance
            for one, distance in ancestors.items()
        }
        try:
            original(sim, world)
        finally:
            sim.triggering_ancestors = ancestors

    scheduler.advance_progress = advance_progress


class _Upcoming(SimpleNamespace):
    """Stands in for a simulator, and shows the step under way as its next one."""

    __hash__ = object.__hash__  # type: ignore[assignment]
