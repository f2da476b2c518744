"""flexloop run"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Annotated

import typer

from flexloop.cli.options import Assignments, ControllerName, overrides
from flexloop.cli.terminal import Terminal
from flexloop.errors import InputError, RunError

_freeze_once = cache(gc.freeze)  # a second time in one process would keep the first run's garbage

_OWN_INPUTS = "grid", "profiles", "flexibility", "security", "prices", "controller", "errors", "forecast"


def run(
    scenario: Annotated[
        str | None, typer.Argument(metavar="SCENARIO", help="A TOML file or a bundled name. Default: simbench-day.")
    ] = None,
    port: Annotated[str | None, typer.Argument(metavar="PORT", hidden=True)] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder under runs/.")] = None,
    assignments: Assignments = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continues the unfinished run in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the run that is in DIR.")] = False,
    controller: ControllerName = None,
    extend: Annotated[
        Path | None, typer.Option(metavar="FILE.py", help="Adds other mosaik simulators. This runs the file.")
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Serves a live page on loopback, at PORT or 8750; 0 is any free port.")
    ] = False,
) -> None:
    """Run a scenario, and write its run folder."""
    scenario, watched = _scenario_and_port([word for word in (scenario, port) if word is not None], watch)

    with _importing():
        from flexloop import compiling
        from flexloop.cli.display import show_summary, watching
        from flexloop.results.folder import MANIFEST, RunFolder
        from flexloop.scenarios.controller_file import ControllerFile
        from flexloop.scenarios.endings import Terminated
        from flexloop.scenarios.extension import Extension
        from flexloop.scenarios.loading import BUNDLED, locate
        from flexloop.scenarios.runner import DEFAULT_SCENARIO, choose, execute, live_page, study_for, what_is_left

    console = Terminal(stderr=True)
    settings, folder = choose(scenario, out, overrides(assignments), resume=resume)
    user = None if controller is None else ControllerFile.read(controller).create()
    extension = Extension.read(extend) if extend else None
    with live_page(watched) as page:
        with console.status("Loading the grid"):
            study = study_for(settings, folder, resume=resume, has_own_controller=user is not None)
        # How a bundled grid is taken is nothing to act on. The report and `flexloop check` still say it.
        is_as_bundled = not resume and locate(scenario or DEFAULT_SCENARIO).parent == BUNDLED
        is_as_bundled &= not any(key.startswith(_OWN_INPUTS) for key in overrides(assignments))
        for note in (note for note in study.inputs.notes if not is_as_bundled or note in compiling.notes):
            console.print(f"note: {note}", soft_wrap=True)
        earlier = RunFolder(folder).summary if resume and (folder / MANIFEST).exists() else None
        try:
            with watching(console, study, earlier) as show:
                result = execute(
                    study,
                    folder,
                    resume=resume,
                    overwrite=overwrite,
                    watch=show,
                    controller=user,
                    page=page,
                    extension=extension,
                )
        except (KeyboardInterrupt, Terminated):
            raise RunError(f"Interrupted. {what_is_left(folder, extension)}") from None
    show_summary(result)


@contextmanager
def _importing() -> Iterator[None]:
    """The imports' objects last, and the collector would sweep them for a twentieth of a short run."""
    gc.disable()
    try:
        yield
        _freeze_once()
    finally:
        gc.enable()


def _scenario_and_port(words: list[str], watch: bool) -> tuple[str | None, bool | int]:
    """typer has no option whose value may be left out, so the port of --watch comes among the arguments."""
    ports = [word for word in words if watch and word.isdecimal()][-1:]
    for port in ports:
        words.remove(port)
    if len(words) > 1:
        raise InputError(f"{words[1]!r} is one argument too many{', and no port for --watch' * watch}.")
    return next(iter(words), None), int(ports[0]) if ports else watch
