"""A DSO together with its simulated grid, as the rest of the loop sees it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from flexloop.agents.clock import Clock
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.messages import Exchange, Offer, Setpoint, Terminal
from flexloop.physical.deliveries import Deliveries
from flexloop.physical.equipment import Commands, Equipment, Pair, Request
from flexloop.physical.meter import Meter
from flexloop.physical.unit_states import UnitStates


class DsoSystem(ABC):
    """A step is `receive` for each message, `step`, and then `offer` if it owes one."""

    meter: Meter
    equipment: Equipment

    def __init__(self, name: str, units: UnitStates, clock: Clock) -> None:
        self.name, self._units, self._clock, self._deliveries = name, units, clock, Deliveries([name])
        self._step, self._exchanges, self._next_ms = -1, 0, 0
        self._starting = True  # until the first voltage has settled
        self._disturbed = self._must_act = self._remeasured = False

    def override(self, values: Mapping[str, float]) -> None:
        self._disturbed |= self._units.override(values)

    def take_up(self, request: Request) -> None:
        self.override(request.overrides)
        self._remeasured |= self.equipment.take_up(request)

    def is_due(self, time_ms: int) -> bool:
        return time_ms >= self._next_ms or self._disturbed or self._must_act or self._remeasured

    def next_ms(self) -> int:
        """After a step: when the grid next changes by itself."""
        return self._next_ms

    def _wake_for(self, time_ms: int, *others: int | None) -> None:
        times = self._clock.next_start_ms(time_ms), self._units.next_event_ms, *others
        self._next_ms = min(time for time in times if time is not None)

    def _happen(self, time_ms: int) -> bool:
        """Lets the events take place. Says whether they, or an override, have disturbed the grid."""
        disturbed, self._disturbed = self._units.happen(time_ms) or self._disturbed, False
        return disturbed

    def _begins_interval(self, time_ms: int) -> bool:
        if (step := self._clock.step(time_ms)) == self._step:
            return False
        self._step = step
        self._units.advance(step)
        self.meter.take(time_ms)
        self._deliveries.take(time_ms)
        return True

    def _move_batteries(self, fleet: Fleet | None, setpoint: Setpoint | None) -> None:
        if fleet and setpoint:
            units = self._units
            units.held[0, units.intertemporal.unit] = fleet.setpoints_mw(
                setpoint.batteries_mw, units.capability, units.start_e_mwh
            )

    @abstractmethod
    def receive(self, message: Setpoint | Terminal, time_ms: int) -> None:
        """While the grids are settling the DSO acts on its terminal voltage; after that it takes it as measured."""

    @abstractmethod
    def measure(self, powers: Mapping[str, Pair]) -> None:
        """What devices have measured changes the draw, but not what the DSO asks of its DERs."""

    @abstractmethod
    def step(self, time_ms: int) -> Exchange | None:
        """Brings the grid up to now, and tells its draw if that may have changed."""

    @property
    @abstractmethod
    def owes_offer(self) -> bool:
        """In every interval, and after every disturbance."""

    @abstractmethod
    def offer(self, time_ms: int) -> Offer: ...

    @abstractmethod
    def commands(self, state: int) -> Commands | None:
        """What the devices are to do in a settled state; None if the grid has none."""

    @abstractmethod
    def reading(self) -> dict[str, Any]:
        """What a meter at the connection point shows, by the columns of the run's `dsos` table."""

    @abstractmethod
    def close(self, end_ms: int) -> dict[str, Any]:
        """The interval's row of the run's `dsos` table."""

    @abstractmethod
    def warm_up(self, *, all_taps: bool) -> None: ...

    @abstractmethod
    def save(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...
