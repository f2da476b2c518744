"""Modbus devices for trying a run without equipment: a few registers, or a SunSpec inverter."""

import asyncio
import math
import struct
import threading
import time
from collections.abc import Callable
from typing import Any, Protocol

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from flexloop.errors import RunError
from flexloop.simulators.modbus import sunspec_models as models
from flexloop.simulators.modbus.settings import Modbus
from flexloop.simulators.modbus.sunspec_models import Control, Point

_INPUT_REGISTERS = 4  # the function code
_U, _S = [0xFFFF], [0x8000]  # an unsigned and a signed word that are not implemented
_BLANK = {
    1: [0] * 64 + _U + _S,
    103: _U * 4 + _S + _U * 6 + _S * 3 + _U + _S * 7 + [0, 0] + _S + _U + _S + _U + _S * 8 + _U * 14,
    121: _U * 2 + _S + _U * 3 + _S * 4 + _U + _S * 4 + _U * 5 + _S * 10,
    123: _U * 8 + _S + _U * 4 + _S * 3 + _U * 5 + _S * 3,
    701: _U * 8 + _S * 5 + _U * 20 + _S * 11 + (_U * 18 + _S * 5) * 2 + _U * 21 + _S * 10 + [0] * 32,
    702: _U * 43 + _S * 7,
    704: _U * 22 + (_S + [0] + _S + [0] + _S * 2 + _U * 8) * 2 + _U + _S * 6 + _U * 8,
}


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
                value = self._share * given.value([self.words[k - self.first] for k in given.addresses])
                words[own.address - self.first : own.addresses.stop - self.first] = own.words(value)
        return words


class EmulatedInverter:
    """It has both series of models, with the points that flexloop uses, and delivers `share` of what it is asked.

    Left alone, it feeds in its rating if it `generates`, and otherwise nothing.
    """

    def __init__(self, rated_w: float, share: float, *, generates: bool) -> None:
        self._share, self._idle_w = share, rated_w * generates
        self.first, self.words, self._start = models.BASES[0], list(models.MARKER), dict[int, int]()
        for model, blank in _BLANK.items():
            self._start[model] = len(self.words)
            self.words += [model, len(blank), *blank]
        self.words += [models.END, 0]
        names = b"flexloop".ljust(32, b"\0") + b"Emulated inverter".ljust(32, b"\0")
        self.words[self._start[1] + 2 : self._start[1] + 34] = struct.unpack(">32H", names)
        exponent = math.ceil(math.log10(rated_w * max(share, 1) / 30_000))
        self._meters = [pair for pair in models.MEASURED if pair[0].model in _BLANK]
        for point in (
            *(one for pair in self._meters for one in pair),
            *(p for some in models.BASE.values() for p in some),
        ):
            if point.model in _BLANK:
                self._implement(point, exponent, rated_w)
        self._rated_w = self._get(models.BASE["% of W"][0])
        self._lapses: dict[Control, float] = {}
        for control in (*models.P_LIMITS, *models.P_SETPOINTS, *models.Q_SETPOINTS):
            self._implement(control.point, exponent if control.unit == "absolute" else -2, 0)
            for offset in filter(None, [control.enable, control.enable_after, control.mode and control.mode[0]]):
                self._implement(Point(control.point.model, offset), 0, 0)
            self._implement(control.timer_point, 0, 0)

    def _implement(self, point: Point, exponent: int, value: float) -> None:
        if point.factor:
            self.words[self._start[point.model] + point.factor] = exponent % 0x10000
        self.words[self._start[point.model] + point.offset] = 0
        self._put(point, value)

    def _span(self, point: Point) -> list[int]:
        return [self.words[self._start[point.model] + k] for k in point.span]

    def _get(self, point: Point) -> float:
        return point.value(self._span(point)) or 0.0

    def _put(self, point: Point, value: float) -> None:
        if own := point.register(self._span(point), self._start[point.model]):
            self.words[own.address : own.addresses.stop] = own.words(value)

    def written(self, addresses: range) -> None:
        for control in (*models.P_LIMITS, *models.P_SETPOINTS, *models.Q_SETPOINTS):
            first = self.first + self._start[control.point.model]
            if any(first + offset in addresses for offset in (control.enable, control.point.offset, control.timer)):
                self._lapses[control] = time.monotonic() + (self._get(control.timer_point) or math.inf)

    def _asked(self, controls: list[Control]) -> list[float]:
        """In W or var, by those that are enabled."""
        return [
            self._get(one.point) * (1 if one.unit == "absolute" else self._rated_w / 100)
            for one in controls
            if self._get(Point(one.point.model, one.enable)) == 1
            and (not one.mode or self._get(Point(one.point.model, one.mode[0])) == one.mode[1])
        ]

    def read(self, table: str) -> list[int]:
        for control in [one for one, lapse in self._lapses.items() if lapse <= time.monotonic()]:
            del self._lapses[control]
            self._put(Point(control.point.model, control.enable), 0)
        p_w = min([*self._asked(models.P_SETPOINTS), self._idle_w][:1] + self._asked(models.P_LIMITS))
        for pair in self._meters:
            for point, value in zip(pair, (p_w, [*self._asked(models.Q_SETPOINTS), 0.0][0]), strict=True):
                self._put(point, self._share * min(max(value, -self._rated_w), self._rated_w))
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
