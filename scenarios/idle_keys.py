"""Keys that would have no effect in a study. They are refused, so that no result is taken to reflect them.

What is switched off on purpose, as by `method = "none"`, `controllable = false` or `loss = 0`, may keep its keys.
"""

import math
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from flexloop.errors import InputError
from flexloop.grid.controls import Controls, Kind
from flexloop.grid.intertemporal import IntertemporalUnits
from flexloop.grid.security import TemporaryLimits, branch_names
from flexloop.grid.split import with_one, with_several
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.taps import Tap, TapControl, taps
from flexloop.grid.units import GEN_IS_CONTROLLED, INJECTION_SIGN, Units, rated_mva
from flexloop.inputs.grids.flexibility import chosen
from flexloop.scenarios.event_checks import idle_events
from flexloop.scenarios.inputs import Inputs
from flexloop.scenarios.schema import Scenario
from flexloop.settings import Settings

# Each key that is idle, or would be if it were given: whether it is given, and why it is idle.
Idle = dict[str, tuple[bool, str]]
_Reasons = Iterator[tuple[Iterable[str], str]]

_OPTIMISERS_KEYS = ("convex", "segments", "margin_percent", "margin_pu", "time_limit_s")
_CONTROLS: dict[Kind, tuple[str, str]] = {
    "taps": ("tap_move", "a transformer with tap_changer_type, tap_side, tap_neutral, a step, tap_min and tap_max"),
    "shunts": ("shunt_move", "a shunt in service with a max_step"),
    "gens": ("gen_vm_move", "a gen in service whose `controllable` is not False"),
}


def refuse_idle(*runs: Idle) -> None:
    """Of several runs, as in a sweep, it is enough that a key acts in one. An event has to act in each."""
    found = {
        key: reason
        for idle in runs
        for key, (is_given, reason) in idle.items()
        if is_given and (key.startswith("events") or all(key in other for other in runs))
    }
    if found:
        raise InputError(*(f"{key} would have no effect: {reason}." for key, reason in found.items()))


def idle_keys(scenario: Scenario, inputs: Inputs, *, has_own_controller: bool = False) -> Idle:
    rules = [
        *_of_controller(scenario, inputs, has_own_controller),
        *_of_dsos(scenario, inputs),
        *_of_chance(scenario, inputs),
        *_of_shapes(scenario, inputs.net),
    ]
    idle = {key: (_is_given(scenario, key), reason) for keys, reason in reversed(rules) for key in keys}
    entries = [
        *_idle_controls(scenario, inputs),
        *_idle_units(scenario, inputs.net),
        *_idle_links(scenario, inputs),
        *_idle_durations(scenario, inputs.net),
        *idle_events(scenario, inputs),
    ]
    return idle | {key: (True, reason) for key, reason in entries}


def _is_given(scenario: Scenario, key: str) -> bool:
    """With another value than its default."""
    path, _, name = key.rpartition(".")
    table: Any = operator.attrgetter(path)(scenario)
    return bool(getattr(table, name) != type(table).model_fields[name].get_default(call_default_factory=True))


def _under(table: str, *names: str) -> list[str]:
    return [f"{table}.{name}" for name in names]


def _of_controller(scenario: Scenario, inputs: Inputs, has_own_controller: bool) -> _Reasons:
    settings, method = scenario.controller, scenario.controller.method
    if has_own_controller:
        yield _under("controller", *_OPTIMISERS_KEYS), "your own controller takes the built-in one's place"
    elif method == "none":
        return
    elif method in ("pro-rata", "feedback"):
        keys = _under("controller", *_OPTIMISERS_KEYS, "horizon")
        keys += ["controller.controls"] * bool(set(settings.controls) - {"automatic"})  # those regulate under any
        keys += ["controller.risk"] * (not scenario.forecast.is_set)  # with forecasts, the DSOs' regions shrink for it
        yield keys, f'the method "{method}" takes no notice of it'
    elif method == "lp":
        yield ["controller.segments"], 'it is for the methods "milp-2d" and "milp-3d"'
    else:
        yield ["controller.convex"], 'it is for the method "lp"'
    if not (_gives(scenario.errors, "impedance", "model_file", "vm_pu", "power") or _has_forecasts(scenario)):
        yield ["controller.risk"], "nothing is uncertain without [errors] or [forecast]"
    net = inputs.net
    if not (len(IntertemporalUnits(net, Units.of(net), 1.0).unit) or _switches_units_off(scenario)):
        yield ["controller.horizon"], "there is nothing to plan: no controllable storage, shift_mwh or ramp limit"
    kinds = {*settings.controls, *Controls.of(inputs.parts.tso, settings.controls).kind}
    for kind in (kind for kind in _CONTROLS if kind not in kinds):
        yield [f"prices.{_CONTROLS[kind][0]}"], f'controller.controls does not have "{kind}"'
    if scenario.power_flow.solver == "pandapower":
        yield ["power_flow.check_every"], "pandapower solves every state"
    if scenario.external.grid:
        yield _under("power_flow", "solver", "check_every"), "the HV grid is solved outside"


def _of_dsos(scenario: Scenario, inputs: Inputs) -> _Reasons:
    parts, settings = inputs.parts, scenario.dsos
    tap_keys = _under("dsos.taps", *(key for key in TapControl.model_fields if key != "automatic"))
    if not parts.dsos:
        keys = ["controller.max_region_age_s", "errors.dso_impedance", "links.regions", "dsos.clusters", *tap_keys]
        yield keys, "the grid has no DSO"
    if not with_one(parts.all_terminals):
        keys = ["dsos.span_pu", "dsos.vm_pu", "controller.convex", "controller.segments"]
        yield keys, "no DSO has one infeed, and so none offers a region"
    if not with_several(parts.terminals):
        yield ["dsos.clusters"], "no DSO has several infeeds, or operators below it"
    if settings.vm_pu:
        yield ["dsos.span_pu"], "dsos.vm_pu takes its place"
    if not any(isinstance(tap, Tap) for net in parts.dsos.values() for tap in taps(net)):
        yield tap_keys, "no DSO has a tap changer that works"
    if not settings.taps.automatic:
        yield tap_keys, "with automatic = false the taps stay where they are"
    if settings.taps.mode != "relay":
        yield _under("dsos.taps", "delay_s", "step_delay_s"), 'it is for the mode "relay"'


def _of_chance(scenario: Scenario, inputs: Inputs) -> _Reasons:
    if not _gives(scenario.errors, "impedance", "dso_impedance", "vm_pu", "power"):
        yield ["errors.seed"], "[errors] draws no errors"
    if not _has_forecasts(scenario):
        yield _under("forecast", "correlation", "correlation_s", "doubling_s", "seed"), "there are no forecasts"
    if not _gives(scenario.controller, "horizon"):
        yield ["forecast.doubling_s"], "without controller.horizon, nobody looks ahead"
    for table in (table for table in ("sgen", "load") if not len(inputs.net[table])):
        yield [f"forecast.{table}s"], f"the grid has no {table}"
    if all(one.jitter_s is None and one.loss is None for one in scenario.links.tables().values()):
        yield ["links.seed"], "no link has jitter_s or loss"


def _gives(table: Settings, *keys: str) -> bool:
    """Any of them, if only as 0."""
    return not table.model_fields_set.isdisjoint(keys)


def _has_forecasts(scenario: Scenario) -> bool:
    return scenario.forecast.is_set or _gives(scenario.forecast, "sgens", "loads")


def _of_shapes(scenario: Scenario, net: Net) -> _Reasons:
    """By what has become of the units' columns."""
    if _switches_units_off(scenario):
        return
    settings, tables = scenario.flexibility, [net[table][flags(net[table], "controllable")] for table in INJECTION_SIGN]
    slope = math.tan(math.acos(settings.cos_phi))
    if not any(np.isclose(numbers(rows, "max_q_per_p"), slope).any() for rows in tables):
        yield ["flexibility.cos_phi"], 'no unit has a triangle that takes it. Set shape = "triangle"'
    reaches = [(settings.q_per_rated * rated_mva(rows), rows) for rows in tables]
    if not any(
        np.isclose(side * numbers(rows, bound), reach).any()
        for reach, rows in reaches
        for bound, side in (("min_q_mvar", -1), ("max_q_mvar", 1))
    ):
        yield ["flexibility.q_per_rated"], "no unit has a shape that takes it; the net's own Q bounds go first"
    if not flags(net.sgen, "controllable").any():
        yield ["flexibility.shape"], "no sgen is controllable"


def _switches_units_off(scenario: Scenario) -> bool:
    settings = scenario.flexibility
    rules = [settings.sgens, settings.loads, settings.storages, *settings.type.values(), *settings.element.values()]
    return any(rule.controllable is False for rule in rules)


def _has_gens(net: Net) -> bool:
    return any(flags(rows, GEN_IS_CONTROLLED).any() for rows in (net.gen, net.ext_grid))


def _idle_controls(scenario: Scenario, inputs: Inputs) -> Iterator[tuple[str, str]]:
    tso, kinds = inputs.parts.tso, scenario.controller.controls
    found = {*Controls.of(tso, kinds).kind, *["gens"] * _has_gens(tso)}
    for kind in (kind for kind in kinds if kind in _CONTROLS.keys() - found):
        yield f'"{kind}" in controller.controls', f"the HV grid has nothing to move. It needs {_CONTROLS[kind][1]}"


def _idle_units(scenario: Scenario, net: Net) -> Iterator[tuple[str, str]]:
    flexibility, prices, units = scenario.flexibility, scenario.prices, Units.of(net)
    for table in (table for table in INJECTION_SIGN if not len(net[table])):
        if any(value for _, value in getattr(flexibility, f"{table}s")):
            yield f"flexibility.{table}s", f"the grid has no {table}"
    for (table, index), rule in chosen(
        net, "flexibility", {"storage": flexibility.storages}, flexibility.type, flexibility.element
    ):
        if table == "gen" and not flags(net.gen.loc[[index]], GEN_IS_CONTROLLED)[0]:
            yield (
                f"The ramp of gen.{index}",
                "that gen is not controllable, or controller.controls leaves gens out",
            )
        elif rule.soc_percent is not None and np.isnan(numbers(net.storage.loc[[index]], "max_e_mwh")[0]):
            yield f"soc_percent of storage.{index}", "that storage has no max_e_mwh"
    if _switches_units_off(scenario):
        return
    movable = {*np.array(units.names, object)[units.controllable], *(one.element for one in scenario.hardware)}
    priced = {f"prices.plant.{name}": [name] for name in prices.plant}
    for key, types, elements in (
        *((f"prices.type.{name}", {name: True}, {}) for name in prices.type),
        *((f"prices.element.{name}", {}, {name: True}) for name in prices.element),
    ):
        priced[key] = [f"{table}.{index}" for (table, index), _ in chosen(net, "prices", {}, types, elements)]
    for key in (key for key, names in priced.items() if movable.isdisjoint(names)):
        yield key, "it prices nothing that can be moved. [flexibility] makes a unit controllable"


def _idle_durations(scenario: Scenario, net: Net) -> Iterator[tuple[str, str]]:
    if not (security := scenario.security):
        return
    is_temporary = dict(zip(branch_names(net), TemporaryLimits.of(net, security).rating > 1, strict=True))
    if security.duration_s and not any(is_temporary.values()):
        yield "security.duration_s", "no branch has a rating above 1"
    for name in (name for name, own in security.element.items() if own.duration_s and not is_temporary[name]):
        yield f'security.element."{name}".duration_s', "its rating is not above 1"


def _idle_links(scenario: Scenario, inputs: Inputs) -> Iterator[tuple[str, str]]:
    tables, end_s = scenario.links.tables(), inputs.steps * scenario.time.interval_s
    can_lose = any(one.loss is not None or one.outages is not None for one in tables.values())
    for key, link in tables.items():
        if link.repeat_s and key.endswith(".setpoints"):
            yield f"{key}.repeat_s", "the controller repeats setpoints when their confirmation is overdue"
        elif link.repeat_s and not can_lose:
            yield f"{key}.repeat_s", "no link has loss or outages"
        for start_s, _ in (window for window in link.outages or () if window[0] >= end_s):
            yield f"The outage at {start_s:g} s in {key}.outages", f"the run ends at {end_s:g} s"
