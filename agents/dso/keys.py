"""What a DSO keeps of its offers of clusters, to share out the orders that come for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from flexloop.agents.dso.stakes import Place
from flexloop.agents.held import MOVED_MVA
from flexloop.agents.messages import Setpoint
from flexloop.arrays import Floats


class Key(BaseModel):
    """Of one offer. The first five lists have an entry for each part of a cluster."""

    unit: list[int]
    cluster: list[int]
    share: list[float]
    is_q: list[bool]
    baseline: list[float]  # of that unit's P or Q, as an injection
    sizes: list[tuple[float, float]]
    places: list[Place]  # of the operators below, whose units follow the DSO's own

    def held(self, amounts: Sequence[Sequence[float]], own_units: int) -> Floats:
        """A row of the units' P and one of their Q, with NaN for those that follow their baseline."""
        place = np.array(self.is_q, np.int64), np.array(self.unit, np.int64)
        padded = np.vstack([np.reshape(amounts, (-1, 2)), np.zeros((max(self.cluster, default=0) + 1, 2))])
        move, baseline = np.zeros((2, 2, own_units + sum(one.units for one in self.places)))
        np.subtract.at(move, place, padded[np.array(self.cluster, np.int64), place[0]] * self.share)
        baseline[place] = self.baseline
        return np.where(np.abs(move) > MOVED_MVA, baseline + move, np.nan)

    def pro_rata(self, total: Floats) -> Floats:
        """Amounts that add up to so much P and Q, or come as near to that as the clusters allow."""
        sizes = np.reshape(self.sizes, (-1, 2))
        sizes = np.where(sizes * total > 0, sizes, 0.0)
        return np.asarray(sizes * np.minimum(np.abs(total) / (np.abs(sizes).sum(axis=0) + MOVED_MVA), 1))


class Keys:
    """Each is kept for `kept_ms`, which doubles whenever an order comes later than that."""

    def __init__(self, kept_ms: int) -> None:
        self._kept_ms = kept_ms
        self._keys: dict[int, tuple[int, Key]] = {}  # by the equivalent's number, with its time

    def add(self, number: int, time_ms: int, key: Key) -> None:
        self._keys = {k: entry for k, entry in self._keys.items() if entry[0] >= time_ms - self._kept_ms}
        self._keys[number] = time_ms, key

    def amounts(self, setpoint: Setpoint | None) -> tuple[Key, Sequence[Sequence[float]]] | None:
        """None if it asks for no cluster. An order for an offer that is forgotten takes its sum from the newest."""
        if not (setpoint and setpoint.clusters and self._keys):
            return None
        if setpoint.equivalent in self._keys:
            return self._keys[setpoint.equivalent][1], setpoint.clusters
        if 0 < setpoint.equivalent < min(self._keys):
            self._kept_ms *= 2
        newest = self._keys[max(self._keys)][1]
        total = np.sum(setpoint.clusters, axis=0) - [sum(setpoint.batteries_mw.values()), 0]
        return newest, newest.pro_rata(total).tolist()

    def save(self) -> dict[str, Any]:
        return {"kept_ms": self._kept_ms, "keys": [(number, *entry) for number, entry in self._keys.items()]}

    def restore(self, state: dict[str, Any]) -> None:
        self._kept_ms = max(self._kept_ms, state["kept_ms"])
        self._keys = {number: (time_ms, Key.model_validate(key)) for number, time_ms, key in state["keys"]}
