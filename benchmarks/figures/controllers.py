"""The controllers side by side, and over delay."""

import pandas as pd

from benchmarks.figures.pages import IMAGES, ROOT, table
from benchmarks.figures.runs import command, run
from flexloop.compare.picture import write_picture

# Without forecasts, as only the LP would rest a dispatch on them.
ERRORS = {"errors.impedance": 0.1, "errors.vm_pu": 0.002, "errors.power": 0.01}
THRESHOLDS = {"Wide": "`pro-rata`, threshold 5 %", "Narrow": "`pro-rata`, threshold 50 %"}


def _mean(rows, figure):
    low, mean, high = (f"{one:,.0f}" for one in rows[figure].agg(["min", "mean", "max"]))
    return mean if low == high else f"{mean} ({low} to {high})"


def comparison(folder):
    options = [word for key, value in ERRORS.items() for word in ("--set", f"{key}={value}")]
    for name in THRESHOLDS:
        options += "--controller", f"{ROOT / 'benchmarks' / 'figures' / 'thresholds.py'}:{name}"
    command("compare", "--seeds", 5, "--workers", 1, "--out", folder / "runs", *options)
    runs = pd.read_parquet(folder / "runs" / "compare.parquet")
    write_picture(IMAGES / "compare.png", runs[~runs.controller.isin(THRESHOLDS)])
    rows = []
    for data in ("clean", "imperfect"):
        for name in ("lp", "feedback", "pro-rata", *THRESHOLDS):
            at_once, late = (
                runs.query(f"data == '{data}' and controller == '{name}' and delay_s == {s}") for s in (0, 5)
            )
            figures = _mean(at_once, "cost"), _mean(at_once, "breach_s"), _mean(late, "breach_s")
            rows.append((data.capitalize(), THRESHOLDS.get(name, f"`{name}`"), *figures))
    head = ["Data", "Controller", "Cost", "Seconds in violation, of 10,800", "The same with 5 s each way"]
    cost = runs.query("data == 'clean' and delay_s == 0").groupby("controller").cost.mean()
    more = 100 * (cost / cost["lp"] - 1)
    shares = more[["pro-rata", *THRESHOLDS]]
    return {
        "comparison": table(head, rows),
        "ranking": f"online feedback optimisation costs {more['feedback']:.1f} % more than the LP, and pro-rata "
        f"curtailment {shares.min():.0f} to {shares.max():.0f} % more, depending on who counts as feeding a congestion",
    }


def delay(folder):
    rows = []
    for delay_s in (0, 1, 2, 5, 10):
        one = run(folder, "latency", {"links.delay_s": delay_s})
        rows.append((delay_s, f"{one.summary['max_time_to_clear_s']:.1f} s", f"{one.summary['curtailed_mwh']:.1f} MWh"))
    return {"delay": table(["`links.delay_s`", "The trip is cleared after", "Curtailed in the run"], rows)}
