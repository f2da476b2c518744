"""An interval's settlement: the parties' metered deliveries, at their own prices and at the marginal ones."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

TSO = "TSO"
_ROUNDING = 1e-9
_NOTHING_MWH = 1e-6
_MARGINAL = "marginal_per_mwh", "marginal_per_mvarh", "marginal_payment"

Row = dict[str, Any]
# From each time on: the prices of P and Q by party where they are not 0, or None if they are not known.
Prices = Sequence[tuple[int, Mapping[str, Sequence[float]] | None]]


def settle(grid: Row, dsos: Sequence[Row], prices: Prices | None, end_ms: int) -> list[Row]:
    """Without `prices`, the marginal payments are unknown. They are the TSO's; a DSO pays those below it at cost."""
    rows = []
    for kind, owner in (*(("dso", dso) for dso in dsos), ("plant", grid)):
        deliveries, head = owner["deliveries"], {"kind": kind, "parent": owner.get("parent")}
        marginal = (
            _marginal(deliveries, prices, end_ms) if prices and deliveries["rows"] and not head["parent"] else None
        )
        rows += [row | head | (marginal[k] if marginal else {}) for k, row in enumerate(deliveries["rows"])]
    middle = {row["parent"] for row in rows}
    rows = [row | {"paid_below": _paid_by(row["party"], rows) if row["party"] in middle else 0.0} for row in rows]
    own = grid["cost"] - sum(row["cost"] for row in grid["deliveries"]["rows"])
    if abs(own) > _ROUNDING * max(abs(grid["cost"]), 1.0):
        rows.append({"party": TSO, "kind": "tso", "cost": own, "marginal_payment": own if prices else None})
    return rows


def _paid_by(dso: str, rows: Sequence[Row]) -> float:
    return sum((row["cost"] + _paid_by(row["party"], rows) for row in rows if row["parent"] == dso), 0.0)


def _marginal(deliveries: Row, prices: Prices, end_ms: int) -> list[Row]:
    """Each delivery is paid the price of its own time. The prices are means over the deliveries, or else the last."""
    parties, edges = [row["party"] for row in deliveries["rows"]], [*(time_ms for time_ms, _ in prices), end_ms]
    price = np.array([[(np.nan, np.nan) if one is None else one.get(k, (0, 0)) for k in parties] for _, one in prices])
    changes = np.clip([*deliveries["time_ms"], end_ms], np.c_[edges[:-1]], np.c_[edges[1:]])
    hours = np.diff(changes) / 3.6e6  # by price and by delivery
    energy = np.einsum("td,dap->tpa", hours, deliveries["powers"])
    weight = np.where(np.abs(energy) < _NOTHING_MWH, 0, np.abs(energy))
    payment = np.where(np.isnan(price) & (weight == 0), 0, price * energy).sum(axis=(0, 2))
    weight[-1] += ~weight.any(axis=0)
    mean = np.where(weight > 0, price * weight, 0).sum(axis=0) / weight.sum(axis=0)
    figures = zip(*mean.T.tolist(), payment.tolist(), strict=True)
    return [{k: None if math.isnan(x) else x for k, x in zip(_MARGINAL, one, strict=True)} for one in figures]
