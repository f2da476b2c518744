"""flexloop run"""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from flexloop.cli.options import Assignments, ScenarioName, overrides


def run(
    scenario: ScenarioName = "simbench-day",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder under runs/.")] = None,
    assignments: Assignments = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the run that is in DIR.")] = False,
) -> None:
    """Run a scenario, and write its run folder."""
    from flexloop.cli.display import show_summary, watching
    from flexloop.scenarios.loading import load_scenario
    from flexloop.scenarios.runner import default_folder, execute
    from flexloop.scenarios.study import prepare

    console = Console(stderr=True, markup=False, highlight=False)
    settings = load_scenario(scenario, overrides(assignments))
    with console.status("Loading the grid"):
        study = prepare(settings)
    for note in study.inputs.notes:
        console.print(f"note: {note}", soft_wrap=True)
    with watching(console, study) as watch:
        result = execute(study, out or default_folder(scenario), overwrite=overwrite, watch=watch)
    show_summary(result)
