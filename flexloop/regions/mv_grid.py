"""A DSO's MV grid with its tap changers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pydantic import Field
from scipy.sparse.csgraph import connected_components

from flexloop._arrays import Floats, Ints
from flexloop._errors import InputError
from flexloop._settings import Settings
from flexloop.grid.network import Network
from flexloop.grid.tables import Net, flags, numbers, with_switching
from flexloop.grid.units import Capability, Units
from flexloop.regions.circuit import Factorised
from flexloop.regions.operator import Operator

Taps = tuple[float, ...]  # the position of each tap changer
_DEAD_BAND_STEPS = 0.75  # over half a step, or a tap changer would hunt


class TapControl(Settings):
    """The tap changers of the HV/MV transformers."""

    automatic: bool = True
    """False leaves them at the net's positions."""
    setpoint_pu: float | None = Field(default=None, ge=0.8, le=1.2)
    """For the MV busbar. Default: the transformer's `tap_setpoint_pu`, or else the middle of the busbar's limits."""
    dead_band_pu: float | None = Field(default=None, gt=0, le=0.2)
    """On either side of the setpoint. Default: three quarters of a tap step."""


@dataclass(frozen=True)
class TapChanger:
    """Transformers that feed one MV area, and move together to hold its busbar's voltage."""

    trafos: Ints
    busbar: int  # its position among the buses
    setpoint_pu: float
    dead_band_pu: float
    low: float
    high: float
    raising: int  # the change of position that raises the MV voltage


class MvGrid:
    """The net must have its limits and flexibility filled in, and is not changed."""

    def __init__(self, net: Net, control: TapControl | None = None) -> None:
        self._net = net
        self._switched: dict[str, bool] = {}
        self.units = Units.of(net)
        grid = Factorised.of(Network.of(net))
        if grid.network.size < 2:
            raise InputError("A DSO's grid needs at least one bus that is connected to its ext_grid.")
        self.tap_changers = _tap_changers(net, grid.network, control) if control and control.automatic else ()
        self.initial_taps: Taps = tuple(float(net.trafo.tap_pos[changer.trafos[0]]) for changer in self.tap_changers)
        self._grids = {self.initial_taps: grid}

    def switch(self, in_service: Mapping[str, bool]) -> None:
        """Puts branches in or out of service; all others are as the net has them."""
        if in_service != self._switched:
            self._switched, self._grids = dict(in_service), {}

    def tap_positions(self, taps: Taps) -> dict[int, float]:
        """By transformer index. Parallel transformers keep the difference that the net gave them."""
        moves = zip(self.tap_changers, np.subtract(taps, self.initial_taps), strict=True)
        return {int(k): float(self._net.trafo.tap_pos[k] + move) for changer, move in moves for k in changer.trafos}

    def net_at(self, taps: Taps) -> Net:
        """A shallow copy of the net, with its own transformer table."""
        net = with_switching(self._net, self._switched)
        net["trafo"] = net.trafo.copy()
        for index, position in self.tap_positions(taps).items():
            net.trafo.at[index, "tap_pos"] = position
        return net

    def operator(self, taps: Taps, capability: Capability) -> Operator:
        return Operator(self._factorised(taps), capability)

    def factorise_taps(self) -> None:
        """Ahead of time: every position that the tap changers reach together, or one step apart."""
        changers = self.tap_changers
        reach = int(max((changer.high - changer.low for changer in changers), default=0))
        for move in np.vstack([np.zeros(len(changers)), np.eye(len(changers))]):
            for shift in range(-reach, reach + 1):
                taps = tuple((self.initial_taps + move + shift).tolist())
                if all(changer.low <= tap <= changer.high for changer, tap in zip(changers, taps, strict=True)):
                    self._factorised(taps)

    def _factorised(self, taps: Taps) -> Factorised:
        if taps not in self._grids:
            self._grids[taps] = Factorised.of(Network.of(self.net_at(taps)))
        return self._grids[taps]

    def settle(self, taps: Taps, capability: Capability, vm_pu: float) -> tuple[Taps, Operator]:
        """Steps the tap changers until each busbar is within its dead band, or they can do no more.

        The busbar's voltage is that of the baseline. A tap changer that answered the Q which the TSO has asked for
        would undo its effect, so that the next interval needs that Q for the DSO's own limits, or would hunt.
        """
        tried = {taps}
        while True:
            operator = self.operator(taps, capability)
            if not self.tap_changers:
                return taps, operator
            point = operator.solve(operator.baseline, vm_pu)
            if np.isnan(point.draw):
                return taps, operator
            moved = self._step(taps, operator.grid.network.bus_vm_pu(operator.voltages(point)))
            if moved in tried:
                return taps, operator
            tried.add(taps := moved)

    def _step(self, taps: Taps, vm_pu: Floats) -> Taps:
        moved = []
        for changer, position in zip(self.tap_changers, taps, strict=True):
            error = np.nan_to_num(vm_pu[changer.busbar] - changer.setpoint_pu)
            step = -changer.raising * np.sign(error) * (abs(error) > changer.dead_band_pu)
            moved.append(float(position + step) if changer.low <= position + step <= changer.high else position)
        return tuple(moved)


def _tap_changers(net: Net, network: Network, control: TapControl) -> tuple[TapChanger, ...]:
    """One for each area behind the HV terminal that is fed by transformers whose taps have an effect."""
    trafo = net.trafo
    step, position = numbers(trafo, "tap_step_percent", 0.0) / 100, numbers(trafo, "tap_pos")
    middle = (0.5 * (net.bus.min_vm_pu + net.bus.max_vm_pu))[trafo.lv_bus].to_numpy()
    setpoint = np.broadcast_to(control.setpoint_pu or numbers(trafo, "tap_setpoint_pu", middle), len(trafo))
    hv_node, lv_node = (network.bus_node[net.bus.index.get_indexer(trafo[side])] for side in ("hv_bus", "lv_bus"))
    fed = flags(trafo, "in_service") & (hv_node == network.slack[0]) & (lv_node >= 0)
    links = abs(network.admittance).tolil()
    links[network.slack[0], :] = links[:, network.slack[0]] = 0
    area = connected_components(links.tocsr(), directed=False)[1][lv_node]
    automatic = fed & np.isfinite(position) & (step != 0)
    automatic &= trafo.reindex(columns=["tap_changer_type"]).tap_changer_type.isin(["Ratio", "Symmetrical"]).to_numpy()
    changers = []
    for label in np.unique(area[automatic]):
        group = np.flatnonzero(automatic & (area == label))
        lead, offset = group[0], position[group] - position[group[0]]
        changers.append(
            TapChanger(
                trafos=trafo.index.to_numpy()[group],
                busbar=net.bus.index.get_loc(trafo.lv_bus.iloc[lead]),
                setpoint_pu=float(setpoint[lead]),
                dead_band_pu=control.dead_band_pu or _DEAD_BAND_STEPS * float(abs(step[lead])),
                low=float((numbers(trafo, "tap_min", position)[group] - offset).max()),
                high=float((numbers(trafo, "tap_max", position)[group] - offset).min()),
                raising=int(np.sign(step[lead])) * (-1 if trafo.tap_side.iloc[lead] == "hv" else 1),
            )
        )
    return tuple(changers)
