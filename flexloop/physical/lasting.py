"""A grid is judged over time. It keeps its state between events, so each interval is a few states that last."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, Generic, NamedTuple, TypeVar

Row = dict[str, Any]
_State = TypeVar("_State")


class Spell(NamedTuple):
    begin_ms: int
    end_ms: int
    figures: Row
    at_ms: int  # when the grid was in this state; after `begin_ms` if it came there gradually

    @property
    def is_gradual(self) -> bool:
        return self.begin_ms < self.at_ms

    @property
    def hours(self) -> float:
        return (self.end_ms - self.begin_ms) / 3.6e6


class Lasting(Generic[_State]):
    """Of several states at one instant only the last one lasts, and the others are never judged."""

    def __init__(self, judge: Callable[[_State], Row]) -> None:
        self._judge, self._spells = judge, list[Spell]()
        self._present: tuple[int, int, _State] | None = None

    def enter(self, since_ms: int, time_ms: int, state: _State) -> None:
        self._end(since_ms)
        self._present = since_ms, time_ms, state

    def take(self, end_ms: int) -> list[Spell]:
        self._end(end_ms)
        spells = self._spells
        self.clear()
        return spells

    def clear(self) -> None:
        self._spells, self._present = [], None

    def _end(self, time_ms: int) -> None:
        if self._present and self._present[0] < time_ms:
            self._spells.append(Spell(self._present[0], time_ms, self._judge(self._present[2]), self._present[1]))


def over_time(spells: Sequence[Spell], flags: Iterable[str], lowest: Iterable[str], highest: Iterable[str]) -> Row:
    """The final state's figures, the `spans` in which each flag held, the worst of other figures, and the losses."""
    final, known = spells[-1].figures, all(one.figures.get("losses_mw") is not None for one in spells)
    row: Row = final | {
        "spans": {flag: _spans(spells, flag) for flag in flags if flag in final},
        "losses_mwh": sum(one.hours * one.figures["losses_mw"] for one in spells) if known else None,
    }
    row["spans"]["moving"] = [(one.at_ms, other.at_ms) for one, other in pairwise(spells) if other.is_gradual]
    row.pop("excess", None)
    if row.pop("allowed_ms", None) is not None:  # for each violated span
        row["spans"]["allowed_ms"] = [one.figures.get("allowed_ms", 0) for one in spells if one.figures["violated"]]
    for names, worst in ((lowest, min), (highest, max)):
        for name in names:
            values = [value for one in spells if (value := one.figures.get(name)) is not None]
            row[f"{name}_worst"] = worst(values, default=None)
    return row


def _spans(spells: Sequence[Spell], flag: str) -> list[tuple[int, int]]:
    """Between two states on a way, the flag changes where its `excess` passes 1 on a straight line."""
    edges = [spells[0].begin_ms, *(one.end_ms for one in spells)]
    for k, (one, other) in enumerate(pairwise(spells), 1):
        first, last = (spell.figures.get("excess", {}).get(flag, math.nan) for spell in (one, other))
        if other.is_gradual and -math.inf < (first - 1) * (last - 1) < 0:
            edges[k] = round(one.at_ms + (other.at_ms - one.at_ms) * (first - 1) / (first - last))
    return [(edges[k], edges[k + 1]) for k, one in enumerate(spells) if one.figures.get(flag)]
