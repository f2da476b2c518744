"""What the TSO's controls do to one topology: its admittances at any setting, and the sensitivities to a step."""

import copy
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.controls import Controls, with_controls
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.tables import Net, flags, numbers


@dataclass(frozen=True)
class Effects:
    """What one step up of each tap or shunt changes at the present voltages, to first order.

    An entry is a control, a node or a monitored quantity, and the change there.
    """

    power: tuple[Ints, Ints, Complexes]  # that a node feeds into the grid
    monitored: tuple[Ints, Ints, Complexes]
    losses_mw: Floats  # by control

    def on(self, gradient: Complexes, quantities: Ints, turn: Complexes, controls: int) -> Floats:
        """The slopes of Re(turn × quantity) by each control, from its `gradient` by the nodes' injections."""
        slopes, (control, node, power) = np.zeros((controls, len(gradient))), self.power
        np.subtract.at(slopes, control, (gradient[:, node].conj() * power).real.T)
        control, quantity, change = self.monitored
        row, entry = np.nonzero(quantities[:, None] == quantity)
        np.add.at(slopes, (control[entry], row), (change[entry] * turn[row]).real)
        return slopes.T


class _Admittances(NamedTuple):
    """What the stepped controls set."""

    stamp: Complexes  # of each link with a tap changer
    loading: Complexes  # the entries of `end_loading` that belong to those links
    shunt: Complexes


class ControlSensitivities:
    """pandapower's converter gives a tap's admittances, once for each distance from the net's position."""

    def __init__(self, net: Net, power_flow: PowerFlow, controls: Controls) -> None:
        self.controls, self._net, self.base, network = controls, net, power_flow, power_flow.network
        of_branch = np.array([*(controls.position.get(name, (-1, 0))[0] for name in network.branches), -1])
        self._links = np.flatnonzero(of_branch[network.links.branch] >= 0)
        loading = network.end_loading.tocoo()
        tapped = of_branch[network.end_branch[loading.row]] >= 0
        self._cells = loading.row[tapped], loading.col[tapped]
        self._shunts, self._shunt_node = self._at_nodes(np.flatnonzero(controls.of_kind("shunts")))
        self.gens, self.gen_node = self._at_nodes(np.flatnonzero(controls.of_kind("gens")))
        self._owners = (
            of_branch[network.links.branch[self._links]],
            of_branch[network.end_branch[self._cells[0]]],
            self._shunts,
        )
        self._shifted = lru_cache(None)(self._all_shifted)
        self.adjusted, self._slopes = lru_cache(8)(self._adjust), lru_cache(8)(self._differences)

    def on(self, power_flow: PowerFlow) -> "ControlSensitivities":
        """For the same network with other circuits attached."""
        twin = copy.copy(self)
        twin.base = power_flow
        twin.adjusted = lru_cache(8)(partial(ControlSensitivities._adjust, twin))
        return twin

    def _at_nodes(self, controls: Ints) -> tuple[Ints, Ints]:
        """Those of the controls that have supply, and their nodes."""
        network, buses = self.base.network, (self._net[table].bus[index] for table, index in map(self._lead, controls))
        nodes = network.bus_node[[network.bus_position[bus] for bus in buses]]
        return controls[nodes >= 0], nodes[nodes >= 0]

    def _lead(self, control: int) -> tuple[str, int]:
        table, _, index = self.controls.elements[control][0].name.partition(".")
        return table, int(index)

    def power_flow(self, setting: Floats) -> PowerFlow:
        """It depends on the setting alone, and not on the way there."""
        return self.base if (setting == self.controls.initial).all() else self.adjusted(tuple(setting.tolist()))

    def _adjust(self, values: tuple[float, ...]) -> PowerFlow:
        network, setting = self.base.network, np.array(values)
        links, now, given = network.links, self._admittances(setting), self._shifted(0)
        rows, columns = (np.append(part[self._links], self._shunt_node) for part in links.cells)
        change = np.append(now.stamp - given.stamp, now.shunt - given.shunt)
        stamp, held = links.stamp.copy(), network.held_voltage.copy()
        stamp[self._links], held[self.gen_node] = (
            now.stamp,
            setting[self.gens] * np.exp(1j * np.angle(held[self.gen_node])),
        )
        loading = network.end_loading + sp.csr_array(
            (now.loading - given.loading, self._cells), network.end_loading.shape
        )
        admittance = network.admittance + sp.csr_array((change, (rows, columns)), shape=network.admittance.shape)
        changed = replace(links, stamp=stamp)
        return self.base.on(
            replace(network, admittance=admittance, end_loading=loading, held_voltage=held, links=changed)
        )

    def _admittances(self, setting: Floats) -> _Admittances:
        steps = np.round(setting - self.controls.initial).astype(np.int64)
        parts = [part.copy() for part in self._shifted(0)]
        for distance in set(steps[self.controls.stepped].tolist()) - {0}:
            for part, owner, shifted in zip(parts, self._owners, self._shifted(distance), strict=True):
                part[steps[owner] == distance] = shifted[steps[owner] == distance]
        return _Admittances(*parts)

    def _all_shifted(self, distance: int) -> _Admittances:
        """With every stepped control so many steps from the net's position, or at its end."""
        controls, network = self.controls, self.base.network
        setting = np.clip(controls.initial + distance * controls.stepped, *controls.bounds)
        if distance and len(self._links):
            network = Network.of(with_controls(self._net, controls.values(setting, controls.initial)))
        loading = network.end_loading[self._cells] if len(self._cells[0]) else []
        shunts = [_shunt_admittance(self._net, self._lead(k)[1], setting[k]) for k in self._shunts]
        return _Admittances(network.links.stamp[self._links], np.array(loading, complex), np.array(shunts, complex))

    def _differences(self, values: tuple[float, ...]) -> _Admittances:
        """The admittances' change per step, between the neighbouring positions."""
        above, below = (np.clip(np.array(values) + side, *self.controls.bounds) for side in (1, -1))
        parts = zip(self._admittances(above), self._admittances(below), self._owners, strict=True)
        return _Admittances(*(((high - low).T / (above - below)[owner]).T for high, low, owner in parts))

    def effects(self, flow: Flow, setting: Floats) -> Effects:
        network, v, slopes = flow.network, flow.voltage, self._slopes(tuple(setting.tolist()))
        rows, columns = (part[self._links] for part in network.links.cells)
        by_taps = (v[rows] * (slopes.stamp * flow.live_share[self._links, None] * v[columns]).conj()).ravel()
        by_shunts, taps = np.abs(v[self._shunt_node]) ** 2 * slopes.shunt.conj(), self._owners[0].repeat(4)
        quantities = len(network.monitored.nodes) + self._cells[0]
        loading = slopes.loading * v[self._cells[1]] * network.monitored.factor(v)[quantities]
        return Effects(
            power=(np.append(taps, self._shunts), np.append(rows, self._shunt_node), np.append(by_taps, by_shunts)),
            monitored=(self._owners[1], quantities, loading / LOADING_TOLERANCE_PERCENT),
            losses_mw=np.bincount(taps, by_taps.real, len(setting)).astype(np.float64),
        )


def _shunt_admittance(net: Net, index: int, step: float) -> complex:
    shunt = net.shunt.loc[[index]]
    kv = float(net.bus.vn_kv[shunt.bus[index]])
    power = step * (numbers(shunt, "p_mw") - 1j * numbers(shunt, "q_mvar"))
    if flags(shunt, "step_dependency_table")[0]:
        table = net.shunt_characteristic_table
        row = table[(table.id_characteristic == shunt.id_characteristic_table[index]) & (table.step == step)]
        power = numbers(row, "p_mw", 0.0) - 1j * numbers(row, "q_mvar", 0.0)
    return complex(power.sum() * (kv / numbers(shunt, "vn_kv", kv)[0]) ** 2)
