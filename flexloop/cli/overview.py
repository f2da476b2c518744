"""What `flexloop check` shows of a sound scenario."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table

from flexloop.cli.terminal import Terminal
from flexloop.errors import RunError
from flexloop.grid.profiles import Schedule
from flexloop.grid.split import buses_of
from flexloop.grid.tables import RATED_BRANCHES, Net, numbers
from flexloop.grid.units import INJECTION_SIGN, Units
from flexloop.inputs.series.series import Summary
from flexloop.scenarios.peer_checks import connections
from flexloop.scenarios.peer_settings import Hardware
from flexloop.scenarios.study import Study
from flexloop.wording import some

_COUNTED = ("bus", "line", "trafo", "trafo3w", "ext_grid", "gen", *INJECTION_SIGN)


def show_study(study: Study, *, connect: bool = False) -> None:
    console, parts = Terminal(), study.inputs.parts
    for label, text in _facts(study):
        console.print(f"{label + ':':<13}{text}", soft_wrap=True)
    headers = ("Operator", "At bus", "Buses", "Limits, pu", "Units", "P, MW", "Q, Mvar")
    columns = (Column(header, overflow="fold") for header in headers)
    table = Table(*columns, box=box.SIMPLE_HEAD, padding=0)
    table.add_row("TSO", "", *_operator(study, parts.tso, parts.tso.bus))
    for name, net in parts.dsos.items():
        terminals = buses_of(parts.all_terminals[name])
        place = ", ".join(map(str, terminals)) + (f" of {parts.parent[name]}" if name in parts.parent else "")
        table.add_row(name, place, *_operator(study, net, net.bus.drop(index=terminals)))
    console.print(table)
    console.print("Units are the flexible ones; P and Q are what they can feed in at the start.\n", soft_wrap=True)
    for series in study.inputs.series:
        console.print(_series(series), soft_wrap=True)
    for note in study.inputs.notes:
        console.print(f"note: {note}", soft_wrap=True)
    if connect:
        _show_devices(console, [one for one in study.scenario.hardware if one.modbus and not one.emulate])
    console.print("No problems found.")


def _show_devices(console: Console, devices: list[Hardware]) -> None:
    if not devices:
        console.print("There is no Modbus device to connect to.")
        return
    from flexloop.scenarios.modbus_devices import found_at  # it needs an extra

    faults = []
    for device in devices:
        try:
            for fact in found_at(device):
                console.print(f"{device.name}: {fact}", soft_wrap=True)
        except RunError as error:
            faults.append(str(error))
    if faults:
        raise RunError("\n".join(faults))


def _facts(study: Study) -> Iterator[tuple[str, str]]:
    scenario, inputs, net = study.scenario, study.inputs, study.inputs.net
    yield "Grid", str(scenario.grid.file or scenario.grid.simbench or scenario.grid.pandapower)
    yield "Elements", ", ".join(f"{len(net[table])} {table}" for table in _COUNTED if len(net[table]))
    yield "DSOs", f"{len(inputs.parts.dsos)}, below {' and '.join(f'{kv:g}' for kv in scenario.grid.boundaries_kv)} kV"
    if len(loading := np.concatenate([numbers(net[table], "max_loading_percent") for table in RATED_BRANCHES])):
        yield "Max loading", f"{_range(loading.min(), loading.max(), 'g')} %"
    yield "Flexibility", _flexibility([inputs.parts.tso, *inputs.parts.dsos.values()])
    if inputs.profiles:
        driven = Counter(
            unit.partition(".")[0] for unit in {name.rpartition(".")[0] for name in inputs.profiles.targets}
        )
        tables = [table for table in (*INJECTION_SIGN, "gen") if len(net[table])]
        shares = ", ".join(f"{driven[table]} of {len(net[table])} {table}s" for table in tables)
        yield "Profiles", f"{', '.join(map(str, scenario.profiles.files)) or 'SimBench'}, for {shares}"
    else:
        yield "Profiles", "none; the net's values hold"
    end = inputs.start + inputs.steps * pd.Timedelta(seconds=scenario.time.interval_s)
    steps = f"{inputs.steps} step{'s' * (inputs.steps > 1)} of {scenario.time.interval_s:g} s"
    yield "Time", f"{inputs.start} to {end}, {steps}"
    yield "Controller", scenario.controller.method
    for name, peer in connections(scenario).items():
        where = "emulated" if peer.emulate else f"told at {peer.publish}, heard at {peer.subscribe}"
        if isinstance(peer, Hardware) and peer.modbus:
            where = "on Modbus, emulated" if peer.emulate else f"on Modbus at {peer.modbus.place}"
        safe = f"; safe at {peer.safe_p_mw:g} MW, {peer.safe_q_mvar:g} Mvar" if isinstance(peer, Hardware) else ""
        yield "Peer", f"{name}, {where}{safe}"


def _series(series: Summary) -> str:
    """As the file has it and as it is taken, so that a wrong unit, decimal mark or clock shows."""
    read = f"{_range(*series.read, 'zg')} {series.read_unit}".strip()
    taken = _range(*series.taken, "zg")
    taken = f"{taken} {series.taken_unit}" if series.taken_unit else f"factors of {taken}"
    values = taken if taken in (read, f"factors of {read}") else f"{read}, taken as {taken}"
    spacing = f", every {series.spacing_s:g} s" if series.spacing_s else ""
    targets = "" if series.targets == (series.name,) else f"; for {some(series.targets)}"
    return f"Series {series.name}\n  first {series.first}, last {series.last}{spacing}\n  {values}{targets}\n"


def _flexibility(nets: list[Net]) -> str:
    kinds: Counter[tuple[str, str]] = Counter()
    for units in map(Units.of, nets):
        triangle, circle = np.isfinite([units.max_q_per_p, units.max_s_mva])
        cuts = {
            "own curve": np.isfinite(units.q_curve).any(axis=(1, 2)),
            "grid code": triangle & (circle | (units.max_q_per_p > 1)),
            "triangle": triangle,
            "circle": circle,
            "rectangle": np.isfinite(units.bounds[:, 2:]).any(axis=1),
        }
        shapes = np.select(list(cuts.values()), list(cuts), "P only")
        kinds.update((units.table[k], shapes[k]) for k in np.flatnonzero(units.controllable & units.in_service))
    listed = (f"{count} {table}{'s' * (count > 1)} ({shape})" for (table, shape), count in kinds.most_common())
    return ", ".join(listed) or "none, so the controller has nothing to move"


def _operator(study: Study, net: Net, buses: pd.DataFrame) -> list[str]:
    units = Units.of(net)
    schedule = Schedule(units, study.inputs.profiles, study.inputs.start, study.scenario.time.interval_s)
    flexible = units.controllable & units.in_service
    able = units.capability(schedule.at(0), schedule.profiled).take(flexible)
    # A triangle is widest at the largest P, and a circle at the smallest.
    corners = [
        able.clip(p + 1j * q) for p in (able.low.real, able.high.real, 0) for q in (able.low.imag, able.high.imag)
    ]
    q_low, q_high = np.imag(corners).min(axis=0).sum(), np.imag(corners).max(axis=0).sum()
    return [
        str(len(buses)),
        _range(buses.min_vm_pu.min(), buses.max_vm_pu.max(), "g"),
        str(flexible.sum()),
        _range(able.low.real.sum(), able.high.real.sum(), "z.1f"),
        _range(q_low, q_high, "z.1f"),
    ]


def _range(low: float, high: float, form: str) -> str:
    return f"{low:{form}}" if low == high else f"{low:{form}} to {high:{form}}"
