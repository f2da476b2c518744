"""The figures, named by their numbers in the paper."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from flexloop.arrays import Floats
from flexloop.results.folder import RunFolder, manifest_of
from flexloop.scenarios.paper.experiments import CONGESTED_DSOS, FORMS, INJECTIONS_MVAR, Results

_COLOURS = dict(zip(FORMS, ("#E69F00", "#D55E00", "#56B4E9", "#0072B2"), strict=True))
_HV_BUSES = slice(1, 31)
_LOSSES = 0.02  # of a region's P range: what Q may add to the losses while P still counts as unchanged


def figures(results: Results) -> Iterator[tuple[str, Figure]]:
    base = {form: results.closed[form, 0] for form in FORMS}
    yield "fig03-region", _regions([(CONGESTED_DSOS[0], base["lp-inner"], CONGESTED_DSOS[0])])
    yield "fig09-voltages", _profile(base, "vm_pu", _HV_BUSES, "Bus", "Voltage in pu", (0.94, 1.06))
    yield "fig10-currents", _profile(base, "loading_percent", slice(0, None), "Branch", "Loading in %", (100,))
    for number, form in ((11, "milp-3d"), (12, "lp-hull")):
        yield f"fig{number}-points-{form}", _regions([(f"{name}, {form}", base[form], name) for name in CONGESTED_DSOS])
        yield f"fig{number + 2}-q-v-slices-{form}", _q_v_slices(base[form])
    for number, name in enumerate(CONGESTED_DSOS, start=15):
        panels = [(f"{name}, {q} Mvar at bus 29", results.closed["lp-hull", q], name) for q in INJECTIONS_MVAR]
        yield f"fig{number}-injections-{name}", _regions(panels)


def _profile(
    runs: dict[str, RunFolder], column: str, shown: slice, x: str, y: str, limits: tuple[float, ...]
) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    before = runs["lp-inner"].table("grid")[f"{column}_uncontrolled"][0]
    numbers = np.arange(len(before))[shown]
    axes.plot(numbers, before[shown], "o-", color="black", markerfacecolor="white", linewidth=1, label="before")
    for form, run in runs.items():
        axes.plot(numbers, run.table("grid")[column][0][shown], ".-", color=_COLOURS[form], linewidth=1, label=form)
    for limit in limits:
        axes.axhline(limit, color="grey", linestyle="--")
    axes.set(xlabel=x, ylabel=y)
    figure.legend(loc="outside upper center", ncols=len(runs) + 1, frameon=False)
    return figure


def _state(run: RunFolder, name: str) -> tuple[dict[float, Floats], list[float], list[float]]:
    """A DSO's slices, and its point (P, Q, V) before and after."""
    region, state = (run.table(table).set_index("dso").loc[name] for table in ("regions", "dsos"))
    before = run.table("grid").vm_pu_uncontrolled[0][
        manifest_of(run)["buses"].index(manifest_of(run)["terminals"][name])
    ]
    slices = {vm_pu: np.stack(boundary) for vm_pu, boundary in zip(region.vm_pu, region.boundary, strict=True)}
    return slices, [state.baseline_p_mw, state.baseline_q_mvar, before], [state.p_mw, state.q_mvar, state.vm_pu]


def _mark(axes: Any, before: list[float], after: list[float]) -> None:
    axes.plot(*np.array([before, after]).T, color="#D55E00", linewidth=1)
    axes.plot(*np.array([before]).T, "o", color="black", markerfacecolor="white", label="before")
    axes.plot(*np.array([after]).T, "o", color="#D55E00", label="after")


def _regions(panels: list[tuple[str, RunFolder, str]]) -> Figure:
    columns, rows = min(len(panels), 2), (len(panels) + 1) // 2
    figure = Figure(figsize=(5.6 * columns, 4.8 * rows), layout="constrained")
    for k, (title, run, name) in enumerate(panels, start=1):
        axes: Any = figure.add_subplot(rows, columns, k, projection="3d")
        slices, before, after = _state(run, name)
        nearest = min(slices, key=lambda vm_pu: abs(vm_pu - after[2]))
        for vm_pu, boundary in slices.items():
            colour, width = ("#D55E00", 1.6) if vm_pu == nearest else ("#0072B2", 0.7)
            axes.plot(*np.vstack([boundary, boundary[:1]]).T, vm_pu, color=colour, linewidth=width)
        axes.view_init(elev=14, azim=-70)
        axes.locator_params(axis="y", nbins=4)
        _mark(axes, before, after)
        axes.set(title=title, xlabel="P in MW", ylabel="Q in Mvar", zlabel="V in pu")
        axes.set_box_aspect(None, zoom=0.88)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _q_v_slices(run: RunFolder) -> Figure:
    """The Q range against V of the other DSOs, without more curtailment than their own limits call for."""
    names = [name for name in manifest_of(run)["terminals"] if name not in CONGESTED_DSOS]
    figure = Figure(figsize=(11, 8), layout="constrained")
    grid = figure.subplots(-(-len(names) // 4), 4, sharex=True, sharey=True, squeeze=False)
    for axes, name in zip(grid.flat, names, strict=False):
        slices, before, after = _state(run, name)
        edges = [b[b[:, 0] <= b[:, 0].min() + _LOSSES * np.ptp(b[:, 0]), 1] for b in slices.values()]
        axes.fill_between(list(slices), [q.min() for q in edges], [q.max() for q in edges], color="#56B4E9", alpha=0.4)
        _mark(axes, before[:0:-1], after[:0:-1])
        axes.set_title(name)
    figure.supxlabel("V in pu")
    figure.supylabel("Q drawn in Mvar")
    figure.legend(*grid.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
