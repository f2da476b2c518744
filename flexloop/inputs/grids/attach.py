"""Joining MV nets to an HV net's buses."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.opf_costs import COST_TABLES
from flexloop.grid.remote_control import REGULATED_BUS
from flexloop.grid.split import DSO_COLUMN, IS_MV
from flexloop.grid.tables import BRANCH_BUSES, ELEMENTS, Net, copied, flags, numbers
from flexloop.grid.units import INJECTION_SIGN
from flexloop.inputs.grids.settings import TransformerSettings
from flexloop.inputs.names import ATTACHED, ORIGIN, ORIGIN_INDEX
from flexloop.settings import suggestion

_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_SAME_LEVEL = 0.15  # nominal voltages that differ by more than this share are different levels
_ANY_FIT = 'set "transformer" to a table such as { sn_mva = 10, vk_percent = 8 }'


@dataclass(frozen=True)
class Attachment:
    name: str
    net: Net  # without its ext_grids
    terminals: dict[int, int]  # from each bus that had one to the HV net's bus that takes its place
    notes: tuple[str, ...]


def attachment(
    hv: Net, mv: Net, name: str, buses: Sequence[int], transformer: str | TransformerSettings | None = None
) -> Attachment:
    """`buses` has an HV bus for each of the MV net's ext_grids and slack gens. A `transformer` goes before each."""
    mv, slack = copied(mv), flags(mv.gen, "slack")
    slacks = [one for rows in (mv.ext_grid, mv.gen[slack]) for one in rows[flags(rows, "in_service")].itertuples()]
    if len(slacks) != len(buses):
        raise InputError(f"give one HV bus for each ext_grid or slack gen in service: the MV grid has {len(slacks)}.")
    mv["ext_grid"], mv["gen"] = mv.ext_grid.iloc[:0], mv.gen[~slack]
    own, notes = [one.bus for one in slacks], list(_retune(mv, hv.f_hz))
    if transformer:
        notes += _free_busbars(mv, own)
    if isinstance(transformer, str):
        own = [_add_standard_transformer(mv, bus, transformer) for bus in own]
    elif transformer:
        levels = zip(slacks, hv.bus.vn_kv[list(buses)], strict=True)
        own = [_add_transformer(mv, one.bus, one.vm_pu, hv_kv, transformer) for one, hv_kv in levels]
        mv.bus[IS_MV] = 1.0
    for terminal, bus in zip(own, buses, strict=True):
        if not np.isclose(mv_kv := mv.bus.vn_kv[terminal], hv_kv := hv.bus.vn_kv[bus], rtol=_SAME_LEVEL):
            cure = "For any two voltages" if transformer else "If it lacks its transformer"
            raise InputError(f"the MV grid is fed at {mv_kv:g} kV, but bus {bus} has {hv_kv:g} kV. {cure}, {_ANY_FIT}.")
    return Attachment(name, mv, dict(zip(own, buses, strict=True)), tuple(f"{name}: {note}" for note in notes))


def index_stride(nets: Sequence[Net]) -> int:
    """A power of ten above every index, so that an element's own index can be read off its new one."""
    highest = max(int(np.abs(net[table].index.to_numpy(np.int64)).max(initial=0)) for net in nets for table in ELEMENTS)
    return int(10 ** max(len(str(highest)), 3))


def attach(hv: Net, attachments: Sequence[Attachment], stride: int) -> Net:
    """One net. The HV net keeps its indices; those of the k-th attachment, from 1, grow by k times `stride`."""
    shifted = [_shifted(one, k * stride) for k, one in enumerate(attachments, 1)]
    net = copy.copy(hv)
    net[ATTACHED] = stride, [one.name for one in attachments]
    for table in (*ELEMENTS, *_CHARACTERISTICS):
        if frames := [part[table] for part in (hv, *shifted) if len(part.get(table, ()))]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # on the type of empty columns, which `tidy` settles
                net[table] = pd.concat(frames, ignore_index=table in _CHARACTERISTICS)
    for table in COST_TABLES:
        each = ((k * stride, one.net.get(table, ())) for k, one in enumerate(attachments, 1))
        if costs := [rows.assign(element=rows.element + offset) for offset, rows in each if len(rows)]:
            frames = [
                rows for rows in (net.get(table, ()), *(rows[rows.et != "ext_grid"] for rows in costs)) if len(rows)
            ]
            net[table] = pd.concat(frames, ignore_index=True) if frames else net[table]
    return net


def _retune(mv: Net, f_hz: float) -> Iterator[str]:
    """Only the lines' charging depends on the net's frequency, as reactances are given in ohms."""
    if mv.f_hz != f_hz and numbers(mv.line, "c_nf_per_km", 0.0).any():
        mv.line["c_nf_per_km"] *= mv.f_hz / f_hz
        yield f"its lines keep the charging that they have at {mv.f_hz:g} Hz, though the HV grid has {f_hz:g} Hz."


def _free_busbars(mv: Net, busbars: list[int]) -> Iterator[str]:
    """Textbook feeders pin their slack's voltage by its limits, which no busbar behind a transformer can keep."""
    low, high = numbers(mv.bus, "min_vm_pu"), numbers(mv.bus, "max_vm_pu")
    if (pinned := mv.bus.index.isin(busbars) & (low == high)).any():
        others = mv.bus[~pinned]
        mv.bus.loc[pinned, "min_vm_pu"] = others.min_vm_pu.min()
        mv.bus.loc[pinned, "max_vm_pu"] = others.max_vm_pu.max()
        yield "the busbar's voltage limits leave no range, so it gets those of the other buses."


def _add_transformer(mv: Net, busbar: int, vm_pu: float, hv_kv: float, given: TransformerSettings) -> int:
    terminal, mv_kv = pp.create_bus(mv, hv_kv), mv.bus.vn_kv[busbar]
    tap = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_neutral": 0, "tap_pos": 0, "tap_setpoint_pu": vm_pu}
    tap |= {"tap_min": -given.tap_steps, "tap_max": given.tap_steps, "tap_step_percent": given.tap_step_percent}
    data = given.sn_mva, hv_kv, mv_kv, given.vkr_percent, given.vk_percent
    pp.create_transformer_from_parameters(mv, terminal, busbar, *data, 0, 0, **(tap if given.tap_steps else {}))
    return int(terminal)


def _add_standard_transformer(mv: Net, busbar: int, kind: str) -> int:
    types = pp.std_types.basic_trafo_std_types() | mv.std_types["trafo"]
    if kind not in types:
        raise InputError(f"there is no transformer type {kind!r}.{suggestion(kind, types)}")
    if not np.isclose(types[kind]["vn_lv_kv"], mv.bus.vn_kv[busbar], rtol=_SAME_LEVEL):
        raise InputError(
            f"the transformer {kind!r} does not fit the MV grid's {mv.bus.vn_kv[busbar]:g} kV. "
            f"For any two voltages, {_ANY_FIT}."
        )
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
        for column in rows.columns.intersection(BRANCH_BUSES.get(table, ("bus", REGULATED_BUS))):
            rows[column] = moved(rows[column])
        for column in rows.columns.intersection(["id_characteristic_table", "id_characteristic"]):
            rows[column] = rows[column].astype("Int64") + offset
        if table == "switch":
            rows["element"] = np.where(rows.et == "b", moved(rows.element), rows.element.to_numpy(np.int64) + offset)
        if table in INJECTION_SIGN:
            rows[ORIGIN], rows[ORIGIN_INDEX] = one.name, rows.index
        rows.index = rows.index.astype(np.int64) + offset
    return tables
