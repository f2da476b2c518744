"""Cutting a run into time chunks, and joining their folders into an ordinary run folder."""

import math
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.settings import DISPATCHES_PER_CAUSE
from flexloop.grid.storages import Storages
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.results.folder import MANIFEST, PARTS, RunFolder, finished_parts
from flexloop.results.tables import COLUMNS
from flexloop.results.writer import PARQUET, Recording, Writer
from flexloop.scenarios.schema import Scenario
from flexloop.scenarios.study import Study
from flexloop.sweep.seams import write_seams


class Chunk(NamedTuple):
    steps: range  # those that are kept
    lead_in: int  # how many are run before them
    continues: bool = False  # from the state in which the chunk before it ended, and so only after that one


@dataclass(frozen=True)
class Chunking:
    steps: int
    lead_in: int | None = None  # None is as long as old data counts, and all dispatches for a violation take

    def cut(self, study: Study) -> list[Chunk]:
        """No chunks if the run fits into one."""
        if (steps := study.inputs.steps) <= self.steps:
            return []
        spans = [range(start, min(start + self.steps, steps)) for start in range(0, steps, self.steps)]
        if _holds_energy(study.inputs.net):  # no lead-in brings back what a storage held
            return [Chunk(span, 0, continues=span.start > 0) for span in spans]
        lead_in = _lead_in(study) if self.lead_in is None else self.lead_in
        return [Chunk(span, min(lead_in, span.start)) for span in spans]


def _lead_in(study: Study) -> int:
    scenario, response = study.scenario, study.response
    one_way_s = scenario.links.largest("delay_s") + scenario.links.largest("jitter_s")
    round_trip_s = 2 * one_way_s + scenario.controller.fixed_computing_s + response.delay_s
    clock = Clock(milliseconds(scenario.time.interval_s))
    return math.ceil((clock.patience_ms(None) + DISPATCHES_PER_CAUSE * milliseconds(round_trip_s)) / clock.interval_ms)


def _holds_energy(net: Net) -> bool:
    units = Units.of(net)
    return bool(units.in_service[Storages.of(net, units).unit].any())


def reseeded(scenario: Scenario, chunk: Chunk) -> Scenario:
    """A message's fate goes by its number, which starts again in each chunk: with one seed all would lose the same."""
    if chunk.continues:
        return scenario
    seed = scenario.links.seed + ((chunk.steps.start - chunk.lead_in) << 32)
    return scenario.model_copy(update={"links": scenario.links.model_copy(update={"seed": seed})})


def join(folders: Mapping[Chunk, Path], target: Path, recording: Recording) -> None:
    """Fills the empty folder `target` with the chunks' rows, lead-ins left out."""
    first = next(iter(folders.values()))
    shutil.copy(first / MANIFEST, target)
    shutil.copytree(first / "inputs", target / "inputs")
    open_s = 0.0
    for chunk, folder in folders.items():
        part = target / PARTS / f"{chunk.steps.start:09d}"
        part.mkdir(parents=True)
        for name in (f"{table}.parquet" for table in COLUMNS):
            # A chunk whose lead-in reaches back to step 0 may be a complete run, whose parts are joined already.
            if files := [str(file) for one in finished_parts(folder) or [folder] if (file := one / name).exists()]:
                rows = pq.read_table(files, partitioning=None, filters=[("step", ">=", chunk.steps.start)])
                if name == "steps.parquet":
                    rows = rows if chunk.continues else _prolonged(open_s, rows, RunFolder(folder))
                    open_s = rows["open_violation_s"][-1].as_py()
                pq.write_table(rows, part / name, **PARQUET)
    write_seams({chunk.steps.start: folder for chunk, folder in folders.items()}, target)
    Writer(target, recording).finish()


def _prolonged(open_s: float, steps: pa.Table, chunk: RunFolder) -> pa.Table:
    """A violation that is open at a seam has lasted `open_s`, of which the next chunk saw only its lead-in."""
    lead_in = chunk.steps[chunk.steps.step < steps["step"][0].as_py()]
    if (unseen_s := open_s - lead_in.open_violation_s[-1:].sum()) <= 0:
        return steps
    lengths = steps.select(["open_violation_s", "time_to_clear_s"]).to_pandas()
    lasts = ((lengths.open_violation_s > 0) & lengths.time_to_clear_s.isna()).cummin()
    lengths.loc[lasts, "open_violation_s"] += unseen_s
    if not lasts.all():
        ends = lasts.idxmin()
        lengths.loc[ends, "time_to_clear_s"] = np.nan_to_num(lengths.time_to_clear_s[ends]) + unseen_s
    for name, values in lengths.items():
        steps = steps.set_column(steps.schema.get_field_index(name), name, pa.array(values, pa.float64()))
    return steps
