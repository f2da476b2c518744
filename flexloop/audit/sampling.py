"""Which intervals to audit."""

import numpy as np
import pandas as pd

from flexloop.errors import InputError
from flexloop.wording import some

DEFAULT_SAMPLE = 12


def choose(steps: pd.DataFrame, listed: str | None, count: int | None) -> list[int]:
    """`listed` is "all", or steps such as "0,50". Without it, a sample of `count`."""
    if listed is not None and count is not None:
        raise InputError("Give --steps or --sample, not both.")
    if steps.empty:
        raise InputError("The run has no finished interval.")
    if listed is None:
        return sample(steps, DEFAULT_SAMPLE if count is None else count)
    held = sorted(steps.step.tolist())
    if listed.strip() == "all":
        return held
    try:
        wanted = {int(word) for word in listed.split(",")}
    except ValueError:
        raise InputError(f"--steps: expected `all` or numbers such as 0,50, not {listed!r}.") from None
    if missing := wanted.difference(held):
        raise InputError(f"--steps: the run holds steps {held[0]} to {held[-1]}, not {some(sorted(missing))}.")
    return sorted(wanted)


def sample(steps: pd.DataFrame, count: int) -> list[int]:
    """Half are the worst, by each measure in turn. The others are spread evenly over the rest of the run."""
    if count < 1:
        raise InputError(f"--sample: expected at least 1, not {count}.")
    worst = _worst_first(steps.set_index("step"))[: (count + 1) // 2]
    rest = np.setdiff1d(steps.step, worst)
    spread = np.linspace(0, len(rest) - 1, min(count - len(worst), len(rest))).round().astype(np.int64)
    return sorted([*worst, *rest[spread].tolist()])


def _worst_first(steps: pd.DataFrame) -> list[int]:
    failures = [
        steps.converged.eq(False),
        steps.violated.eq(True),
        steps.insecure.eq(True),
        steps.dsos_violated,
        steps.unsupplied_buses,
    ]
    measures = [measure[measure > 0] for measure in (*failures, steps.curtailed_mw.round(3))]
    measures += [steps.hv_max_loading_percent, steps.hv_max_vm_pu, -steps.hv_min_vm_pu]
    ranks = pd.concat([measure.dropna().astype(float).rank(method="first", ascending=False) for measure in measures])
    return list(dict.fromkeys(ranks.sort_values(kind="stable").index.tolist()))
