"""Events that name nothing in the grid, or that could not change it."""

from collections.abc import Iterator

from flexloop.agents.clock import milliseconds
from flexloop.agents.settings import Event
from flexloop.grid.tables import Net
from flexloop.scenarios.inputs import Inputs
from flexloop.scenarios.schema import Scenario


def holds(net: Net, element: str) -> bool:
    table, _, index = element.partition(".")
    return table in net and index.isdecimal() and str(int(index)) == index and int(index) in net[table].index


def unknown_elements(scenario: Scenario, net: Net) -> Iterator[str]:
    for k, event in enumerate(scenario.events):
        if not holds(net, event.element):
            yield f"events[{k}].element: the grid has no {event.element}."


def idle_events(scenario: Scenario, inputs: Inputs) -> Iterator[tuple[str, str]]:
    """Each with the reason."""
    switched: dict[str, bool] = {}
    for k, event in sorted(enumerate(scenario.events), key=lambda entry: entry[1].at_s):
        table, _, index = event.element.partition(".")
        in_service = switched.get(event.element, bool(inputs.net[table].in_service[int(index)]))
        if reason := _why_idle(event, in_service, scenario, inputs):
            yield f"events[{k}]", reason
        if event.in_service is not None:
            switched[event.element] = event.in_service


def _why_idle(event: Event, in_service: bool, scenario: Scenario, inputs: Inputs) -> str | None:
    end_ms = inputs.steps * milliseconds(scenario.time.interval_s)
    if milliseconds(event.at_s) >= end_ms:
        return f"it is at {event.at_s:g} s, and the run ends at {end_ms / 1000:g} s. To drop all events, set events=[]"
    if event.in_service is None and not in_service:
        return f"{event.element} is out of service"
    if event.in_service == in_service:
        return f"{event.element} is {'in' if in_service else 'out of'} service already"
    if not any(holds(net, event.element) for net in (inputs.parts.tso, *inputs.parts.dsos.values())):
        return f"{event.element} is in no operator's grid"
    return None
