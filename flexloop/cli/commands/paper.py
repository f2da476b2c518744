"""flexloop paper"""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from flexloop.cli.terminal import Terminal, say
from flexloop.errors import InputError


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For all that it writes.")] = Path("runs/paper"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the results that are in DIR.")] = False,
) -> None:
    """Run the experiments of arXiv:2403.06635 on a look-alike of its grid, and write tables and figures."""
    if not find_spec("matplotlib"):
        raise InputError("The figures need matplotlib: install flexloop with its extra `paper`.")
    from flexloop.scenarios.paper.experiments import run_experiments
    from flexloop.scenarios.paper.figures import figures

    if out.exists() and not (out.is_dir() and (overwrite or not any(out.iterdir()))):
        raise InputError(f"--out: {out} exists already. Name another folder, or pass --overwrite.")
    with Terminal(stderr=True).status("Starting") as status:
        results = run_experiments(out, lambda name: status.update(f"Running {name}"))
        status.update("Drawing")
        for name, figure in figures(results):
            figure.savefig(out / f"{name}.png", dpi=110)
    for name, table in results.tables.items():
        table.to_csv(out / f"{name}.csv")
        say(f"{name}\n{table.round(3).to_string()}\n")
    say(f"Tables, figures and run folders: {out}")
