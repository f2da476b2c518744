"""Running a scenario into a run folder."""

import contextlib
import os
import sys
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from flexloop.agents.clock import milliseconds
from flexloop.agents.tso.policy.custom import UserController, name_of
from flexloop.errors import InputError, RunError, writing_to
from flexloop.results import writer
from flexloop.results.folder import MANIFEST, RunFolder, manifest_of
from flexloop.results.ledger import Ledger, Row, Tables
from flexloop.results.report import write_report
from flexloop.results.run import Run
from flexloop.scenarios.endings import run_to_its_end
from flexloop.scenarios.extension import Extend, Extension
from flexloop.scenarios.loading import load_scenario, stored_scenario
from flexloop.scenarios.placement import HERE
from flexloop.scenarios.schema import Scenario
from flexloop.scenarios.stored import study_to_resume
from flexloop.scenarios.study import Study, prepare
from flexloop.scenarios.world import simulate
from flexloop.simulators.pacer import Pace
from flexloop.watch.live_page import DEFAULT_PORT, LivePage

Location = str | os.PathLike[str]
DEFAULT_SCENARIO = "simbench-day"
_NOT_SAVED = "the state of other simulators is not saved"
_EXTENDED = "Other mosaik simulators took part in this run, so its scenario alone does not repeat it."


def run(
    scenario: Location | None = None,
    out: Location | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    controller: UserController | None = None,
    watch: bool | int = False,
    simulators: Mapping[str, Any] | None = None,
    extend: Extend | None = None,
) -> Run:
    """Runs a TOML file or a bundled scenario (by default "simbench-day") into `out`, or a new folder under `runs`.

    `overrides` sets scenario keys, as in {"time.steps": 4}. `resume` continues the run in `out`; without a scenario,
    by the one stored there. `controller` is an object with `decide(measurement, offers)`, in place of the built-in
    one. `watch` serves a live page on loopback: True, or a port. `extend(world, entities)` starts other mosaik
    simulators, from the sim_config `simulators`, and connects them to the grids' elements. Raises InputError before
    anything has run, or RunError if the run breaks off.
    """
    extension = None if extend is None and simulators is None else Extension(extend, simulators or {})  # type: ignore[arg-type]
    settings, folder = choose(scenario, out, overrides or {}, resume=resume)
    with live_page(watch) as page:
        study = study_for(settings, folder, resume=resume, has_own_controller=controller is not None)
        return execute(
            study, folder, resume=resume, overwrite=overwrite, controller=controller, page=page, extension=extension
        )


def study_for(scenario: Scenario, folder: Path, *, resume: bool, has_own_controller: bool) -> Study:
    if resume and (folder / MANIFEST).exists():
        return study_to_resume(scenario, RunFolder(folder))
    return prepare(scenario, has_own_controller=has_own_controller)


def live_page(watch: bool | int) -> contextlib.AbstractContextManager[LivePage | None]:
    """Takes the port and tells its address, so that a browser can be opened while the grid is loading."""
    if watch is False or watch is None:
        return contextlib.nullcontext()
    page = LivePage(DEFAULT_PORT if watch is True else watch)
    print(f"Live page: {page.url}", file=sys.stderr, flush=True)
    return page


def choose(
    scenario: Location | None, out: Location | None, overrides: Mapping[str, Any], *, resume: bool
) -> tuple[Scenario, Path]:
    """The scenario and the folder that are meant."""
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the run to continue.")
    if resume and out and scenario is None:
        return stored_scenario(RunFolder(out).scenario, overrides), Path(out)
    scenario = scenario or DEFAULT_SCENARIO
    stem = f"{Path(scenario).stem}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path("runs", stem + (f"-{k}" if k else "")) for k in range(10**6))
    return load_scenario(scenario, overrides), Path(out or next(name for name in names if not name.exists()))


def execute(
    study: Study,
    folder: Path,
    *,
    steps: range | None = None,
    checkpoint: dict[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    watch: Callable[[Row], None] | None = None,
    controller: UserController | None = None,
    page: LivePage | None = None,
    extension: Extension | None = None,
) -> Run:
    """Runs the study, or only some `steps` of it, cold or from a `checkpoint`. `watch` is given each row."""
    wanted = steps or range(study.inputs.steps)
    remaining = wanted
    user = None if controller is None else name_of(controller)
    if user:
        require_room_for_controller(study.scenario)
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other.")
    if resume and (folder / MANIFEST).exists():
        _refuse_extensions(extension, stored := RunFolder(folder))
        _refuse_other_controller(user, stored)
        remaining = range(stored.steps.step.max() + 1 if len(stored.steps) else wanted.start, wanted.stop)
        checkpoint = writer.read_checkpoint(folder, study.inputs.parts) if remaining else None
    else:
        writer.claim(folder, "overwrite" if overwrite else "refuse")
        manifest: dict[str, Any] = study.manifest() | {"controller": user, "extended": bool(extension)}
        manifest["notes"] += [_EXTENDED] * bool(extension)
        writer.create(folder, manifest)
    writer.complete_inputs(folder, study.inputs.net, study.inputs.profiles)
    sink = _Sink(study, remaining.start, checkpoint, writer.Writer(folder, study.scenario.record))
    feed = page.start(RunFolder(folder), study.inputs.start, remaining, sink.pace.behind_s) if page else None
    sink.watchers = [one for one in (feed and feed.on_interval, watch) if one]
    try:
        if remaining:
            states, observer = checkpoint and checkpoint["simulators"], feed and feed.on_traffic
            run_to_its_end(
                simulate(study, remaining, states, sink.close_interval, sink.pace, controller, observer, extension)
            )
        if sink.next_step < wanted.stop:
            raise RunError(f"The simulation ended early, before step {sink.next_step}.")
    except BaseException as error:
        with contextlib.suppress(OSError):
            sink.writer.finish()
        if isinstance(error, RunError):
            raise RunError(f"{error}\n{what_is_left(folder, extension)}") from error
        raise
    with writing_to(folder):
        result = sink.writer.finish()
        if study.scenario.record.report and steps is None:
            write_report(result)
    return Run(folder)


def what_is_left(folder: Path, extension: Extension | None) -> str:
    """Of a run that has broken off."""
    advice = f"it cannot be resumed, as {_NOT_SAVED}" if extension else "--resume continues from there"
    return f"{folder} holds the finished intervals; {advice}."


def _refuse_extensions(extension: Extension | None, stored: RunFolder) -> None:
    if manifest_of(stored)["extended"]:
        raise InputError(f"--resume: {stored.path} cannot be resumed, as {_NOT_SAVED}. Run it again with --overwrite.")
    if extension:
        raise InputError(f"--resume: {stored.path} was begun without other simulators, so none can join it.")


def require_room_for_controller(scenario: Scenario) -> None:
    if scenario.external.controller:
        raise InputError("controller: the scenario has [external.controller] already. Give only one of them.")
    if scenario.placement.controller != HERE:
        raise InputError(f'placement.controller: a controller of your own runs in this process, so set it to "{HERE}".')


def _refuse_other_controller(user: str | None, stored: RunFolder) -> None:
    if (then := manifest_of(stored)["controller"]) != user:
        cure = f"the controller {then}. Give it again, with --controller" if then else "no controller of your own"
        raise InputError(f"--resume: {stored.path} was begun with {cure}.")


class _Sink:
    """Closes each interval: its rows, its timing, and the state to resume from."""

    def __init__(self, study: Study, first_step: int, checkpoint: dict[str, Any] | None, folder: writer.Writer) -> None:
        self.writer, self.next_step = folder, first_step
        self.watchers: list[Callable[[Row], None]] = []
        self._realtime, self._interval_ms = study.scenario.realtime, milliseconds(study.scenario.time.interval_s)
        self.pace = Pace(self._realtime.speed if self._realtime else None)
        self._ledger = Ledger(study.inputs.start, self._interval_ms, study.inputs.parts.parent, checkpoint or {})

    def close_interval(self, step: int, records: Tables, states: dict[str, Any]) -> None:
        tables = self._ledger.close(step, records)
        row, overdue_s = tables["steps"][0], self.pace.behind_s((step + 1) * self._interval_ms)
        row |= {"wall_ms": self.pace.worked_ms, "lateness_ms": self.pace.lateness_ms, "deadline_missed": overdue_s > 0}
        with writing_to(self.writer.folder):
            self.writer.add(step, tables, {"simulators": states} | self._ledger.save())
        self.next_step = step + 1
        for watcher in self.watchers:
            watcher(row)
        if overdue_s > 0 and self._realtime and self._realtime.on_miss == "stop":
            raise RunError(f'Step {step} ended {1000 * overdue_s:.0f} ms after its deadline, and on_miss is "stop".')
