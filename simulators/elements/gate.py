"""The gate between a settled grid and the controller, at which equipment and other simulators have their say."""

from typing import Any

from flexloop.agents.messages import Message
from flexloop.errors import InputError, RunError
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.physical.equipment import Command, Commands, pair
from flexloop.physical.lasting import Lasting, Row, over_time
from flexloop.physical.probes import Readings
from flexloop.simulators.adapter import Adapter, Inputs, received, values
from flexloop.simulators.elements.devices import Device
from flexloop.simulators.elements.ports import ATTRIBUTES, MEASURED, Ports
from flexloop.simulators.elements.settling import SAME_MVA, Settling
from flexloop.simulators.pacer import Pace

DEVICE_ROUNDS = 4  # of questions for one state; the power flow after the last still has what was measured

_EID = "gate"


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
                "params": ["name", "owner", "terminal", "above"],
                "attrs": [*dict.fromkeys(inputs + outputs)],
                "trigger": [*inputs],
                "non-persistent": [attr for attr in inputs if attr in MEASURED],
            }
        self._state = -1
        self._begin_exchange()
        self._told_vm_pu: dict[str, float] = {}
        self._doubts = Lasting[Row](dict)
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
        self._ports.add(params["name"], params["owner"], params["terminal"], params["above"])
        return [{"eid": params["name"], "type": model}]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now, ports = self._begin(time), self._ports
        self._receive(inputs)
        changed = ports.take(inputs)
        if both := ports.answering & self._devices.keys():
            raise RunError(f"{min(both)} is a device under [[hardware]], so no simulator can answer for it.")
        if self._is_open and self._has_asked:
            self._conclude(now, changed)
            return
        ports.apply(changed)
        if ports.has_requests:
            self._is_open, self._commands = False, {}  # a new state follows
        elif not self._is_open:
            self._impose(ports.answers(self._commands, now))
        elif self._commands.keys() >= {*self._devices, *ports.answering} and self._probed.keys() >= ports.read:
            yield self._pace.wait(now)
            yield self._ask()
            if ports.read:
                self._send(_EID, "asked", [{"state": self._state}])  # wakes the gate after those who were asked
            else:
                self._conclude(now, {})

    def _begin_exchange(self) -> None:
        self._settling, self._device_rounds = Settling(), 0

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
        commands, self._has_asked = self._commands, True
        asked = {
            name: device
            for name, device in self._devices.items()
            if not self._settling.rounds or (self._device_rounds < DEVICE_ROUNDS and device.has_news(commands[name]))
        }
        for name, device in asked.items():
            device.ask(commands[name].vm_pu, complex(*commands[name].setpoint))
            self._told_vm_pu[name] = commands[name].vm_pu
        for device in asked.values():
            await device.collect()
        self._record("costs", [device.link.costs() for device in self._devices.values()])
        self._ports.show(self._probed)

    def _conclude(self, time_ms: int, changed: dict[str, complex]) -> None:
        """Takes the answers to a state. A simulator's are damped, and a device is what was measured."""
        ports, self._is_open = self._ports, False
        ports.apply({key: value for key, value in changed.items() if key not in ports.applied})
        answers, profiles = ports.answers(self._commands, time_ms), ports.profiles()
        following = self._settling.following(self._assumed | ports.applied, answers | profiles)
        self._device_rounds += not following
        ports.apply({key: following[key] for key in profiles.keys() & following.keys()})
        trial = {name: following[name] for name in answers.keys() & following.keys()}
        if self._impose(trial) or ports.has_requests:
            self._commands = {}
            return
        self._doubts.enter(
            time_ms, time_ms, {"unmeasured": self._is_unmeasured(), "unsettled": not self._has_settled()}
        )
        self._assumed |= answers  # so that only a further change counts as one
        self._begin_exchange()
        self._send(_EID, "measurements", [self._measurement])

    def _impose(self, answers: dict[str, complex]) -> bool:
        """Has the grids settle again with these and with what was measured, unless they assumed just that."""
        powers = {name: power for name, power in self._measured().items() if name in self._commands} | answers
        if differs := any(abs(power - self._assumed[name]) > SAME_MVA for name, power in powers.items()):
            self._events[_EID]["measured"] = {name: pair(power) for name, power in powers.items()}
            self._commands = {}
        return differs

    def _is_unmeasured(self) -> bool:
        return any(device.silent for device in self._devices.values())

    def _has_settled(self) -> bool:
        """A device that answers to the voltage is off if it was last told another one than the grid has."""
        names = [name for name, device in self._devices.items() if device.link.answers_voltage and not device.silent]
        gaps_pu = [abs(self._commands[name].vm_pu - self._told_vm_pu[name]) for name in names]
        return self._settling.has_settled and max(gaps_pu, default=0) <= VOLTAGE_TOLERANCE_PU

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
        if spells := self._doubts.take(end_ms):
            self._record("gate", [over_time(spells, ["unmeasured", "unsettled"], [], [])])
        elif self._devices:  # no state came far enough for them to be asked
            self._record("gate", [{"spans": {"unmeasured": [(end_ms - self._clock.interval_ms, end_ms)]}}])

    def save(self) -> Any:
        sequences = {name: device.link.sequence for name, device in self._devices.items()}
        return {"sequences": sequences, "measured": {name: pair(power) for name, power in self._measured().items()}}

    def restore(self, state: Any) -> None:
        for name, device in self._devices.items():
            device.link.sequence = state["sequences"][name]
            device.measured = complex(*state["measured"][name]) if name in state["measured"] else None
