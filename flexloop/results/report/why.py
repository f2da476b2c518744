"""The explanations of the intervals on a slider, for why.js."""

from typing import Any

import numpy as np

from flexloop.grid.tables import numbers
from flexloop.results.folder import RunFolder
from flexloop.results.report.timeline import Timeline
from flexloop.results.why.interval import Interval, intervals
from flexloop.results.why.titles import Titles

_MAX_FRAMES = 96
_MAX_PARTIES = 8000  # in all frames together; about 3 MB
_MAX_UNITS = 100  # of the DSOs' own, in one frame
_MAX_LIMITS = 8  # of one party


def explanations(run: RunFolder, timeline: Timeline, titles: Titles) -> dict[str, Any] | None:
    """Of the intervals in which anything was moved. Of the DSOs' own units, those moved furthest in P."""
    steps = timeline.steps
    active = steps.step[(numbers(steps, "linearisations") > 0) | (numbers(steps, "curtailed_mw") > 0)].tolist()
    if not active:
        return None
    gravest = int(steps.step.iloc[int(np.argmax(numbers(steps, "curtailed_mw", 0.0) + steps.step.isin(active)))])
    (sample,) = intervals(run, [gravest], titles)
    count = int(np.clip(_MAX_PARTIES // max(len(_shown(sample)), 1), 1, _MAX_FRAMES))
    chosen = sorted({gravest, *timeline.frames(count, active)})
    frames = [_frame(one) | {"time": timeline.stamp(one.step)} for one in intervals(run, chosen, titles)]
    names = {name: titles.of(name) for frame in frames for name in frame["parties"]}
    first = next((one.name for one in sample.moved() if not one.operator), next(iter(names), None))
    return {"frames": frames, "titles": names, "opening": chosen.index(gravest), "first": first} if names else None


def _shown(interval: Interval) -> list[str]:
    """Those that are moved come first."""
    parties = [name for name, one in interval.parties.items() if one.settled or "dso" in one.own]
    moved = [one.name for one in interval.moved()]
    left_out = set([name for name in moved if not interval.parties[name].settled][_MAX_UNITS:])
    return list(dict.fromkeys([*(name for name in moved if name not in left_out), *parties]))[:_MAX_PARTIES]


def _frame(interval: Interval) -> dict[str, Any]:
    parties, rows = {}, dict[str, tuple[str, ...]]()
    for party in (interval.parties[name] for name in _shown(interval)):
        neighbours = interval.neighbours(party)
        rows |= {one.name: interval.merit_cells(one) for one in neighbours if one.name not in rows}
        parties[party.name] = {
            "operator": party.operator,
            "text": " ".join(interval.sentences(party)),
            "effects": interval.effect_cells(party, _MAX_LIMITS),
            "neighbours": [one.name for one in neighbours],
        }
    return {"step": interval.step, "limits": interval.limit_cells(), "parties": parties, "merit": rows}
