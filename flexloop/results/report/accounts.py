"""Who caused what, and how the slacks made up for it."""

from flexloop.results.balance import SIGNS
from flexloop.results.summary import Summary

_TITLES = {
    "curtailed_for_tso_mwh": "Curtailed for the TSO",
    "curtailed_for_dsos_mwh": "Curtailed for the DSOs' own limits",
    "redispatch_down_mwh": "Gens lowered",
    "redispatch_up_mwh": "Gens raised",
    "demand_change_mwh": "Change of what loads and storages drew",
    "losses_change_mwh": "Change of the losses",
    "balancing_mwh": "Balancing energy from the slacks",
}
_NOTHING_MWH = 1e-6


def balance(summary: Summary) -> list[tuple[str, float | None]]:
    """The last row is the sum of the others. There are none if nothing is known to have moved."""
    rows = [(title, summary[key] and SIGNS.get(key, 1) * summary[key]) for key, title in _TITLES.items()]
    return rows if any(abs(mwh or 0) >= _NOTHING_MWH for _, mwh in rows) else []
