"""An interval's settlement: the parties' metered deliveries, at their own prices and at the marginal ones."""

from collections.abc import Mapping, Sequence
from typing import Any

TSO = "TSO"
_ROUNDING = 1e-9

Row = dict[str, Any]


def settle(grid: Row, dsos: Sequence[Row], marginal: Mapping[str, Sequence[float]] | None) -> list[Row]:
    """`marginal` has the prices of P and Q by party, where they are not 0. Without it, payments are unknown."""
    rows = [row | {"kind": "dso"} for dso in dsos for row in dso["deliveries"]]
    rows += [row | {"kind": "plant"} for row in grid["deliveries"]]
    if marginal is not None:
        for row in rows:
            p, q = row["marginal_per_mwh"], row["marginal_per_mvarh"] = marginal.get(row["party"], (0.0, 0.0))
            row["marginal_payment"] = p * row["delivered_mwh"] + q * row["delivered_mvarh"]
    own = grid["cost"] - sum(row["cost"] for row in grid["deliveries"])
    if own > _ROUNDING * max(grid["cost"], 1.0):
        rows.append({"party": TSO, "kind": "tso", "cost": own, "marginal_payment": None if marginal is None else own})
    return rows
