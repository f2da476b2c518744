"""How long messages took."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from flexloop.grid.tables import flags, numbers
from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder

_SHARES = np.linspace(0, 1, 201)


def is_modelled(scenario: Mapping[str, Any]) -> bool:
    """Whether anything between a measurement and its effect takes time, or can be lost."""
    waits = (
        scenario["controller"].get("computing_s"),
        *map(scenario.get("response", {}).get, ("delay_s", "time_constant_s")),
    )
    return any(waits) or _impaired(scenario.get("links", {}))


def _impaired(links: Mapping[str, Any]) -> bool:
    return any(
        _impaired(value) if isinstance(value, Mapping) else key not in ("seed", "repeat_s") and value
        for key, value in links.items()
    )


def link_figures(run: RunFolder) -> list[dict[str, Any]]:
    """Per link: its messages, the lost ones, and the others' delays at evenly spaced quantiles."""
    delays: dict[str, Counter[float]] = defaultdict(Counter)
    lost: Counter[str] = Counter()
    for table in batches(run, "messages", ["link", "sent_s", "arrived_s", "lost"]):
        for link, rows in table.to_pandas().groupby("link"):
            lost[link] += int(flags(rows, "lost").sum())
            taken = numbers(rows, "arrived_s") - numbers(rows, "sent_s")
            values, counts = np.unique(taken[np.isfinite(taken)].round(3), return_counts=True)
            delays[link].update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
    return [_figures(link, delays[link], lost[link]) for link in sorted(lost)]


def _figures(link: str, delays: Counter[float], lost: int) -> dict[str, Any]:
    quantiles = np.full(len(_SHARES), np.nan)
    if delays:
        quantiles = np.quantile(list(delays), _SHARES, weights=list(delays.values()), method="inverted_cdf")
    p50, p99, longest = np.interp([0.5, 0.99, 1], _SHARES, quantiles)
    figures = {"link": link, "sent": delays.total() + lost, "lost": lost, "p50": p50, "p99": p99, "max": longest}
    return figures | {"delay_s": quantiles, "percent": (100 * _SHARES).round(1)}
