"""The gens in DSOs' grids give Q as their DSO decides, and no longer hold a voltage."""

import numpy as np
import pandapower as pp

from flexloop.arrays import Floats
from flexloop.grid.opf_costs import COST_TABLES, costs_of
from flexloop.grid.runpp import solve_net
from flexloop.grid.split import dso_parts
from flexloop.grid.tables import Net, copied, flags, numbers
from flexloop.grid.units import IS_MACHINE
from flexloop.inputs.grids.quiet import quiet
from flexloop.inputs.names import FROM_GEN
from flexloop.wording import some


def make_gens_flexible(net: Net, boundaries_kv: list[float], *, several_infeeds: bool) -> list[str]:
    """Replaces by sgens those gens that alone keep an MV grid from being a DSO's.

    What has no line is a power station behind its transformer, whose machines go on holding the voltage.
    """
    if net.gen.empty:
        return []
    passive = copied(net)
    passive["gen"] = net.gen[flags(net.gen, "slack")]
    parts = dso_parts(passive, boundaries_kv, several_infeeds=several_infeeds)
    buses = {bus for part in parts if not part.isdisjoint(net.line.from_bus) for bus in part}
    chosen = flags(net.gen, "in_service") & net.gen.bus.isin(buses).to_numpy()
    if not chosen.any():
        return []
    gens, scaling = net.gen[chosen], numbers(net.gen, "scaling")[chosen]
    low, high = numbers(gens, "min_q_mvar"), numbers(gens, "max_q_mvar")
    solved = _solved_q(net)
    q_mvar = np.fmin(np.fmax(0.0 if solved is None else solved[chosen], low), high)
    sgens = pp.create_sgens(net, gens.bus.to_numpy(), numbers(gens, "p_mw"), sn_mva=numbers(gens, "sn_mva"))
    columns = {name: gens[name].to_numpy() for name in ("name", "type", "profile") if name in gens}
    columns |= {"q_mvar": q_mvar / np.where(scaling == 0, 1, scaling), "scaling": scaling, FROM_GEN: gens.index}
    columns |= {"min_q_mvar": low, "max_q_mvar": high, "min_p_share": 1.0, "controllable": True, IS_MACHINE: 1.0}
    moves = flags(gens, "controllable", default=True)
    columns |= {
        bound: np.where(moves, extreme(numbers(gens, bound), numbers(gens, "p_mw") * scaling), np.nan)
        for bound, extreme in (("min_p_mw", np.minimum), ("max_p_mw", np.maximum))
    }
    for name, values in columns.items():
        net.sgen.loc[sgens, name] = values
    for table in COST_TABLES:
        if len(own := costs_of({"gen": gens, table: net.get(table)}, table, "gen")):
            net[table].loc[own.index, "element"] = sgens[gens.index.get_indexer(own.element)].astype(own.element.dtype)
            net[table].loc[own.index, "et"] = "sgen"
    net["gen"] = net.gen[~chosen].copy()
    source = "0, as the net's own power flow has no solution" if solved is None else "that of the net's own power flow"
    return [
        f"gen {some(gens.index)}: as sgen {some(sgens)}, each gives P and Q within its bounds. "
        f"Left alone, its Q is {source}."
    ]


def _solved_q(net: Net) -> Floats | None:
    net = copied(net)
    try:
        with quiet():
            solved = solve_net(net, max_iteration=30)
    except Exception:  # pandapower raises all sorts; what is wrong with the grid is reported where it is converted
        return None
    return numbers(net.res_gen, "q_mvar", 0.0) if solved else None
