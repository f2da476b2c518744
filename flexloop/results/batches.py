"""Reading a run's tables piece by piece, so that memory does not grow with the run."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flexloop.errors import InputError
from flexloop.results.folder import RunFolder, manifest_of, table_files
from flexloop.results.tables import schema

_VALUES = 500_000  # in one batch, counting those inside lists


def batches(
    run: RunFolder, name: str, columns: Sequence[str] | None = None, steps: Sequence[int] | None = None
) -> Iterator[pa.Table]:
    """The table's rows in order, with `step` and the given columns. No batch is empty."""
    wanted = schema(name, manifest_of(run)["timezone"])
    if columns is not None:
        wanted = pa.schema([wanted.field(column) for column in ("step", *columns)])
    try:
        for path in table_files(run.path, name):
            with pq.ParquetFile(path) as file:
                for batch in _read(file, wanted, steps):
                    table = _conform(batch, wanted)
                    if steps is not None:
                        table = table.filter(pc.is_in(table["step"], pa.array(steps, pa.int64())))
                    if len(table):
                        yield table
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{run.path}: the table {name!r} is damaged ({error}).") from error


def _read(file: pq.ParquetFile, wanted: pa.Schema, steps: Sequence[int] | None) -> Iterator[pa.RecordBatch]:
    present = [name for name in wanted.names if name in file.schema_arrow.names]
    for k in range(file.num_row_groups):
        group = file.metadata.row_group(k)
        chunks = [group.column(c) for c in range(group.num_columns)]
        span = next((chunk.statistics for chunk in chunks if chunk.path_in_schema == "step"), None)
        if steps is not None and span and span.has_min_max and not any(span.min <= s <= span.max for s in steps):
            continue
        if values := sum(chunk.num_values for chunk in chunks if chunk.path_in_schema.split(".")[0] in present):
            rows = int(np.clip(_VALUES * group.num_rows // values, 1, group.num_rows))
            yield from file.iter_batches(rows, [k], present, use_threads=False)


def _conform(batch: pa.RecordBatch, wanted: pa.Schema) -> pa.Table:
    """A column that is newer than the folder is null."""
    arrays = [
        batch[field.name].cast(field.type) if field.name in batch.schema.names else pa.nulls(len(batch), field.type)
        for field in wanted
    ]
    return pa.table(arrays, schema=wanted)
