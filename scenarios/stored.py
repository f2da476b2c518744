"""The scenario that a run folder holds."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from flexloop.errors import InputError
from flexloop.scenarios.loading import _assign
from flexloop.scenarios.schema import Scenario
from flexloop.settings import explain


def stored_scenario(stored: Mapping[str, Any], overrides: Mapping[str, Any]) -> Scenario:
    """`overrides` has dotted keys, and its paths count from here."""
    data = _without_nulls(stored)
    for key, value in overrides.items():
        _assign(data, key, value)
    try:
        return Scenario.model_validate(data)
    except ValidationError as error:
        raise InputError(*explain(error, Scenario)) from None


def _without_nulls(table: Mapping[str, Any]) -> dict[str, Any]:
    """As in a TOML file, what is unset is absent."""
    return {k: _without_nulls(v) if isinstance(v, Mapping) else v for k, v in table.items() if v is not None}
