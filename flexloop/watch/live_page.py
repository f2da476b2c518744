"""The live page's life: its port, its thread, and its end with the run."""

import errno
import json
import threading
import uuid
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import pandas as pd

from flexloop.agents.clock import milliseconds
from flexloop.errors import InputError
from flexloop.results import wording
from flexloop.results.folder import RunFolder, manifest_of
from flexloop.results.report import heading
from flexloop.results.report.grid_map import map_layout
from flexloop.results.report.hv_grid import HvGrid
from flexloop.results.report.page import as_json, asset, page_pieces, render
from flexloop.results.summary import Tally
from flexloop.watch.board import Board
from flexloop.watch.feed import Feed
from flexloop.watch.server import HOST, Server

DEFAULT_PORT = 8750
_TICK_S = 0.25
_MAX_TICKS = 4  # between two updates
_SCRIPTS = ("live.js", "grid.js", "flexibility.js", "timing.js")


class LivePage:
    """Takes its port at once, and serves from `start` until its `with` block ends. Port 0 is any free one."""

    def __init__(self, port: int) -> None:
        if not isinstance(port, int) or not 0 <= port <= 65535:
            raise InputError(f"--watch: {port!r} is no port. Give one from 1 to 65535, or 0 for any free one.")
        try:
            self._server = Server(port)
        except OSError as error:
            reason = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror or error
            cure = "Name another, or 0 for any free one."
            raise InputError(f"--watch: cannot serve on port {port}: {reason}. {cure}") from None
        self.url = f"http://{HOST}:{self._server.server_address[1]}/"
        self._token = uuid.uuid4().hex  # tells an open page that another run has taken over its port
        self._ended, self._outcome = threading.Event(), dict[str, str]()
        self._pump: threading.Thread | None = None
        self._folder: Path | None = None

    def start(self, run: RunFolder, start: pd.Timestamp, steps: range, behind_s: Callable[[int], float]) -> Feed:
        """`start` is the time of step 0, `steps` are those still to be run, and `behind_s` is the pacer's."""
        grid, dsos, scenario = HvGrid(run), list(manifest_of(run)["terminals"]), run.scenario
        interval_ms, speed = milliseconds(scenario["time"]["interval_s"]), (scenario["realtime"] or {}).get("speed")
        feed, board = (
            Feed(steps, interval_ms, speed, behind_s),
            Board(grid, dsos, Tally(run.summary, interval_ms / 1000)),
        )
        first = start + pd.Timedelta(milliseconds=steps.start * interval_ms)
        data = {
            "token": self._token,
            # As in the report, times keep the UTC offset of the first interval.
            "origin_ms": first.tz_localize(None).value // 10**6 - steps.start * interval_ms,
            "interval_ms": interval_ms,
            "steps": scenario["time"]["steps"],
            "speed": speed,
            "is_noisy": any((scenario.get("errors") or {}).get(key) for key in ("vm_pu", "power")),
            "map": map_layout(run, grid),
        }
        context = heading(run) | {"say": wording, "speed": speed, "zone": wording.zone(first), "resumed": steps.start}
        body, scripts = render(_own("live.html"), **context), [asset("map.js"), *map(_own, _SCRIPTS)]
        title = f"{context['name']} - flexloop live"
        pieces = page_pieces(title, body, data=data, scripts=scripts, style=_own("live.css"), served=True)
        self._folder = run.path
        self._server.start("".join(pieces).encode(errors="replace"))
        self._pump = threading.Thread(target=self._keep_up, args=(feed, board), name="watch pump", daemon=True)
        self._pump.start()
        return feed

    def _keep_up(self, feed: Feed, board: Board) -> None:
        """The work is the same for any number of browsers, and without one nothing is encoded."""
        ended = False
        while not ended:
            ended = self._wait_for_turn(feed)
            for time_ms, event in feed.due():
                board.enter(time_ms, event)
            if ended or self._server.is_watched:
                clock = {"token": self._token, "now_ms": feed.now_ms, "overdue_s": feed.overdue_s}
                parts = board.changes() | {"run": clock | (self._outcome if ended else {"state": "running"})}
                self._server.publish({name: f"{json.dumps(name)}:{as_json(part)}" for name, part in parts.items()})

    def _wait_for_turn(self, feed: Feed) -> bool:
        """The loop shares the interpreter, so the page works in its pauses if it has any. True once the run is over."""
        for _ in range(_MAX_TICKS):
            if self._ended.wait(_TICK_S) or feed.is_loop_idle:
                break
        return self._ended.is_set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: TracebackType | None) -> None:
        reason = "Interrupted." if isinstance(error, KeyboardInterrupt) else str(error)
        self._outcome = {"state": "ended"} if error is None else {"state": "broken", "reason": reason}
        if self._folder:
            self._outcome["folder"] = str(self._folder)
            if error is None and self._server.is_watched and (report := self._folder / "report.html").exists():
                self._outcome["report"] = report.read_text(encoding="utf-8")
        self._ended.set()
        try:
            if self._pump:
                self._pump.join()
        finally:
            self._server.close()


def _own(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")
