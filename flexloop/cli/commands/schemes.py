"""flexloop schemes"""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from flexloop.cli.options import Assignments, ScenarioName, overrides
from flexloop.cli.terminal import Terminal, say
from flexloop.errors import InputError, writing_to


def schemes(
    scenario: ScenarioName = "simbench-day",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder. Default: runs/schemes-SCENARIO.")
    ] = None,
    optimum: Annotated[bool, typer.Option(help="Also the central optimum, which needs the extra `audit`.")] = True,
    assignments: Assignments = None,
) -> None:
    """Compare no control, local control, pro-rata curtailment, regions, the cascade and the central optimum."""
    folder = out or Path("runs", f"schemes-{Path(scenario).stem}")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"--out: {folder} exists already. Name another folder.")
    if optimum and not find_spec("casadi"):
        raise InputError("The central optimum needs IPOPT: pip install 'flexloop[audit]', or pass --no-optimum.")
    import pandas as pd

    from flexloop.cli.tables import show_tables
    from flexloop.compare.schemes import outcomes
    from flexloop.results.wording import number

    with Terminal(stderr=True).status("Running each scheme"):
        table = pd.DataFrame(outcomes(scenario, overrides(assignments), folder, optimum=optimum))
    with writing_to(folder):
        table.to_csv(path := folder / "schemes.csv", index=False)
    energies = {
        "Curtailed, MWh": table.curtailed_mwh,
        "Losses, MWh": table.losses_mwh,
        "Both, MWh": table.curtailed_mwh + table.losses_mwh.astype(float),
    }
    figures = {"Intervals violated": [f"{one.violated} of {one.intervals}" for one in table.itertuples()]}
    figures |= {heading: [number(mwh, 1) for mwh in column] for heading, column in energies.items()}
    show_tables({"Scheme": table.scheme.tolist()}, figures)
    say(f"Table: {path}")
