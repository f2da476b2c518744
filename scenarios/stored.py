"""The study of a run that is resumed. It goes on with its stored settings, whatever the defaults are by now."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from importlib.metadata import version
from typing import Any

import pandas as pd

from flexloop.errors import InputError
from flexloop.inputs.serialisation import read_profiles
from flexloop.results.folder import PROFILES, RunFolder, manifest_of
from flexloop.results.migrations import REVISION
from flexloop.results.replay import Replay
from flexloop.scenarios.inputs import Inputs, load_inputs, with_beliefs
from flexloop.scenarios.loading import stored_scenario
from flexloop.scenarios.schema import Scenario
from flexloop.scenarios.study import Study, decisive_settings, study_of
from flexloop.wording import some

_NOTE = "This version reads the input files otherwise, or they have changed. The run goes on with those in its folder."
# These say where and how fast a run goes, and which equipment it drives. Only the scenario that is given may say so.
_NEVER_INHERITED = ("realtime", "placement", "record", "hardware", "external")


def study_to_resume(given: Scenario, run: RunFolder) -> Study:
    then = stored_scenario(run.scenario, {})
    scenario = _inheriting(given, then)
    if changed := _differences(scenario, then):
        raise InputError(f"--resume: {run.path} was begun with other inputs. Changed: {', '.join(changed)}.")
    study = study_of(scenario, _inputs(scenario, run))
    if inherited := [key for key in _differences(given, scenario) if key not in ("time.start", "time.steps")]:
        note = f"--resume: the run goes on with its stored {some(inherited)}."
        return replace(study, inputs=replace(study.inputs, notes=(*study.inputs.notes, note)))
    return study


def _inheriting(given: Scenario, then: Scenario) -> Scenario:
    """A key that is not given takes the stored run's value."""
    stored = then.model_dump(exclude={*_NEVER_INHERITED})
    stored["dsos"]["threads"] = None
    keys = _overlaid(stored, given.model_dump(exclude_unset=True))
    if _is_same_start(given.time.start, then.time.start):
        keys["time"]["start"] = then.time.start
    try:
        return stored_scenario(keys, {})
    except InputError as error:
        raise InputError(*(f"--resume: together with the stored keys, {one}" for one in error.problems)) from None


def _overlaid(stored: Any, given: Any) -> Any:
    if isinstance(stored, dict) and isinstance(given, dict):
        return stored | {key: _overlaid(stored.get(key), value) for key, value in given.items()}
    if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        return list(map(_overlaid, stored, given))
    return given


def _is_same_start(given: datetime | None, stored: datetime | None) -> bool:
    """The stored one is on the profiles' clock, which the given one need not name."""
    if not (given and stored):
        return False
    if given.tzinfo and stored.tzinfo:
        return given == stored
    return given.replace(tzinfo=None) == stored.replace(tzinfo=None)


def _differences(one: Scenario, other: Scenario) -> list[str]:
    first, second = (dict(_leaves(decisive_settings(scenario))) for scenario in (one, other))
    return sorted(key for key in first.keys() | second.keys() if first.get(key) != second.get(key))


def _leaves(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _inputs(scenario: Scenario, run: RunFolder) -> Inputs:
    """From the input files. A run of another version falls back on its folder's copy, as readers get corrected."""
    manifest = manifest_of(run)
    is_older = (manifest["versions"]["flexloop"], manifest["revision"]) != (version("flexloop"), REVISION)
    with contextlib.suppress(*[InputError] * is_older):
        inputs = load_inputs(scenario)
        if inputs.digest(manifest["decisive_settings"]) != manifest["digest"]:
            raise InputError(f"--resume: {run.path} was begun with other inputs. Changed: the grid or the profiles.")
        return inputs
    return with_beliefs(_stored_inputs(scenario, run), scenario)


def _stored_inputs(scenario: Scenario, run: RunFolder) -> Inputs:
    replay, start = Replay(run), pd.Timestamp(scenario.time.start)
    profiles = read_profiles(run.path / PROFILES) if (run.path / PROFILES).exists() else None
    if timezone := manifest_of(run)["timezone"]:
        start = start.tz_convert(timezone)
    return Inputs(replay.net, replay.parts, profiles, start, run.scenario["time"]["steps"], (_NOTE,))
