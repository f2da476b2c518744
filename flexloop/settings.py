"""The base of all settings, whether they come from a scenario file or from a program."""

import difflib
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @field_validator("*", mode="before")
    @classmethod
    def _no_silent_conversion(cls, value: Any, info: ValidationInfo) -> Any:
        """pydantic would take true for 1, and 2026 for so many seconds after 1970."""
        kinds = list(_parts(cls.model_fields[str(info.field_name)].annotation))
        if isinstance(value, bool) and bool not in kinds and (int in kinds or float in kinds):
            raise ValueError(f"expected a number, not {str(value).lower()}")
        if datetime in kinds and re.fullmatch(r"[-+\d.]+(?<!-\d\d)", str(value)):
            raise ValueError(f"expected a date and time such as 2026-03-01T06:00:00, not {value}")
        return value


def explain(error: ValidationError, root: type[BaseModel]) -> list[str]:
    """One plain sentence for each faulty key."""
    problems: dict[str, str] = {}
    for fault in error.errors():
        path, table = _locate(root, fault["loc"])
        key = "".join(map(_spelt, path)).lstrip(".")
        text, given = fault["msg"].removeprefix("Value error, "), str(fault["input"])[:60]
        if fault["type"] == "extra_forbidden":
            text = "there is no such key." + _meant(str(path[-1]), table, root)
        elif fault["type"] == "missing":
            text = "this key is required."
        elif fault["type"] == "value_error":
            text += "" if text.endswith((".", "?")) else "."
        elif fault["type"] in ("model_type", "dict_type"):
            text = f"expected a table of keys, as under [{key}], not {given!r}."
        elif fault["type"] == "list_type" and isinstance(fault["input"], dict):
            text = f"expected a list of tables. Begin each with [[{key}]]."
        elif fault["type"].startswith("datetime"):
            text = f"expected a date and time such as 2026-03-01T06:00:00, not {given!r}."
        else:
            choices = re.findall("'(.*?)'", text) if fault["type"] == "literal_error" else []
            text = f"{text[0].lower()}{text[1:]}, not {given!r}.{suggestion(given, choices)}"
        problems.setdefault(key, f"{key}: {text}" if key else text)
    return list(problems.values())


def faulty_keys(error: ValidationError, root: type[BaseModel]) -> list[list[int | str]]:
    return [_locate(root, fault["loc"])[0] for fault in error.errors()]


def suggestion(word: str, known: Iterable[str]) -> str:
    spellings = {one.lower(): one for one in known}
    close = difflib.get_close_matches(word.lower()[:200], spellings, n=1)
    return "".join(f" Did you mean {spellings[one]!r}?" for one in close)


def _spelt(part: int | str) -> str:
    if isinstance(part, int):
        return f"[{part}]"
    return f".{part}" if re.fullmatch(r"[\w-]+", part) else f'."{part}"'


def _meant(word: str, table: type[BaseModel], root: type[BaseModel]) -> str:
    """A key that lacks its unit, one that belongs in another table, or else the nearest spelling."""
    if word.isdecimal():
        return ' A name with a dot in it takes quotes, as in "sgen.3".'
    if longer := [name for name in table.model_fields if name.startswith(f"{word}_")]:
        return suggestion(longer[0], longer)
    homes = sorted((key for key in _keys(root) if key.endswith(f".{word}")), key=len)
    if homes and not difflib.get_close_matches(word, table.model_fields, cutoff=0.8):
        return suggestion(homes[0], homes)
    return suggestion(word, table.model_fields) or f" The keys here are {', '.join(table.model_fields)}."


def _keys(table: type[BaseModel]) -> Iterator[str]:
    for name, field in table.model_fields.items():
        yield name
        if inner := table_in(field.annotation):
            yield from (f"{name}.{key}" for key in _keys(inner))


def table_in(annotation: Any) -> type[BaseModel] | None:
    """The table that a key holds: alone, or in a list or by name."""
    return next((one for one in _parts(annotation) if isinstance(one, type) and issubclass(one, BaseModel)), None)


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
            inner, origins = table_in(field.annotation), [get_origin(one) for one in _parts(field.annotation)]
            collection = dict in origins  # its next part is a name; a list's is a number
        path.append(part)
    return path, table


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)
