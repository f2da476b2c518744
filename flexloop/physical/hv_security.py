"""Whether states of the HV grid are N-1 secure.

After an outage a DSO goes on drawing what it drew. If it has several infeeds, its units go on as they were.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flexloop.agents.messages import Measurement
from flexloop.arrays import Complexes, Floats
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.local_control import Followers
from flexloop.grid.network import Network
from flexloop.grid.outages import UNLIMITED, Outages, Remedy, Screening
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


class _Judged(NamedTuple):
    flow: Flow
    insecure: bool  # without cures
    highest_percent: Callable[[], float | None]  # on demand, as it takes all outages


Cures = Callable[[Measurement, Collection[str]], dict[str, Remedy]]  # for these outages in that state


class SecurityJudge:
    """An outage that needs a temporary limit also needs a cure. Without control there is none."""

    def __init__(self, cures: Cures | None) -> None:
        self._cures = cures
        self.forget()

    def forget(self) -> None:
        """So that a verdict depends on its own interval alone."""
        self._known: list[_Judged] = []
        self._alone: _Judged | None = None  # the last state without control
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
        measurement: Measurement | None,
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
        screening = outages.screen(
            model.topology.power_flow(setting), before, bias, model.by_node(draws), units=injection
        )
        lasting, highest = screening.beyond(outages.permanent), _highest_percent(screening)
        if np.abs(bias).max(initial=0) < _SAME:
            self._known.append(_Judged(before, bool(screening.insecure.any() or (lasting > 1).any()), lambda: highest))
        cures = self._cured(outages, screening, lasting, measurement)
        left = np.array([cures[one.name].excess if one.name in cures else np.inf for one in outages.each])
        self._excess = np.maximum(screening.excess, np.minimum(lasting, left[:, None])).max(axis=1, initial=-UNLIMITED)
        insecure = screening.collapsed | (self._excess > 1)
        return row | {
            "insecure": bool(insecure.any()),
            "outages_insecure": int(insecure.sum()),
            "outage_max_loading_percent": highest,
            "critical": [*_critical(network, outages, screening), *_uncured(network, outages, screening, self._excess)],
            **_columns(cures),
        }

    def _cured(
        self, outages: Outages, screening: Screening, lasting: Floats, measurement: Measurement | None
    ) -> dict[str, Remedy]:
        """The gravest outage's cure is most likely to serve others too."""
        worst = np.where(screening.insecure, 0, lasting.max(axis=1, initial=0))
        names = [outages.each[k].name for k in np.argsort(-worst, kind="stable") if worst[k] > 1]
        return self._cures(measurement, names) if self._cures and measurement and names else {}

    def is_insecure(
        self,
        model: HvModel,
        setting: Floats,
        injection: Complexes,
        curves: Curves,
        flow: Flow | None,
        state: HvState | None,
    ) -> bool:
        """One outage settles it, so those that were worst under control go first."""
        outages = model.topology.outages
        assert outages
        self._alone = None
        if not (flow and state):
            return True
        power_flow, draws = model.topology.power_flow(setting), model.by_node(curves.held_at(state.draw))
        screen = partial(outages.screen, power_flow, flow, 0.0, draws, units=injection)
        for known in self._known:
            if known.flow.network is flow.network and np.allclose(magnitudes(known.flow), magnitudes(flow), 0, _SAME):
                self._alone = known
                return known.insecure
        order = np.argsort(-self._excess) if len(self._excess) == len(outages.each) else np.arange(len(outages.each))
        screenings = map(screen, np.split(order, [_TRIED_FIRST]))
        insecure = any(one.insecure.any() or (one.beyond(outages.permanent) > 1).any() for one in screenings)
        self._alone = _Judged(flow, insecure, lambda: _highest_percent(screen(None)))
        self._known.append(self._alone)
        return insecure

    def highest_without_control(self) -> float | None:
        """The loading after any outage, in the last state alone."""
        return self._alone.highest_percent() if self._alone else None


def _highest_percent(screening: Screening) -> float | None:
    if not (flow := next(filter(None, screening.flows), None)):
        return None
    return float(screening.magnitude[:, ~flow.network.monitored.is_voltage].max(initial=0)) * LOADING_TOLERANCE_PERCENT


def _columns(cures: dict[str, Remedy]) -> Row:
    moves = [
        (outage, name, one.real, one.imag, None) for outage, cure in cures.items() for name, one in cure.moves.items()
    ]
    controls = [
        (outage, *(name, None, None, one)) for outage, cure in cures.items() for name, one in cure.controls.items()
    ]
    names = "cure_outage", "cure_party", "cure_p_mw", "cure_q_mvar", "cure_control_value"
    rows: list[tuple[Any, ...]] = [*moves, *controls]
    return {name: [row[k] for row in rows] for k, name in enumerate(names)} | {
        "cured": list(cures),
        "cured_over_percent": [cure.excess * LOADING_TOLERANCE_PERCENT for cure in cures.values()],
    }


def _uncured(network: Network, outages: Outages, screening: Screening, excess: Floats) -> Iterator[Pair]:
    """The worst overload of each outage that is insecure only for want of a cure."""
    for k in np.flatnonzero((excess > 1) & ~screening.insecure):
        limit = screening.beyond(outages.permanent)[k].argmax()
        percent = float(screening.magnitude[k, limit] * LOADING_TOLERANCE_PERCENT)
        yield Pair(outages.each[k].name, network.limit_names[limit], percent, float(excess[k]))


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
