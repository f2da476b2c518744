"""The link to a device on Modbus TCP. A thread of its own talks to it, so that a slow one holds up no other."""

import asyncio
import logging
import math
import queue
import threading
import time
from concurrent.futures import Future
from typing import Any, NamedTuple

from flexloop.errors import RunError
from flexloop.simulators.bridge.peer import Patience
from flexloop.simulators.modbus.client import Client, RefusedError, UnreachableError
from flexloop.simulators.modbus.drivers import Driver, UnsuitableError, driver_for
from flexloop.simulators.modbus.settings import Modbus

_RETRY_S = 0.2
_LOOK_S = 1.0  # between reads that find out whether a device has restarted, and so lost its setpoint
_LAST_WORD_S = 5.0  # besides the timeouts, for the safe setpoint

_log = logging.getLogger("flexloop")


class _Order(NamedTuple):
    vm_pu: float
    setpoint: complex
    answer: Future[complex | RefusedError] | None  # None for the last one


class ModbusLink:
    """`generates` says that the element is an sgen."""

    def __init__(self, name: str, settings: Modbus, patience: Patience, *, generates: bool) -> None:
        self._name, self._settings, self._patience, self._generates = name, settings, patience, generates
        self.sequence, self.answers_voltage = 0, settings.vm_pu is not None
        self._client = Client(settings, patience.timeout_s)
        self._driver: Driver | None = None
        self._orders: queue.SimpleQueue[_Order] = queue.SimpleQueue()
        self._found: Future[UnsuitableError | None] = Future()
        self._answer: Future[complex | RefusedError] = Future()
        self._deadline, self._timeouts, self._dropped, self._told = 0.0, 0, 0, set[str]()
        self._held: _Order | None = None  # by the device
        self._renew_at, self._is_safe = math.inf, False
        self._thread = threading.Thread(target=self._work, name=f"flexloop-modbus-{name}", daemon=True)
        self._thread.start()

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
        self.sequence, self._answer = self.sequence + 1, Future()
        self._deadline = time.monotonic() + self._patience.timeout_s + self._settings.settle_s
        self._orders.put(_Order(vm_pu, setpoint, self._answer))

    async def answer(self) -> complex | None:
        if not await _is_done(self._answer, self._deadline - time.monotonic()):
            self._timeouts += 1
            self._warn("timeout", f"no answer within {self._patience.timeout_s:g} s. Further ones are only counted")
        elif isinstance(answer := self._answer.result(), RefusedError):
            self._dropped += 1
            self._warn("refusal", f"{answer}. Further ones are only counted")
        else:
            return answer
        return None

    def tell(self, vm_pu: float, setpoint: complex) -> None:
        self._orders.put(_Order(vm_pu, setpoint, None))

    def close(self) -> None:
        """After `tell`."""
        self._thread.join(_LAST_WORD_S + 4 * self._patience.timeout_s)
        if not self._is_safe and self.sequence:
            _log.warning("%s: it did not take the safe setpoint, and may still hold its last one.", self._name)

    def costs(self) -> dict[str, int]:
        counts = {"timeouts": self._timeouts, "frames_dropped": self._dropped}
        self._timeouts = self._dropped = 0
        return counts

    def _warn(self, kind: str, text: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            _log.warning("%s: %s.", self._name, text)

    def _work(self) -> None:
        """Only the newest order counts. It is written again until the device has it, and before it would revert."""
        order, pause_s = None, 0.0
        while not (order and order.answer is None):
            try:
                order = self._orders.get(timeout=pause_s)
                while not self._orders.empty():
                    order = self._orders.get()
            except queue.Empty:
                pass
            # The second try is on a new connection, since the device may have closed the old one long ago.
            is_done = self._carry_out(order) or self._carry_out(order)
            pause_s = min(_LOOK_S, self._settings.revert_s / 3) if is_done else _RETRY_S
        self._is_safe = is_done
        self._client.close()

    def _carry_out(self, order: _Order | None) -> bool:
        asked = order.answer if order and order.answer and not order.answer.done() else None
        try:
            driver = self._connected()
            if order and (order is not self._held or time.monotonic() >= self._renew_at):
                self._renew_at = time.monotonic() + self._settings.revert_s / 3 if self._settings.sunspec else math.inf
                self._held = None
                driver.write(order.vm_pu, order.setpoint, is_last=order.answer is None)
                self._held = order
            elif not asked:
                driver.read()
            if asked:
                time.sleep(self._settings.settle_s if self._orders.empty() else 0)
                asked.set_result(driver.read())
        except UnreachableError:
            self._driver = self._held = None  # what comes back may be another device
        except RefusedError as error:
            if isinstance(error, UnsuitableError) and not self._found.done():
                self._found.set_result(error)
            if asked:
                asked.set_result(error)
        else:
            return True
        return False

    def _connected(self) -> Driver:
        self._driver = driver = self._driver or driver_for(self._client, self._settings, generates=self._generates)
        for warning in driver.warnings:
            self._warn(warning, warning)
        if not self._found.done():
            self._found.set_result(None)
        return driver


async def _is_done(future: Future[Any], seconds: float) -> bool:
    if not future.done() and seconds > 0:
        await asyncio.wait([asyncio.wrap_future(future)], timeout=seconds)
    return future.done()
