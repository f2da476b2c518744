"""The signals that end a run in order."""

import asyncio
import signal
import threading
from collections.abc import Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


def run_to_its_end(work: Coroutine[Any, Any, None]) -> None:
    with _orderly_ending():
        _run_async(work)


@contextmanager
def _orderly_ending() -> Iterator[None]:
    """A batch system's SIGTERM, and Ctrl-Break on Windows, get the same orderly end as Ctrl-C."""
    endings = {signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)}
    if threading.current_thread() is not threading.main_thread():  # Python lets no other thread take signals
        endings = set()
    before = {one: signal.signal(one, lambda *_: signal.raise_signal(signal.SIGINT)) for one in endings}
    try:
        yield
    finally:
        for ending, handler in before.items():
            signal.signal(ending, handler)


def _run_async(work: Coroutine[Any, Any, None]) -> None:
    """A notebook has an event loop running already, so there the world gets a thread and a loop of its own."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        loop = runner.get_loop()
        task = loop.create_task(work)
        with ThreadPoolExecutor(1) as thread:
            try:
                return thread.submit(loop.run_until_complete, task).result()
            finally:
                loop.call_soon_threadsafe(task.cancel)  # after an interrupt
                thread.submit(runner.close)
    return asyncio.run(work)
