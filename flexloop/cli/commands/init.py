"""flexloop init"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from flexloop.cli.terminal import say
from flexloop.errors import InputError


def init(
    scenario: Annotated[Path, typer.Argument(metavar="[FILE]", help="A new .toml file, or a folder for one.")] = Path(),
    grid: Annotated[Path | None, typer.Option(metavar="FILE", help="Your grid. Default: a small example.")] = None,
    profiles: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Your grid's time series. Can be repeated.")
    ] = None,
) -> None:
    """Write a commented scenario to edit: scenario.toml, unless FILE says otherwise. Nothing is overwritten."""
    from flexloop.scenarios.starter import write_starter

    if profiles and not grid:
        raise InputError("--profiles: give --grid too, the grid that they belong to.")
    for option, file in (("--grid", grid), *(("--profiles", file) for file in profiles or ())):
        if file and not file.is_file():
            raise InputError(f"{option}: there is no file {file}.")
    path = scenario if scenario.suffix.lower() == ".toml" else scenario / "scenario.toml"
    for file in write_starter(path, grid, profiles or []):
        say(f"Wrote {file}")
    say(f"Next: flexloop check {shlex.quote(str(path))}, then flexloop run {shlex.quote(str(path))}")
