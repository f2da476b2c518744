"""flexloop export"""

from pathlib import Path
from typing import Annotated

import typer

from flexloop._errors import InputError


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    step: Annotated[int, typer.Option(metavar="N", help="The interval, counted from 0.")],
    out: Annotated[Path, typer.Option(metavar="NET.json")],
) -> None:
    """Write the whole grid, HV and MV, as one pandapower net in a step's final state."""
    from flexloop.grid.storage import write_net
    from flexloop.results.export import whole_grid
    from flexloop.results.folder import Run

    net = whole_grid(Run(folder), step)
    try:
        write_net(net, out)
    except OSError as error:
        raise InputError(f"--out: cannot write {out}: {error.strerror}.") from error
