"""Other people's simulators in a run. Each counts time in ticks of its own, and fails under its own name."""

import asyncio
import contextlib
import operator
from collections.abc import Awaitable
from typing import Any

from mosaik.proxies import BaseProxy, RemoteProxy
from mosaik.starters import Starter

from flexloop.errors import RunError
from flexloop.scenarios.launching import STOP_S, answer_of, guarded
from flexloop.scenarios.placement import Placement
from flexloop.simulators.pacer import Pace


class Guest(Starter, BaseProxy):
    """Starts a simulator, and then stands between it and the world, whose tick is a millisecond."""

    def __init__(self, starter: Starter, tick_ms: int, until_ms: int, pace: Pace, placement: Placement) -> None:
        self._starter, self.api_version = starter, starter.api_version
        self.tick_ms, self._until_ms, self._pace, self._placement = tick_ms, until_ms, pace, placement
        self._now_ms = 0
        self._due_ms: set[int] = set()  # the steps that it has asked for
        self._is_stepping = self._is_idle = False

    @property
    def next_ms(self) -> int | None:
        return min(self._due_ms, default=None)

    @property
    def is_polled(self) -> bool:
        """One that may set events at any time is looked after at each tick, so that the world cannot run ahead."""
        return self._pace.is_real_time and bool(self.meta.get("set_events")) and self.meta["type"] != "time-based"

    def set_initial_event(self, tick: int) -> int:
        """Gives the time of the world's first step for it."""
        self._due_ms.add(self._in_ms(tick))
        return 0 if self.is_polled else self._in_ms(tick)

    async def _set_event(self, tick: int) -> None:
        """In place of mosaik's, which needs its own real-time mode. An event that is late comes at the next tick."""
        if not (self._is_stepping or self.is_polled):
            needs = 'that needs [realtime], and "set_events": True in its meta'
            raise RunError(f"{self._who} set an event between its steps; {needs}.")
        self._due_ms.add(max(self._in_ms(tick), (self._now_ms // self.tick_ms + 1) * self.tick_ms))

    @classmethod
    def from_starter_config(cls, starter_config: Any) -> None:
        """Guests are made in code only."""

    async def start(self, sim_id: str, mosaik_remote: Any, mosaik_config: Any) -> BaseProxy:
        self._who = f"Simulator {sim_id!r}"
        config = mosaik_config | {"start_timeout": self._placement.start_timeout_s}
        mosaik_remote.set_event = self._set_event
        self._proxy = await self._named(self._starter.start(sim_id, mosaik_remote, config))
        return self

    async def _named(self, answer: Awaitable[Any]) -> Any:
        try:
            return await answer
        except RunError:
            raise
        except (Exception, SystemExit) as error:
            raise RunError(f"{self._who} raised {type(error).__name__}: {error}") from error

    async def init(self, sid: str, **kwargs: Any) -> list[int]:
        greeting = self._proxy.init(sid, **kwargs | {"time_resolution": self.tick_ms / 1000})
        try:
            if isinstance(self._proxy, RemoteProxy):
                return list(await guarded(self._who, greeting, self._placement.start_timeout_s))
            return list(await self._named(greeting))
        except BaseException:  # mosaik stops only simulators that have started
            with contextlib.suppress(RunError):
                await self.stop()
            raise

    @property
    def meta(self) -> Any:
        return self._proxy.meta

    async def send(self, request: Any) -> Any:
        method, args, kwargs = request
        if method == "step":
            return await self._step(*args)
        if method == "get_data" and self._is_idle:
            return {}
        answer = await self._call(method, args, kwargs)
        if method == "get_data" and not isinstance(answer, dict):
            raise RunError(f"{self._who} returned {answer!r:.60} from get_data, and no dict.")
        if method == "get_data" and "time" in answer:
            return answer | {"time": max(self._in_ms(answer["time"]), self._now_ms)}
        return answer

    async def _step(self, time_ms: int, inputs: Any, *max_advance: int) -> int | None:
        """An input that comes between two ticks is given the earlier one. Old simulators get no `max_advance`."""
        await self._pace.wait(time_ms)
        self._is_idle = (
            self.is_polled and self.meta["type"] == "event-based" and not inputs and time_ms not in self._due_ms
        )
        self._now_ms, tick = time_ms, time_ms // self.tick_ms
        self._due_ms = {due_ms for due_ms in self._due_ms if due_ms > time_ms}
        if not self._is_idle:
            await self._step_simulator(tick, inputs, max_advance)
        return (tick + 1) * self.tick_ms if self.is_polled else self.next_ms

    async def _step_simulator(self, tick: int, inputs: Any, max_advance: tuple[int, ...]) -> None:
        end = -(-self._until_ms // self.tick_ms)
        ahead = (end if one >= self._until_ms else one // self.tick_ms for one in max_advance)
        self._is_stepping = True
        following = await self._call("step", (tick, inputs, *ahead), {})
        self._is_stepping = False
        self._due_ms |= set() if following is None else {self._in_ms(following)}
        if self.meta.get("type", "time-based") == "time-based" if following is None else following <= tick:
            raise RunError(f"{self._who} gave {following} as its next step, after its step at {tick}.")

    def _in_ms(self, tick: Any) -> int:
        try:
            return operator.index(tick) * self.tick_ms
        except TypeError:
            raise RunError(f"{self._who} gave {tick!r:.60} as a time, which must be a whole number of ticks.") from None

    async def _call(self, method: str, args: Any, kwargs: Any) -> Any:
        if not isinstance(self._proxy, RemoteProxy):
            return await self._named(self._proxy.send((method, args, kwargs)))
        seconds = self._placement.timeout_s if method in ("step", "get_data") else self._placement.start_timeout_s
        return await guarded(self._who, answer_of(self._proxy, (method, args, kwargs)), seconds)

    async def stop(self) -> None:
        if not isinstance(self._proxy, RemoteProxy):
            await self._named(self._proxy.stop())
            return
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self._proxy.stop(), STOP_S)
