"""The page's first charts as a picture, by matplotlib."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from flexloop.compare.page import AXES, TITLES, colours_of
from flexloop.compare.spread import over_seeds
from flexloop.errors import writing_to
from flexloop.files import replacing

_MARKERS = "oDs^X*"


def write_picture(path: Path, table: pd.DataFrame) -> None:
    colours = colours_of(table)
    markers = {delay_s: _MARKERS[k % len(_MARKERS)] for k, delay_s in enumerate(sorted(set(table.delay_s)))}
    sizes = dict(zip(colours, np.linspace(12, 6, len(colours)), strict=True))  # so that equal figures stay visible
    figure, means = Figure(figsize=(8, 3.3), layout="constrained"), over_seeds(table)
    for axes, (data, title) in zip(figure.subplots(1, 2, sharex=True, sharey=True), TITLES.items(), strict=True):
        for _, row in means[(means.data == data) & (means.done > 0)].iterrows():
            _mark(axes, row, colours[row.controller], markers[row.delay_s], sizes[row.controller])
        axes.set(title=title, xlabel=AXES["cost"], ylabel=AXES["violation_s"])
        axes.set_yscale("symlog", linthresh=10)  # a round trip takes seconds, and a missed violation a whole interval
        axes.set_ylim(0, max(1.5 * np.nan_to_num(table.violation_s.max()), 10))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.label_outer()
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e9edf1")
    keys = [Line2D([], [], color=colour, linewidth=5) for colour in colours.values()]
    keys += [Line2D([], [], color="#36414d", marker=marker, mfc="none", linestyle="") for marker in markers.values()]
    names = [*(name.replace("$", r"\$") for name in colours), *(f"delay {delay_s:g} s" for delay_s in markers)]
    figure.legend(keys, names, loc="outside lower center", ncols=min(len(keys), 6), frameon=False)
    with writing_to(path), replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=110)


def _mark(axes: Axes, row: pd.Series, colour: str, marker: str, size: float) -> None:
    """The mean, with bars from the least to the most."""
    (x, *x_range), (y, *y_range) = (
        [row[f"{name}_{how}"] for how in ("mean", "min", "max")] for name in ("cost", "violation_s")
    )
    x_bar, y_bar = np.abs(np.subtract(x_range, x))[:, None], np.abs(np.subtract(y_range, y))[:, None]
    axes.errorbar(
        x, y, y_bar, x_bar, marker, color=colour, elinewidth=1, markersize=size, mfc="none", mew=1.6, clip_on=False
    )
