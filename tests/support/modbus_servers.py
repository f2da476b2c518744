"""Modbus devices that are not flexloop's own: pymodbus servers, and inverters from pysunspec2's model definitions."""

import asyncio
import struct
import threading
import time

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.device import Model

from tests.support.peers import free_port

SILENT = "silent"


class Server:
    """`behave(words)` runs before each read. `fault` is an exception code for all requests, or None.

    `quirk(function, address, written)` may give an exception code for one request, or SILENT. `behind` has further
    devices at this port, as behind a gateway.
    """

    def __init__(self, words, behave, first=0, device_id=1):
        self.words, self.behave, self.first, self.device_id = words, behave, first, device_id
        self.port, self.fault, self.delay_s, self.writes = free_port(), None, 0, []
        self.quirk, self.after_write, self.behind = lambda *_: None, lambda: None, []

    async def _access(self, code, first, address, count, words, new):
        await asyncio.sleep(self.delay_s)
        fault = self.fault or self.quirk(code, address, new and list(new))
        if fault == SILENT:
            await asyncio.Event().wait()
        if fault:
            return fault
        if new is None:
            self.behave(self.words)
            words[: len(self.words)] = self.words
        else:
            self.words[address - first : address - first + len(new)] = new
            self.writes.append((address, list(new), time.monotonic()))
            self.after_write()
        return None

    def _device(self):
        data = SimData(self.first, values=list(self.words), datatype=DataType.REGISTERS)
        return SimDevice(self.device_id, [data], action=self._access)

    async def _serve(self, ready):
        devices = [one._device() for one in (self, *self.behind)]
        self.server = ModbusTcpServer(devices, address=("127.0.0.1", self.port))
        await self.server.serve_forever(background=True)
        ready.set()
        await asyncio.to_thread(self._stop.wait)
        await self.server.shutdown()

    def start(self):
        ready, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve(ready)), daemon=True)
        self._thread.start()
        assert ready.wait(30)
        return self

    def stop(self, *_):
        self._stop.set()
        self._thread.join(30)

    __enter__, __exit__ = start, stop


def signed(word):
    return struct.unpack(">h", struct.pack(">H", word))[0]


def plant(share=1.0):
    """Setpoints in 10 kW at 0 and 1, and powers as floats in kW at 10 and 12."""

    def behave(words):
        words[10:14] = struct.unpack(">4H", struct.pack(">2f", *(10 * share * signed(word) for word in words[:2])))

    return Server([0] * 14, behave)


PLANT = {
    "p_set_mw": {"address": 0, "type": "int16", "scale": 0.01},
    "q_set_mvar": {"address": 1, "type": "int16", "scale": 0.01},
    "p_mw": {"address": 10, "type": "float32", "scale": 0.001},
    "q_mvar": {"address": 12, "type": "float32", "scale": 0.001},
}


class Inverter(Server):
    """`points` has the raw values by model, and all others are not implemented. `respond(models)` sets the powers."""

    def __init__(self, points, respond, first=40000):
        self.models, self._respond = {number: Model(number) for number in points}, respond
        for number, values in points.items():
            model = self.models[number]
            model.points["L"].value = len(model.get_mb()) // 2 - 2
            for name, value in values.items():
                model.points[name].value = value
        super().__init__(self._as_words(), self._behave, first)

    def _as_words(self):
        data = b"SunS" + b"".join(model.get_mb() for model in self.models.values()) + b"\xff\xff\0\0"
        return list(struct.unpack(f">{len(data) // 2}H", data))

    def parsed(self):
        """The models, as pysunspec2 reads them from the registers."""
        data = struct.pack(f">{len(self.words)}H", *self.words)[4:]
        for model in self.models.values():
            size = len(model.get_mb())
            model.set_mb(data[:size])
            data = data[size:]
        return self.models

    def address(self, number, name):
        before = list(self.models.values())[: list(self.models).index(number)]
        return self.first + 2 + sum(model.len for model in before) + self.models[number].points[name].offset

    def word(self, number, name):
        return signed(self.words[self.address(number, name) - self.first])

    def put(self, number, **values):
        for name, value in values.items():
            self.words[self.address(number, name) - self.first] = value % 0x10000

    def written(self, number, name):
        """All that a point of one word was set to."""
        return [signed(words[0]) for address, words, _ in self.writes if address == self.address(number, name)]

    def _behave(self, words):
        self._respond(self.parsed())
        words[:] = self._as_words()
