"""A run's tables as CSV. A cell holds one value, so each list column becomes a file with a row per entry."""

import codecs
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from flexloop.errors import InputError
from flexloop.files import replacing
from flexloop.results.batches import batches
from flexloop.results.elements import given_names, read_elements
from flexloop.results.folder import RunFolder, manifest_of
from flexloop.results.spreadsheet import as_text
from flexloop.results.tables import schema
from flexloop.settings import suggestion

Shape = Callable[[pa.Table], pa.Table]

_UNITS = ["unit", "unit_p_mw", "unit_q_mvar", "unit_available_mw"]
_RELIEFS = ["party", "relief_per_mw", "relief_per_mvar", "price_per_mwh"]
_CURES = ["cure_outage", "cure_party", "cure_p_mw", "cure_q_mvar", "cure_control_value"]
_OUTAGES = ("outage", "outage_element", "outage_value", "outage_insecure")


def write_csv(
    run: RunFolder, folder: Path, names: Sequence[str] = (), step: int | None = None, *, overwrite: bool = False
) -> list[Path]:
    """Writes the named files, or all of them; whole, or for one step."""
    files = _Shapes(run).files()
    if unknown := [name for name in names if name not in files]:
        known = f"There are {', '.join(files)}."
        raise InputError(*(f"--table: no table {name!r}.{suggestion(name, list(files))} {known}" for name in unknown))
    if step is not None and step not in run.steps.step.array:
        raise InputError(f"--step: {run.path} does not hold step {step}.")
    paths = {name: folder / f"{name}.csv" for name in names or files}
    try:
        if not overwrite and (taken := [path for path in paths.values() if path.exists()]):
            raise InputError(f"--csv: {taken[0]} exists already. Name another folder, or pass --overwrite.")
        for name, path in paths.items():
            _write(run, path, *files[name], None if step is None else [step])
    except OSError as error:
        raise InputError(f"--csv: cannot write to {folder}: {error.strerror or error}.") from error
    return list(paths.values())


def _write(run: RunFolder, path: Path, sources: Sequence[str], shape: Shape, steps: list[int] | None) -> None:
    held = pa.array(run.steps.step, pa.int64())
    times = pa.array([time.isoformat(" ") for time in run.steps.time], pa.string())

    def cells(table: pa.Table) -> pa.Table:
        table = shape(table.drop_columns("time") if "time" in table.column_names else table)
        columns = [as_text(column) if pa.types.is_string(column.type) else column for column in table.columns]
        return pa.table(columns, table.column_names).add_column(1, "time", times.take(pc.index_in(table["step"], held)))

    header = cells(schema(sources[0], manifest_of(run)["timezone"]).empty_table()).schema
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(codecs.BOM_UTF8)  # without it Excel assumes a Windows code page
        with pyarrow.csv.CSVWriter(file, header) as writer:
            for table in (table for source in sources for table in batches(run, source, steps=steps)):
                writer.write_table(cells(table.filter(pc.is_in(table["step"], held))))


class _Shapes:
    def __init__(self, run: RunFolder) -> None:
        self._run = run

    def files(self) -> dict[str, tuple[Sequence[str], Shape]]:
        """Each file's source tables, and how their rows become its rows."""
        return {
            "steps": (["steps"], _steps),
            "grid": (["grid"], _scalars),
            "buses": (["grid"], lambda table: self._elements(table, "bus", "buses", "vm_pu")),
            "branches": (["grid"], lambda table: self._elements(table, "branch", "branches", "loading_percent")),
            "dsos": (["dsos"], _scalars),
            "taps": (["dsos"], lambda table: _entries(table, ["dso"], ["trafo", "tap_pos"])),
            "units": (["grid", "dsos"], lambda table: _owned(table, _UNITS)),
            "switching": (["grid", "dsos"], lambda table: _owned(table, ["switched", "switched_on"])),
            "storages": (["grid", "dsos"], lambda table: _owned(table, ["storage", "soc_percent"])),
            "shifts": (["grid", "dsos"], lambda table: _owned(table, ["shifted_load", "shifted_mwh"])),
            "controls": (["grid"], lambda table: _entries(table, [], ["control", "control_value"])),
            "outages": (["grid"], lambda table: _entries(table, [], _OUTAGES)),
            "outages_left_out": (["grid"], lambda table: _entries(table, [], ["outages_left_out"])),
            "cures": (["grid"], lambda table: _entries(table, [], _CURES)),
            "settlement": (["settlement"], _scalars),
            "limits": (["limits"], lambda table: _steps(table.drop_columns(_RELIEFS))),
            "reliefs": (["limits"], lambda table: _entries(table, ["element", "outage"], _RELIEFS)),
            "states": (["states"], _scalars),
            "spans": (["spans"], _scalars),
            "regions": (["regions"], _outlines),
            "halfspaces": (["regions"], _halfspaces),
            "costs": (["regions"], _costs),
            "setpoints": (["setpoints"], _scalars),
            "coupled": (["coupled"], _scalars),
            "messages": (["messages"], _scalars),
        }

    @cached_property
    def _names(self) -> dict[str, pa.Array]:
        manifest, tables = manifest_of(self._run), read_elements(self._run)
        elements = {"buses": [f"bus.{bus}" for bus in manifest["buses"]], "branches": manifest["branches"]}
        return {key: pa.array(given_names(tables, names), pa.string()) for key, names in elements.items()}

    def _elements(self, table: pa.Table, title: str, key: str, column: str) -> pa.Table:
        """A row for every element in every step, with empty cells where there was no power flow."""
        labels = pa.array(manifest_of(self._run)[key], pa.int64() if key == "buses" else pa.string())
        which = np.tile(np.arange(len(labels)), len(table))
        steps = np.repeat(table["step"].to_numpy(), len(labels))
        columns = {"step": steps, title: labels.take(which), "name": self._names[key].take(which)}
        for name in (column + case + when for when in ("", "_worst") for case in ("", "_uncontrolled")):
            lists = table[name].combine_chunks()
            columns[name] = pc.list_flatten(lists.fill_null(pa.scalar([None] * len(labels), lists.type)))
        return pa.table(columns)


def _scalars(table: pa.Table) -> pa.Table:
    return table.select([field.name for field in table.schema if not pa.types.is_list(field.type)])


def _steps(table: pa.Table) -> pa.Table:
    for name in (field.name for field in table.schema if pa.types.is_list(field.type)):
        table = table.set_column(table.column_names.index(name), name, pc.binary_join(table[name], " "))
    return table


def _entries(table: pa.Table, keys: Sequence[str], lists: Sequence[str]) -> pa.Table:
    """A row for each entry of lists that run in parallel."""
    table = table.filter(pc.is_valid(table[lists[0]]))
    rows = table.select(["step", *keys]).take(pc.list_parent_indices(table[lists[0]]))
    offsets = pa.array(np.append(0, pc.list_value_length(table[lists[0]])).cumsum(), pa.int32())
    for name in lists:  # one that is newer than the folder is null
        blank = pa.ListArray.from_arrays(offsets, pa.nulls(len(rows), table[name].type.value_type))
        rows = rows.append_column(name, pc.list_flatten(pc.coalesce(table[name], blank)))
    return rows


def _owned(table: pa.Table, lists: Sequence[str]) -> pa.Table:
    """What is in the HV grid has no DSO."""
    if "dso" not in table.column_names:
        table = table.append_column("dso", pa.nulls(len(table), pa.string()))
    return _entries(table, ["dso"], lists)


def _spread(table: pa.Table, column: str, names: Sequence[str]) -> pa.Table:
    for k, name in enumerate(names):
        table = table.append_column(name, pc.list_element(table[column], k))
    return table.drop_columns(column)


def _outlines(table: pa.Table) -> pa.Table:
    slices = _entries(table, ["dso", "sequence"], ["vm_pu", "boundary"])
    return _spread(_entries(slices, ["dso", "sequence", "vm_pu"], ["boundary"]), "boundary", ["p_mw", "q_mvar"])


def _costs(table: pa.Table) -> pa.Table:
    return _spread(_entries(table, ["dso", "sequence"], ["costs"]), "costs", ["c_p", "c_q", "c_v", "c_0"])


def _halfspaces(table: pa.Table) -> pa.Table:
    return _spread(_entries(table, ["dso", "sequence"], ["halfspaces"]), "halfspaces", ["a_p", "a_q", "a_v", "b"])
