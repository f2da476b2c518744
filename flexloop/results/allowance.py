"""An overload that begins with a trip is tolerated for as long as its temporary limit allows."""

from collections.abc import Mapping, Sequence
from typing import Any

Row = dict[str, Any]


def tolerate(rows: Mapping[str, Row], since_ms: dict[str, int | None], begin_ms: int, end_ms: int) -> None:
    """Moves such time from each operator's `violated` to `tolerated`.

    `since_ms` has the violations that go on from an earlier interval, each with its trip if it began with one. It is
    brought up to date.
    """
    trips_ms = {time_ms for row in rows.values() for time_ms in row.get("trips_ms", ())}
    for name, row in rows.items():
        spans, goes_on, began_ms, last_ms = row["spans"], name in since_ms, since_ms.pop(name, None), begin_ms
        if "allowed_ms" not in spans:
            continue
        violated, spans["tolerated"] = list[Sequence[int]](), []
        for (begin, end), allowed_ms in zip(spans["violated"], spans["allowed_ms"], strict=True):
            if begin > last_ms or not goes_on:
                began_ms, goes_on = begin if begin in trips_ms else None, True
            until_ms, last_ms = begin if began_ms is None else min(max(began_ms + allowed_ms, begin), end), end
            spans["tolerated"] += [(begin, until_ms)] * (begin < until_ms)
            violated += [(until_ms, end)] * (until_ms < end)
        spans["violated"] = violated
        row["tolerated"] = any(end == end_ms for _, end in spans["tolerated"])
        row["violated"] = row["violated"] and not row["tolerated"]
        if last_ms == end_ms:
            since_ms[name] = began_ms
