"""The on-load tap changers (OLTCs) of a grid, and which way they regulate."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field
from scipy.sparse.csgraph import connected_components

from flexloop.arrays import Ints
from flexloop.grid.network import Network
from flexloop.grid.tables import Net, flags, numbers
from flexloop.settings import Settings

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


def tap_changers(net: Net, network: Network, control: TapControl) -> tuple[TapChanger, ...]:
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
