"""flexloop sweep"""

import math
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from flexloop.cli.options import Assignments, ControllerName, ScenarioName, overrides
from flexloop.errors import InputError, RunError

if TYPE_CHECKING:
    import pandas as pd

    from flexloop.sweep.cases import Case
    from flexloop.sweep.cluster import Cluster
    from flexloop.sweep.runner import Sweep

_SHOWN = {
    "steps_violated": "Intervals violated",
    "violation_s": "In violation, s",
    "max_time_to_clear_s": "Longest to clear, s",
    "curtailed_mwh": "Curtailed, MWh",
    "cost": "Cost",
    "seam_curtailed_mw": "Jump at a seam, MW",
}


def sweep(
    scenario: ScenarioName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or a sweep's to continue.")],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A key's values. Repeat it for more keys.")
    ] = None,
    assignments: Assignments = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler. Default: a cluster on this machine.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Of the local cluster. Default: one for each core.")
    ] = None,
    chunk_steps: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Cuts each run into chunks of N intervals.")
    ] = None,
    lead_in: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, help="Intervals run before each chunk. Default: 4, and at least 60 s."),
    ] = None,
    wait_s: Annotated[
        float, typer.Option("--wait", metavar="SECONDS", help="For a silent scheduler, or one without workers.")
    ] = 30.0,
    controller: ControllerName = None,
) -> None:
    """Run every combination of some keys' values, side by side."""
    for wrong, problem in (
        (not vary and not chunk_steps, "Give --vary KEY=A,B,C, or --chunk-steps to spread one long run."),
        (lead_in is not None and not chunk_steps, "--lead-in needs --chunk-steps."),
        (scheduler is not None and not scheduler.strip(), "--scheduler is empty."),
        (scheduler and workers, "--workers sizes the local cluster, so it does not go with --scheduler."),
        (not 0 < wait_s < math.inf, f"--wait must be a positive number of seconds, not {wait_s}."),
        (not find_spec("distributed"), "Sweeps run on Dask, which is not installed: pip install 'flexloop[cluster]'"),
    ):
        if wrong:
            raise InputError(problem)
    from flexloop.scenarios.controller_file import ControllerFile
    from flexloop.sweep.cases import plan
    from flexloop.sweep.chunks import Chunking
    from flexloop.sweep.cluster import Cluster
    from flexloop.sweep.combinations import combine, parse_variations
    from flexloop.sweep.folder import REPORT, TABLE, SweepFolder
    from flexloop.sweep.runner import Sweep

    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    varied, folder = parse_variations(vary or ()), SweepFolder(out)
    combinations = combine(scenario, varied, overrides(assignments))
    folder.check()
    user = None if controller is None else ControllerFile.read(controller)
    with console.status("Loading the inputs"):
        cases = plan(combinations, Chunking(chunk_steps, lead_in) if chunk_steps else None, user)
    for note in dict.fromkeys(note for case in cases for note in case.notes):
        console.print(f"note: {note}")
    with (work := Sweep(Path(scenario).name, cases, folder)).opened():
        if done := int(work.table().complete.sum()):
            console.print(f"note: {done} of {len(cases)} runs are done already.")
        if others := folder.others(cases):
            console.print(f"note: {out} also holds {others} runs of other settings or inputs, which stay as they are.")
        _run(console, work, Cluster(scheduler, workers, wait_s))
    table = work.table()
    _show(table, list(varied))
    print(f"Table: {out / TABLE}\nReport: {out / REPORT}")
    if failed := int((~table.complete).sum()):
        raise RunError(f"{failed} of {len(table)} runs failed. The same command tries them again.")


def _run(console: Console, work: "Sweep", cluster: "Cluster") -> None:
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, refresh_per_second=2, disable=not work.left) as progress:
        task = progress.add_task("Chunks" if any(chunk for _, chunk in work.left) else "Runs", total=len(work.left))

        def watch(case: "Case", error: str | None) -> None:
            progress.advance(task)
            if error or not console.is_terminal:  # a log shows no bar
                console.print(f"{progress.tasks[0].completed:.0f}/{len(work.left)} {case.label}: {error or 'ok'}")

        advice = "What is done is kept, and the same command continues."
        try:
            work.run(cluster, watch)
        except KeyboardInterrupt:
            raise RunError(f"Interrupted. {advice}") from None
        except RunError as error:
            raise RunError(f"{error} {advice}") from error


def _show(table: "pd.DataFrame", varied: list[str]) -> None:
    from flexloop.sweep.report import cell

    headings = (
        {key: key.replace(".", ".\n") for key in varied}
        | {"status": "Status"}
        | {k: v for k, v in _SHOWN.items() if k in table}
    )
    shown = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for heading in headings.values():
        shown.add_column(heading, overflow="fold")
    for row in table[list(headings)].itertuples(index=False):
        shown.add_row(*map(cell, row))
    Console(markup=False, highlight=False).print(shown)
