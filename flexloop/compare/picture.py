"""A comparison as a picture, by matplotlib. Each bar has its name and its figure beside it."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flexloop.compare.page import TITLES, colours_of
from flexloop.compare.spread import axes_of, over_seeds
from flexloop.errors import writing_to
from flexloop.files import replacing
from flexloop.sweep import report

_ROW_INCHES = 0.24


def write_picture(path: Path, table: pd.DataFrame) -> None:
    means, colours, headings = over_seeds(table), colours_of(table), axes_of(table)
    figure = Figure(figsize=(8, 1.2 + _ROW_INCHES * len(means)), layout="constrained")
    panels = figure.subplots(len(TITLES), len(headings), sharex="col", sharey="row")
    for row, (data, title) in zip(panels, TITLES.items(), strict=True):
        own = means[means.data == data]
        names = [f"{one.controller}, delay {one.delay_s:g} s".replace("$", r"\$") for one in own.itertuples()]
        for axes, (name, heading) in zip(row, headings.items(), strict=True):
            _bars(axes, own, name, [colours[one] for one in own.controller])
            axes.set(xlabel=heading, xlim=(0, 1.2 * np.nan_to_num(means[f"{name}_max"].max()) or 1))
            axes.label_outer()
        row[0].set_yticks(range(len(own)), names)
        row[0].invert_yaxis()
        row[0].set_title(title, loc="left", fontweight="bold")
    with writing_to(path), replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=110)


def _bars(axes: Axes, means: pd.DataFrame, name: str, colours: list[str]) -> None:
    """The mean, with a whisker from the least seed to the greatest."""
    mean, least, most = (means[f"{name}_{how}"].to_numpy(float) for how in ("mean", "min", "max"))
    axes.barh(range(len(means)), np.nan_to_num(mean), color=colours)
    axes.hlines(range(len(means)), least, most, color="#36414d", linewidth=1)
    for k, (value, end) in enumerate(zip(mean, np.nan_to_num(most), strict=True)):
        axes.annotate(report.figure(value) or "unknown", (end, k), (4, 0), textcoords="offset points", va="center")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.spines[["top", "right"]].set_visible(False)
