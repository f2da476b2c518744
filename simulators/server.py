"""Hosting simulators for a run elsewhere, over mosaik's protocol. Each connection gets a simulator and a thread."""

import asyncio
import contextlib
import os
import socket
import sys
import threading
from importlib.metadata import version

import mosaik_api_v3
from mosaik_api_v3.connection import Channel, EndOfRequests

from flexloop.simulators.adapter import Adapter
from flexloop.simulators.controller import ControllerSimulator
from flexloop.simulators.dso import DsoSimulator
from flexloop.simulators.grid import GridSimulator

_ROLES: dict[str, type[Adapter]] = {one.MODEL: one for one in (DsoSimulator, GridSimulator, ControllerSimulator)}
_GREETING_S = 60


def listen(host: str, port: int) -> socket.socket:
    return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)


def serve(listener: socket.socket) -> None:
    """Accepts connections until it is interrupted."""
    listener.settimeout(0.5)  # on Windows, Ctrl-C does not end a wait for a connection
    while True:
        try:
            connection, _ = listener.accept()
        except TimeoutError:
            continue
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=asyncio.run, args=(_host(connection),), daemon=True).start()


async def _host(connection: socket.socket) -> None:
    channel = Channel(*await asyncio.open_connection(sock=connection))
    with contextlib.suppress(EndOfRequests, OSError):  # the run has gone; TimeoutError is an OSError
        request = await asyncio.wait_for(channel.next_request(), _GREETING_S)
        try:
            _, (sid,), params = request.content
            if (theirs := params.pop("flexloop", None)) != version("flexloop"):
                raise ValueError(f"this host has flexloop {version('flexloop')}, and the run {theirs}")
            simulator = _ROLES[params.pop("role")]()
            await request.set_result(simulator.init(sid, **params))
        except Exception as error:
            await request.set_exception(error)
        else:
            try:
                await mosaik_api_v3.run(channel, simulator)
            finally:
                simulator.finalize()
    with contextlib.suppress(OSError):
        await channel.close()  # type: ignore[no-untyped-call]


def serve_parent() -> None:
    """The private server of one run: prints its port, and ends when its standard input does."""
    listener = listen("127.0.0.1", 0)
    print(listener.getsockname()[1], flush=True)
    threading.Thread(target=serve, args=(listener,), daemon=True).start()
    sys.stdin.read()
    os._exit(0)
