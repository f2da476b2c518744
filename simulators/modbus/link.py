"""The link to a device on Modbus TCP. A thread of its own talks to it, so that a slow one holds up no other."""

import asyncio
import contextlib
import logging
import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from flexloop.errors import RunError
from flexloop.simulators.bridge.faults import Faults
from flexloop.simulators.bridge.peer import Patience
from flexloop.simulators.modbus.client import Client, Connection, RefusedError, UnreachableError, UnsuitableError
from flexloop.simulators.modbus.drivers import Driver, driver_for
from flexloop.simulators.modbus.models import MovedError
from flexloop.simulators.modbus.settings import Modbus

_RETRY_S = 0.2
_LOOK_S = 1.0  # between reads that find out whether a device has restarted, and so lost its setpoint
_LAST_TIMEOUT_S = 2.5  # for each request of the safe setpoint, so that a lost one leaves time for another

_log = logging.getLogger("flexloop")


@dataclass
class _Outcome:
    power: complex | None = None
    faults: list[Exception] = field(default_factory=list)


@dataclass(frozen=True)
class _Order:
    vm_pu: float
    setpoint: complex
    outcome: Future[_Outcome] = field(default_factory=Future)


class ModbusLink:
    """`generates` says that the element is an sgen."""

    def __init__(
        self, name: str, connection: Connection, settings: Modbus, patience: Patience, *, generates: bool
    ) -> None:
        self._name, self._settings, self._patience, self._generates = name, settings, patience, generates
        self.sequence, self.answers_voltage = 0, settings.vm_pu is not None
        self.faults = Faults(name)
        self._client = Client(connection, settings.device_id, patience.timeout_s)
        self._driver: Driver | None = None
        self._orders: queue.SimpleQueue[_Order | None] = queue.SimpleQueue()  # None only wakes the thread
        self._found: Future[UnsuitableError | None] = Future()
        self._asked: _Order | None = None
        self._last: _Order | None = None
        self._held: tuple[_Order, int] | None = None  # by the device, since the connection was opened that often
        self._renew_at = math.inf
        self._ending, self._closed = threading.Event(), threading.Event()
        self._doubt: str | None = "it has not answered"
        threading.Thread(target=self._work, name=f"flexloop-modbus-{name}", daemon=True).start()

    async def arrival(self) -> None:
        """The start-up wait."""
        limit_s, place = self._patience.start_timeout_s, self._settings.place
        if not await _is_done(self._found, min(limit_s, 2)) and limit_s > 2:
            _log.warning("%s: waiting up to %g s for it at %s.", self._name, limit_s, place)
        if not await _is_done(self._found, limit_s - 2):
            _log.warning("%s: not there after %g s. The run begins without it.", self._name, limit_s)
        elif error := self._found.result():
            raise RunError(f"{self._name} at {place}: {error}.")

    def ask(self, vm_pu: float, setpoint: complex) -> None:
        self.sequence += 1
        self._asked = _Order(vm_pu, setpoint)
        self._orders.put(self._asked)

    async def answer(self) -> complex | None:
        """It needs no deadline, since each request has one."""
        assert self._asked
        await asyncio.wait([asyncio.wrap_future(self._asked.outcome)])
        outcome = self._asked.outcome.result()
        for warning in driver.warnings if (driver := self._driver) else ():
            self.faults.warn_once(warning, warning)
        for fault in outcome.faults:
            if isinstance(fault, UnreachableError):
                self.faults.count_timeout(str(fault))
            else:  # its first word tells reading from writing, and one point from another
                self.faults.count_dropped(str(fault).partition(" ")[0], str(fault))
        return outcome.power

    def tell(self, vm_pu: float, setpoint: complex) -> None:
        self._last = _Order(vm_pu, setpoint)
        self._ending.set()
        self._orders.put(None)
        if self._client.timeout_s > _LAST_TIMEOUT_S:
            self._client.timeout_s = _LAST_TIMEOUT_S
            self._client.connection.interrupt()

    def doubt(self) -> str | None:
        return self._doubt

    def close(self) -> None:
        self._closed.set()
        self._ending.set()
        self._orders.put(None)

    def costs(self) -> dict[str, int]:
        return self.faults.costs()

    def _work(self) -> None:
        """Only the newest order counts. It is written again until the device has it, and before it would revert."""
        order, pause_s = None, 0.0
        while not self._ending.is_set():
            with contextlib.suppress(queue.Empty):
                order = self._orders.get(timeout=pause_s)
            if self._ending.is_set() or not self._orders.empty():
                continue
            outcome = self._carry_out(order)
            if order and not order.outcome.done():
                order.outcome.set_result(outcome)
            is_silent = any(isinstance(fault, UnreachableError) for fault in outcome.faults)
            # A silent device is tried less often, as each try holds up the others on its connection.
            is_urgent = outcome.faults and not (is_silent and self._found.done())
            pause_s = _RETRY_S if is_urgent else min(_LOOK_S, self._settings.revert_s / 3)
        if self._last:
            self._insist(self._last)

    def _carry_out(self, order: _Order | None) -> _Outcome:
        """The device is read whether or not it has taken the setpoint."""
        outcome = _Outcome()
        is_asked = order is not None and not order.outcome.done()
        driver = self._attempt(self._found_driver, outcome)
        if not driver:
            return outcome
        is_held = self._held == (order, self._client.connection.times_opened) and time.monotonic() < self._renew_at
        if order and not is_held:
            self._attempt(lambda: self._write(driver, order), outcome)
        if is_asked:
            self._ending.wait(self._settings.settle_s)
        if not self._ending.is_set() and (is_asked or not outcome.faults):
            outcome.power = self._attempt(lambda: self._found_driver().read(), outcome)
        return outcome

    def _write(self, driver: Driver, order: _Order) -> None:
        self._held = None
        self._renew_at = time.monotonic() + self._settings.revert_s / 3 if self._settings.sunspec else math.inf
        driver.write(order.vm_pu, order.setpoint, is_last=False)
        self._held = order, self._client.connection.times_opened

    def _insist(self, last: _Order) -> None:
        """A device that this run has given no setpoint gets one try."""
        while not self._closed.is_set():
            outcome = _Outcome()
            self._attempt(lambda: self._found_driver().write(last.vm_pu, last.setpoint, is_last=True), outcome)
            if not (outcome.faults and self._asked):
                self._doubt = None
                return
            self._doubt = str(outcome.faults[0])
            self._closed.wait(_RETRY_S)

    def _attempt(self, work: Callable[[], Any], outcome: _Outcome) -> Any:
        """No fault ends the thread, which has yet to send the safe setpoint."""
        try:
            return work()
        except Exception as error:
            outcome.faults.append(error)
            if isinstance(error, MovedError):
                self._driver = None
            if not isinstance(error, RefusedError):
                self._held = None  # it may have restarted
            if isinstance(error, UnsuitableError) and not self._found.done():
                self._found.set_result(error)
            return None

    def _found_driver(self) -> Driver:
        if not self._driver:
            self._driver = driver_for(self._client, self._settings, generates=self._generates)
        if not self._found.done():
            self._found.set_result(None)
        return self._driver


async def _is_done(future: Future[Any], seconds: float) -> bool:
    if not future.done() and seconds > 0:
        await asyncio.wait([asyncio.wrap_future(future)], timeout=seconds)
    return future.done()
