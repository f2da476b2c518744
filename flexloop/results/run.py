"""A run folder as users get it, which can show itself in a notebook."""

from typing import TYPE_CHECKING

import numpy as np

from flexloop.grid.tables import numbers
from flexloop.notebook import html_table, pyplot
from flexloop.results.folder import RunFolder
from flexloop.results.migrations import worst
from flexloop.results.report.hv_grid import HvGrid
from flexloop.results.verdict import SPENT, TIMES, judge, worth_showing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CASES = ("_uncontrolled", "Without control", "tab:orange"), ("", "With control", "tab:blue")


class Run(RunFolder):
    """A run folder, finished or not. A notebook shows its verdict and its accounts."""

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        return _html(self)

    def plot(self) -> "Figure":
        """Draws each interval's worst HV voltages and loading, and its mean curtailment. It needs the extra `plot`."""
        return _plot(self)


def _plot(run: RunFolder) -> "Figure":
    steps, grid, hours = run.steps, HvGrid(run), run.scenario["time"]["interval_s"] / 3600
    figure: Figure = pyplot().figure(figsize=(7, 6), layout="constrained")
    voltage, loading, curtailed = figure.subplots(3, sharex=True)
    unit, per_hour = ("h", 1) if len(steps) * hours >= 1 else ("s", 3600)
    edges = per_hour * hours * ((steps.step.iloc[0] if len(steps) else 0) + np.arange(len(steps) + 1))
    for case, name, colour in _CASES:
        style = {"baseline": None, "color": colour, "label": name, "linewidth": 1.5}
        for end in ("max", "min"):
            voltage.stairs(worst(steps, f"hv_{end}_vm_pu{case}"), edges, **style)
        loading.stairs(worst(steps, f"hv_max_loading_percent{case}"), edges, **style)
    buses, branches = slice(grid.size), slice(grid.size, None)
    tightest = grid.high[buses].min(), grid.low[buses].max(), grid.high[branches].min(initial=np.inf)
    for axes, limit in zip((voltage, voltage, loading), tightest, strict=True):
        if np.isfinite(limit):
            axes.axhline(limit, color="grey", linestyle="--", linewidth=1, label="Tightest limit")
    curtailed.stairs(numbers(steps, "curtailed_mwh", hours * numbers(steps, "curtailed_mw")) / hours, edges, fill=True)
    voltage.set(ylabel="HV voltages in pu", title=judge(run.summary).headline)
    loading.set_ylabel("Highest loading in %")
    loading.legend(fontsize="small")
    curtailed.set(ylabel="Curtailed in MW", xlabel=f"Time from the start in {unit}")
    return figure


def _html(run: RunFolder) -> str:
    summary, verdict = run.summary, judge(run.summary)
    rows = [
        (
            one.title,
            one.text(summary),
            one.text(summary, "_uncontrolled") if f"{one.key}_uncontrolled" in summary else "",
        )
        for one in worth_showing((*TIMES, *SPENT), summary)
    ]
    caption = " ".join([f"{verdict.headline}.", *verdict.remarks])
    return html_table(caption, [run.path.name, "With control", "Without control"], rows)
