"""The scenario reference, made from the schema."""

import inspect
import json
import sys
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from flexloop.scenarios.schema import Scenario
from flexloop.settings import table_in

_INTRODUCTION = """\
# Scenario keys

A scenario is a TOML file, and only `[grid]` is required. Paths count from the file. `flexloop init` writes one to
edit, and `flexloop check` validates it. `--set KEY=VALUE` sets any key: `--set time.steps=4`,
`--set 'flexibility.element."sgen.3".cos_phi=0.9'`, or `--set grid.mv.0.bus=5` for the first entry of a list.

A key or an event that would have no effect is refused, and the message says why. Keys may stay if you switch off
what they belong to, as by `controller.method = "none"`, `controllable = false` or `links.loss = 0`.

`make reference` generates this page from the code.
"""
_WORDS = {bool: "boolean", int: "integer", float: "number", str: "text", Path: "path", datetime: "date and time"}
_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def reference() -> str:
    return "\n".join([_INTRODUCTION, *_sections(Scenario, "", {})])


def _sections(table: type[BaseModel], prefix: str, seen: dict[type[BaseModel], str]) -> Iterator[str]:
    for name, field in table.model_fields.items():
        if not (inner := table_in(field.annotation)):
            continue
        origins = {get_origin(one) for one in (field.annotation, *get_args(field.annotation))}
        key = prefix + name + ".NAME" * (dict in origins)
        title = f"`[[{key}]]`" if list in origins else f"`[{key}]`"
        yield f"{'###' if prefix else '##'} {title}\n"
        if inner in seen:
            yield f"{_line(field.description)} The keys are those of {seen[inner]}.\n".lstrip()
            continue
        seen[inner] = title
        summary = inspect.cleandoc(inner.__doc__ or "").partition("\n\n")[0]
        if summary or field.description:
            yield _line(f"{field.description or ''} {summary}") + "\n"
        if keys := {name: one for name, one in inner.model_fields.items() if not table_in(one.annotation)}:
            yield "| Key | Takes | Default | Meaning |\n|---|---|---|---|"
            for own, one in keys.items():
                cells = f"`{own}`", _kind(one.annotation, one.metadata), _default(one), _line(one.description)
                yield "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"
            yield ""
        yield from _sections(inner, f"{key}.", seen)


def _kind(annotation: Any, metadata: list[Any]) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        inner = [bound for one in arguments[1:] for bound in getattr(one, "metadata", [one])]
        return _kind(arguments[0], [*metadata, *inner])
    if origin in (Union, UnionType):
        return " or ".join(_kind(one, metadata) for one in arguments if one is not NoneType)
    if origin is Literal:
        return ", ".join(f"`{json.dumps(one)}`" for one in arguments)
    if origin in (list, tuple, dict):
        return f"table ({_kind(arguments[1], [])})" if origin is dict else f"list ({_kind(arguments[0], [])})"
    bounds = [
        f"{sign} {getattr(one, key):,.15g}" for key, sign in _SIGNS.items() for one in metadata if hasattr(one, key)
    ]
    return f"{_WORDS.get(annotation, 'any value')} {', '.join(bounds)}".strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    return "" if default in (None, [], {}, ()) else f"`{json.dumps(default, default=str)}`"


def _line(text: str | None) -> str:
    return " ".join((text or "").split())


if __name__ == "__main__":
    sys.stdout.buffer.write(reference().encode())
