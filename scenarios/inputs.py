"""Loading a scenario's grid and profiles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.profiles import Profiles, Schedule
from flexloop.grid.split import Split, split
from flexloop.grid.tables import BRANCH_BUSES, Net, with_switching
from flexloop.grid.units import INJECTION_SIGN, Units
from flexloop.inputs.grids.flexibility import chosen, set_flexibility
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.validation import faults
from flexloop.inputs.problems import Problems
from flexloop.inputs.series.clocks import storable, usual_step, zone_named
from flexloop.inputs.series.profile_files import Dialect, ProfileFile, read_profile_file
from flexloop.inputs.series.settings import ProfileSettings
from flexloop.inputs.series.stamps import FIRST_YEAR, LAST_YEAR
from flexloop.scenarios.schema import Scenario, TimeSettings
from flexloop.wording import some

_NO_CLOCK = pd.Timestamp("2000-01-01")
_OVERRATED = 1.5  # a profile that exceeds its sgen's rating by more is probably in another unit


@dataclass(frozen=True)
class Inputs:
    net: Net  # the whole grid, with limits and flexibility filled in
    parts: Split
    profiles: Profiles | None  # cut to the run
    start: pd.Timestamp
    steps: int
    notes: tuple[str, ...]  # what was assumed, or left out


def load_inputs(scenario: Scenario) -> Inputs:
    """Goes on after a problem as far as it can, so that the InputError has them all."""
    problems = Problems()
    net = profiles = file = None
    notes: list[str] = []
    with problems.collect():
        net, profiles, notes = load_grid(scenario.grid)
    with problems.collect():
        if scenario.profiles.file:
            notes += ["SimBench's own profiles are not used, as profiles.file is set."] if profiles else []
            profiles = None
            file = _read_profiles(scenario.profiles, net, problems)
            profiles = file.profiles
            notes += file.notes
        start, steps = _span(scenario.time, profiles, str(scenario.profiles.file or "SimBench's year"))
        end = start + steps * pd.Timedelta(seconds=scenario.time.interval_s)
        gaps = list(file.gaps(start, end)) if file else []
        if gaps and not scenario.profiles.fill_gaps:
            raise InputError(*gaps)
        notes += ["Gaps in the profiles are filled by interpolation."] if gaps else []
        profiles = file.filled(start, end) if file else profiles.between(start, end) if profiles else None
    if net is not None:
        with problems.collect():
            notes += set_flexibility(net, scenario.flexibility, profiles)
        closing = _closing(scenario, net)
        if closing:
            found = faults(with_switching(net, dict.fromkeys(closing, True)))
            problems.found += [f"events: once it is in service, {problem}" for problem in found]
    problems.stop()
    parts = split(net, scenario.grid.boundary_kv, closing)
    notes += [*parts.notes, *_surprises(net, profiles, start, scenario.time.interval_s)]
    return Inputs(net, parts, profiles, start, steps, tuple(notes))


def _read_profiles(settings: ProfileSettings, net: Net | None, problems: Problems) -> ProfileFile:
    assert settings.file
    assigned = {}
    if net is not None:
        with problems.collect():
            tables = {table: getattr(settings, f"{table}s") for table in INJECTION_SIGN}
            assigned = dict(chosen(net, "profiles", tables, settings.type, settings.element))
    zone = zone_named(settings.timezone) if settings.timezone else None
    dialect = Dialect(settings.sheet, settings.decimal, settings.date_order, zone)
    return read_profile_file(settings.file, None if problems.found else net, assigned, dialect)


def _span(time: TimeSettings, profiles: Profiles | None, source: str) -> tuple[pd.Timestamp, int]:
    """The run's start on the profiles' clock, and its number of steps."""
    if time.start and not FIRST_YEAR <= time.start.year <= LAST_YEAR:
        raise InputError(f"time.start: the year must lie between {FIRST_YEAR} and {LAST_YEAR}.")
    start, interval = pd.Timestamp(time.start or _NO_CLOCK), pd.Timedelta(seconds=time.interval_s)
    if profiles is None:
        steps = time.steps or 1
        if start.year + steps * time.interval_s / (365.25 * 86400) > LAST_YEAR:
            raise InputError(f"time.steps: the run would go on beyond the year {LAST_YEAR}.")
        return start.tz_convert(storable(start)) if start.tz else start, steps
    times = profiles.times
    start = profiles.localise(start) if time.start else times[0]
    end = times[-1] + (usual_step(times) or interval)  # the last row holds as long as the others
    reach = f"{source} covers {times[0]} to {end}"
    if not times[0] <= start < end:
        raise InputError(f"time.start: {reach}, and so does not cover {start}. Start within it, or leave start out.")
    covered = (end - start) // interval
    if (time.steps or 1) > covered:
        cure = f"Set time.steps to {covered} or less" if covered else "Shorten time.interval_s"
        raise InputError(
            f"time.steps: {reach}, and so does not cover {time.steps or 1} intervals of {time.interval_s:g} s "
            f"from {start}. {cure}, or add rows."
        )
    return start, time.steps or covered


def _closing(scenario: Scenario, net: Net) -> list[str]:
    """The branches that events put in service."""
    branches = {f"{table}.{index}" for table in BRANCH_BUSES for index in net[table].index}
    return [event.element for event in scenario.events if event.in_service and event.element in branches]


def _surprises(net: Net, profiles: Profiles | None, start: pd.Timestamp, interval_s: float) -> Iterator[str]:
    """What is allowed, but hardly meant."""
    units, network = Units.of(net), Network.of(net)
    schedule = Schedule(units, profiles, start, interval_s)
    names, live, power = np.array(units.names, object), network.unit_node >= 0, schedule.at(0)
    baseline = units.capability(power, schedule.profiled).baseline
    if len(muted := names[live & (units.scaling == 0) & (schedule.profiled | units.is_sgen)]):
        yield f"{some(muted)}: scaling is 0 in the net, so there is no power, whatever a profile says."
    if len(moved := names[live & (np.abs(baseline - power * units.sign) > 1e-6)]):
        yield f"{some(moved)}: the first interval's power lies outside the unit's bounds, and is moved inside them."
    if profiles:
        peaks = profiles.factors.max(axis=0)
        ratings = {f"sgen.{index}.p_mw": sn_mva for index, sn_mva in net.sgen.get("sn_mva", {}).items() if sn_mva > 0}
        over = [
            name
            for name, (column, scale) in profiles.targets.items()
            if peaks[column] * scale > _OVERRATED * ratings.get(name, np.inf)
        ]
        if over:
            yield f"{some(over)}: the profile goes far beyond the sgen's sn_mva. Is it in kW, or in percent?"
    if PowerFlow(network).solve(network.fixed_injection + network.gather(network.unit_node, baseline)) is None:
        yield "Without control, the first interval's power flow finds no solution. Are the powers in MW and Mvar?"
