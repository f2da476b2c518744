"""The study of a run that is resumed."""

import contextlib
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from flexloop.errors import InputError
from flexloop.inputs.serialisation import read_profiles
from flexloop.results.folder import MANIFEST, PROFILES, Run, manifest_of
from flexloop.results.replay import Replay
from flexloop.scenarios.inputs import Inputs
from flexloop.scenarios.schema import Scenario
from flexloop.scenarios.study import Study, decisive_settings, prepare

_NOTE = "This version reads the input files otherwise, or they have changed. The run goes on with those in its folder."


@dataclass(frozen=True)
class _StoredStudy(Study):
    stored_digest: str

    def digest(self) -> str:
        return self.stored_digest


def study_to_resume(scenario: Scenario, folder: Path) -> Study:
    """From the input files. A run of another version falls back on its folder's copy, as readers get corrected."""
    if not (folder / MANIFEST).exists():
        return prepare(scenario)
    manifest = manifest_of(run := Run(folder))
    if manifest["versions"]["flexloop"] == version("flexloop"):
        return prepare(scenario)
    if scenario.errors.model_file or scenario.forecast.profiles.file:  # the folder has no copy of these
        return prepare(scenario)
    with contextlib.suppress(InputError):
        if (study := prepare(scenario)).digest() == manifest["digest"]:
            return study
    then = Scenario.model_validate(run.scenario)
    span = {key: getattr(scenario.time, key) or getattr(then.time, key) for key in ("start", "steps")}
    if (
        then.time.start
        and span["start"].replace(tzinfo=span["start"].tzinfo or then.time.start.tzinfo) == then.time.start
    ):
        span["start"] = then.time.start
    filled = scenario.model_copy(update={"time": scenario.time.model_copy(update=span)})
    if decisive_settings(filled) != decisive_settings(then) or _inputs_differ(scenario, then):
        return prepare(scenario)  # which the run then refuses, and says why
    replay = Replay(run)
    profiles = read_profiles(folder / PROFILES) if (folder / PROFILES).exists() else None
    start = pd.Timestamp(then.time.start)
    inputs = Inputs(replay.net, replay.parts, profiles, start, span["steps"], (_NOTE,))
    if manifest["timezone"]:
        inputs = replace(inputs, start=start.tz_convert(manifest["timezone"]))
    return _StoredStudy(filled, inputs, manifest["digest"])


def _inputs_differ(one: Scenario, other: Scenario) -> bool:
    """In how they are loaded; the files may have moved."""
    tables = {"grid", "profiles", "flexibility"}
    files: Any = {"grid": {"file": True, "mv": {"__all__": {"file"}}}, "profiles": {"file": True}}
    return one.model_dump(include=tables, exclude=files) != other.model_dump(include=tables, exclude=files)
