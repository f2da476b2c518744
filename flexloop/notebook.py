"""What the plots and the notebook displays share. matplotlib is an extra, so it is imported only for a plot."""

from collections.abc import Iterable
from html import escape
from importlib import import_module
from types import ModuleType

from flexloop.errors import InputError


def pyplot() -> ModuleType:
    try:
        return import_module("matplotlib.pyplot")
    except ImportError:
        raise InputError("plot() needs matplotlib, which is not installed: pip install 'flexloop[plot]'") from None


def html_table(caption: str, head: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<p>{escape(caption)}</p><table><thead>{line(head, 'th')}</thead><tbody>{body}</tbody></table>"
