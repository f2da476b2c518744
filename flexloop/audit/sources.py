"""The gens and ext_grids of a solved net, against their bounds."""

import numpy as np
import pandas as pd

from flexloop.arrays import Floats, Ints
from flexloop.grid.limits import POWER_TOLERANCE_MVA, POWER_TOLERANCE_SHARE
from flexloop.grid.points import cells, parsed
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import Q_CURVE, is_off


def sources(net: Net, bus_node: Ints, power: str) -> pd.DataFrame:
    """A row for each with supply: its node, its "p_mw" or "q_mvar", its bounds, and the tolerance."""
    parts = []
    for table in ("gen", "ext_grid"):
        rows = net[table]
        low, high = numbers(rows, f"min_{power}", -np.inf), numbers(rows, f"max_{power}", np.inf)
        results, node = net[f"res_{table}"].reindex(rows.index), bus_node[net.bus.index.get_indexer(rows.bus)]
        value, size = numbers(results, power, 0.0), np.nan_to_num(np.abs([low, high]), posinf=0).max(axis=0)
        for k, cell in enumerate(cells([rows], Q_CURVE) if power == "q_mvar" else ()):
            if cell:
                p_mw, *sides = parsed(cell).T
                low[k], high[k], size[k] = (
                    *(np.interp(results.p_mw.iat[k], p_mw, one) for one in sides),
                    np.abs(sides).max(),
                )
        balances = flags(rows, "slack", default=table == "ext_grid")
        if net.user_pf_options.get("distributed_slack"):
            balances = numbers(rows, "slack_weight", 0.0) != 0
        if power == "p_mw":
            low = np.where(is_off(value) & ~balances, np.minimum(low, 0), low)
        columns = {"node": node, "value": value, "low": low, "high": high, "balances": balances}
        columns["tolerance"] = np.maximum(POWER_TOLERANCE_SHARE * size, POWER_TOLERANCE_MVA)
        parts.append(pd.DataFrame(columns)[flags(rows, "in_service") & (node >= 0)])
    return pd.concat(parts, ignore_index=True)


def worst_excess(net: Net, bus_node: Ints) -> float:
    """In tolerances. The machines of one node share their Q."""
    each = sources(net, bus_node, "p_mw"), sources(net, bus_node, "q_mvar").groupby("node").sum()
    return max(float((np.maximum(one.low - one.value, one.value - one.high) / one.tolerance).max()) for one in each)


def room_by_node(net: Net, bus_node: Ints, size: int) -> Floats:
    """How much less and how much more each node's machines may make up: by P and Q, by way, and by node."""
    room = np.tile([[-np.inf], [np.inf]], (2, 1, size))
    p_mw, q_mvar = (sources(net, bus_node, power) for power in ("p_mw", "q_mvar"))
    for axis, rows in enumerate((p_mw[p_mw.balances], q_mvar)):
        sums = rows.groupby("node").sum()
        room[axis][:, sums.index] = [sums.low - sums.value, sums.high - sums.value]
    return room
