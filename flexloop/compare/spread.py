"""The figures over the seeds."""

import pandas as pd

from flexloop.sweep.report import figure, headings_of

KEYS = ["data", "delay_s", "controller"]


def axes_of(table: pd.DataFrame) -> dict[str, str]:
    """The two figures by which controllers are ranked, with their headings."""
    insecure = " or insecure" * bool(table.outages_tried.notna().any())
    return {"breach_s": f"Time in violation{insecure} (s)", "cost": "Cost"}


def columns_of(table: pd.DataFrame) -> dict[str, str]:
    """All figures to show. The time of HV violations is left out where it is the only kind."""
    others = headings_of(table)
    if others.keys().isdisjoint({"mv_violation_s", "insecure_s"}):
        others.pop("violation_s", None)
    elif "violation_s" in others:
        others["violation_s"] = "Time in HV violation (s)"
    return axes_of(table) | others | {"mean_iterations": "Dispatches per interval"}


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each kind of data, delay and controller: `cost_mean`, `cost_min`, `cost_max` and so on.

    Its verdict is that of the seed with the longest breach.
    """
    figures = {f"{name}_{how}": (name, how) for name in columns_of(table) for how in ("mean", "min", "max")}
    ended = table[["steps_violated", "steps_mv_violated", "steps_insecure"]].max(axis=1)
    counts = {"done": ("complete", "sum"), "seeds": ("seed", "size"), "ended": ("ended", "mean")}
    groups = table.assign(ended=ended).groupby(KEYS, sort=False).agg(**counts, **figures)
    groups["verdict"] = table.sort_values("breach_s", kind="stable").groupby(KEYS).verdict.last()
    return groups.reset_index().sort_values(KEYS[:2], kind="stable", ignore_index=True)


def with_range(row: pd.Series, name: str) -> str:
    """The mean, and where seeds differ the least and the most."""
    mean, least, most = (figure(row[f"{name}_{how}"]) for how in ("mean", "min", "max"))
    return mean if least == most else f"{mean} ({least} to {most})"
