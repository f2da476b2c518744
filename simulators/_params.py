"""Creation parameters, which arrive as objects in one process and as JSON from another."""

from typing import Any, TypeVar

import pandapower as pp
import pandas as pd
from pydantic import ValidationError

from flexloop._errors import InputError
from flexloop._settings import Settings, explain
from flexloop.grid.prepare import prepared
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net

_Settings = TypeVar("_Settings", bound=Settings)


def as_net(value: Net | str) -> Net:
    return prepared(pp.from_json_string(value, convert=True) if isinstance(value, str) else value)


def as_profiles(value: Profiles | pd.DataFrame | None) -> Profiles | None:
    return Profiles.from_frame(value) if isinstance(value, pd.DataFrame) else value


def as_settings(kind: type[_Settings], value: Any) -> _Settings:
    try:
        return kind.model_validate({} if value is None else value)
    except ValidationError as error:
        raise InputError(*explain(error, kind)) from None


def as_terminals(value: dict[str, int], net: Net) -> dict[str, int]:
    if unknown := [
        f"DSO {name!r}: the HV grid has no bus {bus}." for name, bus in value.items() if bus not in net.bus.index
    ]:
        raise InputError(*unknown)
    return {name: int(bus) for name, bus in value.items()}
