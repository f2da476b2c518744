"""Awkward grids, built from the cases in grid_cases.toml."""

import tomllib

import pandapower as pp
import pandapower.networks

from tests.support.grids import joint_grid
from tests.support.paths import DATA

CASES = tomllib.loads((DATA / "grid_cases.toml").read_text())


def build(case):
    base = case.get("base")
    if base and base.endswith(".json"):
        return pp.from_json(str(DATA / base))
    net = getattr(pandapower.networks, base)(**case.get("arguments", {})) if base else joint_grid()
    for element, arguments in case.get("create", ()):
        getattr(pp, f"create_{element}")(net, **arguments)
    for table, index, column, value in case.get("set", ()):
        net[table].loc[index, column] = value
    return net
