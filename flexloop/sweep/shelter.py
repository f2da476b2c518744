"""Keeping Ctrl-C from the local workers.

A terminal sends it to the whole process group. The workers would die with tracebacks, and Dask would start new ones.
"""

import asyncio
import signal
import sys
import threading
from collections.abc import Coroutine
from multiprocessing import resource_tracker
from typing import Any


def run_sheltered(work: Coroutine[Any, Any, None]) -> None:
    """Runs `work` on a thread that blocks SIGINT, as do the threads and processes that it starts.

    Ctrl-C cancels it, and is raised when it has cleaned up. A second Ctrl-C does not wait for that.
    """
    runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
    loop, ended = runner.get_loop(), threading.Event()
    task = loop.create_task(work)

    def serve() -> None:
        if sys.platform != "win32":
            resource_tracker.ensure_running()  # started later, it would lift the block
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with runner:
                runner.run(asyncio.wait([task]))
        finally:
            ended.set()

    threading.Thread(target=serve, name="flexloop-sweep", daemon=True).start()
    try:
        _await(ended)
    except KeyboardInterrupt:
        if not task.done():
            loop.call_soon_threadsafe(task.cancel)
        _await(ended)
        raise
    task.result()


def _await(event: threading.Event) -> None:
    while not event.wait(0.2):  # in short waits, since a signal that reaches another thread does not end one
        pass
