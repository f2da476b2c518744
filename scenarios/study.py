"""A scenario with its inputs loaded, and checked against them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from flexloop._errors import InputError
from flexloop._settings import suggestion
from flexloop.agents._settings import Event
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.scenarios.inputs import Inputs, load_inputs
from flexloop.scenarios.schema import Scenario


@dataclass(frozen=True)
class Study:
    scenario: Scenario  # with the start and the number of steps filled in
    inputs: Inputs

    def profiles_of(self, net: Net) -> Profiles | None:
        return self.inputs.profiles.of_units(Units.of(net).names) if self.inputs.profiles else None

    def events_of(self, net: Net) -> list[Event]:
        return [event for event in self.scenario.events if holds(net, event.element)]

    def manifest(self) -> dict[str, Any]:
        """What a run folder says of its study. `buses` and `branches` name the entries of the `grid` table's lists."""
        parts, timezone = self.inputs.parts, self.inputs.start.tz
        return {
            "scenario": self.scenario.model_dump(mode="json"),
            "timezone": str(timezone) if timezone else None,
            "notes": list(self.inputs.notes),
            "terminals": parts.terminals,
            "buses": parts.tso.bus.index.tolist(),
            "branches": [f"{table}.{k}" for table in ("line", "trafo", "trafo3w") for k in parts.tso[table].index],
        }


def prepare(scenario: Scenario) -> Study:
    inputs = load_inputs(scenario)
    if problems := list(_unknown_names(scenario, inputs)):
        raise InputError(*problems)
    time = scenario.time.model_copy(update={"start": inputs.start.to_pydatetime(), "steps": inputs.steps})
    return Study(scenario.model_copy(update={"time": time}), inputs)


def holds(net: Net, element: str) -> bool:
    table, _, index = element.partition(".")
    return table in net and index.isdecimal() and int(index) in net[table].index


def _unknown_names(scenario: Scenario, inputs: Inputs) -> Iterator[str]:
    dsos, plants = list(inputs.parts.dsos), Units.of(inputs.parts.tso).position
    for key, names in (("prices.dso", scenario.prices.dso), ("links.dso", scenario.links.dso)):
        for name in (name for name in names if name not in dsos):
            yield f"{key}: there is no DSO {name!r}.{suggestion(name, dsos)} `flexloop check` lists them."
    for name in (name for name in scenario.prices.plant if name not in plants):
        yield f"prices.plant: {name!r} is no sgen, load or storage of the HV grid."
    for k, event in enumerate(scenario.events):
        if not holds(inputs.net, event.element):
            yield f"events[{k}].element: the grid has no {event.element}."
