"""SimBench grids and their profiles, mended for use and cached."""

import contextlib
import difflib
import itertools
import os
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs

from flexloop.errors import InputError
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import ELEMENTS, Net, numbers
from flexloop.grid.taps import SETPOINT
from flexloop.grid.units import INJECTION_SIGN
from flexloop.inputs.serialisation import empty_net, read_net, read_profiles, write_net, write_profiles

_REVISION = 3  # part of the cache's key
_USES = (
    ("load", "p_mw", "load", "_pload"),
    ("load", "q_mvar", "load", "_qload"),
    ("sgen", "p_mw", "renewables", ""),
    ("storage", "p_mw", "storage", ""),
    ("gen", "p_mw", "powerplants", ""),
)


def load_simbench(code: str) -> tuple[Net, Profiles]:
    root = Path(os.environ.get("FLEXLOOP_CACHE") or platformdirs.user_cache_dir("flexloop"))
    folder = root / f"simbench-{version('simbench')}-pandapower-{version('pandapower')}-{_REVISION}"
    net_file, profiles_file = folder / f"{Path(code).name}.json", folder / f"{Path(code).name}.parquet"
    with contextlib.suppress(OSError, ValueError, KeyError, UserWarning):  # not cached yet, or damaged
        return read_net(net_file), read_profiles(profiles_file)
    net, profiles = _parse(code)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        write_profiles(profiles, profiles_file)
        write_net(net, net_file)
        return read_net(net_file), profiles  # JSON rounds the last digits, and a first run must equal later ones
    return net, profiles


def _parse(code: str) -> tuple[Net, Profiles]:
    import simbench  # slow to import, and not needed once the grid is cached

    if code not in (codes := simbench.collect_all_simbench_codes()):
        close = difflib.get_close_matches(code, codes, n=1)
        raise InputError(
            f"grid.simbench: {code!r} is no SimBench code." + "".join(f" Did you mean {c!r}?" for c in close)
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = simbench.get_simbench_net(code)
    # Without a type, pandapower ignores tap_pos.
    net.trafo["tap_changer_type"] = "Ratio"
    net.trafo[SETPOINT] = _tap_setpoints(net.trafo)
    _drop_equivalents(net)
    # Some scenarios rate their plants at cos φ = 0.93; the installed power is the same basis in all of them.
    net.sgen["sn_mva"] = net.sgen.p_mw.abs()
    for table in ("measurement", "substation", "loadcases"):
        net[table] = net[table].iloc[:0]
    # simbench orders its own columns differently in each process, which would change a run's digest.
    for table in ELEMENTS:
        standard = [column for column in empty_net()[table].columns if column in net[table]]
        net[table] = net[table][[*standard, *sorted(set(net[table].columns) - set(standard))]].copy()
    return net, _profiles(net, net.pop("profiles"))


def _tap_setpoints(trafo: pd.DataFrame) -> pd.Series:
    """A few automatic tap changers have none. They get that of the others, so that no Q circulates between them."""
    given = pd.Series(numbers(trafo, "autoTapSetp"), trafo.index)
    return given.fillna(given.groupby(trafo.vn_lv_kv).transform("max")).where(numbers(trafo, "autoTap") > 0)


def _drop_equivalents(net: Net) -> None:
    """An MV grid that is there in detail is also there as a load, an sgen and a storage at its HV bus.

    The complete data set has those of its HV and LV grids too, and for each grid an ext_grid in place of the one above.
    """
    stand_ins = net.ext_grid.subnet.str.endswith("_eq", na=False)
    if is_complete := bool(stand_ins.any() and not stand_ins.all()):
        net["ext_grid"] = net.ext_grid[~stand_ins].copy()
    detailed = {"mv_(?:rural|semiurb|urban|comm)": net.trafo.hv_bus[net.trafo.vn_hv_kv == 110]}
    if is_complete:
        detailed |= {"hv_": net.bus.index, "lv_": net.trafo.hv_bus}
    for table, (profile, buses) in itertools.product(INJECTION_SIGN, detailed.items()):
        if len(rows := net[table]):
            net[table] = rows[~(rows.bus.isin(buses) & rows.profile.str.match(profile, na=False))].copy()


def _profiles(net: Net, tables: dict[str, pd.DataFrame]) -> Profiles:
    # The stamps are German local time without an offset, so count from the first one.
    first = pd.to_datetime(tables["load"].time.iloc[0], format="%d.%m.%Y %H:%M")
    times = pd.date_range(first, periods=len(tables["load"]), freq="15min", tz="Europe/Berlin")
    columns: dict[tuple[str, str], int] = {}  # by table and name: loads, sgens and storages share some names
    targets = {}
    for table, quantity, source, suffix in _USES:
        for index, profile in net[table].get("profile", pd.Series()).dropna().items():
            found = source if profile + suffix in tables[source] else "powerplants"
            column = columns.setdefault((found, profile + suffix), len(columns))
            targets[f"{table}.{index}.{quantity}"] = column, float(net[table].at[index, quantity])
    factors = np.column_stack([tables[source][name].to_numpy(float) for source, name in columns])
    # A few renewable factors lie just below zero, which would put the available power under its lower bound.
    renewable = [column for (source, _), column in columns.items() if source == "renewables"]
    factors[:, renewable] = factors[:, renewable].clip(min=0)
    return Profiles(times, factors, targets)
