"""Starting simulators here or elsewhere, each behind a watchdog.

Left alone, mosaik returns normally when a remote simulator raises, and waits for ever when one dies.
"""

import asyncio
import contextlib
import subprocess
import sys
from collections.abc import Awaitable
from importlib.metadata import version
from typing import Any

from mosaik.proxies import BaseProxy, LocalProxy, RemoteProxy
from mosaik.starters import Starter
from mosaik_api_v3.connection import Channel, RemoteException
from pydantic_core import to_jsonable_python

from flexloop.errors import InputError, RunError
from flexloop.scenarios.placement import HERE, PROCESS, Placement, split_address
from flexloop.simulators.adapter import Adapter
from flexloop.simulators.params import as_json

_CONNECT_S, STOP_S = 10.0, 2.0
# In a process group of its own, Ctrl-C reaches the run alone, which then ends that process in order.
_APART: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


class Launcher(Starter):
    api_version = None

    def __init__(self, kind: type[Adapter], place: str, placement: Placement) -> None:
        self._kind, self._place, self._placement = kind, place, placement

    @classmethod
    def from_starter_config(cls, starter_config: Any) -> None:
        """Launchers are made in code only."""

    async def start(self, sim_id: str, mosaik_remote: Any, mosaik_config: Any) -> BaseProxy:
        if self._place == HERE:
            return _Local(sim_id, LocalProxy(self._kind(), mosaik_remote))
        remote = _Remote(sim_id, self._kind.MODEL, self._place, self._placement)
        try:
            await remote.connect(mosaik_remote)
        except BaseException:
            await remote.stop()
            raise
        return remote


class _Local(BaseProxy):
    """Puts the simulator's name to whatever it raises."""

    def __init__(self, name: str, proxy: BaseProxy) -> None:
        self._name, self._proxy = name, proxy

    async def init(self, sid: str, **kwargs: Any) -> list[int]:
        return await self._proxy.init(sid, **kwargs)

    @property
    def meta(self) -> Any:
        return self._proxy.meta

    async def send(self, request: Any) -> Any:
        try:
            return await self._proxy.send(request)
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(f"Simulator {self._name!r} raised {type(error).__name__}: {error}") from error

    async def stop(self) -> None:
        await self._proxy.stop()


class _Remote(BaseProxy):
    def __init__(self, name: str, role: str, place: str, placement: Placement) -> None:
        self._name, self._role, self._place, self._placement = name, role, place, placement
        self._process: subprocess.Popen[bytes] | None = None
        self._writer: asyncio.StreamWriter | None = None
        self._proxy: RemoteProxy | None = None

    async def connect(self, mosaik_remote: Any) -> None:
        if self._place == PROCESS:
            command = [sys.executable, "-P", "-c", "from flexloop.simulators.server import serve_parent as s; s()"]
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **_APART)
            assert self._process.stdout
            line = await guarded(
                self._who, asyncio.to_thread(self._process.stdout.readline), self._placement.start_timeout_s
            )
            if not line.strip().isdigit():
                raise RunError(f"{self._who} ended as it started.")
            address = "127.0.0.1", int(line)
        else:
            address = split_address(self._place)
        try:
            reader, self._writer = await asyncio.wait_for(asyncio.open_connection(*address), _CONNECT_S)
        except OSError as error:
            raise RunError(
                f"{self._who} cannot be reached ({error or 'no answer'}). Is `flexloop serve` there?"
            ) from error
        self._proxy = RemoteProxy(Channel(reader, self._writer, name=self._name), mosaik_remote)

    @property
    def _who(self) -> str:
        return f"Simulator {self._name!r} ({'in its own process' if self._place == PROCESS else f'at {self._place}'})"

    async def init(self, sid: str, **kwargs: Any) -> list[int]:
        assert self._proxy
        greeting = self._proxy.init(sid, role=self._role, flexloop=version("flexloop"), **kwargs)
        try:
            return list(await guarded(self._who, greeting, self._placement.start_timeout_s))
        except BaseException:  # mosaik stops only simulators that have started
            await self.stop()
            raise

    @property
    def meta(self) -> Any:
        assert self._proxy
        return self._proxy.meta

    async def send(self, request: Any) -> Any:
        assert self._proxy
        method, args, kwargs = request
        if method == "create":
            request = method, args, {name: as_json(value) for name, value in kwargs.items()}
        elif method == "step":
            request = method, to_jsonable_python(args), kwargs
        seconds = self._placement.start_timeout_s if method == "create" else self._placement.timeout_s
        return await guarded(self._who, answer_of(self._proxy, request), seconds)

    async def stop(self) -> None:
        if self._proxy:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(self._proxy.stop(), STOP_S)
        if self._writer:
            self._writer.transport.abort()
        if self._process:
            self._process.kill()
            self._process.communicate()
        self._proxy = self._writer = self._process = None


async def guarded(who: str, answer: Awaitable[Any], seconds: float) -> Any:
    """The answer of a simulator in another process."""
    try:
        return await asyncio.wait_for(answer, seconds)
    except TimeoutError:
        raise RunError(f"{who} did not answer within {seconds:g} s.") from None
    except RemoteException as error:
        raise RunError(f"{who} raised {error.remote_type}: {error.remote_msg}") from error
    except TypeError as error:
        raise RunError(f"{who} cannot be sent its inputs: {error}.") from error
    except Exception as error:
        raise RunError(f"{who} has died, or its connection was lost.") from error


async def answer_of(proxy: RemoteProxy, request: Any) -> Any:
    """mosaik's channel leaves a request hanging if the connection has ended before it, or was reset."""
    answer = asyncio.ensure_future(proxy.send(request))
    listening: asyncio.Task[Any] = proxy._channel._receiver_task
    try:
        await asyncio.wait([answer, listening], return_when=asyncio.FIRST_COMPLETED)
        if answer.done():
            return answer.result()
        raise ConnectionError from listening.exception()
    finally:
        answer.cancel()
