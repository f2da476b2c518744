"""From a file or a bundled name, with overrides, to a validated scenario."""

import contextlib
import copy
import functools
import operator
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from flexloop.errors import InputError
from flexloop.inputs.grids.settings import GRID_SOURCES
from flexloop.inputs.paths import resolved
from flexloop.inputs.text import read_text, require_file
from flexloop.scenarios.schema import Scenario
from flexloop.settings import explain, faulty_keys, suggestion

BUNDLED = Path(__file__).with_name("bundled")
MAX_SCENARIO_MB = 10
_TOML_HINTS = (
    (r"\\", "Write paths with / in place of backslashes."),
    ("[\u2018-\u201e]", 'Use straight quotes: ".'),
    ("[\u00a0\u202f]", "The line holds a no-break space; type a plain one."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point."),
    (r"=\s*\d+[-./]\d+[-./]\d+", "Write a time with its seconds, like 2026-03-01T06:00:00."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(?!true|false)[A-Za-z]", "Put text in quotes."),
)


def bundled_names() -> list[str]:
    return sorted(file.stem for file in BUNDLED.glob("*.toml"))


def locate(source: str | os.PathLike[str]) -> Path:
    if os.path.isfile(source):  # noqa: PTH113 - unlike Path's, it does not raise on an impossible name
        return Path(source)
    if str(source) in (names := bundled_names()):
        return BUNDLED / f"{source}.toml"
    hint = suggestion(str(source), names)
    raise InputError(f"{source} is neither a file nor a bundled scenario ({', '.join(names)}).{hint}")


def load_scenario(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """`overrides` has dotted keys. Paths count from the scenario file, or for a bundled one from here."""
    scenario, problems = salvage_scenario(source, overrides)
    if problems or scenario is None:
        raise InputError(*problems)
    return scenario


def salvage_scenario(
    source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> tuple[Scenario | None, list[str]]:
    """The problems of its keys, and the scenario without the faulty ones if it stands without them."""
    path = locate(source)
    data, overrides = _read_toml(path), overrides or {}
    if any(f"grid.{name}" in overrides for name in GRID_SOURCES) and isinstance(grid := data.get("grid"), dict):
        replaced = [name for name in GRID_SOURCES if f"grid.{name}" not in overrides]
        replaced += ["arguments"] * ("pandapower" in replaced)
        data["grid"] = {key: value for key, value in grid.items() if key not in replaced}
    for key, value in overrides.items():
        if path.parent == BUNDLED and key.endswith("file"):
            value = [_from_here(one) for one in value] if isinstance(value, list | tuple) else _from_here(value)
        _assign(data, key, copy.deepcopy(value))
    context = {"folder": path.parent}
    try:
        return Scenario.model_validate(data, context=context), []
    except ValidationError as error:
        problems = explain(error, Scenario)
        for keys in faulty_keys(error, Scenario):
            _remove(data, keys)
    try:
        return Scenario.model_validate(data, context=context), problems
    except ValidationError:
        return None, problems


def stored_scenario(stored: Mapping[str, Any], overrides: Mapping[str, Any]) -> Scenario:
    """The scenario that a run folder holds. Paths in `overrides` count from here."""
    data = _without_nulls(stored)
    for key, value in overrides.items():
        _assign(data, key, copy.deepcopy(value))
    try:
        return Scenario.model_validate(data)
    except ValidationError as error:
        raise InputError(*explain(error, Scenario)) from None


def _without_nulls(table: Mapping[str, Any]) -> dict[str, Any]:
    """As in a TOML file, what is unset is absent."""
    return {k: _without_nulls(v) if isinstance(v, Mapping) else v for k, v in table.items() if v is not None}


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
    except (ValueError, RecursionError):
        return text.strip()


def _from_here(name: Any) -> Any:
    """What is no sound path is left for the schema to refuse."""
    with contextlib.suppress(ValueError):
        return resolved(name) if isinstance(name, str | Path) else name
    return name


def _read_toml(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".json", ".xlsx", ".m", ".mat", ".csv", ".parquet"):
        raise InputError(f"{path} is data, not a scenario. `flexloop init` writes a scenario that can name it.")
    require_file(path, MAX_SCENARIO_MB)
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1 if found else -1]
        hint = next((f" {hint}" for pattern, hint in _TOML_HINTS if re.search(pattern, line)), "")
        raise InputError(f"{path} is not a TOML file: {error}: {line.strip()[:80]!r}.{hint}") from error


def _remove(data: Any, keys: list[int | str]) -> None:
    with contextlib.suppress(LookupError, TypeError):  # a required key that is missing, or one removed with its table
        table = functools.reduce(operator.getitem, keys[:-1], data)
        if isinstance(table, dict):
            del table[keys[-1]]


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
