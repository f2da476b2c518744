"""flexloop explain"""

from pathlib import Path
from typing import Annotated

import typer

from flexloop.errors import InputError


def explain(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    step: Annotated[int | None, typer.Option(metavar="N", help="The interval, counted from 0.")] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help='A time within it: 13:15, or "2016-07-25 13:15".')
    ] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="A unit such as sgen.65, its name, or a DSO's name.")
    ] = None,
) -> None:
    """Say why a unit was moved, or what bound an interval. Without a time, rank the run's bottlenecks."""
    if step is not None and at is not None:
        raise InputError("Give --step or --at, not both.")
    if unit is not None and step is None and at is None:
        raise InputError("--unit needs a time: --step N, or --at 13:15.")

    from flexloop.cli import explanations
    from flexloop.results.folder import RunFolder
    from flexloop.results.times import checked, step_at

    run = RunFolder(folder)
    if at is not None:
        step = step_at(run, at)
    if step is None:
        explanations.show_run(run)
    else:
        explanations.show_interval(run, checked(run, step), unit)
