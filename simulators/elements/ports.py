"""What other simulators send to the elements' entities, and what they are shown."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

from flexloop.agents.messages import MAX_MVA
from flexloop.errors import RunError
from flexloop.physical.equipment import Command, Request
from flexloop.physical.probes import Readings
from flexloop.simulators.adapter import Inputs

PROFILE = {"P[MW]": "p_mw", "Q[MVar]": "q_mvar"}
MEASURED = ("P_measured[MW]", "Q_measured[MVar]")
_UNIT = (*PROFILE, *MEASURED), (*PROFILE, "P_set[MW]", "Q_set[MVar]", "Vm[pu]")
_BRANCH = (), ("loading[%]", "I[kA]")
# The inputs and the outputs of each model.
ATTRIBUTES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    **dict.fromkeys(("sgen", "load", "storage"), _UNIT),
    "gen": (("P[MW]",), ("P[MW]", "P_set[MW]", "Vm[pu]")),
    "bus": ((), ("Vm[pu]", "Va[deg]")),
    **dict.fromkeys(("line", "trafo", "trafo3w"), _BRANCH),
}


class _Unchanged(dict[str, float]):
    """Outputs that are there for whoever takes them, and yet wake nobody. mosaik wakes a simulator for each key."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values = values

    def __missing__(self, attr: str) -> float:
        return self._values[attr]


class Ports:
    """`is_due` says whether an entity's simulator has yet to step at a time, which it does when the loop is at rest."""

    def __init__(self, is_due: Callable[[str, int], bool] | None) -> None:
        self._is_due = is_due
        self._owner: dict[str, str] = {}
        self._terminal: dict[str, str] = {}  # of a bus whose DSO counts its angles from there
        self._above: dict[str, str] = {}
        self._given: dict[str, dict[str, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))  # by source
        self._requests: dict[str, Request] = defaultdict(Request)
        self.applied: dict[str, float] = {}  # the profiles that the grids have
        self._values: dict[str, dict[str, float]] = {}
        self._has_news = False
        self.read: set[str] = set()
        self.answering: set[str] = set()  # the units that another simulator stands for

    def add(self, name: str, owner: str, terminal: str | None, above: str) -> None:
        """`above` owns the terminal."""
        self._owner[name] = owner
        if terminal:
            self._terminal[name], self._above[name] = terminal, above

    def __contains__(self, name: str) -> bool:
        return name in self._owner

    def take(self, inputs: Inputs) -> dict[str, complex]:
        """Gives the profiles that have changed, by names such as "sgen.3.p_mw"."""
        self._has_news, before = False, self.profiles()
        for name, attr, source, value in self._numbers(inputs):
            self._given[name][attr][source] = value
            if name not in self.answering and attr in MEASURED:
                self.answering.add(name)
                self._requests[self._owner[name]].devices.append(name)
        return {key: value for key, value in self.profiles().items() if before.get(key) != value}

    def profiles(self) -> dict[str, complex]:
        """As the simulators have last given them."""
        return {
            f"{name}.{column}": self._sum(name, attr)
            for name, given in self._given.items()
            for attr, column in PROFILE.items()
            if attr in given
        }

    def apply(self, profiles: Mapping[str, complex]) -> None:
        """Has the grids take these."""
        for key, value in profiles.items():
            if self.applied.get(key) != value.real:
                owner = self._owner[key.rpartition(".")[0]]
                self.applied[key] = self._requests[owner].overrides[key] = value.real

    @property
    def has_requests(self) -> bool:
        """Whether a grid has to change, by a new profile or by a unit that answers for the first time."""
        return bool(self._requests)

    def _numbers(self, inputs: Inputs) -> Iterator[tuple[str, str, str, float]]:
        """mosaik fills in None for a simulator that has not stepped yet."""
        for name in inputs.keys() & self._owner.keys():
            takes = ATTRIBUTES[name.partition(".")[0]][0]
            for attr, source, value in ((a, *item) for a, sources in inputs[name].items() for item in sources.items()):
                if attr not in takes:
                    raise RunError(f"{source} is connected to {attr} of {name}, which is no input.")
                if isinstance(value, Real) and abs(float(value)) <= MAX_MVA:
                    yield name, attr, source, float(value)
                elif value is not None:
                    raise RunError(f"{source} gave {name} {attr} = {value!r:.60}, which is no power in MW or Mvar.")

    def _sum(self, name: str, attr: str) -> float:
        return math.fsum(self._given[name][attr].values())

    def watch(self, outputs: Mapping[str, list[str]]) -> None:
        """Has the grids read the elements whose outputs are connected."""
        for name in (outputs.keys() & self._owner.keys()) - self.read:
            self.read.add(name)
            self._requests[self._owner[name]].read.append(name)
            if "Va[deg]" in outputs[name] and (terminal := self._terminal.get(name)):
                self._requests[self._above[name]].read.append(terminal)

    def requests(self) -> dict[str, Request]:
        """By owner, since the last call."""
        requests, self._requests = dict(self._requests), defaultdict(Request)
        return requests

    def answers(self, commands: Mapping[str, Command], time_ms: int) -> dict[str, complex]:
        """What the units do. One that answers with P or Q alone follows its setpoint in the other."""
        found = {}
        for name in self.answering & commands.keys():
            given = self._given[name]
            if not (self._is_due and any(self._is_due(one, time_ms) for a in MEASURED for one in given.get(a, ()))):
                each = zip(MEASURED, commands[name].setpoint, strict=True)
                found[name] = complex(*(self._sum(name, attr) if attr in given else asked for attr, asked in each))
        return found

    def show(self, readings: Readings) -> None:
        self._has_news = True
        self._values = {
            name: {attr: math.nan if value is None else value for attr, value in own.items()}
            for name, own in readings.items()
        }
        for name in self._terminal.keys() & self.read:
            if (own := self._values[name])["Vm[pu]"] and (terminal := self._values.get(self._terminal[name])):
                own["Va[deg]"] = (own["Va[deg]"] + terminal["Va[deg]"] + 180) % 360 - 180

    def outputs(self, name: str, attrs: list[str]) -> dict[str, float]:
        values = self._values.get(name, {})
        return {attr: values[attr] for attr in attrs if attr in values} if self._has_news else _Unchanged(values)

    def rows(self) -> list[dict[str, Any]]:
        """Of the run's table `coupled`."""
        return [
            {"unit": name, "answers": name in self.answering}
            | {column: self.applied.get(f"{name}.{column}") for column in PROFILE.values()}
            for name in sorted(self._given)
        ]
