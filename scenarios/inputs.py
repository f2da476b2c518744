"""Loading a scenario's grid and profiles."""

from dataclasses import dataclass

import pandas as pd

from flexloop._errors import InputError
from flexloop.grid.files import read_grid
from flexloop.grid.limits import fill_limits
from flexloop.grid.network import unmodelled
from flexloop.grid.profiles import Profiles
from flexloop.grid.simbench_grids import load_simbench
from flexloop.grid.split import Split, split
from flexloop.grid.tables import Net
from flexloop.grid.units import fill_flexibility
from flexloop.scenarios.schema import Scenario

_NO_CLOCK = pd.Timestamp("2000-01-01")


@dataclass(frozen=True)
class Inputs:
    net: Net  # the whole grid, with limits and flexibility filled in
    parts: Split
    profiles: Profiles | None  # cut to the run
    start: pd.Timestamp
    steps: int
    notes: tuple[str, ...]  # what was assumed, or left out


def load_inputs(scenario: Scenario) -> Inputs:
    grid, time = scenario.grid, scenario.time
    net, profiles = (read_grid(grid.file), None) if grid.file else load_simbench(str(grid.simbench))
    if problems := unmodelled(net):
        raise InputError(*problems)
    notes = [*fill_limits(net), *fill_flexibility(net, scenario.flexibility.q_per_rated)]
    if scenario.profiles.file:
        profiles = Profiles.from_frame(pd.read_csv(scenario.profiles.file, index_col="time", parse_dates=True))
    parts = split(net, grid.boundary_kv)
    start, steps = pd.Timestamp(time.start or _NO_CLOCK), time.steps or 1
    if profiles:
        times, interval = profiles.times, pd.Timedelta(seconds=time.interval_s)
        start = profiles.localise(start) if time.start else times[0]
        covered = (times[-1] - start) // interval + 1
        steps = time.steps or covered
        if start < times[0] or not 0 < steps <= covered:
            raise InputError(f"time: the profiles reach from {times[0]} to {times[-1]}, which does not cover the run.")
        profiles = profiles.between(start, start + steps * interval)
    return Inputs(net, parts, profiles, start, steps, (*notes, *parts.notes))
