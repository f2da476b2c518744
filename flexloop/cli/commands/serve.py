"""flexloop serve"""

import contextlib
from typing import Annotated

import typer

from flexloop.errors import InputError


def serve(
    bind: Annotated[str, typer.Option(metavar="HOST:PORT", help="Port 0 takes any free one.")] = "127.0.0.1:5678",
    unencrypted: Annotated[bool, typer.Option("--unencrypted", help="Allows an address beyond loopback.")] = False,
) -> None:
    """Host DSOs, a grid or a controller for runs whose [placement] names this address.

    mosaik's protocol has no authentication and no encryption: whoever reaches the port can use it.
    """
    from flexloop.scenarios.peer_checks import is_loopback
    from flexloop.scenarios.placement import split_address
    from flexloop.simulators import server

    try:
        host, port = split_address(bind)
    except ValueError as error:
        raise InputError(f"--bind: {error}.") from error
    if not (unencrypted or is_loopback(host)):
        raise InputError(
            f"--bind: {bind} is beyond loopback, and whoever reaches it can run simulators here. "
            "Use an SSH tunnel to a loopback port, or give --unencrypted."
        )
    try:
        listener = server.listen(host, port)
    except (OSError, ValueError) as error:
        raise InputError(f"--bind: cannot listen on {bind}: {error}.") from error
    host, port = listener.getsockname()[:2]
    print(f"Serving on {host}:{port}", flush=True)
    with listener, contextlib.suppress(KeyboardInterrupt):
        server.serve(listener)
