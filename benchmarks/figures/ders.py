"""The schemes of control, and ideal DERs against real ones."""

import numpy as np
from scipy.spatial import ConvexHull

from benchmarks.figures.pages import table
from benchmarks.figures.runs import run, violated
from flexloop.compare.schemes import outcomes

IDEAL = {"flexibility.shape": "rectangle"}
AT_ONCE = {"response.time_constant_s": 0, "flexibility.sgens.ramp_percent_per_min": 1e6}


def schemes(folder):
    rows = [
        (
            one.scheme,
            f"{one.violated} of {one.intervals}",
            f"{one.curtailed_mwh:,.1f} MWh",
            f"{one.losses_mwh:,.1f} MWh",
        )
        for one in outcomes("simbench-day", {"dsos.threads": 1}, folder, optimum=True)
    ]
    return {"schemes": table(["`simbench-day`", "Violated", "Curtailed", "Losses in all grids"], rows)}


def _mean_area(one):
    middle = [np.stack(slices[len(slices) // 2]) for slices in one.table("regions").boundary if len(slices)]
    return np.mean([ConvexHull(points, qhull_options="QJ").volume if len(points) > 2 else 0 for points in middle])


def ideal(folder):
    days = [run(folder, "simbench-day", keys) for keys in (IDEAL, {})]
    trips = [run(folder, "latency", keys) for keys in (IDEAL | AT_ONCE, {})]
    rows = [
        ("A region's area on `simbench-day`, on average", *(f"{_mean_area(one):,.0f} MW × Mvar" for one in days)),
        ("Intervals violated on that day", *map(violated, days)),
        ("Curtailed", *(f"{one.summary['curtailed_mwh']:,.0f} MWh" for one in days)),
        ("Time to clear the trip of `latency`", *(f"{one.summary['max_time_to_clear_s']:.1f} s" for one in trips)),
    ]
    return {"ideal": table(["", "Ideal", "As grid codes have them"], rows)}
