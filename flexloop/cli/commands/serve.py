"""flexloop serve"""

import contextlib
from typing import Annotated

import typer

from flexloop.errors import InputError


def serve(
    bind: Annotated[str, typer.Option(metavar="HOST:PORT", help="Port 0 takes any free one.")] = "127.0.0.1:5678",
) -> None:
    """Host DSOs, a grid or a controller for runs whose [placement] names this address.

    mosaik's protocol has no authentication and no encryption: whoever reaches the port can use it.
    """
    import ipaddress

    from flexloop.scenarios.placement import split_address
    from flexloop.simulators import server

    try:
        listener = server.listen(*split_address(bind))
    except (OSError, ValueError) as error:
        raise InputError(f"--bind: cannot listen on {bind}: {error}.") from error
    host, port = listener.getsockname()[:2]
    print(f"Serving on {host}:{port}", flush=True)
    if not ipaddress.ip_address(host).is_loopback:
        typer.echo("warning: there is no authentication; whoever reaches this port can run simulators here.", err=True)
    with listener, contextlib.suppress(KeyboardInterrupt):
        server.serve(listener)
