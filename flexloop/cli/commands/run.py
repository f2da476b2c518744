"""flexloop run"""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from flexloop.cli.options import Assignments, ControllerName, overrides
from flexloop.errors import RunError


def run(
    scenario: Annotated[
        str | None, typer.Argument(metavar="[SCENARIO]", help="A TOML file or a bundled name. Default: simbench-day.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder under runs/.")] = None,
    assignments: Assignments = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continues the unfinished run in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the run that is in DIR.")] = False,
    controller: ControllerName = None,
) -> None:
    """Run a scenario, and write its run folder."""
    from flexloop.cli.display import show_summary, watching
    from flexloop.scenarios.controller_file import ControllerFile
    from flexloop.scenarios.runner import choose, execute
    from flexloop.scenarios.stored import study_to_resume
    from flexloop.scenarios.study import prepare

    console = Console(stderr=True, markup=False, highlight=False)
    settings, folder = choose(scenario, out, overrides(assignments), resume=resume)
    user = None if controller is None else ControllerFile.read(controller).create()
    with console.status("Loading the grid"):
        study = study_to_resume(settings, folder) if resume else prepare(settings)
    for note in study.inputs.notes:
        console.print(f"note: {note}", soft_wrap=True)
    try:
        with _terminate_as_interrupt(), watching(console, study) as watch:
            result = execute(study, folder, resume=resume, overwrite=overwrite, watch=watch, controller=user)
    except KeyboardInterrupt:
        raise RunError(f"Interrupted. {folder} holds the finished intervals; --resume continues from there.") from None
    show_summary(result)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A batch system's SIGTERM, and Ctrl-Break on Windows, get the same orderly end as Ctrl-C."""
    endings = signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)
    before = {one: signal.signal(one, lambda *_: signal.raise_signal(signal.SIGINT)) for one in set(endings)}
    try:
        yield
    finally:
        for ending, handler in before.items():
            signal.signal(ending, handler)
