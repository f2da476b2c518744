"""The on-load tap changers (OLTCs) of a grid, and which way they regulate."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.sparse.csgraph import connected_components

from flexloop.arrays import Floats, Ints
from flexloop.grid.network import Network
from flexloop.grid.tables import Net, flags, numbers
from flexloop.settings import Settings
from flexloop.wording import some

_DEAD_BAND_STEPS = 0.75  # over half a step, or a tap changer would hunt
SETPOINT = "tap_setpoint_pu"  # of the trafo table: it marks a tap changer as automatic
_RANGE = ("tap_pos", "tap_min", "tap_max", "tap_neutral", "tap_step_percent", "tap_step_degree")

Taps = tuple[float, ...]  # the position of each tap changer


class TapControl(Settings):
    """The DSOs' tap changers."""

    automatic: bool = True
    """False leaves them at the net's positions."""
    inner: bool = True
    """False leaves those within a DSO's grid at the net's positions, though the net marks them as automatic."""
    mode: Literal["baseline", "relay", "offered"] = "baseline"
    """Regulate the baseline's busbar voltage once an interval; act on the measured one; or serve as flexibility."""
    setpoint_pu: float | None = Field(default=None, ge=0.8, le=1.2)
    """For the MV busbar. Default: the transformer's `tap_setpoint_pu`, or else the middle of the busbar's limits."""
    dead_band_pu: float | None = Field(default=None, gt=0, le=0.2)
    """On either side of the setpoint. Default: three quarters of a tap step."""
    delay_s: float = Field(default=30.0, ge=0.1, le=1e6)
    """For a relay: how long the busbar is out of its dead band before the first step."""
    step_delay_s: float = Field(default=10.0, ge=0.1, le=1e6)
    """For a relay: the time between further steps in the same direction."""


@dataclass(frozen=True)
class TapChanger:
    """Transformers that feed one area, or else one bus, and move together to hold its busbar's voltage.

    With several infeeds that is the mean of their busbars, as regulators that each hold their own would run apart.
    """

    trafos: Ints
    busbars: list[int]  # their positions among the buses; one for each terminal
    setpoint_pu: float
    dead_band_pu: float
    low: float
    high: float
    raising: int  # the change of position that raises the MV voltage
    is_inner: bool = False  # it does not hang on a terminal

    def measured(self, bus_vm_pu: Floats) -> float:
        """NaN without a voltage."""
        live = [vm_pu for vm_pu in bus_vm_pu[self.busbars].tolist() if vm_pu == vm_pu]
        return sum(live) / len(live) if live else np.nan

    def step(self, position: float, vm_pu: float) -> int:
        """The change of position that a busbar voltage calls for, if the range allows it. NaN calls for none."""
        error = vm_pu - self.setpoint_pu
        step = self.raising * (int(error < -self.dead_band_pu) - int(error > self.dead_band_pu))
        return step if self.low <= position + step <= self.high else 0


@dataclass(frozen=True)
class Tap:
    """What one transformer's tap does, in pandapower's model."""

    position: float
    low: float
    high: float
    step_pu: float  # what one position up adds to the voltage at `lv_bus`


def taps(net: Net) -> list[Tap | str | None]:
    """For each row of the trafo table its tap; or why that cannot regulate; or None if it has none."""
    trafo = net.trafo
    columns = {name: numbers(trafo, name) for name in (*_RANGE, "id_characteristic_table")}
    kinds, sides = (trafo.get(name, pd.Series(None, trafo.index)).tolist() for name in ("tap_changer_type", "tap_side"))
    tabular, found = flags(trafo, "tap_dependency_table"), list[Tap | str | None]()
    for k, (kind, side) in enumerate(zip(kinds, sides, strict=True)):
        values = [float(columns[name][k]) for name in _RANGE]
        if not tabular[k] and not np.nan_to_num(values[-2:]).any() and str(kind) != "Tabular":
            found.append(None)
        elif np.isnan(values[0]):
            found.append("tap_pos is empty, so the tap has no effect")
        elif str(side) not in ("hv", "lv"):
            found.append('tap_side is neither "hv" nor "lv", so the tap has no effect')
        elif tabular[k]:
            found.append(_by_table(_ratios(net, columns["id_characteristic_table"][k]), side, *values[:3]))
        else:
            found.append(_by_steps(str(kind), side, *values))
    return found


def _by_steps(
    kind: str, side: str, position: float, low: float, high: float, neutral: float, percent: float, degree: float
) -> Tap | str:
    if kind == "Ideal":
        return "an ideal phase shifter does not change the voltage, so the tap stays at tap_pos"
    if kind == "Tabular":
        return "tap_dependency_table is not set, so the tabular tap has no effect"
    if kind not in ("Ratio", "Symmetrical"):
        return (
            "tap_pos has no effect, as in pandapower, because tap_changer_type is not set. "
            'Set it to "Ratio" for a working tap changer'
        )
    if np.isnan(neutral):
        return "tap_neutral is empty, so the tap has no effect"
    step = np.nan_to_num(percent) / 100 * np.exp(1j * np.radians(np.nan_to_num(degree)))
    low, high = (position if np.isnan(end) else end for end in (low, high))
    # The ratio is |1 + step × (position - neutral)|, whose slope changes its sign once at most.
    slopes = step.real + abs(step) ** 2 * (np.array([low, high]) - neutral)
    if not ((slopes > 1e-15).all() or (slopes < -1e-15).all()):
        return "its steps turn the angle, and do not move the voltage one way, so the tap stays at tap_pos"
    size = max(abs(step.real), np.abs(slopes).min()) if step.imag else abs(step.real)
    return Tap(position, low, high, float(np.copysign(size, slopes[0]) * (1 if side == "lv" else -1)))


def _ratios(net: Net, characteristic: float) -> dict[float, float]:
    table = net.get("trafo_characteristic_table", pd.DataFrame())
    step, ratio = numbers(table, "step"), numbers(table, "voltage_ratio")
    own = (numbers(table, "id_characteristic") == characteristic) & (ratio > 0)
    return dict(zip(step[own].tolist(), ratio[own].tolist(), strict=True))


def _by_table(ratios: dict[float, float], side: str, position: float, least: float, most: float) -> Tap | str:
    """It reaches as far as the table goes without a gap."""
    if position not in ratios:
        return "trafo_characteristic_table has no voltage_ratio for tap_pos, so the tap stays there"
    low = high = position
    while low - 1 in ratios and not low - 1 < least:
        low -= 1
    while high + 1 in ratios and not high + 1 > most:
        high += 1
    steps: Floats = np.diff([ratios[step] for step in sorted(ratios) if low <= step <= high])
    if (steps > 0).any() == (steps < 0).any():
        return "voltage_ratio in its table does not move one way with the position, so the tap stays at tap_pos"
    return Tap(position, low, high, float(steps[np.abs(steps).argmax()] * (1 if side == "lv" else -1)))


def tap_changers(net: Net, network: Network, control: TapControl) -> tuple[TapChanger, ...]:
    """One for each area behind the HV terminals that is fed by transformers whose taps move its voltage one way.

    After those comes one for each other bus that automatic taps hold.
    """
    trafo, slack = net.trafo, network.slack
    hv, lv = (net.bus.index.get_indexer(trafo[side]) for side in ("hv_bus", "lv_bus"))
    turned = np.isin(network.bus_node[lv], slack)  # its `lv_bus` is the HV terminal
    terminal, busbar = np.where(turned, lv, hv), np.where(turned, hv, lv)
    middle = 0.5 * (numbers(net.bus, "min_vm_pu") + numbers(net.bus, "max_vm_pu"))[busbar]
    is_live = flags(trafo, "in_service") & (network.bus_node[busbar] >= 0)
    is_inner = ~np.isin(network.bus_node[terminal], slack)
    setpoint = numbers(trafo, SETPOINT, np.where(is_inner, np.nan, middle))
    setpoint = np.where(is_inner, setpoint, control.setpoint_pu or setpoint)
    regulates = is_live & np.isfinite(setpoint) & (control.inner | ~is_inner)
    links = abs(network.admittance).tolil()
    links[slack, :] = links[:, slack] = 0
    area = connected_components(links.tocsr(), directed=False)[1][network.bus_node[busbar]]
    held = np.where(is_inner, network.bus_node[busbar], area)
    groups: dict[tuple[bool, int], dict[int, Tap]] = defaultdict(dict)
    for k, tap in enumerate(taps(net)):
        if regulates[k] and isinstance(tap, Tap):
            groups[bool(is_inner[k]), held[k]][k] = tap
    changers = []
    for (inner, _), group in sorted(groups.items()):
        lead = next(iter(group.values()))
        if len(ways := {_raising(tap, turned[k]) for k, tap in group.items()}) == 1:
            leading = list({network.bus_node[terminal[k]]: k for k in reversed(group)}.values())
            changer = TapChanger(
                trafos=trafo.index.to_numpy()[list(group)],
                busbars=busbar[leading].tolist(),
                setpoint_pu=float(setpoint[leading].mean()),
                dead_band_pu=control.dead_band_pu or _DEAD_BAND_STEPS * abs(lead.step_pu),
                low=max(tap.low - tap.position + lead.position for tap in group.values()),
                high=min(tap.high - tap.position + lead.position for tap in group.values()),
                raising=ways.pop(),
                is_inner=inner,
            )
            changers.append(changer)
    return tuple(changers)


def automatic(net: Net) -> dict[str, TapChanger]:
    """By names like "trafo.3": each transformer that the net marks as automatic, as a regulator of its LV bus."""
    found, busbars = {}, net.bus.index.get_indexer(net.trafo.lv_bus).tolist()
    rows = zip(net.trafo.index, taps(net), busbars, numbers(net.trafo, SETPOINT).tolist(), strict=True)
    for index, tap, busbar, setpoint_pu in rows:
        if isinstance(tap, Tap) and np.isfinite(setpoint_pu):
            band_pu, raising = _DEAD_BAND_STEPS * abs(tap.step_pu), _raising(tap, turned=False)
            regulator = TapChanger(np.array([index]), [busbar], setpoint_pu, band_pu, tap.low, tap.high, raising)
            found[f"trafo.{index}"] = regulator
    return found


def at_rest(changers: Sequence[TapChanger], start: Taps, bus_vm_pu: Callable[[Taps], Floats | None]) -> Taps:
    """Steps the tap changers until each busbar is within its dead band, or they can do no more."""
    positions, tried = start, {start}
    while changers and (vm_pu := bus_vm_pu(positions)) is not None:
        each = zip(changers, positions, strict=True)
        if (moved := tuple(at + one.step(at, one.measured(vm_pu)) for one, at in each)) in tried:
            break
        tried.add(positions := moved)
    return positions


def _raising(tap: Tap, turned: bool) -> int:
    return 1 if (tap.step_pu > 0) != turned else -1


def tap_notes(net: Net, areas: Iterable[set[int]]) -> Iterator[str]:
    """Why taps do not regulate. Each area is the connected buses of a DSO, and comes before those below it."""
    area = {bus: k for k, buses in enumerate(areas) for bus in buses}
    reasons: dict[str, list[int]] = defaultdict(list)
    feeding: dict[int, dict[int, int]] = defaultdict(dict)
    rows, marked = net.trafo[["hv_bus", "lv_bus"]].itertuples(), automatic(net)
    for (index, hv, lv), tap, live in zip(rows, taps(net), flags(net.trafo, "in_service"), strict=True):
        if not live or tap is None:
            continue
        if isinstance(tap, str):
            reasons[tap].append(index)
        elif (at_hv := area.get(hv, -1)) != (at_lv := area.get(lv, -1)):
            feeding[max(at_hv, at_lv)][index] = _raising(tap, at_hv > at_lv)
            if tap.low >= tap.high:
                reasons["tap_min and tap_max give no range, so the ratio is fixed"].append(index)
        elif tap.low < tap.high and f"trafo.{index}" not in marked:
            reasons[f"it feeds no DSO's grid and has no {SETPOINT}, so its tap does not regulate"].append(index)
    opposed = "parallel taps move together, but these count in opposite directions, so they stay at tap_pos"
    reasons[opposed] = [index for ways in feeding.values() if len(set(ways.values())) > 1 for index in ways]
    second = flags(net.trafo, "in_service") & np.isfinite(numbers(net.trafo, "tap2_pos"))
    reasons["the second tap changer stays at tap2_pos"] = net.trafo.index[second].tolist()
    yield from (f"trafo {some(indices)}: {reason}." for reason, indices in reasons.items() if indices)
