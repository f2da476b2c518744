"""What every DSO's grid has: units, a switching state, and tap changers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from flexloop.arrays import Complexes, Ints
from flexloop.grid.dso_transformers import with_room
from flexloop.grid.network import Network
from flexloop.grid.security import Security
from flexloop.grid.tables import Net, with_switching
from flexloop.grid.taps import TapControl, Taps, tap_changers
from flexloop.grid.units import Units


class TappedGrid(ABC):
    """`network` is the net's. That must have its limits and flexibility filled in, and is not changed.

    With `security`, its transformers have the limits that keep them secure.
    """

    def __init__(self, net: Net, control: TapControl | None, security: Security | None) -> None:
        self._net, self.units, self.switched = net, Units.of(net), dict[str, float]()
        self._security, self._switched_net = security, with_room(net, security)
        self.network = network = Network.of(self._switched_net)
        self.tap_changers = tap_changers(net, network, control) if control and control.automatic else ()
        self._initial = {int(k): float(net.trafo.tap_pos[k]) for changer in self.tap_changers for k in changer.trafos}
        self.initial_taps: Taps = tuple(self._initial[changer.trafos[0]] for changer in self.tap_changers)
        self._has_relays = bool(control and control.mode == "relay")

    def switch(self, in_service: Mapping[str, float]) -> None:
        """Puts branches in or out of service; all others are as the net has them."""
        if in_service != self.switched:
            self.switched = dict(in_service)
            self._switched_net = with_room(with_switching(self._net, in_service), self._security)

    @abstractmethod
    def feeders(self) -> Ints:
        """A number for the feeder of each unit, as the net is switched."""

    def tap_positions(self, taps: Taps) -> dict[int, float]:
        """By transformer index. Parallel transformers keep the difference that the net gave them."""
        moves = zip(self.tap_changers, taps, self.initial_taps, strict=True)
        return {k: self._initial[k] + (tap - first) for changer, tap, first in moves for k in changer.trafos.tolist()}

    def net_at(self, taps: Taps) -> Net:
        """A shallow copy of the net, with its own transformer table."""
        net = copy.copy(self._switched_net)
        net["trafo"] = net.trafo.copy()
        for index, position in self.tap_positions(taps).items():
            net.trafo.at[index, "tap_pos"] = position
        return net

    def keeping_limits(self, regulated: Taps, excess: Callable[[Taps], float]) -> Taps:
        """Other positions only if the units cannot keep the grid's limits at these, and can there.

        `excess` is the least that the units can bring about, and is over 0 where a limit stays broken. A relay knows
        only its busbar.
        """
        if self._has_relays or not self.tap_changers:
            return regulated
        excess = cache(excess)
        best = self.downhill(regulated, lambda taps: max(excess(taps), 0.0))
        return best if excess(best) <= 0 else regulated

    def downhill(self, taps: Taps, loss: Callable[[Taps], Any]) -> Taps:
        """Steps one tap changer at a time, until there is no loss or no step lowers it."""
        loss = cache(loss)
        while np.any(loss(taps)):
            nearby = [
                (*taps[:k], position, *taps[k + 1 :])
                for k, changer in enumerate(self.tap_changers)
                for position in (taps[k] - 1, taps[k] + 1)
                if changer.low <= position <= changer.high
            ]
            if (best := min([taps, *nearby], key=loss)) == taps:
                break
            taps = best
        return taps

    def busbar_vm_pu(self, network: Network, voltage: Complexes | None) -> list[float]:
        """What each tap changer's relay measures; NaN without a voltage."""
        vm_pu = np.full(len(network.buses), np.nan) if voltage is None else network.bus_vm_pu(voltage)
        return [changer.measured(vm_pu) for changer in self.tap_changers]
