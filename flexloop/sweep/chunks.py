"""Cutting a run into time chunks, and joining their folders into an ordinary run folder."""

import itertools
import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet as pq

from flexloop.agents.clock import Clock, milliseconds
from flexloop.results.folder import MANIFEST, PARTS, Run, finished_parts
from flexloop.results.tables import COLUMNS
from flexloop.results.writer import PARQUET, Recording, Writer, write_json
from flexloop.scenarios.schema import Scenario

SEAMS = "seams.json"
_COMPARED = ["curtailed_mw", "hv_max_vm_pu", "hv_max_loading_percent"]
_TAPS = "dsos_with_other_taps"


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
    seams = [
        {"step": chunk.steps.start} | _jump(Run(before), Run(after), chunk)
        for (_, before), (chunk, after) in itertools.pairwise(folders.items())
    ]
    write_json(target / SEAMS, seams)
    Writer(target, recording).finish()


def seam_figures(folder: Path) -> dict[str, Any]:
    """Of a joined run: the number of seams, and each figure's largest jump at one."""
    seams = json.loads((folder / SEAMS).read_text(encoding="utf-8"))
    jumps = {name: [seam[name] for seam in seams if seam[name] is not None] for name in (*_COMPARED, _TAPS)}
    return {"seams": len(seams)} | {f"seam_{name}": max(found, default=None) for name, found in jumps.items()}


def _jump(before: Run, after: Run, chunk: Chunk) -> dict[str, float | None]:
    """How far apart two chunks ended the last interval of the lead-in, which both have run."""
    if not chunk.lead_in:
        return dict.fromkeys((*_COMPARED, _TAPS))
    step = [chunk.steps.start - 1]
    first, second = (run.table("steps", step, _COMPARED).iloc[0] for run in (before, after))
    taps = zip(*(run.table("dsos", step, ["tap_pos"]).tap_pos for run in (before, after)), strict=True)
    jump = {name: None if np.isnan(gap) else float(gap) for name, gap in (first - second).abs().items()}
    return jump | {_TAPS: sum(not np.array_equal(*pair) for pair in taps)}
