"""pandapower's `poly_cost` and `pwl_cost`, as marginal costs at each element's own power."""

from typing import Any

import numpy as np
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.tables import Net, numbers

COST_TABLES = "poly_cost", "pwl_cost"
# What a MWh of redispatch costs at least, as a share of its marginal cost, so that none is made for gain.
LEAST_SHARE = 0.01


def marginal_costs(net: Net, table: str) -> pd.DataFrame:
    """A row for each element, NaN where it has no cost. Powers have the element's own sign.

    `below` and `above` are the cost's slopes to either side of its P, without the `square` term. `q` is that in Q.
    """
    rows, own = net[table], _own(net, "poly_cost", table)
    poly = own.drop_duplicates("element").set_index("element").reindex(rows.index)
    linear = numbers(poly, "cp1_eur_per_mw")
    slopes = {"below": linear, "above": linear, "square": numbers(poly, "cp2_eur_per_mw2", 0.0)}
    costs = pd.DataFrame(slopes | {"q": numbers(poly, "cq1_eur_per_mvar")}, rows.index)
    p_mw = pd.Series(numbers(rows, "p_mw", 0.0), rows.index)
    for one in _own(net, "pwl_cost", table).to_dict("records"):
        start, _, slope = _pieces(table, one).T
        if one.get("power_type") == "q":
            costs.loc[one["element"], "q"] = np.abs(slope).max()
        else:
            piece = [max(np.searchsorted(start, p_mw[one["element"]], side) - 1, 0) for side in ("left", "right")]
            costs.loc[one["element"], ["below", "above"]] = slope[piece]
    return costs


def _own(net: Net, costs: str, table: str) -> pd.DataFrame:
    given = net.get(costs)
    if not isinstance(given, pd.DataFrame) or not {"et", "element"} <= set(given):
        return pd.DataFrame(columns=["et", "element"])
    return given[(given.et == table) & given.element.isin(net[table].index)]


def _pieces(table: str, cost: dict[str, Any]) -> Any:
    try:
        pieces = np.array(cost.get("points"), np.float64)
    except (TypeError, ValueError):
        pieces = np.empty(0)
    if pieces.shape[1:] != (3,) or not pieces.size or not np.isfinite(pieces[:, 2]).all():
        raise InputError(f"pwl_cost of {table} {cost['element']}: its points must be rows of [from, to, cost].")
    return pieces[np.argsort(pieces[:, 0])]
