"""What more room at each binding limit would save, and who can make that room.

Room counts in notches: 1 % of a branch's limit, or 0.001 pu.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.powerflow import Flow

NOTCH = 0.01  # of a rating. That of a voltage is one tolerance.
UNPRICED = {"saving_per_h": None, "price_per_h": None}
_ALIKE = 0.98  # the cosine between the parties' effects on two limits
_MAX_PARTIES = 64  # of one limit
_WEAK = 0.01  # of the strongest party's effect

Row = dict[str, Any]


class ShadowPrice(NamedTuple):
    """Of a monitored quantity in a state, which may be that after an outage. It is 0 for a limit that is only near."""

    flow: Flow
    quantity: int
    bound: float  # its ceiling, or minus its floor
    per_tolerance: float  # what more room would save in an hour


class _Limit(NamedTuple):
    element: str
    outage: str | None
    is_voltage: bool
    price: float  # of a notch
    room: float  # in notches
    relief: Complexes  # by party: the notches that one MW (real) or Mvar (imaginary) less of injection frees


class Parties(NamedTuple):
    """Those whom an operator can move. A name may repeat, and then its part that acts most cheaply stands for it."""

    names: Sequence[str]
    node: Ints
    rise: Floats  # the price of a MWh more
    fall: Floats
    is_moved: Bools  # in P


def limit_rows(prices: Iterable[ShadowPrice], parties: Parties) -> list[Row]:
    """For the run's table `limits`. Both ends of a branch are one limit, before a cure and after it."""
    limits, grouped = list(_in_notches(prices, parties.node)), defaultdict[tuple[str, str | None], list[_Limit]](list)
    for one in (one for one in limits if one.price):
        grouped[one.element, one.outage].append(one)
    rows = []
    for (element, outage), own in grouped.items():
        weights = [one.price for one in own]
        relief = np.average([one.relief for one in own], axis=0, weights=weights)
        whole = own[int(np.argmax(weights))]._replace(price=sum(weights), relief=relief)
        reach = _next_in_line(whole, limits, parties.is_moved)
        row = {"element": element, "outage": outage, "price_per_h": whole.price, "next_in_line": list(reach)}
        rows.append(row | {"saving_per_h": whole.price * min(reach.values(), default=1.0)} | _acting(relief, parties))
    return rows


def _in_notches(prices: Iterable[ShadowPrice], nodes: Ints) -> Iterator[_Limit]:
    by_state = defaultdict[int, list[ShadowPrice]](list)
    for one in prices:
        by_state[id(one.flow)].append(one)
    for own in by_state.values():
        flow, (quantity, bound, price) = own[0].flow, map(np.array, zip(*(one[1:] for one in own), strict=True))
        monitored, outage = flow.network.monitored, flow.outage.name if flow.outage else None
        phasor, is_voltage = np.sign(bound) * monitored.at(flow.voltage)[quantity], monitored.is_voltage[quantity]
        notch = np.where(is_voltage, 1.0, NOTCH * bound)
        weights = monitored.dense_gradients(flow.voltage, quantity, np.exp(-1j * np.angle(phasor)) / notch)
        relief, room = flow.gradients(weights)[:, nodes], (bound - np.sign(bound) * np.abs(phasor)) / notch
        for k, name in enumerate(flow.network.limit_names[k] for k in quantity):
            yield _Limit(name, outage, bool(is_voltage[k]), float(price[k] * notch[k]), float(room[k]), relief[k])


def _next_in_line(limit: _Limit, near: Sequence[_Limit], is_moved: Bools) -> dict[str, float]:
    """The limits that take its place, each with the share of a notch after which it does.

    Those are the ones on which the parties act alike, such as a line in series. A loading is relieved by the P of
    those that are moved, so only these count for it.
    """
    alike = [one for one in near if one.is_voltage == limit.is_voltage and one.element != limit.element]
    effects = np.array([one.relief for one in (limit, *alike)])
    effects = effects.real[:, is_moved] if is_moved.any() and not limit.is_voltage else effects.view(np.float64)
    size, along = np.linalg.norm(effects, axis=1), effects @ effects[0]
    shares: dict[str, float] = {}
    for k in np.flatnonzero(along > _ALIKE * size * size[0])[1:]:
        share = max(alike[k - 1].room - limit.room, 0.0) * along[0] / along[k]
        shares[alike[k - 1].element] = min(float(share), shares.get(alike[k - 1].element, 1.0))
    return {name: share for name, share in sorted(shares.items(), key=lambda one: one[1]) if share < 1}


def _acting(relief: Complexes, parties: Parties) -> Row:
    """Those that are moved come first, and then those that give most room for the money."""
    price = np.where(relief.real > 0, parties.fall, parties.rise)
    shares = [np.abs(part) / np.abs(part).max(initial=1e-12) for part in (relief.real, relief.imag)]
    order = np.lexsort([price / np.abs(relief.real).clip(1e-12), ~parties.is_moved])
    first = {parties.names[k]: k for k in order[::-1].tolist() if max(shares[0][k], shares[1][k]) > _WEAK}
    chosen = order[np.isin(order, list(first.values()))][:_MAX_PARTIES]
    return {
        "party": [parties.names[k] for k in chosen],
        "relief_per_mw": relief.real[chosen].tolist(),
        "relief_per_mvar": relief.imag[chosen].tolist(),
        "price_per_mwh": price[chosen].tolist(),
    }
