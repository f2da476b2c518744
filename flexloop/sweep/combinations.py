"""From `--vary` to a validated scenario for each combination."""

import copy
import itertools
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from flexloop.errors import InputError
from flexloop.scenarios.controller_file import ControllerFile
from flexloop.scenarios.loading import load_scenario, parse_value
from flexloop.scenarios.schema import Scenario

MAX_COMBINATIONS = 100_000


@dataclass(frozen=True)
class Combination:
    values: dict[str, Any]  # by varied key
    scenario: Scenario
    controller: ControllerFile | None = field(default=None, kw_only=True)  # a user's

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={as_text(value)}" for key, value in self.values.items()) or "the run"


def parse_variations(texts: Iterable[str]) -> dict[str, list[Any]]:
    """Each text is KEY=A,B,C. A comma within quotes, brackets or braces belongs to its value."""
    varied: dict[str, list[Any]] = {}
    for text in texts:
        key, _, listed = (part.strip() for part in text.partition("="))
        if not key or not listed:
            raise InputError(f"--vary: {text!r} is not KEY=A,B,C, such as links.delay_s=0,0.5,2.")
        if key in varied:
            raise InputError(f"--vary: {key} is given twice. List all its values in one --vary.")
        values = parse_value(f"[{listed}]")
        if not isinstance(values, list):  # there are words without quotes
            values = [parse_value(piece) for piece in listed.split(",")]
        if not values or "" in values:
            raise InputError(f"--vary: {text!r} has an empty value.")
        varied[key] = values
    return varied


def combine(
    source: str | os.PathLike[str], varied: Mapping[str, Sequence[Any]], overrides: Mapping[str, Any]
) -> list[Combination]:
    """Every combination, the last key changing fastest. Raises InputError with the problems of all of them."""
    _check(varied, overrides)
    combinations = []
    problems: dict[str, None] = {}
    for chosen in itertools.product(*varied.values()):
        values = dict(zip(varied, chosen, strict=True))
        try:
            # A copy, since one key may set a table and the next an entry within it.
            combinations.append(Combination(values, load_scenario(source, copy.deepcopy({**overrides, **values}))))
        except InputError as error:
            problems |= dict.fromkeys(error.problems)
    if problems:
        raise InputError(*problems)
    return combinations


def as_text(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _check(varied: Mapping[str, Sequence[Any]], overrides: Mapping[str, Any]) -> None:
    if (count := math.prod(map(len, varied.values()))) > MAX_COMBINATIONS:
        raise InputError(f"--vary: these are {count:,} combinations, and a sweep takes {MAX_COMBINATIONS:,} at most.")
    for key, values in varied.items():
        if key in overrides:
            raise InputError(f"{key} is in both --set and --vary.")
        for k, value in enumerate(values):
            if value in values[:k]:
                raise InputError(f"--vary: {key} lists {as_text(value)} twice.")
