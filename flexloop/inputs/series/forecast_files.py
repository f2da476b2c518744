"""A user's own forecasts, read as profiles are."""

from dataclasses import replace

import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.inputs.series.profile_files import read_profile_files
from flexloop.inputs.series.settings import ProfileSettings
from flexloop.inputs.series.timing import RunClock
from flexloop.wording import some

_PREFIX = "forecast.profiles: "


def read_forecasts(
    settings: ProfileSettings, net: Net, start: pd.Timestamp, steps: int, interval_s: float
) -> tuple[Profiles, list[str]]:
    """The rows for a run, on the clock of `start`, and notes."""
    try:
        profiles, notes = _read(settings, net, start, steps, interval_s)
    except InputError as error:
        raise InputError(*(_PREFIX + problem for problem in error.problems)) from None
    return profiles, [_PREFIX + note for note in notes]


def _read(
    settings: ProfileSettings, net: Net, start: pd.Timestamp, steps: int, interval_s: float
) -> tuple[Profiles, list[str]]:
    interval = pd.Timedelta(seconds=interval_s)
    read = read_profile_files(settings, net, RunClock(start.to_pydatetime(), interval_s))
    first, last = read.reach(interval)
    if first.tz and not start.tz:
        raise InputError(f"its times are in {first.tz}, and the run's name no zone. Give that with profiles.timezone.")
    if start.tz and not first.tz and (last - first) != (_in_zone(last, start) - _in_zone(first, start)):
        raise InputError(f"its times name no zone, and the run's are in {start.tz}. Set its timezone.")
    own_start = start.tz_convert(first.tz) if first.tz else start.tz_localize(None)
    if not (first <= own_start and (end := own_start + steps * interval) <= last):
        raise InputError(
            f"{some(settings.files)} covers {first} to {last}, and the run lasts from {own_start} to "
            f"{own_start + steps * interval}. Add rows, or set time.start and time.steps."
        )
    if (gaps := list(read.gaps(own_start, end))) and not settings.fill_gaps:
        raise InputError(*gaps)
    profiles, units = read.profiles(own_start, steps, interval_s), Units.of(net).position
    if fixed := sorted({name.rpartition(".")[0] for name in profiles.targets} - units.keys()):
        raise InputError(f"{some(fixed)} follows no profile, so there is nothing to forecast.")
    return replace(profiles, times=start + (profiles.times - own_start)), read.notes


def _in_zone(time: pd.Timestamp, like: pd.Timestamp) -> pd.Timestamp:
    return time.tz_localize(like.tz, ambiguous=True, nonexistent="shift_forward")
