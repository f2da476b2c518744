"""Modbus devices for trying a run without equipment: a few registers, or a SunSpec inverter."""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.device import Model

from flexloop.errors import RunError
from flexloop.simulators.modbus import controls
from flexloop.simulators.modbus.controls import Control
from flexloop.simulators.modbus.models import Block
from flexloop.simulators.modbus.settings import Modbus, as_bytes, as_words

_INPUT_REGISTERS = 4  # the function code
_FIRST, _MARKER, _END = 40000, b"SunS", b"\xff\xff\0\0"
_MODELS = 1, 103, 121, 123, 701, 702, 704


class Emulated(Protocol):
    first: int
    words: list[int]  # the holding registers from `first` on

    def written(self, addresses: range) -> None: ...

    def read(self, table: str) -> list[int]:
        """The registers from `first` on, brought up to date."""


class EmulatedRegisters:
    """Delivers `share` of each setpoint."""

    def __init__(self, settings: Modbus, share: float) -> None:
        self._registers, self._share = settings.registers, share
        self.first = min(one.address for one in self._registers.values())
        self.words = [0] * (max(one.addresses.stop for one in self._registers.values()) - self.first)

    def written(self, addresses: range) -> None:
        """It follows at once."""

    def read(self, table: str) -> list[int]:
        words = list(self.words)
        for name, asked in (("p_mw", "p_set_mw"), ("q_mvar", "q_set_mvar")):
            if (own := self._registers.get(name)) and own.table == table and (given := self._registers.get(asked)):
                value = self._share * (given.value([self.words[k - self.first] for k in given.addresses]) or 0.0)
                words[own.address - self.first : own.addresses.stop - self.first] = own.words(value)
        return words


class EmulatedInverter:
    """It has both series of models, with the points that flexloop uses, and delivers `share` of what it is asked.

    Left alone, it feeds in its rating if it `generates`, and otherwise nothing.
    """

    def __init__(self, rated_w: float, share: float, *, generates: bool) -> None:
        self.first, self._share, self._blocks = _FIRST, share, dict[int, Block]()
        address = _FIRST + len(_MARKER) // 2
        for number in _MODELS:
            model = Model(number, address)
            model.model_len = model.len - 2
            self._blocks[number] = Block(model)
            address += model.len
        self._blocks[1].model.set_dict({"Mn": "flexloop", "Md": "Emulated inverter"})
        exponent = math.ceil(math.log10(rated_w * max(share, 1) / 30_000))
        self._powers = [(one.model, ("W", one.var)) for one in controls.METERS if one.model in _MODELS]
        for number, names in self._powers:
            for name in names:
                self._implement(number, name, exponent)
        for number, name in (*controls.MAX_W, *controls.MAX_INJECTED, *controls.MAX_ABSORBED):
            if number in _MODELS:
                self._implement(number, name, exponent, rated_w)
        for control in controls.CONTROLS:
            self._implement(control.model, control.point, -2 if control.percent_of else exponent)
            for name in (control.enable, control.timer, *control.needs):
                self._implement(control.model, name)
        self._rated_w = self._get(*controls.MAX_W[0])
        self._idle_w = self._rated_w * generates
        self._lapses: dict[Control, float] = {}
        self._store()

    def _implement(self, number: int, name: str, exponent: int = 0, value: float = 0.0) -> None:
        points = self._blocks[number].model.points
        if factor := points[name].sf:
            points[factor].value = exponent
        points[name].cvalue = value if factor else 0

    def _get(self, number: int, name: str) -> float:
        return self._blocks[number].value(name) or 0.0

    def _store(self) -> None:
        self.words = as_words(_MARKER + b"".join(block.model.get_mb() for block in self._blocks.values()) + _END)

    def written(self, addresses: range) -> None:
        for block in self._blocks.values():
            block.model.set_mb(as_bytes(self.words[block.model.model_addr - self.first :][: block.model.len]))
        for control in controls.CONTROLS:
            model = self._blocks[control.model].model
            names = control.enable, control.point, control.timer
            if any(model.model_addr + model.points[name].offset in addresses for name in names):
                self._lapses[control] = time.monotonic() + (self._get(control.model, control.timer) or math.inf)

    def _asked(self, candidates: Iterable[Control]) -> list[float]:
        """In W or var, by those that are enabled, in their own mode."""
        return [
            self._get(one.model, one.point) * (self._rated_w / 100 if one.percent_of else 1)
            for one in candidates
            if self._get(one.model, one.enable) == 1
            and all(self._get(one.model, name) == code for name, code in one.needs.items() if name.endswith("Mod"))
        ]

    def read(self, table: str) -> list[int]:
        for control in [one for one, lapse in self._lapses.items() if lapse <= time.monotonic()]:
            del self._lapses[control]
            self._blocks[control.model].model.points[control.enable].value = 0
        p_w = min([next(iter(self._asked(controls.P_SETPOINTS)), self._idle_w), *self._asked(controls.P_LIMITS)])
        q_var = next(iter(self._asked(controls.Q_SETPOINTS)), 0.0)
        for number, names in self._powers:
            for name, asked in zip(names, (p_w, q_var), strict=True):
                delivered = self._share * min(max(asked, -self._rated_w), self._rated_w)
                self._blocks[number].model.points[name].cvalue = delivered
        self._store()
        return self.words


def serve(
    device: Emulated,
    settings: Modbus,
    stop: threading.Event,
    on_start: Callable[[int], object],
    delay_s: float = 0.0,
) -> None:
    """Until `stop` is set. `on_start` is given the port. Each read takes `delay_s`."""

    async def access(code: int, first: int, address: int, count: int, words: list[int], new: Any) -> None:
        if new is None:
            await asyncio.sleep(delay_s)
            words[: len(device.words)] = device.read("input" if code == _INPUT_REGISTERS else "holding")
        elif address + len(new) <= first + len(device.words):
            device.words[address - first : address - first + len(new)] = new
            device.written(range(address, address + len(new)))

    async def listen() -> None:
        data = SimData(device.first, values=list(device.words), datatype=DataType.REGISTERS)
        server = ModbusTcpServer(
            SimDevice(settings.device_id, [data], action=access), address=(settings.host, settings.port)
        )
        if not await server.listen():
            raise RunError(f"Cannot listen at {settings.host}:{settings.port}. Is another program there?")
        try:
            on_start(server.transport.sockets[0].getsockname()[1])  # type: ignore[attr-defined]
            while not stop.is_set():
                await asyncio.sleep(0.05)
        finally:
            await server.shutdown()  # type: ignore[no-untyped-call]

    asyncio.run(listen())
