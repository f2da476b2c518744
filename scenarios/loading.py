"""From a file or a bundled name, with overrides, to a validated scenario."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from flexloop._errors import InputError
from flexloop._settings import explain, suggestion
from flexloop.scenarios.schema import Scenario

BUNDLED = Path(__file__).with_name("bundled")


def bundled_names() -> list[str]:
    return sorted(file.stem for file in BUNDLED.glob("*.toml"))


def locate(source: str | os.PathLike[str]) -> Path:
    if Path(source).is_file():
        return Path(source)
    if str(source) in (names := bundled_names()):
        return BUNDLED / f"{source}.toml"
    hint = suggestion(str(source), names)
    raise InputError(f"{source} is neither a file nor a bundled scenario ({', '.join(names)}).{hint}")


def load_scenario(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """`overrides` has dotted keys. Paths count from the scenario file, or for a bundled one from here."""
    path = locate(source)
    data = _read_toml(path)
    for key, value in (overrides or {}).items():
        if path.parent == BUNDLED and key.endswith("file") and isinstance(value, str | Path):
            value = Path(value).expanduser().resolve()
        _assign(data, key, value)
    try:
        return Scenario.model_validate(data, context={"folder": path.parent})
    except ValidationError as error:
        raise InputError(*explain(error, Scenario)) from None


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{text!r} is not KEY=VALUE, such as time.steps=4.")
    return key.strip(), parse_value(value)


def parse_value(text: str) -> Any:
    """A TOML value; anything else is a string, so that it needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a TOML file: {error}") from error


def _assign(data: dict[str, Any], key: str, value: Any) -> None:
    """Keys are TOML's, so a name with dots takes quotes; a number picks an entry of a list."""
    parts: list[str] = []
    try:
        nested: Any = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        raise InputError(f"{key!r} is not a dotted key, such as time.steps.") from None
    while isinstance(nested, dict) and nested:
        ((part, nested),) = nested.items()
        parts.append(part)
    table: Any = data
    for depth, part in enumerate(parts):
        if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
            slot: Any = int(part)
        elif isinstance(table, dict):
            slot = part
            table.setdefault(slot, {})
        else:
            raise InputError(f"{key}: {'.'.join(parts[:depth])} has no entry {part!r}.")
        if depth == len(parts) - 1:
            table[slot] = value
        table = table[slot]
