"""The command line. Each command imports what it needs when it is called, so that `--help` is quick."""

import atexit
import gc
import io
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from flexloop.cli import commands
from flexloop.cli.terminal import say
from flexloop.errors import InputError, RunError

__all__ = ["main"]

_app = typer.Typer(
    help="Closed-loop TSO-DSO flexibility dispatch on PQ(V) regions.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in pkgutil.iter_modules(commands.__path__):
    _app.command()(getattr(import_module(f"{commands.__name__}.{_module.name}"), _module.name))


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"flexloop {version('flexloop')}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@atexit.register
def _leave_quickly() -> None:
    """Taking the imports' objects apart one by one would take a second. Garbage goes first, so its files are closed."""
    gc.collect()
    gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 when the work is done, 2 for bad input, and 1 when a run broke off."""
    gc.set_threshold(50_000)  # the default sweeps the imports' objects again and again, for a twentieth of the start
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows has a code page that lacks most letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _app(arguments, prog_name="flexloop")
    except InputError as error:
        for problem in error.problems:
            say(f"error: {problem}", error=True)
        sys.exit(2)
    except RunError as error:
        say(f"error: {error}", error=True)
        sys.exit(1)
