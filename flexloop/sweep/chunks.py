"""Cutting a run into time chunks, and joining their folders into an ordinary run folder."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq

from flexloop.agents.clock import Clock, milliseconds
from flexloop.results.folder import MANIFEST, PARTS, finished_parts
from flexloop.results.tables import COLUMNS
from flexloop.results.writer import PARQUET, Recording, Writer
from flexloop.scenarios.schema import Scenario
from flexloop.sweep.seams import write_seams


class Chunk(NamedTuple):
    steps: range  # those that are kept
    lead_in: int  # how many are run before them


@dataclass(frozen=True)
class Chunking:
    steps: int
    lead_in: int | None = None  # None is as long as setpoints and regions last by default

    def cut(self, steps: int, interval_s: float) -> list[Chunk]:
        """No chunks if the run fits into one."""
        clock = Clock(milliseconds(interval_s))
        lead_in = -(-clock.patience_ms(None) // clock.interval_ms) if self.lead_in is None else self.lead_in
        starts = range(0, steps, self.steps) if steps > self.steps else ()
        return [Chunk(range(start, min(start + self.steps, steps)), min(lead_in, start)) for start in starts]


def reseeded(scenario: Scenario, chunk: Chunk) -> Scenario:
    """A message's fate goes by its number, which starts again in each chunk: with one seed all would lose the same."""
    seed = scenario.links.seed + ((chunk.steps.start - chunk.lead_in) << 32)
    return scenario.model_copy(update={"links": scenario.links.model_copy(update={"seed": seed})})


def join(folders: Mapping[Chunk, Path], target: Path, recording: Recording) -> None:
    """Fills the empty folder `target` with the chunks' rows, lead-ins left out."""
    first = next(iter(folders.values()))
    shutil.copy(first / MANIFEST, target)
    shutil.copytree(first / "inputs", target / "inputs")
    for chunk, folder in folders.items():
        part = target / PARTS / f"{chunk.steps.start:09d}"
        part.mkdir(parents=True)
        for name in (f"{table}.parquet" for table in COLUMNS):
            # A chunk whose lead-in reaches back to step 0 may be a complete run, whose parts are joined already.
            if files := [str(file) for one in finished_parts(folder) or [folder] if (file := one / name).exists()]:
                rows = pq.read_table(files, partitioning=None, filters=[("step", ">=", chunk.steps.start)])
                pq.write_table(rows, part / name, **PARQUET)
    write_seams({chunk.steps.start: folder for chunk, folder in folders.items()}, target)
    Writer(target, recording).finish()
