"""A Dask scheduler and workers as processes of their own on loopback, as another site would run them.

Workers preload this file, which bars them from the client's files.
"""

import contextlib
import json
import os
import subprocess
import sys
import time

ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def dask_setup(worker):
    barred = os.environ["BARRED_FOLDER"]

    def refuse(event, arguments):
        if event.startswith(("open", "os.", "shutil.", "pathlib.", "glob.", "tempfile.")):
            for path in arguments:
                if isinstance(path, str | bytes | os.PathLike) and os.fsdecode(path).startswith(barred):
                    raise PermissionError(f"{path} is on the client")

    sys.addaudithook(refuse)


def until(condition, seconds=180):
    """Polls until the condition gives something. The limit only ends a hang; it allows for compiling."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


class Site:
    def __init__(self, folder, barred, allowed_failures=3):
        self.folder, self.workers = folder, []
        self._environment = os.environ | {
            "BARRED_FOLDER": str(barred),
            "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": str(allowed_failures),
            "DASK_TEMPORARY_DIRECTORY": str(folder),
        }
        self.scheduler = self._start("dask_scheduler", "--port", "0", "--scheduler-file", "scheduler.json")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()

    @property
    def address(self):
        def read():
            with contextlib.suppress(OSError, ValueError):
                return json.loads((self.folder / "scheduler.json").read_text())["address"]

        return until(read)

    def add_worker(self):
        own = ["--local-directory", str(self.folder / f"worker{len(self.workers)}"), "--preload", __file__]
        self.workers.append(self._start("dask_worker", self.address, "--no-nanny", "--nthreads", "1", *own))

    def busy(self):
        """The living workers that have a run's folder open."""
        living = [(k, worker) for k, worker in enumerate(self.workers) if worker.poll() is None]
        return [worker for k, worker in living if self.scratch(k)]

    def scratch(self, worker):
        return list(self.folder.glob(f"worker{worker}/*/worker-*/flexloop-*"))

    def _start(self, program, *arguments):
        with (self.folder / "log.txt").open("a") as log:
            command = [sys.executable, "-m", f"distributed.cli.{program}", *arguments, *ON_LOOPBACK]
            return subprocess.Popen(command, cwd=self.folder, env=self._environment, stdout=log, stderr=log)
