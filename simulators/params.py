"""Creation parameters, which arrive as objects in one process and as JSON from another."""

import base64
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as pa
from pydantic import ValidationError

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.grid.forecasts import ForecastErrors, Forecasts
from flexloop.grid.profiles import Profiles
from flexloop.grid.split import Terminals
from flexloop.grid.tables import Net
from flexloop.inputs.grids.prepare import prepared
from flexloop.inputs.serialisation import parse_net
from flexloop.settings import Settings, explain

_Settings = TypeVar("_Settings", bound=Settings)


@dataclass(frozen=True)
class Prepared:
    """A net of a study. It has been checked and filled in, and nobody changes it."""

    net: Net


def as_json(value: Any) -> Any:
    """A parameter for a simulator in another process. Floats keep every bit, so that it gives the same results."""
    if isinstance(value, Prepared):
        return as_json(value.net)
    if isinstance(value, pp.pandapowerNet):
        tables = {name: table for name, table in value.items() if isinstance(table, pd.DataFrame) and len(table)}
        floats = {name: table.select_dtypes("float64") for name, table in tables.items()}
        exact = {name: {column: _pack(table[column].to_numpy()) for column in table} for name, table in floats.items()}
        orders = {name: table.index.tolist() for name, table in tables.items()}
        return {"json": pp.to_json(value), "order": orders, "exact": exact}
    if isinstance(value, Profiles):
        times = {"ns": value.times.as_unit("ns").asi8.tolist(), "zone": pa.array(value.times[:1]).type.tz}
        return times | {"factors": _pack(value.factors), "targets": value.targets}
    if isinstance(value, Settings):
        return value.model_dump(mode="json")
    return [as_json(one) for one in value] if isinstance(value, list) else value


def as_net(value: Net | Prepared | str | dict[str, Any]) -> Net:
    """From a pandapower net, its JSON text, or the result of `as_json`."""
    if isinstance(value, Prepared):
        return value.net
    if isinstance(value, pp.pandapowerNet) or not isinstance(value, str | dict):
        return prepared(value)
    if isinstance(value, str):
        return prepared(parse_net(value, convert=True))
    net = parse_net(value["json"])
    for name, order in value["order"].items():
        exact = {column: _unpack(text) for column, text in value["exact"][name].items()}
        net[name] = net[name].loc[order].assign(**exact)
    return prepared(net)


def as_profiles(value: Profiles | pd.DataFrame | dict[str, Any] | None) -> Profiles | None:
    if isinstance(value, dict):
        times = pd.to_datetime(value["ns"], unit="ns", utc=True).tz_convert(value["zone"])
        targets = {name: (column, scale) for name, (column, scale) in value["targets"].items()}
        return Profiles(times, _unpack(value["factors"]).reshape(len(times), -1), targets)
    return Profiles.from_frame(value) if isinstance(value, pd.DataFrame) else value


def _pack(values: Floats) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _unpack(text: str) -> Floats:
    return np.frombuffer(base64.b64decode(text), "<f8").astype(np.float64)


def as_settings(kind: type[_Settings], value: Any) -> _Settings:
    try:
        return kind.model_validate({} if value is None else value)
    except ValidationError as error:
        raise InputError(*explain(error, kind)) from None


def as_forecasts(params: dict[str, Any]) -> Forecasts | None:
    """From `forecast`, with the keys of that table, and from `forecasts`, which are like profiles."""
    errors, given = as_settings(ForecastErrors, params.get("forecast")), as_profiles(params.get("forecasts"))
    return Forecasts(errors, given) if errors.sgens or errors.loads or given else None


def as_terminals(value: dict[str, Any], net: Net) -> Terminals:
    """The bus of a DSO that offers a region, or else a list in the order of its net's ext_grids."""
    listed = {name: np.ravel(buses).tolist() for name, buses in value.items()}
    if unknown := [
        f"DSO {name!r}: the HV grid has no bus {bus}."
        for name, buses in listed.items()
        for bus in buses or [None]
        if bus not in net.bus.index
    ]:
        raise InputError(*unknown)
    return {name: [*map(int, buses)] if np.ndim(value[name]) else int(buses[0]) for name, buses in listed.items()}
