"""Ending a run in order, whatever ends it."""

import asyncio
import contextlib
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

# Those that end a process by default, but for the ones that report a fault of the processor.
_NAMES = "INT TERM HUP QUIT BREAK ABRT USR1 USR2 ALRM VTALRM PROF XCPU XFSZ PIPE POLL PWR STKFLT"
_REAL_TIME = range(getattr(signal, "SIGRTMIN", 0), getattr(signal, "SIGRTMAX", -1) + 1)
_ENDINGS = [*filter(None, (getattr(signal, f"SIG{name}", None) for name in _NAMES.split())), *_REAL_TIME]
_GRACE_S = 3.0  # for a run to reach its next await, before it is interrupted where it stands

# signal.getsignal does not know of a handler that was set from C, as by faulthandler.
_system_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))


class Terminated(SystemExit):
    """A signal other than Ctrl-C has ended a run. Uncaught, it ends the program with a shell's status for that."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self._number = number

    def __str__(self) -> str:
        return f"Ended by signal {self._number} ({signal.strsignal(self._number)})."


def run_to_its_end(work: Coroutine[Any, Any, None]) -> None:
    """A signal cancels `work`. When that has cleaned up, Ctrl-C raises KeyboardInterrupt, and others Terminated."""
    runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
    task = runner.get_loop().create_task(work)
    with _Signals(task):
        if not _has_running_loop():
            return _complete(runner, task)
        with ThreadPoolExecutor(1) as thread:  # a notebook's loop occupies this one
            try:
                return thread.submit(_complete, runner, task).result()
            finally:
                _cancel(task)


def uninterrupted(work: Callable[[], None]) -> None:
    """Does `work` on a thread, where no signal handler runs. What one raises meanwhile is raised afterwards."""
    done, claim, interrupt = Future[None](), threading.Lock(), None

    def do_once() -> None:
        if claim.acquire(blocking=False):
            try:
                work()
                done.set_result(None)
            except BaseException as error:
                done.set_exception(error)

    while not done.done():
        try:  # an interrupt may come before the thread has started, or after
            _start(do_once)
            done.exception()
        except BaseException as error:
            interrupt = interrupt or error
    if interrupt:
        raise interrupt
    done.result()


def _start(work: Callable[[], None]) -> None:
    try:
        threading.Thread(target=work, name="flexloop-ending", daemon=False).start()
    except RuntimeError:  # no thread is to be had
        work()


def _has_running_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _complete(runner: asyncio.Runner, task: asyncio.Task[None]) -> None:
    """KeyboardInterrupt or SystemExit in any task stops the loop at once, and `task` has then yet to clean up."""
    with runner:
        loop = runner.get_loop()
        try:
            loop.run_until_complete(task)
        finally:
            for pending in asyncio.all_tasks(loop):
                pending.cancel()
            while not task.done():
                with contextlib.suppress(BaseException):
                    loop.run_until_complete(task)


def _cancel(task: asyncio.Task[None]) -> None:
    with contextlib.suppress(RuntimeError):  # its loop is closed
        task.get_loop().call_soon_threadsafe(task.cancel)


class _Signals:
    """Takes the signals that would end the process. One that is ignored, or that the program handles, stays so."""

    def __init__(self, task: asyncio.Task[None]) -> None:
        self._task, self._pid = task, os.getpid()
        self._before: dict[int, Any] = {}
        self._received: int | None = None
        self._is_overdue = self._is_over = False
        self._grace = threading.Timer(_GRACE_S, self._insist)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # Python lets no other thread take signals
            for number in filter(_is_default, _ENDINGS):
                self._before[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._grace.cancel()
        if self._grace.is_alive():
            self._grace.join()
        for number, handler in self._before.items():
            signal.signal(number, handler)
        if self._received is not None:
            raise (KeyboardInterrupt() if self._received == signal.SIGINT else Terminated(self._received)) from None

    def _receive(self, number: int, _: object) -> None:
        """Further ones do nothing at first: a closing terminal sends two, and an impatient user more."""
        if os.getpid() != self._pid:  # a forked child has no run to end
            signal.signal(number, self._before[number])
            signal.raise_signal(number)
            return
        is_first = self._received is None
        if self._received in (None, signal.SIGINT):  # a program may catch Ctrl-C and go on, but not the others
            self._received = number
        if self._is_over:
            return
        if self._is_overdue:
            raise KeyboardInterrupt
        if is_first:
            _cancel(self._task)
            self._grace.start()

    def _insist(self) -> None:
        """A controller that hangs must not keep the safe setpoint from going out."""
        assert self._received is not None
        self._is_overdue = True
        if sys.platform == "win32":
            signal.raise_signal(self._received)
        else:  # this also ends a system call
            signal.pthread_kill(threading.main_thread().ident or 0, self._received)


def _is_default(number: int) -> bool:
    handler = signal.getsignal(number)
    return handler is signal.default_int_handler or (handler == signal.SIG_DFL and not _system_handler(number))
