"""The figures over the seeds."""

import pandas as pd

KEYS = ["data", "delay_s", "controller"]
FIGURES = ("violation_s", "cost", "curtailed_mwh", "mean_iterations")


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each kind of data, delay and controller: `cost_mean`, `cost_min`, `cost_max` and so on."""
    figures = {f"{name}_{how}": (name, how) for name in FIGURES for how in ("mean", "min", "max")}
    groups = table.groupby(KEYS, sort=False).agg(done=("complete", "sum"), seeds=("seed", "size"), **figures)
    return groups.reset_index().sort_values(KEYS[:2], kind="stable", ignore_index=True)


def with_range(row: pd.Series, figure: str) -> str:
    """The mean, and where seeds differ the least and the most."""
    mean, least, most = (number(row[f"{figure}_{how}"]) for how in ("mean", "min", "max"))
    return mean if least == most else f"{mean} ({least} to {most})"


def number(value: float) -> str:
    return "" if pd.isna(value) else f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
