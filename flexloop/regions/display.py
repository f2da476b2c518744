"""A region in a notebook."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from flexloop.notebook import html_table, pyplot
from flexloop.regions.convex import area, as_complex
from flexloop.regions.slices import Slice, TerminalState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(
    slices: Sequence[Slice], baseline: TerminalState | None, least_bad: TerminalState | None, ax: "Axes | None"
) -> "Axes":
    plt = pyplot()
    ax = ax or plt.subplots(layout="constrained")[1]
    filled = sorted((one for one in slices if len(one.boundary)), key=lambda one: one.vm_pu)
    for one, colour in zip(filled, plt.get_cmap("viridis")(np.linspace(0, 0.85, len(filled))), strict=True):
        ax.fill(*one.boundary.T, facecolor=(*colour[:3], 0.08), edgecolor=colour, label=f"{one.vm_pu:g} pu")
    for point, name, marker in ((baseline, "Baseline", "o"), (least_bad, "Least violation", "x")):
        if point:
            ax.plot(point.p_mw, point.q_mvar, marker, color="black", label=f"{name} at {point.vm_pu:g} pu")
    ax.set(xlabel="P drawn from the HV bus in MW", ylabel="Q drawn in Mvar")
    if filled or baseline or least_bad:
        ax.legend(fontsize="small")
    return ax


def html(slices: Sequence[Slice], baseline: TerminalState | None) -> str:
    rows = []
    for one in slices:
        if len(one.boundary):
            ranges = [f"{values.min():.2f} to {values.max():.2f}" for values in one.boundary.T]
            rows.append([f"{one.vm_pu:g}", *ranges, f"{area(as_complex(one.boundary)):.2f}"])
        else:
            rows.append([f"{one.vm_pu:g}", "The limits cannot be kept", "", ""])
    caption = "PQ(V) region. Export is negative."
    if point := baseline:
        caption += f" The baseline is {point.p_mw:.2f} MW and {point.q_mvar:.2f} Mvar at {point.vm_pu:g} pu."
    return html_table(caption, ["V in pu", "P in MW", "Q in Mvar", "Area in MW Mvar"], rows)
