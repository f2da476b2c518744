"""flexloop sweep"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexloop.cli.clusters import Scheduler, Wait, WorkerCount, cluster_of
from flexloop.cli.options import Assignments, ControllerName, ScenarioName, overrides
from flexloop.cli.terminal import Terminal, say
from flexloop.errors import InputError, RunError

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    scenario: ScenarioName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or a sweep's to continue.")],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A key's values. Repeat it for more keys.")
    ] = None,
    assignments: Assignments = None,
    scheduler: Scheduler = None,
    workers: WorkerCount = None,
    chunk_steps: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Cuts each run into chunks of N intervals.")
    ] = None,
    lead_in: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, help="Intervals run before each chunk. Default: 4, at least 60 s, and more with delays."
        ),
    ] = None,
    wait_s: Wait = 30.0,
    controller: ControllerName = None,
) -> None:
    """Run every combination of some keys' values, side by side."""
    for wrong, problem in (
        (not vary and not chunk_steps, "Give --vary KEY=A,B,C, or --chunk-steps to spread one long run."),
        (lead_in is not None and not chunk_steps, "--lead-in needs --chunk-steps."),
    ):
        if wrong:
            raise InputError(problem)
    cluster = cluster_of(scheduler, workers, wait_s)
    from flexloop.scenarios.controller_file import ControllerFile
    from flexloop.sweep.cases import plan
    from flexloop.sweep.chunks import Chunking
    from flexloop.sweep.combinations import combine, parse_variations
    from flexloop.sweep.folder import REPORT, TABLE, SweepFolder
    from flexloop.sweep.progress import carry_out
    from flexloop.sweep.runner import Sweep

    console = Terminal(stderr=True, soft_wrap=True)
    varied, folder = parse_variations(vary or ()), SweepFolder(out)
    combinations = combine(scenario, varied, overrides(assignments))
    folder.check()
    user = None if controller is None else ControllerFile.read(controller)
    with console.status("Loading the inputs"):
        cases = plan(combinations, Chunking(chunk_steps, lead_in) if chunk_steps else None, user)
    work = Sweep(Path(scenario).name, cases, folder)
    carry_out(console, work, cases, folder, cluster)
    table = work.table()
    _show(table, list(varied))
    say(f"Table: {out / TABLE}\nReport: {out / REPORT}")
    if failed := int((~table.complete).sum()):
        raise RunError(f"{failed} of {len(table)} runs failed. The same command tries them again.")


def _show(table: "pd.DataFrame", varied: list[str]) -> None:
    from flexloop.cli.tables import show_tables
    from flexloop.sweep.report import cell, figure, headings_of

    keys = {key.replace(".", ".\n"): table[key].map(cell).tolist() for key in varied}
    words = {name.capitalize(): table[name].map(cell).tolist() for name in ("status", "verdict")}
    headings = {"max_time_to_clear_s": "Longest to clear (s)", "steps_violated": "Intervals violated"} | headings_of(
        table
    )
    show_tables(keys, words | {heading: table[name].map(figure).tolist() for name, heading in headings.items()})
