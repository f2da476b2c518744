"""The scenario that `flexloop init` writes, and its example grid and profiles."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd

from flexloop.errors import InputError

# A line that begins with "# " is a remark, and one with "#" alone a setting that works once the "#" is gone.
_TEMPLATE = """\
# A flexloop scenario. Paths count from this file. Remove a leading # to use a setting.
# `flexloop check` shows what is understood; docs/reference/scenario.md lists every key.

[grid]
file = {grid}  # pandapower JSON or Excel, or MATPOWER
#boundary_kv = 60  # buses of a lower voltage belong to DSOs; [150, 60] gives three levels

# MV grids in files of their own: a block for each, with the HV bus's index or name.
#[[grid.mv]]
#file = "mv.json"
#bus = "Hill"
#name = "village"

# Limits in place of the net's own; [grid.limits.mv] likewise.
#[grid.limits.hv]
#min_vm_pu = 0.95
#max_vm_pu = 1.05
#max_loading_percent = 100

# CSV, Excel or Parquet with a time column, or a list of such files.
# A column such as sgen.3.p_mw, load.Dairy.q_mvar or load.7.e_kwh sets one unit.
# A column of factors multiplies the net's values, for all the units that it is assigned to here.
[profiles]
{profiles}
{factors}loads = "household"
{factors}type.PV = "solar"
#normalise = false  # true takes only the shape of a column of factors, such as a country's load in MW
#stamps = "start"  # or "end", if a row's time is the end of its period, as from many meters

[time]
interval_s = 900
#start = 2026-06-01T10:00:00  # default: the profiles' first row
#steps = 4  # default: all that the profiles cover

# For sgens whose bounds the net does not give. Each can be curtailed down to 0.
[flexibility]
shape = "rectangle"  # or "triangle", with cos_phi; or "circle", of radius sn_mva
q_per_rated = 0.33

#[flexibility.type.PV]
#cos_phi = 0.9

#[flexibility.element."load.0"]
#min_p_share = 0.7  # 30 % can be shed

#[flexibility.element."sgen.1"]
#controllable = false

[controller]
method = "lp"  # or "milp-2d", "milp-3d", "pro-rata", "feedback", "none"
#horizon = 16  # plans storages over so many intervals

#[prices.type.PV]
#p_per_mwh = 120  # the default for all is 100

# Standard deviations of the controller's model and meters, and of forecasts as shares of the ratings.
#[errors]
#impedance = 0.05
#power = 0.01
#[forecast]
#sgens = 0.05

# Between the controller and the DSOs.
#[links]
#delay_s = 0.5
#loss = 0.01
"""
_GRID, _PROFILES = "example-grid.json", "example-profiles.csv"


def write_starter(path: Path, grid: Path | None, profiles: list[Path]) -> list[Path]:
    """Returns the files written. Example files that exist already are used as they are."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is left as it is. Name another file: flexloop init other.toml")
    folder, files = path.parent, {}
    if example := grid is None:
        grid, profiles = folder / _GRID, [folder / _PROFILES]
        builders = {grid: _example_grid, profiles[0]: _example_profiles}
        files = {file: build() for file, build in builders.items() if not os.path.lexists(file)}
    assert grid
    names = ", ".join(_quoted(file, folder) for file in profiles)
    text = _TEMPLATE.format(
        grid=_quoted(grid, folder),
        profiles=(f"file = [{names}]" if profiles[1:] else f"file = {names}") if profiles else '#file = "profiles.csv"',
        factors="" if example else "#",
    )
    files[path] = text
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            with file.open("x", encoding="utf-8") as handle:
                handle.write(content)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename or path}: {error.strerror}.") from error
    return list(files)


def _quoted(file: Path, folder: Path) -> str:
    name = file.resolve()
    if name.anchor == folder.resolve().anchor:  # on Windows, no relative path leads to another drive
        name = Path(os.path.relpath(name, folder.resolve()))
    return json.dumps(name.as_posix(), ensure_ascii=False)


def _example_grid() -> str:
    """A 110 kV spur with a wind park and two MV grids, which a sunny and windy noon overloads."""
    import pandapower as pp

    net = pp.create_empty_network(name="flexloop example")
    stations = pp.create_buses(net, 3, 110, name=["Source", "Valley", "Hill"], min_vm_pu=0.94, max_vm_pu=1.06)
    pp.create_ext_grid(net, stations[0], vm_pu=1.03)
    pp.create_lines(net, stations[:2], stations[1:], [30, 20], "149-AL1/24-ST1A 110.0", max_loading_percent=100)
    pp.create_sgen(net, stations[2], 80, sn_mva=80, name="Wind park", type="WP")
    for station in stations[1:]:
        name = net.bus.name[station]
        buses = pp.create_buses(net, 5, 20, name=[f"{name} {k}" for k in range(5)], min_vm_pu=0.95, max_vm_pu=1.05)
        net.bus.loc[buses, "dso"] = name
        pp.create_transformer(net, station, buses[0], "25 MVA 110/20 kV", max_loading_percent=100)
        starts = buses[[0, 1, 0, 3]]
        pp.create_lines(net, starts, buses[1:], 4, "NA2XS2Y 1x185 RM/25 12/20 kV", max_loading_percent=100)
        pp.create_loads(net, buses[1:], 1.5, 0.4, name=[f"{name} load {k}" for k in range(1, 5)])
        pp.create_sgens(net, buses[1:], 4.5, sn_mva=4.5, type="PV", name=[f"{name} PV {k}" for k in range(1, 5)])
    return str(pp.to_json(net))


def _example_profiles() -> str:
    """Made up, and smooth."""
    hours = np.arange(24)
    columns = {
        "sgen.Wind park.p_mw": 52 + 26 * np.cos((hours - 14) * np.pi / 12),
        "solar": np.maximum(0.9 * np.sin((hours - 5) * np.pi / 15), 0),
        "household": 0.6 + 0.25 * np.cos((hours - 17) * np.pi / 12),
    }
    frame = pd.DataFrame(columns, pd.date_range("2026-06-01", periods=24, freq="h", name="time"))
    return str(frame.to_csv(float_format="%.2f", date_format="%Y-%m-%d %H:%M", lineterminator="\n"))
