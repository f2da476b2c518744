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
    if not (folder / MANIFEST).exists():
        return prepare(scenario)
    then = Scenario.model_validate((run := Run(folder)).scenario)
    # Up to 0.2.0 a cap of six dispatches was the default, and so no part of the digest. Such a run keeps its cap.
    cap, decisive = then.controller.max_iterations, manifest_of(run)["decisive_settings"].get("controller", {})
    if cap is None or "max_iterations" in decisive or scenario.controller.max_iterations not in (None, cap):
        return _from_inputs(scenario, then, run)
    study = _from_inputs(_with_cap(scenario, None), _with_cap(then, None), run)
    return _StoredStudy(_with_cap(study.scenario, cap), study.inputs, study.digest())


def _with_cap(scenario: Scenario, cap: int | None) -> Scenario:
    return scenario.model_copy(update={"controller": scenario.controller.model_copy(update={"max_iterations": cap})})


def _from_inputs(scenario: Scenario, then: Scenario, run: Run) -> Study:
    """From the input files. A run of another version falls back on its folder's copy, as readers get corrected."""
    manifest, folder = manifest_of(run), run.path
    if manifest["versions"]["flexloop"] == version("flexloop"):
        return prepare(scenario)
    if scenario.errors.model_file or scenario.forecast.profiles.file:  # the folder has no copy of these
        return prepare(scenario)
    with contextlib.suppress(InputError):
        if (study := prepare(scenario)).digest() == manifest["digest"]:
            return study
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
