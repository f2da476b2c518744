"""How far apart the two chunks at each seam are. A chunk starts cold, and has only its lead-in to catch up."""

import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexloop.results.folder import RunFolder
from flexloop.results.writer import write_json

SEAMS = "seams.json"
_COMPARED = ["curtailed_mw", "hv_max_vm_pu", "hv_max_loading_percent"]
_FIGURES = (*_COMPARED, "dsos_with_other_taps", "other_controls")


def write_seams(folders: Mapping[int, Path], target: Path) -> None:
    """`folders` has each chunk's, by the first step that is kept of it."""
    seams = [
        {"step": step} | dict.fromkeys(_FIGURES) | _jumps(RunFolder(earlier), RunFolder(later), [step - 1])
        for (_, earlier), (step, later) in itertools.pairwise(folders.items())
    ]
    write_json(target / SEAMS, seams)


def seam_figures(folder: Path) -> dict[str, Any]:
    """Of a joined run: the number of seams, and each figure's largest jump at one."""
    seams = json.loads((folder / SEAMS).read_text(encoding="utf-8"))
    jumps = {name: [seam[name] for seam in seams if seam.get(name) is not None] for name in _FIGURES}
    return {"seams": len(seams)} | {f"seam_{name}": max(found, default=None) for name, found in jumps.items()}


def _jumps(before: RunFolder, after: RunFolder, step: list[int]) -> dict[str, float | None]:
    """At the end of the lead-in, which both chunks have run. Without one, nothing is known."""
    first, second = (run.table("steps", step, _COMPARED) for run in (before, after))
    if second.empty:
        return {}
    taps = zip(*(run.table("dsos", step, ["tap_pos"]).tap_pos for run in (before, after)), strict=True)
    controls = [set(_entries(run.table("grid", step), "control", "control_value").items()) for run in (before, after)]
    jumps = {name: None if np.isnan(gap) else float(gap) for name, gap in (first - second).iloc[0].abs().items()}
    return jumps | {
        "dsos_with_other_taps": sum(not np.array_equal(*pair) for pair in taps),
        "other_controls": len({name for name, _ in controls[0] ^ controls[1]}),
    }


def _entries(rows: pd.DataFrame, keys: str, values: str) -> dict[str, float]:
    pairs = rows[[keys, values]].dropna().itertuples(index=False)
    return {key: float(value) for pair in pairs for key, value in zip(*pair, strict=True)}
