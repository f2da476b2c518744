"""A `dcline` as the two gens that it is in pandapower's power flow."""

import numpy as np
import pandapower as pp

from flexloop.grid.tables import Net, flags, numbers
from flexloop.wording import some


def replace_dc_lines(net: Net) -> list[str]:
    """Puts them out of service. Their gens are checked with all the others."""
    if "dcline" not in net or not (live := flags(net.dcline, "in_service")).any():
        return []
    lines, gens = net.dcline[live], []
    ends = {end: numbers(lines, f"{end}_bus") for end in ("from", "to")}
    if not np.isin(list(ends.values()), net.bus.index).all():
        return []
    sent = np.abs(numbers(lines, "p_mw"))
    received = sent * (1 - numbers(lines, "loss_percent") / 100) - numbers(lines, "loss_mw")
    for end, buses in ends.items():
        p_mw = np.where((numbers(lines, "p_mw") > 0) == (end == "from"), -sent, received)
        limits = {f"{side}_q_mvar": numbers(lines, f"{side}_q_{end}_mvar") for side in ("min", "max")}
        names = [f"dcline {index}, {end} end" for index in lines.index]
        gens += list(pp.create_gens(net, buses.astype(int), p_mw, numbers(lines, f"vm_{end}_pu"), name=names, **limits))
    net.dcline["in_service"] = False
    return [f"dcline {some(lines.index)}: the power is fixed, and the ends are gen {some(gens)}."]
