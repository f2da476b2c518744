"""The benchmarks' grids: SimBench at noon on the bundled day, and larger ones made from it."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import simbench

from benchmarks.ipopt import with_opf_columns
from flexloop.grid.profiles import Schedule
from flexloop.grid.split import split
from flexloop.grid.units import Units
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.study import prepare

BUS_COLUMNS = {
    "line": ["from_bus", "to_bus"],
    "trafo": ["hv_bus", "lv_bus"],
    "switch": ["bus"],
    **{table: ["bus"] for table in ("load", "sgen", "storage")},
}
STRIDE = 100_000  # between the index labels of copies


@cache
def congested_study(threads=None, steps=12):
    """simbench-day from 11:00, when every interval has an overloaded line."""
    overrides = {"time.start": "2016-07-25T11:00:00", "time.steps": steps, "record.report": False}
    return prepare(load_scenario("simbench-day", overrides | ({"dsos.threads": threads} if threads else {})))


def mv_grid(name):
    """One of its MV grids at 12:30, with its taps in the middle."""
    inputs = congested_study().inputs
    net = copy.deepcopy(split(inputs.net).dsos[name])
    units = Units.of(net)
    units.write(net, Schedule(units, inputs.profiles, inputs.start, 900).at(6) * units.sign)
    return with_opf_columns(net)


def with_little_load(code="1-MVLV-rural-all-2-no_sw"):
    """With so little load and so much sun that the MV/LV transformers bind."""
    net = simbench.get_simbench_net(code)
    net["profiles"] = {}
    net.load[["p_mw", "q_mvar"]] *= 0.2
    net.sgen["p_mw"] *= 0.7
    net.storage["p_mw"] = 0.0  # as given they discharge at full power, which alone overloads the transformers
    return with_opf_columns(net)


def repeated(net, times, shared):
    """Copies of all that is in a net, joined at the buses `shared`."""
    whole = copy.deepcopy(net)
    for table, columns in {"bus": [], **BUS_COLUMNS}.items():
        copies = [net[table]]
        for k in range(1, times):
            rows = net[table].drop(shared) if table == "bus" else net[table].copy()
            for column in columns:
                rows[column] = np.where(rows[column].isin(shared), rows[column], rows[column] + k * STRIDE)
            if table == "switch":
                rows["element"] += k * STRIDE
            if "subnet" in rows:
                rows["subnet"] = rows.subnet + f"/{k}"
            copies.append(rows.set_axis(rows.index + k * STRIDE))
        whole[table] = pd.concat(copies) if len(net[table]) else net[table]
    return whole


def with_more_feeders(net, times):
    """Every feeder so many times, on one busbar behind transformers as much larger."""
    busbars = [*net.ext_grid.bus, *net.trafo.lv_bus.unique()]
    whole = repeated(net, times, busbars)
    whole["trafo"] = net.trafo.assign(parallel=times)
    return whole


def with_finer_feeders(net, times):
    """Every line cut into so many pieces, and the units at its far end spread over them."""
    whole, lines = copy.deepcopy(net), net.line
    opened = net.switch.element[(net.switch.et == "l") & ~net.switch.closed]
    cut = lines.drop(opened).drop_duplicates("to_bus")
    whole.line.loc[cut.index, "length_km"] /= times
    for k in range(1, times):
        joint = cut.to_bus.to_numpy() + k * STRIDE
        whole["bus"] = pd.concat([whole.bus, net.bus.loc[cut.to_bus].set_axis(joint)])
        pieces = whole.line.loc[cut.index].assign(to_bus=joint).set_axis(cut.index + k * STRIDE)
        whole.line.loc[cut.index, "from_bus"] = joint
        whole["line"] = pd.concat([whole.line, pieces])
    for table in ("load", "sgen", "storage"):
        spread = net[table].bus.isin(cut.to_bus)
        powers = [name for name in net[table] if name.endswith(("_mw", "_mvar", "_mva"))]
        whole[table][powers] = net[table][powers].astype(float).div(np.where(spread, times, 1), axis=0)
        share = whole[table][spread]
        extra = [share.assign(bus=share.bus + k * STRIDE).set_axis(share.index + k * STRIDE) for k in range(1, times)]
        whole[table] = pd.concat([whole[table], *extra])
    return whole
