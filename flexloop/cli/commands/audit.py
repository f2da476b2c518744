"""flexloop audit"""

from pathlib import Path
from typing import Annotated

import typer

from flexloop.cli.terminal import say


def audit(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder, finished or not.")],
    steps: Annotated[str | None, typer.Option(metavar="0,50", help="These intervals, or `all`.")] = None,
    sample: Annotated[
        int | None, typer.Option(metavar="N", help="So many intervals: the worst, and an even spread. Default: 12.")
    ] = None,
    optimum: Annotated[
        bool, typer.Option("--optimum", help="Adds the central AC optimum, and the gap to it. Needs the extra `audit`.")
    ] = False,
) -> None:
    """Solve intervals again as one whole grid in pandapower. Exits with 1 if the record disagrees."""
    from flexloop.audit.auditor import Auditor, Totals
    from flexloop.audit.sampling import choose
    from flexloop.audit.text import interval_lines, total_lines
    from flexloop.results.folder import RunFolder

    run = RunFolder(folder)
    chosen = choose(run.steps, steps, sample)
    totals = Totals(run.scenario["time"]["interval_s"] / 3600)
    for outcome in Auditor(run, optimum=optimum).outcomes(chosen):
        totals.add(outcome)
        say(*interval_lines(outcome))
    say(*total_lines(totals, len(run.steps)))
    if totals.disagreeing:
        raise typer.Exit(1)
