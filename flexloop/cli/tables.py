"""Tables of runs that fit the terminal."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.table import Table

from flexloop.cli.terminal import Terminal

Columns = Mapping[str, Sequence[str]]  # by heading


def show_tables(keys: Columns, figures: Columns) -> None:
    """Figures that do not fit beside the others go into a further table, which repeats the keys."""
    console = Terminal()
    room = console.width - sum(_width(*column) for column in keys.items())
    groups: list[dict[str, Sequence[str]]] = [{}]
    for heading, cells in figures.items():
        if groups[-1] and sum(_width(*column) for column in groups[-1].items()) + _width(heading, cells) > room:
            groups.append({})
        groups[-1][heading] = cells
    for columns in ({**keys, **group} for group in groups):
        table = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
        for heading, cells in columns.items():
            table.add_column(heading, overflow="fold", max_width=_width(heading, cells) - 3)
        for row in zip(*columns.values(), strict=True):
            table.add_row(*row)
        console.print(table)


def _width(heading: str, cells: Sequence[str]) -> int:
    """A heading may wrap, and a column has some space around it."""
    return 3 + max(map(len, [*heading.split(), *cells]))
