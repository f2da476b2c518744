"""What nets from other tools' formats have in common."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.tables import Net, numbers

_SOLVED = "_solved"  # pandapower does not save an entry whose name begins with an underscore
_AGREEMENT_PU = 0.001


def store_voltages(net: Net, vm_pu: Floats, va_degree: Floats) -> None:
    """As pandapower's results, which serve as start values."""
    given = pd.DataFrame({"vm_pu": vm_pu, "va_degree": va_degree}, net.bus.index)
    net["res_bus"] = given.reindex(columns=["vm_pu", "va_degree", "p_mw", "q_mvar"])


def mark_solved(net: Net) -> None:
    """Says that the stored voltages are the source's own power flow, unless they are those of a flat start."""
    net[_SOLVED] = net.res_bus.va_degree.nunique() > 1


def compare_with_source(net: Net) -> Iterator[str]:
    """A conversion can lose what its converter does not know, and the source's own solution shows that."""
    if not net.pop(_SOLVED, False):
        return
    network = Network.of(net)
    if (flow := PowerFlow(network).solve(network.stored_injection - network.generation)) is None:
        yield "The file holds a solved state, but the converted grid has no power flow solution. Check the conversion."
        return
    off = np.nan_to_num(np.abs(network.bus_vm_pu(flow.voltage) - numbers(net.res_bus, "vm_pu")))
    if off.max() < _AGREEMENT_PU:
        yield f"The converted grid gives the voltages stored in the file, within {_AGREEMENT_PU:g} pu."
    else:
        yield (
            f"The converted grid's voltages differ from those stored in the file by up to {off.max():.3f} pu, at bus "
            f"{net.bus.index[off.argmax()]}. Either those are no solution, or the source models something differently."
        )


def admit_own_power(sgen: pd.DataFrame) -> None:
    """Widens the bounds, which the source's power flow ignores, while flexloop would move an sgen into them."""
    for power in ("p_mw", "q_mvar"):
        if (low := f"min_{power}") in sgen and (high := f"max_{power}") in sgen:
            ends = np.array([numbers(sgen, name) for name in (low, high)])
            ends[np.isinf(ends)] = np.nan
            ends = np.where(ends[0] > ends[1], ends[::-1], ends)
            sgen[low], sgen[high] = np.minimum(ends[0], numbers(sgen, power)), np.maximum(ends[1], numbers(sgen, power))
