"""Reading and writing registers with pymodbus, which tells of faults in several ways."""

import contextlib
import logging
import socket
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "device busy"}
_ILLEGAL = 1, 2, 3
_MAX_SILENCES = 3  # in a row; by then the other end may have forgotten the connection

logging.getLogger("pymodbus").addHandler(logging.NullHandler())  # or it would print every attempt to connect


class DeviceError(Exception):
    """A request has failed."""


class UnreachableError(DeviceError):
    """There is no connection, or no answer."""


class RefusedError(DeviceError):
    """The device has answered with an exception, or with no usable value."""


class IllegalError(RefusedError):
    """A refusal that asking again will not change."""


class UnsuitableError(RefusedError):
    """The device lacks what a run needs."""


class Connection:
    """To one host and port, for all devices behind it, since a gateway may admit no second one.

    It connects when it is used. pymodbus tells a late answer from the current one by its transaction id.
    """

    def __init__(self, host: str, port: int) -> None:
        self.tcp: Any = ModbusTcpClient(host, port=port, retries=0)
        self.times_opened = 0
        self._turn = threading.RLock()
        self._silences = 0
        self._is_closed = False

    def open(self, timeout_s: float) -> None:
        with self._turn:
            if self.tcp.connected:
                return
            self.tcp.comm_params.timeout_connect = timeout_s
            with contextlib.suppress(UnicodeError):  # from a host's name with an empty label
                if not self._is_closed and self.tcp.connect():
                    self.times_opened += 1
                    self._silences = 0
                    return
            raise UnreachableError("no connection")

    def request(self, call: Callable[[], Any], timeout_s: Callable[[], float]) -> Any:
        """The timeout counts from this request's turn, and is asked for then."""
        with self._turn:
            if self.tcp.connected:
                with contextlib.suppress(ConnectionError):  # the other end may have closed it long ago
                    return self._exchange(call, timeout_s())
            self.open(timeout_s())
            return self._exchange(call, timeout_s())

    def _exchange(self, call: Callable[[], Any], timeout_s: float) -> Any:
        self.tcp.comm_params.timeout_connect = timeout_s
        try:
            answer = call()
        except (ConnectionException, OSError) as error:
            self.tcp.close()
            raise ConnectionError from error
        except ModbusException as error:
            self._silences += 1
            if self._silences >= _MAX_SILENCES:
                self.tcp.close()
            raise TimeoutError from error
        self._silences = 0
        return answer

    def interrupt(self) -> None:
        """Ends the wait for an answer, from another thread. That request is then made again."""
        if self._turn.acquire(blocking=False):
            self._turn.release()
        elif open_socket := self.tcp.socket:
            with contextlib.suppress(OSError):
                open_socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._is_closed = True
        self.tcp.close()


class Client:
    """The registers of one device. Each request may take `timeout_s`."""

    def __init__(self, connection: Connection, device_id: int, timeout_s: float) -> None:
        self.connection, self.timeout_s, self._device_id = connection, timeout_s, device_id
        self._single_writes = [self._function_16, self._function_6]  # the one that has not failed last comes first

    def read(self, addresses: range, table: str = "holding") -> list[int]:
        tcp = self.connection.tcp
        call = tcp.read_holding_registers if table == "holding" else tcp.read_input_registers
        words = self._request("reading", call, addresses.start, count=len(addresses)).registers
        if len(words) != len(addresses):
            raise RefusedError(f"reading {len(addresses)} registers at {addresses.start} gave {len(words)}")
        return list(words)

    def write(self, address: int, words: list[int]) -> None:
        """Some devices take a single register only by function 16, and some only by function 6."""
        if len(words) > 1:
            return self._function_16(address, words)
        try:
            return self._single_writes[0](address, words)
        except (IllegalError, UnreachableError):
            self._single_writes.reverse()
        return self._single_writes[0](address, words)

    def _function_16(self, address: int, words: list[int]) -> None:
        self._request("writing", self.connection.tcp.write_registers, address, values=words)

    def _function_6(self, address: int, words: list[int]) -> None:
        self._request("writing", self.connection.tcp.write_register, address, value=words[0])

    def _request(self, doing: str, call: Callable[..., Any], address: int, **options: Any) -> Any:
        request = partial(call, address, device_id=self._device_id, **options)
        try:
            answer = self.connection.request(request, lambda: self.timeout_s)
        except OSError as error:
            raise UnreachableError(f"no answer to {doing} at {address} within {self.timeout_s:g} s") from error
        if answer.isError():
            code = answer.exception_code
            kind = IllegalError if code in _ILLEGAL else RefusedError
            raise kind(f"{doing} at {address} met with exception {code}, {_EXCEPTIONS.get(code, 'other')}")
        return answer
