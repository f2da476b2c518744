"""Joining MV nets to an HV net's buses."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.split import DSO_COLUMN
from flexloop.grid.tables import BRANCH_BUSES, ELEMENTS, Net, copied, flags
from flexloop.grid.units import INJECTION_SIGN
from flexloop.inputs.names import ORIGIN, ORIGIN_INDEX
from flexloop.settings import suggestion

_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_SAME_LEVEL = 0.15  # nominal voltages that differ by more than this share are different levels


@dataclass(frozen=True)
class Attachment:
    name: str
    net: Net  # without its ext_grids
    terminals: dict[int, int]  # from each bus that had one to the HV net's bus that takes its place


def attachment(hv: Net, mv: Net, name: str, buses: Sequence[int], transformer: str | None = None) -> Attachment:
    """`buses` has an HV bus for each of the MV net's ext_grids. A `transformer` type is put in front of each."""
    own = mv.ext_grid.bus[flags(mv.ext_grid, "in_service")].tolist()
    if len(own) != len(buses):
        raise InputError(f"give one HV bus for each ext_grid in service: the MV grid has {len(own)}.")
    if mv.f_hz != hv.f_hz:
        raise InputError(f"the MV grid has f_hz = {mv.f_hz:g} and the HV grid {hv.f_hz:g}. Make them agree.")
    mv = copied(mv) if transformer else copy.copy(mv)
    mv["ext_grid"] = mv.ext_grid.iloc[:0]
    if transformer:
        own = [_add_transformer(mv, bus, transformer) for bus in own]
    for terminal, bus in zip(own, buses, strict=True):
        if not np.isclose(mv_kv := mv.bus.vn_kv[terminal], hv_kv := hv.bus.vn_kv[bus], rtol=_SAME_LEVEL):
            cure = "Choose another bus or type" if transformer else 'If it lacks its transformer, set "transformer"'
            raise InputError(f"the MV grid is fed at {mv_kv:g} kV, but bus {bus} has {hv_kv:g} kV. {cure}.")
    return Attachment(name, mv, dict(zip(own, buses, strict=True)))


def index_stride(nets: Sequence[Net]) -> int:
    """A power of ten above every index, so that an element's own index can be read off its new one."""
    highest = max(int(np.abs(net[table].index.to_numpy(np.int64)).max(initial=0)) for net in nets for table in ELEMENTS)
    return int(10 ** max(len(str(highest)), 3))


def attach(hv: Net, attachments: Sequence[Attachment], stride: int) -> Net:
    """One net. The HV net keeps its indices; those of the k-th attachment, from 1, grow by k times `stride`."""
    shifted = [_shifted(one, k * stride) for k, one in enumerate(attachments, 1)]
    net = copy.copy(hv)
    for table in (*ELEMENTS, *_CHARACTERISTICS):
        if frames := [part[table] for part in (hv, *shifted) if len(part.get(table, ()))]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # on the type of empty columns, which `tidy` settles
                net[table] = pd.concat(frames, ignore_index=table in _CHARACTERISTICS)
    return net


def _add_transformer(mv: Net, busbar: int, kind: str) -> int:
    types = pp.std_types.basic_trafo_std_types() | mv.std_types["trafo"]
    if kind not in types:
        raise InputError(f"there is no transformer type {kind!r}.{suggestion(kind, types)}")
    if not np.isclose(types[kind]["vn_lv_kv"], mv.bus.vn_kv[busbar], rtol=_SAME_LEVEL):
        raise InputError(f"the transformer {kind!r} does not fit the MV grid's {mv.bus.vn_kv[busbar]:g} kV.")
    mv.std_types["trafo"] = types
    terminal = pp.create_bus(mv, types[kind]["vn_hv_kv"])
    pp.create_transformer(mv, terminal, busbar, kind)
    return int(terminal)


def _shifted(one: Attachment, offset: int) -> dict[str, pd.DataFrame]:
    def moved(buses: pd.Series) -> list[int]:
        return [one.terminals.get(bus, bus + offset) for bus in buses.tolist()]

    tables = {table: one.net[table].copy() for table in (*ELEMENTS, *_CHARACTERISTICS) if len(one.net.get(table, ()))}
    tables["bus"] = tables["bus"].drop(index=list(one.terminals)).assign(**{DSO_COLUMN: one.name})
    for table, rows in tables.items():
        for column in rows.columns.intersection(BRANCH_BUSES.get(table, ("bus",))):
            rows[column] = moved(rows[column])
        for column in rows.columns.intersection(["id_characteristic_table", "id_characteristic"]):
            rows[column] = rows[column].astype("Int64") + offset
        if table == "switch":
            rows["element"] = np.where(rows.et == "b", moved(rows.element), rows.element.to_numpy(np.int64) + offset)
        if table in INJECTION_SIGN:
            rows[ORIGIN], rows[ORIGIN_INDEX] = one.name, rows.index
        rows.index = rows.index.astype(np.int64) + offset
    return tables
