"""The paper's experiments, and the README's picture of one of its regions."""

from matplotlib.figure import Figure

import flexloop
from benchmarks.figures.pages import IMAGES, table
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.paper.experiments import run_experiments
from flexloop.scenarios.study import prepare

FORMS = {
    "milp-2d": "MILP, 2D at the measured voltage",
    "milp-3d": "MILP, 3D cells",
    "lp-hull": "LP, convex hull",
    "lp-inner": "LP, inner form",
}


def paper(folder):
    tables = run_experiments(folder, lambda name: None).tables
    methods, missed, volumes = (tables[name] for name in ("methods", "deliverability", "volumes"))
    rows = [
        (
            title,
            f"{methods.cost[form]:.0f}",
            f"{methods.decision_ms[form] / methods.decision_ms['lp-hull']:.0f} ×",
            f"{missed.undelivered_percent[form]:.3f} % of {missed.dispatched_mva[form]:.0f} MVA",
            f"{missed.worst_miss_mva[form]:.3f} MVA",
        )
        for form, title in FORMS.items()
    ]
    flat, solid = missed.loc["milp-2d"], missed.loc["lp-inner"]
    hull, inner = volumes.excess_percent[["hull", "inner"]]
    return {
        "paper": table(["Method and regions", "Cost", "Time against the hull", "Not delivered", "Worst miss"], rows),
        "volumes": f"{hull:.1f} % too large, and the inner form {-inner:.1f} % too small",
        "gain": f"{solid.undelivered_percent:.3f} % of the dispatched power cannot be delivered, against "
        f"{flat.undelivered_percent:.2f} % with 2D regions. The worst miss is {solid.worst_miss_mva:.3f} MVA against "
        f"{flat.worst_miss_mva:.2f}",
    }


def picture(folder):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    region, loop = figure.subplots(1, 2, width_ratios=[1, 1.15])
    net = prepare(load_scenario("paper")).inputs.parts.dsos["bus7"]
    flexloop.Dso(net).region([0.94, 1.0, 1.06]).plot(region).set_title("What one DSO offers, by HV voltage")
    loop.set(xlim=(0, 1), ylim=(0, 1), title="The loop, in every interval")
    loop.axis("off")
    places = {"DSOs\ntrace regions, and\nset their DERs": (0.17, 0.8), "TSO\nsolves an LP": (0.86, 0.8)}
    places["HV grid\nfull AC power flow"] = 0.5, 0.14
    frame = {"boxstyle": "round,pad=0.6", "facecolor": "#e8f0f8", "edgecolor": "#36414d"}
    dso, tso, grid = (loop.text(*at, text, ha="center", va="center", bbox=frame) for text, at in places.items())
    for start, end, bend, label, at in (
        (dso, tso, -0.18, "PQ(V) regions", (0.54, 0.93)),
        (tso, dso, -0.18, "setpoints", (0.54, 0.63)),
        (dso, grid, 0.15, "P and Q", (0.15, 0.38)),
        (grid, tso, 0.15, "voltages and\nloadings", (0.9, 0.38)),
    ):
        arrow = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "color": "#36414d"}
        arrow |= {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
        loop.annotate("", end.get_position(), start.get_position(), arrowprops=arrow)
        loop.text(*at, label, ha="center", va="center")
    figure.savefig(IMAGES / "overview.png", dpi=110)
    return {}
