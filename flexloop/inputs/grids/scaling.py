"""`[grid.scale]`: larger or smaller units."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from flexloop.errors import InputError
from flexloop.grid.points import cells, parsed
from flexloop.grid.profiles import Profiles
from flexloop.grid.storages import SHIFT
from flexloop.grid.tables import Net, numbers
from flexloop.grid.units import BOUNDS, INJECTION_SIGN, Q_CURVE, RAMP
from flexloop.inputs.grids.flexibility import chosen
from flexloop.inputs.grids.settings import ScaleSettings, TableFactors
from flexloop.inputs.names import Unit
from flexloop.settings import suggestion

SCALED_BY = "scaled_by"  # column of the unit tables: profiles in MW are multiplied by it
_SIZES = "p_mw", "q_mvar", "sn_mva", "max_s_mva", *BOUNDS, RAMP, SHIFT, "min_e_mwh", "max_e_mwh"

Owners = Callable[[], Mapping[int, str]]  # gives the DSO of each bus


def scale_units(net: Net, scale: ScaleSettings, owners: Owners) -> dict[Unit, float]:
    """Gives the factors. Those that meet at a unit multiply, and 0 takes it out of service."""
    for table in (table for table in scale.by_table if net[table].empty):
        raise InputError(f"grid.scale.{table}s would have no effect: the grid has no {table}.")
    tables = {table: [factor] for table, factor in scale.by_table.items()}
    types, elements = ({name: [factor] for name, factor in one.items()} for one in (scale.type, scale.element))
    factors = defaultdict[Unit, float](lambda: 1.0)
    for unit, (factor,) in chosen(net, "grid.scale", tables, types, elements):
        factors[unit] *= factor
    for unit, factor in _of_dsos(net, scale, owners() if scale.dso else {}):
        factors[unit] *= factor
    for table in {table for table, _ in factors}:
        rows = net[table]
        by_row = np.array([factors.get((table, index), 1.0) for index in rows.index])
        rows["in_service"] &= by_row > 0
        by_row[by_row == 0] = 1.0
        for column in (column for column in _SIZES if column in rows):
            rows[column] = numbers(rows, column) * by_row
        rows[SCALED_BY] = numbers(rows, SCALED_BY, 1.0) * by_row
        if Q_CURVE in rows:
            curves = zip(cells([rows], Q_CURVE), by_row, strict=True)
            rows[Q_CURVE] = [cell and json.dumps((parsed(cell) * factor).tolist()) for cell, factor in curves]
    return factors


def _of_dsos(net: Net, scale: ScaleSettings, owner: Mapping[int, str]) -> Iterator[tuple[Unit, float]]:
    for name, given in scale.dso.items():
        if name not in (known := set(owner.values())):
            raise InputError(f'grid.scale.dso."{name}": there is no such DSO.{suggestion(name, known)}')
        by_table = given.by_table if isinstance(given, TableFactors) else dict.fromkeys(INJECTION_SIGN, given)
        for table, factor in by_table.items():
            yield from (((table, index), factor) for index, bus in net[table].bus.items() if owner.get(bus) == name)


def scaled(profiles: Profiles, factors: Mapping[Unit, float]) -> Profiles:
    """For profiles that are in MW already."""
    of_unit = {f"{table}.{index}": factor for (table, index), factor in factors.items()}
    targets = profiles.targets.items()
    return replace(profiles, targets={k: (c, x * (of_unit.get(k.rpartition(".")[0]) or 1)) for k, (c, x) in targets})
