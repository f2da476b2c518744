"""What the DSOs with several infeeds offered and delivered at each terminal."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexloop.agents.equivalents import draws_of, outline, reach, shares_taken
from flexloop.agents.messages import Equivalent, Infeed
from flexloop.arrays import Complexes, Floats
from flexloop.grid.split import with_several
from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder, terminals_of
from flexloop.results.report.page import BLUE, GREEN, ORANGE, asset, render, write_page
from flexloop.results.report.timeline import Timeline

_MAX_TERMINALS = 24
_QUANTITIES = {"p_mw": ("P", "MW"), "q_mvar": ("Q", "Mvar")}
_KINDS = "max_", "min_", "baseline_", ""
_COLUMNS = [f"infeed_{kind}{name}" for name in _QUANTITIES for kind in _KINDS]


def infeed_charts(run: RunFolder, timeline: Timeline) -> tuple[dict[str, dict[str, Any]], int]:
    """By the id of their element: a chart of P and one of Q for each terminal. Also how many terminals are left out."""
    terminals = [(name, k, bus) for name, own in with_several(terminals_of(run)).items() for k, bus in enumerate(own)]
    shown = terminals[:_MAX_TERMINALS]
    values = np.full((len(shown), len(_COLUMNS), len(timeline.step)), np.nan)
    for table in batches(run, "dsos", ["dso", *_COLUMNS]) if shown else ():
        rows = table.filter(np.isin(table["dso"], [one[0] for one in shown]) & np.isin(table["step"], timeline.step))
        for row in rows.to_pylist():
            for place, k in ((place, k) for place, (name, k, _) in enumerate(shown) if name == row["dso"]):
                at = np.searchsorted(timeline.step, row["step"])
                values[place, :, at] = [row[column][k] if row[column] else np.nan for column in _COLUMNS]
    charts = {
        f"infeed-{place}-{letter}": {
            "title": f"{letter} of {name} at bus {bus}",
            "unit": unit,
            "lines": _lines(timeline, own),
        }
        for place, (name, _, bus) in enumerate(shown)
        for (letter, unit), own in zip(_QUANTITIES.values(), np.split(values[place], 2), strict=True)
    }
    return charts, len(terminals) - len(shown)


def binding_dsos(steps: pd.DataFrame) -> list[tuple[str, int]]:
    """In how many intervals a limit in each one's grid was binding."""
    names = (name for names in steps.binding.dropna() for name in names)
    return Counter(name.removeprefix("dso.") for name in names if name.startswith("dso.")).most_common()


def _lines(timeline: Timeline, values: Floats) -> list[dict[str, Any]]:
    """Where intervals share a point, it shows the one in which most was taken."""
    most, least, baseline, drawn = values
    taken, offered = np.nan_to_num(np.abs(drawn - baseline)), {"name": "Offered", "colour": GREEN, "band": True}
    gravest = taken == timeline.highest(taken)[timeline.bucket(timeline.step)]
    most, least, baseline, drawn = (timeline.highest(np.where(gravest, one, np.nan)).round(3) for one in values)
    return [
        offered | {"y": most},
        offered | {"y": least, "lowest": True},
        {"name": "Baseline", "colour": ORANGE, "y": baseline},
        {"name": "Drawn", "colour": BLUE, "y": drawn},
    ]


def terminal_outlines(equivalent: Equivalent, present: Sequence[Infeed]) -> list[Complexes]:
    """For each terminal, the corners of all that the clusters can make of its draw."""
    moves = reach(equivalent)
    baselines = draws_of(present) - moves @ shares_taken(equivalent)
    return [baseline + outline(own) for baseline, own in zip(baselines, moves, strict=True)]


def write_equivalent_page(equivalent: Equivalent, present: Sequence[Infeed], name: str, path: Path) -> Path:
    terminals = [
        {"draw": [one.p_mw, one.q_mvar], "p": corners.real.round(3), "q": corners.imag.round(3)}
        for one, corners in zip(present, terminal_outlines(equivalent, present), strict=True)
    ]
    body = render(asset("equivalent.html"), name=name, equivalent=equivalent)
    return write_page(path, f"Offer of {name}", body, data={"terminals": terminals}, scripts=[asset("equivalent.js")])
