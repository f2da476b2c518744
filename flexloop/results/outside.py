"""DSOs whose MV grids a run did not simulate: devices for a whole connection point, and external DSOs."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandapower as pp

from flexloop.grid.split import split
from flexloop.grid.tables import BRANCH_BUSES, BUS_ELEMENTS, Net
from flexloop.inputs.serialisation import read_net
from flexloop.results.folder import GRID, Run


def replace_outside_dsos(net: Net, run: Run, states: Iterable[Mapping[str, Any]]) -> None:
    """Puts their grids out of service, and in each one's place a ward that draws what was recorded."""
    if not (outside := [state for state in states if "dso" in state and state["unit"] is None]):
        return
    scenario = run.scenario
    closing = [event["element"] for event in scenario["events"] if event["in_service"]]
    parts = split(read_net(run.path / GRID), scenario["grid"]["boundary_kv"], closing)
    for state in outside:
        own = parts.dsos[name := state["dso"]]
        for table in {*BUS_ELEMENTS, *BRANCH_BUSES} - {"ext_grid"}:
            net[table].loc[own[table].index, "in_service"] = False
        p_mw, q_mvar = np.nan_to_num(np.array([state["p_mw"], state["q_mvar"]], float))
        pp.create_ward(net, parts.terminals[name], p_mw, q_mvar, 0.0, 0.0, name=name)
