"""flexloop export"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from flexloop.errors import InputError


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    step: Annotated[int | None, typer.Option(metavar="N", help="The interval, counted from 0.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="NET.json", help="Writes the whole grid, HV and MV, in step N's final state.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Writes the tables as CSV: all steps, or only step N.")
    ] = None,
    table: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="With --csv: only this table. Can be repeated.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="With --csv: replaces files in FOLDER.")] = False,
) -> None:
    """Write a step's grid as one pandapower net, or the run's tables as CSV."""
    if out is None and csv is None:
        raise InputError("Give --step N --out NET.json for the grid, or --csv FOLDER for the tables.")
    if out is not None and step is None:
        raise InputError("--out needs --step, the interval whose grid is wanted.")
    if table and csv is None:
        raise InputError("--table needs --csv FOLDER.")

    from flexloop.inputs.serialisation import write_net
    from flexloop.results.csv_files import write_csv
    from flexloop.results.export import add_results, whole_grid
    from flexloop.results.folder import RunFolder

    run = RunFolder(folder)
    if csv is not None:
        print(*write_csv(run, csv, table or (), step, overwrite=overwrite), sep="\n")
    if out is not None and step is not None:
        net = whole_grid(run, step)
        if not add_results(net):
            print(f"The power flow of step {step} has no solution, so the net holds no results.", file=sys.stderr)
        try:
            write_net(net, out)
        except OSError as error:
            raise InputError(f"--out: cannot write {out}: {error.strerror}.") from error
