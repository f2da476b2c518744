"""Which controller is best for each kind of data and each delay, and why."""

import numpy as np
import pandas as pd

from flexloop.compare.spread import KEYS
from flexloop.results.wording import amount, duration
from flexloop.sweep.report import figure

RULE = (
    "Fewer intervals that end violated rank first, then less time in violation, and then a lower cost. "
    "Times that differ by less than 1 % of the run count as equal."
)
_SAME_TIME = 0.01


def ranked(means: pd.DataFrame, run_s: float) -> pd.DataFrame:
    """In order, with `rank` and `reason`. A controller without a finished run comes last, and has neither."""
    parts = []
    for _, own in means.groupby(KEYS[:2], sort=False):
        least_s = own.groupby("ended").breach_s_mean.transform("min")
        own = own.assign(longer=(own.breach_s_mean - least_s) // (_SAME_TIME * run_s))
        own = own.sort_values(["ended", "longer", "cost_mean"], kind="stable")
        rows = [row for _, row in own.iterrows()]
        reasons = [_reason(row, rows[0]) if row.done else "" for row in rows]
        parts.append(own.assign(rank=np.where(own.done, np.arange(1, len(own) + 1).astype(str), ""), reason=reasons))
    return pd.concat(parts, ignore_index=True)


def _reason(row: pd.Series, best: pd.Series) -> str:
    if row is best:
        return "The cheapest of those that keep the limits best"
    if row.ended > best.ended:
        return f"Ends more intervals violated than {best.controller}: {figure(row.ended)} against {figure(best.ended)}"
    if row.longer > best.longer:
        return f"{duration(row.breach_s_mean - best.breach_s_mean)} longer in violation than {best.controller}"
    if not (more := row.cost_mean - best.cost_mean) > 1e-6 * abs(best.cost_mean):
        return f"As good as {best.controller}"
    extra = amount(100 * more / best.cost_mean, "%") if best.cost_mean > 0 else amount(more)
    return f"Costs {extra} more than {best.controller}"
