"""What `security` and `controller.controls` mean in a given grid, and where they do not fit it."""

from collections.abc import Iterator

from flexloop.grid.controls import Controls, Kind
from flexloop.grid.network import Network
from flexloop.grid.outages import Outages
from flexloop.grid.tables import RATED_BRANCHES, Net
from flexloop.scenarios.inputs import Inputs
from flexloop.scenarios.schema import Scenario
from flexloop.settings import suggestion
from flexloop.wording import some

_NEEDS: dict[Kind, str] = {
    "taps": "a transformer with tap_changer_type, tap_side, tap_neutral, a step, and a range from tap_min to tap_max",
    "shunts": "a shunt in service with a max_step",
    "gens": "a gen in service that is no slack, and whose `controllable` is not False",
}


def outage_problems(scenario: Scenario, inputs: Inputs) -> Iterator[str]:
    if not scenario.security or scenario.security.outages == "all":
        return
    own, known = _branches(inputs.parts.tso), _branches(inputs.net)
    for name in (name for name in scenario.security.outages if name not in own):
        if name in known:
            yield f"security.outages: {name} belongs to a DSO's grid. Only the HV grid's branches can be listed."
        else:
            yield f"security.outages: {name!r} is no line or transformer of the HV grid.{suggestion(name, own)}"


def operation_notes(scenario: Scenario, tso: Net) -> Iterator[str]:
    controls = Controls.of(tso, scenario.controller.controls)
    for kind in dict.fromkeys(scenario.controller.controls):
        if names := [name for name, (k, _) in controls.position.items() if controls.kind[k] == kind]:
            yield f"controller.controls: the TSO moves {some(names)}."
        else:
            yield f'controller.controls: "{kind}" finds nothing to move in the HV grid. It needs {_NEEDS[kind]}.'
    if scenario.security:
        outages = Outages(Network.of(tso), scenario.security)
        yield f"security: the number of outages that are tried at the start is {len(outages.each)}."
        if outages.left_out:
            yield f"security: the loss of {some(outages.left_out)} would cut buses off, and is left out."


def _branches(net: Net) -> list[str]:
    return [f"{table}.{index}" for table in RATED_BRANCHES for index in net[table].index]
