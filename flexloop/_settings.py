"""The base of all settings, whether they come from a scenario file or from a program."""

import difflib
from collections.abc import Iterable, Iterator
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, ValidationError


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def explain(error: ValidationError, root: type[BaseModel]) -> list[str]:
    """One plain sentence for each faulty key."""
    problems: dict[str, str] = {}
    for fault in error.errors():
        path, table = _locate(root, fault["loc"])
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
        text = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            text = "there is no such key." + suggestion(str(path[-1]), table.model_fields)
        elif fault["type"] == "missing":
            text = "this key is required."
        elif fault["type"] == "value_error":
            text += "."
        else:
            text = f"{text[0].lower()}{text[1:]}, not {str(fault['input'])[:60]!r}."
        problems.setdefault(key, f"{key}: {text}" if key else text)
    return list(problems.values())


def suggestion(word: str, known: Iterable[str]) -> str:
    return "".join(f" Did you mean {close!r}?" for close in difflib.get_close_matches(word, list(known), n=1))


def _locate(table: type[BaseModel], location: tuple[int | str, ...]) -> tuple[list[int | str], type[BaseModel]]:
    """An error's keys without pydantic's labels for the members of a union, and the table that holds the last key."""
    path: list[int | str] = []
    inner: type[BaseModel] | None = table
    collection = False
    for part in location:
        if collection or isinstance(part, int):
            collection = False
        elif inner is None:
            break
        elif field := (table := inner).model_fields.get(part):
            parts = list(_parts(field.annotation))
            inner = next((one for one in parts if isinstance(one, type) and issubclass(one, BaseModel)), None)
            collection = any(getattr(one, "__origin__", None) in (dict, list) for one in parts)
        path.append(part)
    return path, table


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)
