"""The gate between a settled grid and the controller, at which equipment and other simulators have their say."""

from typing import Any

from flexloop.agents.messages import Message
from flexloop.errors import InputError, RunError
from flexloop.physical.equipment import Command, Commands, pair
from flexloop.physical.probes import Readings
from flexloop.simulators.adapter import Adapter, Inputs, received, values
from flexloop.simulators.elements.devices import Device
from flexloop.simulators.elements.ports import ATTRIBUTES, MEASURED, Ports
from flexloop.simulators.pacer import Pace

MAX_ROUNDS = 4  # of questions for one state; the power flow after the last still has what was measured

_EID = "gate"
_SAME_MVA = 1e-6


class ElementSimulator(Adapter):
    """The grids' units, buses and branches as entities. `Entities` makes them.

    Once every grid has given its commands for a settled state, all devices and simulators are asked at once. If they
    do as the power flow assumed, that state's measurement goes on. Otherwise their values go back, and the grids settle
    again. A simulator has one same-time step for its answer, and may also change it of its own accord.
    """

    MODEL = "Gate"
    PARAMS = ("devices", "pace", "is_due")
    INPUTS = ("inbox", "commands")
    OUTPUTS = ("measurements", "measured", "requests", "asked")

    def __init__(self) -> None:
        super().__init__()
        for model, (inputs, outputs) in ATTRIBUTES.items():
            self.meta["models"][model] = {
                "public": True,
                "params": ["name", "owner", "terminal"],
                "attrs": [*dict.fromkeys(inputs + outputs)],
                "trigger": [*inputs],
                "non-persistent": [attr for attr in inputs if attr in MEASURED],
            }
        self._state, self._rounds = -1, 0
        self._is_open = self._has_asked = False  # an open state's measurement has neither gone on nor been dropped
        self._commands: dict[str, Command] = {}
        self._assumed: dict[str, complex] = {}
        self._probed: Readings = {}
        self._measurement: Message | None = None

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        if model == self.MODEL:
            entity = self._entity(num, _EID)
            self._devices: dict[str, Device] = params.get("devices", {})
            self._pace: Pace = params.get("pace") or Pace(None)
            self._ports = Ports(params.get("is_due"))
            return entity
        if _EID not in self._readings or num != 1 or "owner" not in params:
            raise InputError(f"{self._sid}: take its entities from flexloop.simulators.Entities.")
        self._ports.add(params["name"], params["owner"], params.get("terminal"))
        return [{"eid": params["name"], "type": model}]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now, ports = self._begin(time), self._ports
        self._receive(inputs)
        if ports.take(inputs):
            if both := ports.answering & self._devices.keys():
                raise RunError(f"{min(both)} is a device under [[hardware]], so no simulator can answer for it.")
            self._rounds += self._is_open and self._has_asked
            self._is_open, self._commands = False, {}  # a new state follows
            return
        if self._is_open and not self._has_asked:
            if not (self._commands.keys() >= {*self._devices, *ports.answering} and self._probed.keys() >= ports.read):
                return
            yield self._pace.wait(now)
            yield self._ask()
            if ports.read:
                self._send(_EID, "asked", [{"state": self._state}])  # wakes the gate after those who were asked
                return
        self._conclude(now)

    def _receive(self, inputs: Inputs) -> None:
        for measurement in received(inputs, _EID):
            if self._is_current(measurement.sequence):
                self._measurement = measurement
        for commands in (Commands.model_validate(one) for some in values(inputs, _EID, "commands") for one in some):
            if self._is_current(commands.state):
                self._commands |= commands.devices
                self._assumed |= {name: complex(*one.assumed) for name, one in commands.devices.items()}
                self._probed |= commands.readings

    def _is_current(self, state: int) -> bool:
        if state > self._state:
            self._state, self._is_open, self._has_asked = state, True, False
            self._commands, self._probed, self._measurement = {}, {}, None
        return state == self._state and self._is_open

    async def _ask(self) -> None:
        commands, may_ask, self._has_asked = self._commands, self._rounds < MAX_ROUNDS, True
        asked = {
            name: device
            for name, device in self._devices.items()
            if not self._rounds or (may_ask and device.has_news(commands[name]))
        }
        for name, device in asked.items():
            device.ask(commands[name].vm_pu, complex(*commands[name].setpoint))
        for device in asked.values():
            await device.collect()
        self._record("costs", [device.link.costs() for device in self._devices.values()])
        self._ports.show(self._probed, as_news=may_ask)

    def _conclude(self, time_ms: int) -> None:
        measured = {name: power for name, power in self._measured().items() if name in self._commands}
        measured |= self._ports.answers(self._commands, time_ms)
        if any(abs(power - self._assumed[name]) > _SAME_MVA for name, power in measured.items()):
            self._rounds += self._is_open
            self._events[_EID]["measured"] = {name: pair(power) for name, power in measured.items()}
            self._commands = {}
        elif self._is_open:
            self._rounds = 0
            self._send(_EID, "measurements", [self._measurement])
        self._is_open = False

    def _measured(self) -> dict[str, complex]:
        """A device that has never answered is left to the model."""
        return {name: device.measured for name, device in self._devices.items() if device.measured is not None}

    def get_data(self, outputs: dict[str, list[str]]) -> Any:
        """Only here does a simulator learn which of its outputs are connected."""
        ports = self._ports
        ports.watch(outputs)
        if requests := ports.requests():
            self._events[_EID]["requests"] = {owner: one.model_dump() for owner, one in requests.items()}
        own = super().get_data({_EID: outputs.get(_EID, [])})
        return own | {name: ports.outputs(name, attrs) for name, attrs in outputs.items() if name in ports}

    def _record_final(self, end_ms: int) -> None:
        self._record("coupled", self._ports.rows())

    def save(self) -> Any:
        sequences = {name: device.link.sequence for name, device in self._devices.items()}
        return {"sequences": sequences, "measured": {name: pair(power) for name, power in self._measured().items()}}

    def restore(self, state: Any) -> None:
        for name, device in self._devices.items():
            device.link.sequence = state["sequences"][name]
            device.measured = complex(*state["measured"][name]) if name in state["measured"] else None
