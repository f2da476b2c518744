"""Reading and writing registers with pymodbus, which tells of faults in several ways."""

import logging
from collections.abc import Callable
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from flexloop.simulators.modbus.settings import Modbus

_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "device busy"}

logging.getLogger("pymodbus").addHandler(logging.NullHandler())  # or it would print every attempt to connect


class UnreachableError(Exception):
    """There is no connection, or no answer."""


class RefusedError(Exception):
    """The device has answered with an exception, or with no usable value."""

    def __init__(self, text: str, code: int | None = None) -> None:
        super().__init__(text)
        self.code = code


class Client:
    """It connects when it is used. After a silence it connects anew, so that no late answer is taken for another."""

    def __init__(self, settings: Modbus, timeout_s: float) -> None:
        self._id = settings.device_id
        self._tcp = ModbusTcpClient(settings.host, port=settings.port, timeout=timeout_s, retries=0)

    def connect(self) -> None:
        if not self._tcp.connect():  # type: ignore[no-untyped-call]
            raise UnreachableError("no connection")

    def close(self) -> None:
        self._tcp.close()  # type: ignore[no-untyped-call]

    def read(self, addresses: range, table: str = "holding") -> list[int]:
        call = self._tcp.read_holding_registers if table == "holding" else self._tcp.read_input_registers
        words = self._request("reading", call, addresses.start, count=len(addresses)).registers
        if len(words) != len(addresses):
            raise RefusedError(f"reading {len(addresses)} registers at {addresses.start} gave {len(words)}")
        return list(words)

    def write(self, address: int, words: list[int]) -> None:
        self._request("writing", self._tcp.write_registers, address, values=words)

    def _request(self, doing: str, call: Callable[..., Any], address: int, **options: Any) -> Any:
        try:
            self.connect()
            answer = call(address, device_id=self._id, **options)
        except (ModbusException, OSError, UnicodeError) as error:
            self.close()
            raise UnreachableError(f"no answer to {doing} at {address}") from error
        if answer.isError():
            code = answer.exception_code
            raise RefusedError(
                f"{doing} at {address} met with exception {code}, {_EXCEPTIONS.get(code, 'other')}", code
            )
        return answer
