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
        self.next_ms: int | None = 0

    @classmethod
    def from_starter_config(cls, starter_config: Any) -> None:
        """Guests are made in code only."""

    async def start(self, sim_id: str, mosaik_remote: Any, mosaik_config: Any) -> BaseProxy:
        self._who = f"Simulator {sim_id!r}"
        config = mosaik_config | {"start_timeout": self._placement.start_timeout_s}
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
        answer = await self._call(method, args, kwargs)
        if method == "get_data" and not isinstance(answer, dict):
            raise RunError(f"{self._who} returned {answer!r:.60} from get_data, and no dict.")
        if method == "get_data" and "time" in answer:
            return answer | {"time": max(self._in_ms(answer["time"]), self._now_ms)}
        return answer

    async def _step(self, time_ms: int, inputs: Any, *max_advance: int) -> int | None:
        """An input that comes between two ticks is given the earlier one. Old simulators get no `max_advance`."""
        await self._pace.wait(time_ms)
        self._now_ms, tick, end = time_ms, time_ms // self.tick_ms, -(-self._until_ms // self.tick_ms)
        ahead = (end if one >= self._until_ms else one // self.tick_ms for one in max_advance)
        following = await self._call("step", (tick, inputs, *ahead), {})
        self.next_ms = None if following is None else self._in_ms(following)
        if self.meta.get("type", "time-based") == "time-based" if following is None else following <= tick:
            raise RunError(f"{self._who} gave {following} as its next step, after its step at {tick}.")
        return self.next_ms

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
