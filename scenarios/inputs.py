"""Loading a scenario's grid and profiles."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from flexloop.agents.settings import ControllerSettings
from flexloop.errors import InputError
from flexloop.grid.gens import mark_controlled_gens
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.profiles import Profiles, Schedule
from flexloop.grid.split import Split, split
from flexloop.grid.tables import BRANCH_BUSES, RATED, Net, with_switching
from flexloop.grid.units import Units, mark_profiled_gens
from flexloop.inputs.grids.changes import refuse_overridden
from flexloop.inputs.grids.flexibility import set_flexibility
from flexloop.inputs.grids.inaccuracy import Errors, read_model
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.scaling import scale_units, scaled
from flexloop.inputs.grids.validation import faults
from flexloop.inputs.names import Unit
from flexloop.inputs.problems import Problems
from flexloop.inputs.series.clocks import storable, usual_step
from flexloop.inputs.series.forecast_files import read_forecasts
from flexloop.inputs.series.profile_files import read_profile_files
from flexloop.inputs.series.series import Summary
from flexloop.inputs.series.settings import ForecastSettings
from flexloop.inputs.series.stamps import FIRST_YEAR, LAST_YEAR
from flexloop.inputs.series.stored import stored_profiles
from flexloop.inputs.series.timing import RunClock
from flexloop.scenarios.peer_settings import External
from flexloop.scenarios.schema import MAX_STEPS, Scenario, TimeSettings
from flexloop.wording import some

_NO_CLOCK = pd.Timestamp("2000-01-01")
_HIGHEST_KA = 50.0
_OVERRATED = 1.5  # a profile that exceeds its sgen's rating by more is probably in another unit


@dataclass(frozen=True)
class Inputs:
    net: Net  # the whole grid, with limits and flexibility filled in
    parts: Split
    profiles: Profiles | None  # cut to the run
    start: pd.Timestamp
    steps: int
    notes: tuple[str, ...]  # what was assumed, or left out
    series: tuple[Summary, ...] = ()  # of the profile files
    model: Net | None = None  # the TSO's net with the data of `errors.model_file`
    forecasts: Profiles | None = None  # the user's own

    def digest(self, settings: dict[str, Any]) -> str:
        """A fingerprint of the grid and the profiles, together with some settings."""
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
        for net in (net for net in (self.net, self.model) if net is not None):
            for name, table in sorted(net.items()):
                if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_")):
                    digest.update(f"{name}\n{table.to_csv()}".encode())
        owners = {name: net.bus.index.tolist() for name, net in self.parts.dsos.items()}
        digest.update(json.dumps([owners, self.net.user_pf_options], sort_keys=True, default=str).encode())
        for profiles in filter(None, (self.profiles, self.forecasts)):
            digest.update(json.dumps(profiles.targets, sort_keys=True).encode())
            digest.update(profiles.times.as_unit("ns").asi8.tobytes() + profiles.factors.tobytes())
        return digest.hexdigest()


def input_keys(scenario: Scenario) -> Scenario:
    """The scenario as `load_inputs` sees it. So those that agree in these keys can share their inputs."""
    return Scenario(
        grid=scenario.grid,
        profiles=scenario.profiles,
        time=scenario.time,
        flexibility=scenario.flexibility,
        hardware=[device for device in scenario.hardware if device.dso],
        external=External(dso=scenario.external.dso),
        controller=ControllerSettings(controls=scenario.controller.controls),
        errors=Errors(model_file=scenario.errors.model_file),
        forecast=ForecastSettings(profiles=scenario.forecast.profiles),
        events=[event.model_copy(update={"at_s": 0.0}) for event in scenario.events if event.in_service],
    )


def load_inputs(scenario: Scenario) -> Inputs:
    """Goes on after a problem as far as it can, so that the InputError has them all."""
    scenario, problems = input_keys(scenario), Problems()
    net = profiles = None
    notes: list[str] = []
    series: tuple[Summary, ...] = ()
    factors: dict[Unit, float] = {}
    with problems.collect():
        net, profiles, notes = load_grid(scenario.grid)
        factors = scale_units(net, scenario.grid.scale, lambda: _split(scenario, net).owner)
    with problems.collect():
        if scenario.profiles.file:
            notes += ["SimBench's own profiles are not used, as profiles.file is set."] if profiles else []
            profiles = None
            profiles = stored_profiles(scenario.profiles, net)
        if profiles:
            profiles, start, steps = _cut_to_run(scenario, net, scaled(profiles, factors))
        elif scenario.profiles.file:
            profiles, start, steps, series = _from_files(scenario, net, notes)
        else:
            start, steps = _span_without_profiles(scenario.time)
    if net is not None:
        _require_sound_ratings(profiles)
        mark_profiled_gens(net, profiles.targets if profiles else ())
        mark_controlled_gens(net, scenario.controller.controls)
        with problems.collect():
            notes += set_flexibility(net, scenario.flexibility, profiles)
        closing = _closing(scenario, net)
        if closing:
            found = faults(with_switching(net, dict.fromkeys(closing, True)))
            problems.found += [f"events: once it is in service, {problem}" for problem in found]
    problems.stop()
    parts = _split(scenario, net)
    notes += [*parts.notes, *_surprises(net, profiles, start, scenario.time.interval_s)]
    return with_beliefs(Inputs(net, parts, profiles, start, steps, tuple(notes), series), scenario)


def _split(scenario: Scenario, net: Net) -> Split:
    grid, outside = scenario.grid, [*scenario.external.dso, *(device.dso for device in scenario.hardware if device.dso)]
    is_flexible = grid.several_infeeds == "flexible"
    return split(net, grid.boundary_kv, _closing(scenario, net), several_infeeds=is_flexible, undivided=outside)


def with_beliefs(inputs: Inputs, scenario: Scenario) -> Inputs:
    """Adds the controller's model and the user's forecasts, of which a run folder has no copy."""
    problems = Problems()
    with problems.collect():
        if scenario.errors.model_file:
            inputs = replace(inputs, model=read_model(scenario.errors, inputs.parts.tso, inputs.net))
    with problems.collect():
        if (files := scenario.forecast.profiles).file:
            forecasts, notes = read_forecasts(files, inputs.net, inputs.start, inputs.steps, scenario.time.interval_s)
            inputs = replace(inputs, forecasts=forecasts, notes=(*inputs.notes, *notes))
    problems.stop()
    return inputs


def _cut_to_run(scenario: Scenario, net: Net | None, profiles: Profiles) -> tuple[Profiles, pd.Timestamp, int]:
    """For profiles that are ready as they come: SimBench's, or a run folder's."""
    for target in profiles.targets if net is not None else ():
        refuse_overridden(net, target)
    interval, times = pd.Timedelta(seconds=scenario.time.interval_s), profiles.times
    source = some(scenario.profiles.files) if scenario.profiles.file else "SimBench's year"
    start, steps = _span(scenario.time, times[0], times[-1] + (usual_step(times) or interval), source)
    return profiles.between(start, start + steps * interval), start, steps


def _from_files(
    scenario: Scenario, net: Net | None, notes: list[str]
) -> tuple[Profiles, pd.Timestamp, int, tuple[Summary, ...]]:
    time, interval = scenario.time, pd.Timedelta(seconds=scenario.time.interval_s)
    _require_sound_start(time)
    read = read_profile_files(scenario.profiles, net, RunClock(time.start, time.interval_s))
    notes += read.notes
    files = scenario.profiles.files
    start, steps = _span(time, *read.reach(interval), str(files[0]) if len(files) == 1 else f"what {some(files)} share")
    if not (time.start and time.steps) and len({one.reach(interval) for one in read.timelines}) > 1:
        notes.append("The series cover different times, and the run keeps to the part that they share.")
    if time.start and time.start.tzinfo and not start.tz:
        notes.append("The profiles name no zone, so the offset in time.start is ignored. profiles.timezone gives one.")
    if gaps := list(read.gaps(start, start + steps * interval)):
        if not scenario.profiles.fill_gaps:
            raise InputError(*gaps)
        notes.append("Gaps in the profiles are filled by interpolation.")
    return read.profiles(start, steps, time.interval_s), start, steps, tuple(one.summary() for one in read.series)


def _require_sound_start(time: TimeSettings) -> None:
    if time.start and not FIRST_YEAR <= time.start.year <= LAST_YEAR:
        raise InputError(f"time.start: the year must lie between {FIRST_YEAR} and {LAST_YEAR}.")


def _span_without_profiles(time: TimeSettings) -> tuple[pd.Timestamp, int]:
    _require_sound_start(time)
    start, steps = pd.Timestamp(time.start or _NO_CLOCK), time.steps or 1
    if start.year + steps * time.interval_s / (365.25 * 86400) > LAST_YEAR:
        raise InputError(f"time.steps: the run would go on beyond the year {LAST_YEAR}.")
    return start.tz_convert(storable(start)) if start.tz else start, steps


def _span(time: TimeSettings, first: pd.Timestamp, end: pd.Timestamp, source: str) -> tuple[pd.Timestamp, int]:
    """The run's start on the clock of profiles that reach from `first` to `end`, and its number of steps."""
    _require_sound_start(time)
    clock, interval = Profiles(pd.DatetimeIndex([first]), np.zeros((1, 0)), {}), pd.Timedelta(seconds=time.interval_s)
    start = clock.localise(pd.Timestamp(time.start)) if time.start else first
    reach = f"{source} covers {first} to {end}"
    if not first <= start < end:
        raise InputError(f"time.start: {reach}, and so does not cover {start}. Start within it, or leave start out.")
    covered = (end - start) // interval
    if (time.steps or 1) > covered:
        cure = f"Set time.steps to {covered} or less" if covered else "Shorten time.interval_s"
        raise InputError(
            f"time.steps: {reach}, and so does not cover {time.steps or 1} intervals of {time.interval_s:g} s "
            f"from {start}. {cure}, or add rows."
        )
    if (time.steps or covered) > MAX_STEPS:
        raise InputError(f"time.steps: {reach}, which is more than {MAX_STEPS:,} intervals. Set how many to run.")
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


def _require_sound_ratings(profiles: Profiles | None) -> None:
    for name, (column, scale) in profiles.targets.items() if profiles else ():
        if profiles and name.endswith(RATED):
            low, high = (scale * end(profiles.factors[:, column]) for end in (np.min, np.max))
            if not 0 < low <= high < _HIGHEST_KA:
                raise InputError(
                    f"profiles: {name} goes from {low:g} to {high:g} kA. A rating lies above 0 and below "
                    f"{_HIGHEST_KA:g} kA; for amperes, end the column's name in max_i_a."
                )
