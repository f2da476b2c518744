"""Whether a state of the true HV grid is N-1 secure, in the terms of the run's tables."""

from typing import Any

import numpy as np

from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.outages import Outages, Screening


def security_figures(network: Network, outages: Outages, screening: Screening | None) -> dict[str, Any]:
    """Without a screening the grid has no steady state, and so is not secure."""
    row: dict[str, Any] = {"outages_tried": len(outages.each), "outages_left_out": outages.left_out}
    if screening is None:
        return row | {"insecure": True}
    insecure = screening.collapsed | (screening.excess > 1).any(axis=1)
    loading = screening.magnitude[:, len(network.monitored.nodes) :] * LOADING_TOLERANCE_PERCENT
    critical = _critical(network, outages, screening)
    return row | {
        "insecure": bool(insecure.any()),
        "outages_insecure": int(insecure.sum()),
        "outage_max_loading_percent": None if screening.collapsed.all() else float(loading.max(initial=0)),
        "outage": [outage for outage, _ in critical],
        "outage_element": [element for _, element in critical],
        "outage_value": [value for value, _ in critical.values()],
        "outage_insecure": [broken for _, broken in critical.values()],
    }


def _critical(
    network: Network, outages: Outages, screening: Screening
) -> dict[tuple[str, str | None], tuple[float | None, bool]]:
    """By outage and element: its voltage or loading, and whether that breaks the limit.

    It holds the worst outage of each limit that is reached, and the worst limit of each outage that breaks one.
    """
    excess, names = screening.excess, [outage.name for outage in outages.each]
    found: dict[tuple[str, str | None], tuple[float | None, bool]] = {
        (names[k], None): (None, True) for k in np.flatnonzero(screening.collapsed)
    }
    if not excess.size:
        return found
    reached, broken = np.flatnonzero(excess.max(axis=0) > -1), np.flatnonzero(excess.max(axis=1) > 1)
    pairs = [*zip(excess.argmax(axis=0)[reached], reached, strict=True)]
    pairs += zip(broken, excess.argmax(axis=1)[broken], strict=True)
    for k, limit in sorted(pairs, key=lambda pair: -excess[pair]):
        unit = VOLTAGE_TOLERANCE_PU if limit < len(network.monitored.nodes) else LOADING_TOLERANCE_PERCENT
        value = float(screening.magnitude[k, limit] * unit), bool(excess[k, limit] > 1)
        found.setdefault((names[k], network.limit_names[limit]), value)
    return found
