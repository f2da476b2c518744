"""A scenario with its inputs loaded, and checked against them."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa

from flexloop import compiling
from flexloop.agents.prices import Prices
from flexloop.agents.settings import Event
from flexloop.errors import InputError
from flexloop.grid.forecasts import ForecastErrors, Forecasts
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.inputs.grids.inaccuracy import with_wrong_impedances
from flexloop.scenarios.inputs import Inputs, load_inputs
from flexloop.scenarios.operation import horizon_notes, infeed_problems, operation_notes, outage_problems
from flexloop.scenarios.peer_checks import peer_problems
from flexloop.scenarios.peer_settings import Connection
from flexloop.scenarios.schema import Scenario
from flexloop.settings import suggestion


@dataclass(frozen=True)
class Study:
    scenario: Scenario  # with the start and the number of steps filled in
    inputs: Inputs

    @cached_property
    def prices(self) -> Prices:
        return self.scenario.prices.resolved(self.inputs.net)

    def profiles_of(self, net: Net) -> Profiles | None:
        return self.inputs.profiles.of_units(Units.of(net).names) if self.inputs.profiles else None

    def forecasts_of(self, net: Net) -> Forecasts | None:
        if not (settings := self.scenario.forecast).is_set:
            return None
        errors, given = ForecastErrors(**settings.model_dump(exclude={"profiles"})), self.inputs.forecasts
        return Forecasts(errors, given and given.of_units(Units.of(net).names))

    def controllers_net(self) -> Net:
        errors, model = self.scenario.errors, self.inputs.model
        return with_wrong_impedances(self.inputs.parts.tso if model is None else model, errors.impedance, errors.seed)

    def events_of(self, net: Net) -> list[Event]:
        return [event for event in self.scenario.events if holds(net, event.element)]

    def digest(self) -> str:
        """A fingerprint of all that decides the results: the scenario's physics, the grid and the profiles."""
        return self._digest

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(json.dumps(decisive_settings(self.scenario), sort_keys=True).encode())
        for net in (net for net in (self.inputs.net, self.inputs.model) if net is not None):
            for name, table in sorted(net.items()):
                if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_")):
                    digest.update(f"{name}\n{table.to_csv()}".encode())
        owners = {name: net.bus.index.tolist() for name, net in self.inputs.parts.dsos.items()}
        digest.update(json.dumps([owners, self.inputs.net.user_pf_options], sort_keys=True, default=str).encode())
        for profiles in filter(None, (self.inputs.profiles, self.inputs.forecasts)):
            digest.update(json.dumps(profiles.targets, sort_keys=True).encode())
            digest.update(profiles.times.as_unit("ns").asi8.tobytes() + profiles.factors.tobytes())
        return digest.hexdigest()

    def manifest(self) -> dict[str, Any]:
        """What a run folder says of its study. `buses` and `branches` name the entries of the `grid` table's lists."""
        parts = self.inputs.parts
        return {
            "scenario": self.scenario.model_dump(mode="json"),
            "digest": self.digest(),
            "decisive_settings": decisive_settings(self.scenario),
            "timezone": pa.scalar(self.inputs.start).type.tz,
            "notes": list(self.inputs.notes),
            "terminals": parts.terminals,
            "buses": parts.tso.bus.index.tolist(),
            "branches": [f"{table}.{k}" for table in ("line", "trafo", "trafo3w") for k in parts.tso[table].index],
        }


def prepare(scenario: Scenario) -> Study:
    inputs = load_inputs(scenario)
    if problems := [
        *_unknown_names(scenario, inputs),
        *peer_problems(scenario, inputs.parts),
        *outage_problems(scenario, inputs),
        *infeed_problems(scenario, inputs),
    ]:
        raise InputError(*problems)
    inputs = replace(
        inputs,
        notes=(
            *inputs.notes,
            *operation_notes(scenario, inputs.parts.tso, inputs.parts.terminals),
            *horizon_notes(scenario, inputs.net),
            *compiling.notes,
        ),
    )
    time = scenario.time.model_copy(update={"start": inputs.start.to_pydatetime(), "steps": inputs.steps})
    return Study(scenario.model_copy(update={"time": time}), inputs)


def decisive_settings(scenario: Scenario) -> dict[str, Any]:
    """The keys that change results, other than through the grid and profiles that they load.

    Defaults are left out, so that a key added in a later release does not make a stored run look changed.
    """
    ignored: Any = dict.fromkeys(("grid", "profiles", "flexibility", "realtime", "placement", "record"), True)
    ignored |= {"dsos": {"threads"}, "power_flow": {"check_every"}, "hardware": True, "external": True}
    ignored |= {"errors": {"model_file"}, "forecast": {"profiles"}}
    settings = scenario.model_dump(mode="json", exclude=ignored, exclude_defaults=True)
    # Which parts are outside counts, but not where they are or how long they are waited for.
    incidental = {*Connection.model_fields, "safe_p_mw", "safe_q_mvar", "modbus"}
    settings["hardware"] = {
        one.name: one.model_dump(exclude=incidental, exclude_defaults=True) for one in scenario.hardware
    }
    settings["external"] = sorted(scenario.external.by_name)
    return {table: keys for table, keys in settings.items() if keys}


def holds(net: Net, element: str) -> bool:
    table, _, index = element.partition(".")
    return table in net and index.isdecimal() and int(index) in net[table].index


def _unknown_names(scenario: Scenario, inputs: Inputs) -> Iterator[str]:
    dsos, plants = list(inputs.parts.dsos), Units.of(inputs.parts.tso).position
    tables: dict[str, Iterable[str]] = {
        "prices.dso": scenario.prices.dso,
        "links.dso": scenario.links.dso,
        "placement.dso": scenario.placement.dso,
        "external.dso": scenario.external.dso,
    }
    for key, names in tables.items():
        for name in (name for name in names if name not in dsos):
            yield f"{key}: there is no DSO {name!r}.{suggestion(name, dsos)} `flexloop check` lists them."
    for name in (name for name in scenario.prices.plant if name not in plants):
        yield f"prices.plant: {name!r} is no sgen, load or storage of the HV grid, and no gen that takes part."
    try:
        scenario.prices.resolved(inputs.net)
    except InputError as error:
        yield from error.problems
    for k, event in enumerate(scenario.events):
        if not holds(inputs.net, event.element):
            yield f"events[{k}].element: the grid has no {event.element}."
