"""Arguments that several commands share."""

from typing import Annotated, Any

import typer

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a bundled scenario's name.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Sets a scenario key, as in time.steps=4.")
]
ControllerName = Annotated[
    str | None, typer.Option("--controller", metavar="FILE.py:CLASS", help="Your own controller. This runs the file.")
]


def overrides(assignments: list[str] | None) -> dict[str, Any]:
    from flexloop.scenarios.loading import parse_assignment

    return dict(map(parse_assignment, assignments or ()))
