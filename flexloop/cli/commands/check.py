"""flexloop check"""

from typing import Annotated

import typer

from flexloop.cli.options import Assignments, ScenarioName, overrides
from flexloop.errors import InputError


def check(
    scenario: ScenarioName,
    assignments: Assignments = None,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also reads the Modbus devices, and shows what it finds. Writes nothing.")
    ] = False,
) -> None:
    """Validate a scenario without running it, and show what was understood."""
    from flexloop.cli.overview import show_study
    from flexloop.scenarios.loading import salvage_scenario
    from flexloop.scenarios.study import prepare

    settings, problems = salvage_scenario(scenario, overrides(assignments))
    try:
        study = prepare(settings) if settings else None
    except InputError as error:
        raise InputError(*problems, *error.problems) from None
    if problems or study is None:
        raise InputError(*problems)
    show_study(study, connect=connect)
