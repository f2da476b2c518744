"""The reference of the commands, made from their help."""

import re
import sys

import typer
from typer.cli import get_docs_for_click

from flexloop.cli import _app

_INTRODUCTION = """\
# Commands

The exit status is 0 when the work is done, 2 for bad input, and 1 when a run broke off. A run that ends with
violations is done. `flexloop COMMAND --help` prints the same as this page, which `make reference` generates.

"""


def reference() -> str:
    command = typer.main.get_command(_app)
    text = get_docs_for_click(obj=command, ctx=typer.Context(command), name="flexloop")
    text = re.sub(r"\* `--help`.*\n|\*\*(Usage|Arguments|Options)\*\*:\n\n", "", text[text.index("## ") :])
    return _INTRODUCTION + re.sub(r"\n{3,}", "\n\n", text).rstrip() + "\n"


if __name__ == "__main__":
    sys.stdout.buffer.write(reference().encode())
