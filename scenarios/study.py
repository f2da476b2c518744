"""A scenario with its inputs loaded, and checked against them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from flexloop import compiling
from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.prices import Prices
from flexloop.agents.settings import Event, Response
from flexloop.errors import InputError
from flexloop.grid.forecasts import ForecastErrors, Forecasts
from flexloop.grid.profiles import Profiles
from flexloop.grid.security import branch_names
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.inputs.grids.inaccuracy import with_wrong_impedances
from flexloop.physical.links import Links
from flexloop.scenarios.event_checks import holds, unknown_elements
from flexloop.scenarios.idle_keys import idle_keys, refuse_idle
from flexloop.scenarios.inputs import Inputs, load_inputs
from flexloop.scenarios.operation import horizon_notes, operation_notes, outage_problems
from flexloop.scenarios.peer_checks import peer_problems
from flexloop.scenarios.schema import Scenario
from flexloop.settings import suggestion


@dataclass(frozen=True)
class Study:
    scenario: Scenario  # with the start and the number of steps filled in
    inputs: Inputs

    @cached_property
    def prices(self) -> Prices:
        return self.scenario.prices.resolved(self.inputs.net)

    @cached_property
    def response(self) -> Response:
        """By default a setpoint outlasts the wait for its renewal, which computing and jitter can prolong."""
        scenario = self.scenario
        if scenario.response.hold_s:
            return scenario.response
        hold_s = Clock(milliseconds(scenario.time.interval_s)).patience_ms(None) / 1000
        hold_s += 2 * (scenario.controller.fixed_computing_s + scenario.links.largest("jitter_s"))
        return scenario.response.model_copy(update={"hold_s": hold_s})

    @cached_property
    def links_to_units(self) -> Links:
        """As an operator reckons with them: an order is confirmed when it has come down to the last level."""
        return self.scenario.links.through(self.inputs.parts.below)

    def profiles_of(self, net: Net) -> Profiles | None:
        names = [*Units.of(net).names, *branch_names(net)]
        return self.inputs.profiles.of_units(names) if self.inputs.profiles else None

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

    def manifest(self) -> dict[str, Any]:
        """What a run folder says of its study. `buses` and `branches` name the entries of the `grid` table's lists."""
        parts, decisive = self.inputs.parts, decisive_settings(self.scenario)
        return {
            "scenario": self.scenario.model_dump(mode="json"),
            "digest": self.inputs.digest(decisive),
            "decisive_settings": decisive,
            "timezone": pa.scalar(self.inputs.start).type.tz,
            "notes": list(self.inputs.notes),
            "terminals": parts.terminals,
            "below": parts.below,
            "buses": parts.tso.bus.index.tolist(),
            "branches": [f"{table}.{k}" for table in ("line", "trafo", "trafo3w") for k in parts.tso[table].index],
        }


def prepare(scenario: Scenario, *, has_own_controller: bool = False) -> Study:
    """For a new run, in which each key and each event has to act."""
    study = study_of(scenario, inputs := load_inputs(scenario))
    refuse_idle(idle_keys(scenario, inputs, has_own_controller=has_own_controller))
    return study


def study_of(scenario: Scenario, inputs: Inputs) -> Study:
    if problems := [
        *_unknown_names(scenario, inputs),
        *peer_problems(scenario, inputs.parts),
        *outage_problems(scenario, inputs),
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
    """The keys that change results. Files count by what is in them, and not by their names."""
    ignored: Any = dict.fromkeys(("realtime", "placement", "record", "hardware", "external"), True)
    ignored |= {"dsos": {"threads"}, "power_flow": {"check_every"}}
    ignored |= {"grid": {"file": True, "mv": {"__all__": {"file"}}}, "errors": {"model_file"}}
    ignored |= {"profiles": {"file", "per_file"}, "forecast": {"profiles": {"file", "per_file"}}}
    settings = scenario.model_dump(mode="json", exclude=ignored)
    # What is outside counts, but not where it is, how long it is waited for, or what protects it.
    settings["hardware"] = {one.name: one.model_dump(include={"match", "scale"}) for one in scenario.hardware}
    settings["external"] = sorted(scenario.external.by_name)
    return settings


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
    yield from unknown_elements(scenario, inputs.net)
