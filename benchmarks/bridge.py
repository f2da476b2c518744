"""The bridge's round trip beside a bare pyzmq echo: `python -m benchmarks.bridge`.

Each talks to an echo process over PUB and SUB on loopback TCP, in alternating blocks so that they share the
machine's noise. The echo hands back a sample without parsing it. The bare side sends fixed bytes and blocks on the
reply. The bridge does all that it does in a run: it clamps, formats, polls, validates and matches the sequence.
"""

import asyncio
import contextlib
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
import zmq

from flexloop.simulators.bridge import samples
from flexloop.simulators.bridge.peer import Patience, Peer, arrival, tend
from flexloop.simulators.bridge.sample_link import SampleLink
from flexloop.simulators.bridge.wire import ANY_LOOPBACK_PORT, Wire
from flexloop.simulators.elements.devices import Device, Rating

TARGET = 3.0
_BLOCKS, _TRIPS = 20, 500
_ECHO = """
import sys, zmq
context = zmq.Context()
inbound, outbound = context.socket(zmq.SUB), context.socket(zmq.PUB)
inbound.connect(sys.argv[1])
inbound.subscribe(b"")
outbound.bind("tcp://127.0.0.1:*")
print(outbound.last_endpoint.decode(), flush=True)
while True:
    outbound.send(inbound.recv().replace(b"[1.02, ", b"["))
"""


@contextlib.contextmanager
def _echo(listens_to: str) -> Iterator[str]:
    """Gives the address where it answers."""
    with subprocess.Popen([sys.executable, "-c", _ECHO, listens_to], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().strip()
        finally:
            process.kill()


async def _round_trips_us() -> tuple[list[float], list[float]]:
    with contextlib.ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, 0)
        outbound, inbound = context.socket(zmq.PUB), context.socket(zmq.SUB)
        outbound.bind(ANY_LOOPBACK_PORT)
        inbound.connect(stack.enter_context(_echo(outbound.getsockopt_string(zmq.LAST_ENDPOINT))))
        inbound.subscribe(b"")
        inbound.rcvtimeo = 5000
        frame = samples.write(1, (1.02, 5.123456789, -0.987654321))
        while not inbound.poll(200):
            outbound.send(frame)
        while inbound.poll(200):
            inbound.recv()

        wire = stack.enter_context(contextlib.closing(Wire(ANY_LOOPBACK_PORT)))
        wire.connect(stack.enter_context(_echo(wire.address)))
        peer = Peer("echo", wire, Patience(5.0, 30.0), samples.read_measured, max_bytes=samples.MAX_BYTES)
        device = Device(SampleLink(peer, 60.0, 0.2), Rating(-10 - 10j, 10 + 10j), 0j, 10.0)
        stack.callback(asyncio.ensure_future(tend([peer])).cancel)
        await arrival(peer)

        bare, bridged = [], []
        for _ in range(_BLOCKS):
            for _ in range(_TRIPS):
                started = time.perf_counter()
                outbound.send(frame)
                inbound.recv()
                bare.append(1e6 * (time.perf_counter() - started))
            for _ in range(_TRIPS):
                started = time.perf_counter()
                device.ask(1.02, 5.123456789 - 0.987654321j)
                await device.collect()
                bridged.append(1e6 * (time.perf_counter() - started))
        if any((costs := peer.costs()).values()):
            raise RuntimeError(f"Not every frame was answered: {costs}")
        return bare[_TRIPS:], bridged[_TRIPS:]  # the first block warms up


def measure() -> list[tuple[str, float, float, str]]:
    """Rows of (label, ratio reached, target, detail). A ratio should be at most its target."""
    bare, bridged = asyncio.run(_round_trips_us())
    rows = []
    for percent in (50, 99):
        ours, theirs = (float(np.percentile(trips, percent)) for trips in (bridged, bare))
        detail = f"{ours:.0f} µs against {theirs:.0f} µs, over {len(bare)} round trips each"
        rows.append((f"Bridge round trip over a bare pyzmq echo, p{percent}", ours / theirs, TARGET, detail))
    return rows


if __name__ == "__main__":
    for label, ratio, target, detail in measure():
        print(f"{label}: {ratio:.2f} × (at most {target:g} ×); {detail}")
