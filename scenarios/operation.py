"""What `security` and the controller's keys mean in a given grid, and where they do not fit it."""

from collections.abc import Iterator

import numpy as np

from flexloop.grid.circuits import ties_of, with_ties
from flexloop.grid.controls import Controls
from flexloop.grid.dso_transformers import DsoTransformers
from flexloop.grid.network import Network
from flexloop.grid.outages import Outages
from flexloop.grid.security import Security, branch_names
from flexloop.grid.split import Terminals, all_buses, with_several
from flexloop.grid.storages import Storages
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.scenarios.inputs import Inputs
from flexloop.scenarios.schema import Scenario
from flexloop.settings import suggestion
from flexloop.wording import some

_SOURCES = "gen", "sgen", "storage", "load"


def outage_problems(scenario: Scenario, inputs: Inputs) -> Iterator[str]:
    if not (security := scenario.security):
        return
    buses = inputs.parts.tso.bus
    floor, ceiling = (getattr(security, end) or buses[end] for end in ("min_vm_pu", "max_vm_pu"))
    if len(crossed := buses.index[np.broadcast_to(floor > ceiling, len(buses))]):
        yield f"security: min_vm_pu is above max_vm_pu for bus {some(crossed)}, with the net's limits. Set both."
    parts, tso = inputs.parts, inputs.parts.tso
    known, sources = branch_names(inputs.net), [f"{table}.{k}" for table in _SOURCES for k in tso[table].index]
    for name in (name for name in security.element if name not in known):
        yield f"security.element: {name!r} is no line or transformer.{suggestion(name, known)}"
    if security.outages == "all":
        return
    own = [*branch_names(tso), *sources]
    for name in (name for name in security.outages if name not in own):
        if name not in (*known, *Units.of(inputs.net).names):
            yield f"security.outages: {name!r} is no branch, gen or unit of the HV grid.{suggestion(name, own)}"
        elif not any(_feeds(net, name) for net in parts.dsos.values()):
            yield f"security.outages: {name} belongs to a DSO's grid. Only its transformers upwards can be listed."


def _feeds(net: Net, name: str) -> bool:
    if name not in branch_names(net):
        return False
    own = DsoTransformers(net, Network.of(net), Security(outages=[name]))
    return bool(own.each or own.left_out)


def operation_notes(scenario: Scenario, tso: Net, terminals: Terminals) -> Iterator[str]:
    if (method := scenario.controller.method) in ("pro-rata", "feedback") and scenario.security:
        yield f'security: the outages are judged, but the method "{method}" does not plan for them.'
    controls = Controls.of(tso, scenario.controller.controls)
    if names := [name for name, (k, _) in controls.position.items() if k in controls.regulators]:
        yield f"controller.controls: the taps of {some(names)} regulate by themselves."
    is_planned = method not in ("pro-rata", "feedback", "none") and not scenario.external.controller
    for kind in dict.fromkeys(controls.kind if is_planned else ()):
        if names := [name for name, (k, _) in controls.position.items() if controls.kind[k] == kind]:
            yield f"controller.controls: the TSO moves {some(names)}."
    if scenario.security:
        tied = with_ties(tso, ties_of(with_several(terminals)))
        outages = Outages(tied, Network.of(tied), all_buses(terminals), scenario.security)
        yield f"security: the number of outages in the HV grid that are tried at the start is {len(outages.each)}."
        if outages.left_out:
            yield f"security: the loss of {some(outages.left_out)} would cut off load or generation, and is left out."


def horizon_notes(scenario: Scenario, net: Net) -> Iterator[str]:
    units = Units.of(net)
    storages, horizon = Storages.of(net, units), scenario.controller.horizon
    names = np.array(units.names, object)[storages.unit]
    if horizon > 1:
        prices = scenario.prices.resolved(net).of_units(net, units)
        dearest = prices.fall[units.controllable & units.is_sgen].max(initial=0)
        if dearest and len(dear := names[(prices.rise + prices.fall)[storages.unit] >= dearest]):
            yield f"prices: {some(dear)} cost so much that a move there and back is dearer than any curtailment."
