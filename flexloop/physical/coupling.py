"""How a DSO's grid is solved at its ports' voltages, and what of it passes the ports until the areas have settled."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from flexloop.agents.messages import Terminal
from flexloop.arrays import Bools, Complexes
from flexloop.grid.local_control import Followers
from flexloop.grid.network import Network
from flexloop.grid.taps import Taps
from flexloop.grid.units import Capability
from flexloop.physical.curves import Curves, PortStates
from flexloop.regions.tapped_grid import TappedGrid


class Case(NamedTuple):
    """All that decides a state of the grid, in its present switching."""

    taps: Taps
    capability: Capability  # which holds the injection
    injection: Complexes
    ports: Complexes
    below: Curves | None
    is_free: bool  # the units that take orders follow their curves too


class State(ABC):
    """It is solved when it is first asked for, since most states are replaced in the same instant."""

    network: Network

    @property
    @abstractmethod
    def voltage(self) -> Complexes | None:
        """By node; None without a steady state."""

    @property
    @abstractmethod
    def draws(self) -> Complexes:
        """At each port; NaN without a steady state."""

    @property
    @abstractmethod
    def excess(self) -> float:
        """Over the worst limit, in tolerances."""

    @property
    @abstractmethod
    def followers(self) -> Followers | None: ...

    def on_curves(self, injection: Complexes) -> Complexes:
        """With what the curves add in this state."""
        if not self.followers or (voltage := self.voltage) is None:
            return injection
        return self.followers.added_to(injection, voltage)

    @property
    def below(self) -> PortStates | None:
        return None

    @property
    @abstractmethod
    def supplied_below(self) -> Bools:
        """Of the areas below that have a parabola."""


class Coupling(ABC):
    grid: TappedGrid

    @abstractmethod
    def ports_of(self, terminal: Terminal) -> Complexes | None:
        """None if it gives no voltage."""

    @abstractmethod
    def state(self, case: Case) -> State: ...

    @abstractmethod
    def regulated(self, case: Case) -> Taps:
        """Where the tap changers would come to rest."""

    @abstractmethod
    def exchange(self, actual: Case, baseline: Case, uncontrolled: Case | None) -> dict[str, Any]:
        """Fields of an `Exchange`. The baseline is at the actual taps; `uncontrolled` is None where it is the same."""

    @abstractmethod
    def draws(self, actual: State, baseline: Callable[[], State]) -> tuple[complex, complex]:
        """For the settlement, each summed over the ports."""

    @abstractmethod
    def row(self, ports: Complexes, draws: Complexes, baselines: Complexes) -> dict[str, Any]:
        """Columns of the run's `dsos` table."""

    @abstractmethod
    def is_violated_without_control(self, uncontrolled: State) -> bool | None:
        """None where only the grid above can tell."""
