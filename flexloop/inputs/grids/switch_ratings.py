"""A switch's rated current as a limit of the branch that it is in series with."""

import numpy as np
import pandas as pd

from flexloop.grid.tables import Net, flags, numbers
from flexloop.wording import some


def derate_by_switches(net: Net) -> list[str]:
    """Lowers `df` where a closed switch is weaker than its line or trafo, so that loading goes by the weakest part."""
    in_ka = numbers(net.switch, "in_ka")
    if not (rated := flags(net.switch, "closed") & (in_ka > 0)).any():
        return []
    switches, notes = net.switch[rated].assign(in_ka=in_ka[rated]), []
    for letter, table in (("l", "line"), ("t", "trafo")):
        own = switches[switches.et == letter]
        if len(weaker := _derate(net[table], own, table)):
            notes.append(f"{table} {some(weaker)}: a switch's in_ka is below the rating, and takes its place (as df).")
    if len(others := switches.index[~switches.et.isin(["l", "t"])]):
        notes.append(f"switch {some(others)}: in_ka is not watched; it counts only at a line or a two-winding trafo.")
    return notes


def _derate(rows: pd.DataFrame, switches: pd.DataFrame, table: str) -> pd.Index:
    """Returns the branches whose rating it has lowered."""
    elements = switches.element.to_numpy()
    if table == "line":
        unrated = rows.index[rows.index.isin(elements) & ~np.isfinite(numbers(rows, "max_i_ka"))]
        rows.loc[unrated, "max_i_ka"] = switches.groupby("element").in_ka.max()[unrated]
        rating_ka = numbers(rows.loc[elements], "max_i_ka")
    else:
        own = rows.loc[elements]
        kv = np.where(own.hv_bus.to_numpy() == switches.bus.to_numpy(), own.vn_hv_kv, own.vn_lv_kv)
        rating_ka = numbers(own, "sn_mva") / (np.sqrt(3) * kv)
    shares = switches.in_ka / (rating_ka * numbers(rows.loc[elements], "parallel"))
    share = shares.groupby(elements).min()
    weaker = share.index[share < rows.df[share.index] * (1 - 1e-9)]
    if len(weaker):
        rows["df"] = numbers(rows, "df")
        rows.loc[weaker, "df"] = share[weaker]
    return weaker
