"""Which runs a comparison needs."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flexloop.errors import InputError
from flexloop.scenarios.controller_file import ControllerFile
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.schema import Scenario
from flexloop.sweep.combinations import MAX_COMBINATIONS, Combination

CLEAN, IMPERFECT = "clean", "imperfect"
DEFAULT_ERRORS = {
    "errors.impedance": 0.1,
    "errors.vm_pu": 0.002,
    "errors.power": 0.01,
    "forecast.sgens": 0.08,
    "forecast.loads": 0.03,
}
_DATA = ("errors", "forecast")
_SEEDED = (*_DATA, "links")
_DRAWN = (*DEFAULT_ERRORS, "errors.dso_impedance")
_OWN_OPTION = {"controller.method": "--methods", "links.delay_s": "--delays"} | {
    f"{table}.seed": "--seeds" for table in _SEEDED
}


@dataclass(frozen=True)
class Design:
    methods: Sequence[str]
    users: Sequence[ControllerFile]
    delays_s: Sequence[float]
    seeds: Sequence[int]

    def check(self, overrides: Mapping[str, Any]) -> None:
        problems = [
            f"--set: a comparison sets {key} itself. Use {_OWN_OPTION[key]}." for key in overrides if key in _OWN_OPTION
        ]
        if 2 * len(self.names) * len(self.delays_s) * len(self.seeds) > MAX_COMBINATIONS:
            raise InputError(f"A comparison takes {MAX_COMBINATIONS:,} runs at most. Use fewer --seeds or --delays.")
        lists = {"--methods": self.methods, "--controller": self.names[len(self.methods) :]}
        for option, values in (lists | {"--delays": self.delays_s, "--seeds": self.seeds}).items():
            problems += [f"{option}: {value} is given twice." for value, count in Counter(values).items() if count > 1]
        problems += [f"--delays: {one} is no delay in seconds." for one in self.delays_s if not 0 <= one < math.inf]
        if not self.names:
            problems.append("--methods is empty, so give a --controller.")
        if problems:
            raise InputError(*problems)

    @property
    def names(self) -> list[str]:
        """A user's controller goes by its class, and by as much of its path as tells it from the others."""
        forms = [(one.name, f"{Path(one.path).name}:{one.name}", f"{one.path}:{one.name}") for one in self.users]
        count = Counter([*self.methods, *(form for own in forms for form in own)])
        return [*self.methods, *(next((form for form in own if count[form] == 1), own[-1]) for own in forms)]

    def combinations(self, source: str, overrides: Mapping[str, Any]) -> list[Combination]:
        """A run that no seed can change is there once, without a seed."""
        self.check(overrides)
        if load_scenario(source, overrides).external.controller:
            raise InputError("The scenario has [external.controller], which would take the place of every controller.")
        methods = [*self.methods, *["lp"] * len(self.users)]
        found = []
        for name, method, user in zip(self.names, methods, [*[None] * len(self.methods), *self.users], strict=True):
            for delay_s in self.delays_s:
                keys = {**overrides, "controller.method": method, "links.delay_s": delay_s}
                for data, scenario in _both_kinds_of_data(source, keys):
                    for seed in self.seeds if _drawing(scenario) else [None]:
                        values = {"controller": name, "data": data, "delay_s": delay_s, "seed": seed}
                        found.append(Combination(values, _seeded(scenario, seed or 0), controller=user))
        return found


def _both_kinds_of_data(source: str, keys: Mapping[str, Any]) -> Iterator[tuple[str, Scenario]]:
    own = load_scenario(source, keys)
    yield CLEAN, own.model_copy(update={table: Scenario.model_fields[table].default for table in _DATA})
    yield IMPERFECT, own if errors_of(own) else load_scenario(source, {**keys, **DEFAULT_ERRORS})


def errors_of(scenario: Scenario) -> dict[str, Any]:
    """The keys that make its data imperfect."""
    drawn = {key: getattr(getattr(scenario, table), name) for key in _DRAWN for table, name in [key.split(".")]}
    files = {"errors.model_file": scenario.errors.model_file, "forecast.profiles.file": scenario.forecast.profiles.file}
    return {key: value for key, value in (drawn | files).items() if value}


def _drawing(scenario: Scenario) -> set[str]:
    """The tables whose seed counts."""
    tables = {key.partition(".")[0] for key in errors_of(scenario) if key in _DRAWN}
    return tables | {"links" for one in scenario.links.tables().values() if one.jitter_s or one.loss}


def _seeded(scenario: Scenario, seed: int) -> Scenario:
    seeds = {name: seed if name in _drawing(scenario) else 0 for name in _SEEDED}
    return scenario.model_copy(
        update={name: getattr(scenario, name).model_copy(update={"seed": one}) for name, one in seeds.items()}
    )


def fixed_delays(scenario: Scenario) -> list[str]:
    """The links whose own delay goes before the comparison's."""
    own = scenario.links.tables().items()
    return [f"{name}.delay_s" for name, one in own if one.delay_s is not None and name != "links"]
