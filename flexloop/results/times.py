"""Finding an interval of a run."""

from datetime import datetime

import numpy as np
import pandas as pd
from dateutil.parser import parse

from flexloop.errors import InputError
from flexloop.results.folder import RunFolder


def checked(run: RunFolder, step: int) -> int:
    if step not in (steps := run.steps.step).array:
        held = f"steps {steps.min()} to {steps.max()}" if len(steps) else "no finished step"
        raise InputError(f"--step: {run.path} holds {held}, not step {step}.")
    return step


def step_at(run: RunFolder, text: str) -> int:
    """A time without a date is looked for on every day, and one without an offset on the profiles' clock."""
    try:
        time, other = (pd.Timestamp(parse(text, default=datetime(year, 1, 1))) for year in (2001, 2002))
    except (ValueError, OverflowError):
        raise InputError(f'--at: {text!r} is no time. Write it as 13:15, or as "2016-07-25 13:15".') from None
    if not len(starts := run.steps.time):
        raise InputError(f"--at: {run.path} holds no finished step.")
    starts = starts.dt.tz_convert(time.tz) if time.tz and starts.dt.tz else starts
    since = time.tz_localize(None) - starts.dt.tz_localize(None)
    since_s = (since if time == other else since % pd.Timedelta(days=1)).dt.total_seconds()
    found = run.steps.step[(since_s >= 0) & (since_s < run.scenario["time"]["interval_s"])]
    if len(found) == 1:
        return int(found.iloc[0])
    if len(found):
        steps = ", ".join(map(str, np.asarray(found[:5])))
        raise InputError(f"--at: {text} comes more than once, as in the steps {steps}. Add the date, or give --step.")
    raise InputError(f"--at: the run's intervals start from {starts.iloc[0]} to {starts.iloc[-1]}; none holds {text}.")
