"""Devices in mosaik: the gate between a settled grid and the controller."""

import math
from dataclasses import dataclass
from typing import Any

from flexloop.agents.messages import Message
from flexloop.physical.equipment import Command, Commands, pair
from flexloop.simulators.adapter import Adapter, Inputs, received, values
from flexloop.simulators.bridge import samples
from flexloop.simulators.bridge.numbering import SampleNumbering
from flexloop.simulators.bridge.peer import Peer, answers
from flexloop.simulators.pacer import Pace

MAX_ROUNDS = 4  # of frames for one state; the power flow after the last still has what was measured

_EID = "devices"
_SAME_MVA = 1e-6
_MOVED_MVA, _MOVED_PU = 1e-3, 1e-4  # less is not worth another frame


@dataclass(frozen=True)
class Rating:
    low: complex
    high: complex
    max_s_mva: float = math.inf

    def clamp(self, power: complex) -> complex:
        """P comes first."""
        p = _within(_within(power.real, self.low.real, self.high.real), -self.max_s_mva, self.max_s_mva)
        reach = math.sqrt(self.max_s_mva**2 - p**2)
        return complex(p, _within(_within(power.imag, self.low.imag, self.high.imag), -reach, reach))


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


class Device:
    """Every setpoint to equipment passes here."""

    def __init__(self, peer: Peer[complex], rating: Rating, safe: complex) -> None:
        self.peer, self._rating, self._safe = peer, rating, safe
        peer.numbering = SampleNumbering(free_running=peer.free_running)
        self.measured: complex | None = None
        self._vm_pu, self._setpoint, self._silent = 1.0, 0j, False

    def ask(self, vm_pu: float, setpoint: complex) -> None:
        self._vm_pu, self._setpoint = vm_pu, self._rating.clamp(setpoint)
        self.peer.ask(self._frame)

    def collect(self) -> None:
        """Takes the answer. Without one the last value holds."""
        answer = self.peer.take()
        self._silent = answer is None
        self.measured = self.measured if answer is None else answer

    def has_news(self, command: Command) -> bool:
        """Whether a further frame for the same state could change the answer."""
        if abs(self._rating.clamp(complex(*command.setpoint)) - self._setpoint) > _MOVED_MVA:
            return True
        return not (self._silent or self.peer.free_running) and abs(command.vm_pu - self._vm_pu) > _MOVED_PU

    def end(self) -> None:
        self._setpoint = self._safe
        self.peer.tell(self._frame)

    def _frame(self, sequence: int) -> bytes:
        return samples.write(sequence, (self._vm_pu, self._setpoint.real, self._setpoint.imag))


class DevicesSimulator(Adapter):
    """Model `Devices(devices, pace)`, with the devices by name.

    Once every grid has given its commands for a settled state, all devices are asked at once. If they do as the power
    flow assumed, that state's measurement goes on. Otherwise their values go back, and the grids settle again.
    """

    MODEL = "Devices"
    PARAMS = ("devices", "pace")
    INPUTS = ("inbox", "commands")
    OUTPUTS = ("measurements", "measured")

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self._devices: dict[str, Device] = params["devices"]
        self._pace: Pace = params["pace"]
        self._state, self._rounds = -1, 0
        self._commands: dict[str, Command] = {}
        self._measurement: Message | None = None
        return self._entity(num, _EID)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now = self._begin(time)
        for measurement in received(inputs, _EID):
            if self._is_current(measurement.sequence):
                self._measurement = measurement
        for commands in (Commands.model_validate(one) for some in values(inputs, _EID, "commands") for one in some):
            if self._is_current(commands.state):
                self._commands |= commands.devices
        if len(self._commands) == len(self._devices):
            commands_due, self._commands = self._commands, {}
            yield self._pace.wait(now)
            yield self._ask(commands_due)
            self._conclude(commands_due)
            self._record("costs", [device.peer.costs() for device in self._devices.values()])

    def _is_current(self, state: int) -> bool:
        if state > self._state:
            self._state, self._commands, self._measurement = state, {}, None
        return state == self._state

    async def _ask(self, commands: dict[str, Command]) -> None:
        asked = [
            name
            for name, device in self._devices.items()
            if not self._rounds or (self._rounds < MAX_ROUNDS and device.has_news(commands[name]))
        ]
        for name in asked:
            self._devices[name].ask(commands[name].vm_pu, complex(*commands[name].setpoint))
        await answers([self._devices[name].peer for name in asked])
        for name in asked:
            self._devices[name].collect()

    def _conclude(self, commands: dict[str, Command]) -> None:
        measured = self._measured()
        if any(abs(power - complex(*commands[name].assumed)) > _SAME_MVA for name, power in measured.items()):
            self._rounds += 1
            self._events[_EID]["measured"] = {name: pair(power) for name, power in measured.items()}
        else:
            self._rounds = 0
            self._send(_EID, "measurements", [self._measurement])

    def _measured(self) -> dict[str, complex]:
        """A device that has never answered is left to the model."""
        return {name: device.measured for name, device in self._devices.items() if device.measured is not None}

    def save(self) -> Any:
        sequences = {name: device.peer.sequence for name, device in self._devices.items()}
        return {"sequences": sequences, "measured": {name: pair(power) for name, power in self._measured().items()}}

    def restore(self, state: Any) -> None:
        for name, device in self._devices.items():
            device.peer.sequence = state["sequences"][name]
            device.measured = complex(*state["measured"][name]) if name in state["measured"] else None
