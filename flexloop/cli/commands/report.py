"""flexloop report"""

from pathlib import Path
from typing import Annotated

import typer

from flexloop.cli.terminal import say


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder, finished or not.")]) -> None:
    """Write DIR/report.html, one file that opens offline."""
    from flexloop.results.folder import RunFolder
    from flexloop.results.report import write_report

    say(write_report(RunFolder(folder)))
