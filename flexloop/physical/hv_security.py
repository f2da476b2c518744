"""Whether states of the HV grid are N-1 secure.

After an outage a DSO goes on drawing what it drew. If it has several infeeds, its units go on as they were.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.local_control import Followers
from flexloop.grid.network import Network
from flexloop.grid.outages import UNLIMITED, Outages, Screening
from flexloop.grid.powerflow import Flow
from flexloop.grid.sensitivities import magnitudes
from flexloop.physical.curves import Curves
from flexloop.physical.hv_model import HvModel, HvState
from flexloop.physical.lasting import Row

_SAME = 0.01  # tolerances within which two states are one
_TRIED_FIRST = 4


class Pair(NamedTuple):
    """An outage and an element that it takes to a limit. Without a power flow solution there is no element."""

    outage: str
    element: str | None
    value: float | None
    excess: float


class SecurityJudge:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """So that a verdict depends on its own interval alone."""
        self._known: list[tuple[Flow, bool]] = []
        self._excess = np.empty(0)  # after each outage, in the last state under control

    @property
    def excess(self) -> float:
        return float(self._excess.max(initial=-UNLIMITED))

    def figures(
        self,
        model: HvModel,
        setting: Floats,
        injection: Complexes,
        curves: Curves,
        state: HvState | None,
        near: Complexes | None,
        followers: Followers | None,
    ) -> Row:
        """What the state shows beyond the model, as one from a grid outside may, is taken to stay after an outage."""
        outages = model.topology.outages
        assert outages
        row: Row = {"outages_tried": len(outages.each), "outages_left_out": outages.left_out}
        if not (
            state and (before := model.solve(setting, injection, draws := curves.held_at(state.draw), near, followers))
        ):
            return row | {"insecure": True, "critical": []}
        network, bias = before.network, before.network.bias(before.voltage, state.vm_pu, state.loading_percent)
        screening = outages.screen(model.topology.power_flow(setting), before, bias, model.by_node(draws))
        insecure, loading = screening.insecure, screening.magnitude[:, ~network.monitored.is_voltage]
        self._excess = screening.excess.max(axis=1, initial=-UNLIMITED)
        if np.abs(bias).max(initial=0) < _SAME:
            self._known.append((before, bool(insecure.any())))
        highest = float(loading.max(initial=0)) * LOADING_TOLERANCE_PERCENT
        return row | {
            "insecure": bool(insecure.any()),
            "outages_insecure": int(insecure.sum()),
            "outage_max_loading_percent": None if screening.collapsed.all() else highest,
            "critical": _critical(network, outages, screening),
        }

    def is_insecure(
        self, model: HvModel, setting: Floats, curves: Curves, flow: Flow | None, state: HvState | None
    ) -> bool:
        """One outage settles it, so those that were worst under control go first."""
        outages = model.topology.outages
        assert outages
        if not (flow and state):
            return True
        for other, insecure in self._known:
            if other.network is flow.network and np.allclose(magnitudes(other), magnitudes(flow), 0, _SAME):
                return insecure
        order = np.argsort(-self._excess) if len(self._excess) == len(outages.each) else np.arange(len(outages.each))
        power_flow, draws = model.topology.power_flow(setting), model.by_node(curves.held_at(state.draw))
        parts = np.split(order, [_TRIED_FIRST])
        insecure = any(outages.screen(power_flow, flow, 0.0, draws, part).insecure.any() for part in parts)
        self._known.append((flow, insecure))
        return insecure


def worst_pairs(by_state: Iterable[list[Pair]]) -> Row:
    """Columns of the run's `grid` table, with each pair in its worst state."""
    worst: dict[tuple[str, str | None], Pair] = {}
    for pair in sorted((pair for pairs in by_state for pair in pairs), key=lambda pair: -pair.excess):
        worst.setdefault(pair[:2], pair)
    return {
        "outage": [pair.outage for pair in worst.values()],
        "outage_element": [pair.element for pair in worst.values()],
        "outage_value": [pair.value for pair in worst.values()],
        "outage_insecure": [pair.excess > 1 for pair in worst.values()],
    }


def _critical(network: Network, outages: Outages, screening: Screening) -> list[Pair]:
    """The worst outage of each limit that is reached, and the worst limit of each outage that breaks one."""
    excess, names = screening.excess, [outage.name for outage in outages.each]
    found = [Pair(names[k], None, None, UNLIMITED) for k in np.flatnonzero(screening.collapsed)]
    if not excess.size:
        return found
    reached, broken = np.flatnonzero(excess.max(axis=0) > -1), np.flatnonzero(excess.max(axis=1) > 1)
    cells = [*zip(excess.argmax(axis=0)[reached], reached, strict=True)]
    for k, limit in (*cells, *zip(broken, excess.argmax(axis=1)[broken], strict=True)):
        unit = VOLTAGE_TOLERANCE_PU if network.monitored.is_voltage[limit] else LOADING_TOLERANCE_PERCENT
        value = float(screening.magnitude[k, limit] * unit)
        found.append(Pair(names[k], network.limit_names[limit], value, float(excess[k, limit])))
    return found
