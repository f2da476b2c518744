"""The shell of every HTML page: one file that opens offline, with plotly, the styles and the data inside."""

import html
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from flexloop.errors import InputError
from flexloop.files import replacing

# Told apart with any common colour blindness, and in grey print.
BLUE, ORANGE, GREEN, PURPLE, RED, GREY = "#1b6ca8", "#e08a1e", "#1a9272", "#8a5fb0", "#c62f3b", "#8793a0"
COLOURS = {"blue": BLUE, "orange": ORANGE, "green": GREEN, "purple": PURPLE, "red": RED, "grey": GREY}

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "assets"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)


def write_page(
    path: Path,
    title: str,
    body: Markup,
    figures: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    data: Any = None,
    scripts: Sequence[str] = (),
) -> Path:
    """Each of `figures` is plotly's {"data": traces, "layout": layout}, and is drawn into the element of its id.

    `scripts` are JavaScript sources, which find `data` as `page.data`. Arrays may be numpy's; NaN becomes null.
    """
    pieces = page_pieces(title, body, figures, data=data, scripts=scripts)
    try:
        with replacing(path) as draft, draft.open("w", encoding="utf-8", errors="replace") as file:
            file.writelines(pieces)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    return path


def page_pieces(
    title: str,
    body: Markup,
    figures: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    data: Any = None,
    scripts: Sequence[str] = (),
    style: str = "",
    served: bool = False,
) -> Iterator[str]:
    """The text of `write_page`. A page that is `served` may connect to its own server."""
    return _TEMPLATES.get_template("page.html").generate(
        title=title,
        body=body,
        content=Markup(as_json({"figures": figures or {}, "data": data, "colours": COLOURS})),
        style=Markup(asset("page.css") + style),
        scripts=map(Markup, [_plotly(), asset("page.js"), *scripts]),
        served=served,
    )


def render(source: str, /, **context: Any) -> Markup:
    """Fills a jinja template, given as text. Every value is escaped."""
    return Markup(_compiled(source).render(context))


def label(name: object) -> str:
    """A name for use in a figure. plotly reads tags and links in its texts, and %{...} in its templates."""
    return html.escape(str(name), quote=False).replace("%{", "%&#123;")


@cache
def asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


@cache
def _compiled(source: str) -> jinja2.Template:
    return _TEMPLATES.from_string(source)


@cache
def _plotly() -> str:
    return (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def as_json(data: Any) -> str:
    """JSON without "<", so that nothing in it can end its script element."""
    return json.dumps(_plain(data), allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(one) for one in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
