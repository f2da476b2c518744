"""What nets from other tools' formats have in common."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.grid.controls import with_controls
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.remote_control import REGULATED_BUS
from flexloop.grid.tables import Net, numbers, occupied
from flexloop.inputs.grids.regulators import settle_regulators
from flexloop.wording import WARNING, some

OWN_KV = "nominal_kv"  # column of the bus table, where the file's base voltage is not `vn_kv`
# pandapower does not save an entry whose name begins with an underscore.
_SOLVED, _Q_LIMITS_IN_DOUBT = "_solved", "_q_limits_in_doubt"
_AGREEMENT_PU, _DOUBTFUL_PU = 0.001, 0.01


def store_voltages(net: Net, vm_pu: Floats, va_degree: Floats) -> None:
    """As pandapower's results, which serve as start values."""
    given = pd.DataFrame({"vm_pu": vm_pu, "va_degree": va_degree}, net.bus.index)
    net["res_bus"] = given.reindex(columns=["vm_pu", "va_degree", "p_mw", "q_mvar"])


def mark_solved(net: Net) -> None:
    """Says that the stored voltages are the source's own power flow, unless they are those of a flat start."""
    net[_SOLVED] = net.res_bus.va_degree.nunique() > 1


def try_q_limits(net: Net) -> None:
    """For a format that does not say whether its source's power flow kept the gens to their Q limits."""
    net[_Q_LIMITS_IN_DOUBT] = net.user_pf_options["enforce_q_lims"] = True


def solve_as_given(net: Net) -> Iterator[str]:
    """Gives the gens that regulate another bus the `vm_pu` that this takes, and compares with the source's solution."""
    is_solved, in_doubt = net.pop(_SOLVED, False), net.pop(_Q_LIMITS_IN_DOUBT, False)
    if not (is_solved or in_doubt or REGULATED_BUS in net.gen):
        return
    settle_regulators(net, is_solved=is_solved)
    network = Network.of(net)
    flow, miss_pu = _solution(network, is_solved)
    if in_doubt and miss_pu > _AGREEMENT_PU:
        unlimited = replace(network, pv_q_range=np.tile([-np.inf, np.inf], (len(network.pv), 1)))
        if (other := _solution(unlimited, is_solved))[1] < miss_pu / 2:
            reason = "the stored voltages need more Q" if flow else "there is no power flow solution within them"
            yield f"The generators' Q limits are not enforced, as {reason}."
            flow, net.user_pf_options["enforce_q_lims"] = other[0], False
    if flow and network.remote:
        net["gen"] = with_controls(net, flow.remote_setpoints()).gen
    if is_solved and flow:
        yield from _differences(net, network.bus_vm_pu(flow.voltage))
    elif is_solved:
        yield f"{WARNING}The file holds a solved state, but the converted grid has no power flow solution."


def _solution(network: Network, is_solved: bool) -> tuple[Flow | None, float]:
    """And how far it is from the source's."""
    if not (flow := PowerFlow(network).solve(network.stored_injection - network.generation)):
        return None, np.inf
    return flow, is_solved * float(np.nan_to_num(np.abs(np.abs(flow.voltage) - np.abs(network.stored_voltage))).max())


def _differences(net: Net, vm_pu: Floats) -> Iterator[str]:
    stored = numbers(net.res_bus, "vm_pu")
    if len(dead := net.bus.index[np.isnan(vm_pu) & (stored > 0) & occupied(net)]):
        yield f"bus {some(dead)}: the file has a voltage there, but the converted grid has no supply."
    off = np.nan_to_num(np.abs(vm_pu - stored))
    if off.max() < _AGREEMENT_PU:
        yield f"The converted grid gives the voltages stored in the file, within {_AGREEMENT_PU:g} pu."
    else:
        yield (
            f"{WARNING if off.max() > _DOUBTFUL_PU else ''}The converted grid's voltages differ from those stored in "
            f"the file by up to {off.max():.3f} pu, at bus {net.bus.index[off.argmax()]}. Either those are no "
            "solution, or the source models something differently."
        )


def admit_own_power(sgen: pd.DataFrame) -> None:
    """Widens the bounds, which the source's power flow ignores, while flexloop would move an sgen into them."""
    for power in ("p_mw", "q_mvar"):
        if (low := f"min_{power}") in sgen and (high := f"max_{power}") in sgen:
            ends = np.array([numbers(sgen, name) for name in (low, high)])
            ends = np.where(ends[0] > ends[1], ends[::-1], ends)
            sgen[low], sgen[high] = np.minimum(ends[0], numbers(sgen, power)), np.maximum(ends[1], numbers(sgen, power))
