"""Peers for the tests: written against the documented frames, with nothing of flexloop's in them."""

import contextlib
import itertools
import json
import os
import socket
import subprocess
import sys
import threading

import zmq

from tests.support.paths import EXAMPLES

# Below those that the system gives to outgoing connections, which could take one before its test binds it.
# Each process starts at another place.
_PORTS = (12_000 + (os.getpid() * 997 + k) % 20_000 for k in itertools.count())


def addresses():
    """Two free loopback ports, as a connection's keys."""
    return {"publish": f"tcp://127.0.0.1:{free_port()}", "subscribe": f"tcp://127.0.0.1:{free_port()}"}


def free_port():
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port := next(_PORTS)))
            return port


@contextlib.contextmanager
def scripted(where, reply, configure=None):
    """Answers each frame with those that `reply` returns, as bytes or as JSON data. Gives the list of all heard."""
    heard, stop, context = [], threading.Event(), zmq.Context()
    inbound, outbound = context.socket(zmq.SUB), context.socket(zmq.PUB)
    if configure:
        configure(inbound, outbound)
    inbound.subscribe(b"")
    inbound.connect(where["publish"])
    outbound.bind(where["subscribe"])

    def serve():
        while (ready := inbound.poll(50)) or not stop.is_set():
            if ready:
                heard.append(json.loads(inbound.recv()))
                for frame in reply(heard[-1]):
                    parts = frame if isinstance(frame, tuple) else [frame]
                    outbound.send_multipart(
                        [one if isinstance(one, bytes) else json.dumps(one).encode() for one in parts]
                    )

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield heard
    finally:
        stop.set()
        thread.join()
        context.destroy(0)


def device(power):
    """A reply that measures `power(vm_pu, p_set_mw, q_set_mvar)`."""
    return lambda frame: [[{"sequence": frame[0]["sequence"], "data": list(power(*frame[0]["data"]))}]]


def setpoints(heard):
    """The data of a device's frames, without repeats."""
    return list({frame[0]["sequence"]: frame[0]["data"] for frame in heard}.values())


@contextlib.contextmanager
def example(name, where):
    """Runs one of the documented programs."""
    arguments = [sys.executable, EXAMPLES / name, where["publish"], where["subscribe"]]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()
