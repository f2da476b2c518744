"""A mock of VILLASnode with two ZeroMQ nodes and a path each way, after its hooks `fix`, `restart` and `drop`."""

import contextlib
import json
import threading
import time

import zmq

from tests.support.peers import addresses

_KNOWN = {"ts", "sequence", "data", "flags"}  # a node skips other keys


class Hooks:
    """What a node does by default to the samples that it reads. `lose` says which never reach it."""

    def __init__(self):
        self.lose = lambda sample: False
        self._count, self._seen, self._passed = 0, None, None

    def process(self, sample):
        if self.lose(sample):
            return None
        assert all(isinstance(value, float) for value in sample["data"])  # the node throws on an integer
        if "sequence" not in sample:
            sample, self._count = sample | {"sequence": self._count}, self._count + 1
        sequence, seen, self._seen = sample["sequence"], self._seen, sample["sequence"]
        if sequence == 0 and seen:
            sample, self._passed = sample | {"flags": ["new_simulation"]}, None
        if self._passed is not None and sequence <= self._passed:
            return None
        self._passed = sequence
        return {"ts": {"origin": [0, 0]}} | {key: sample[key] for key in sample.keys() & _KNOWN}


def first(count):
    """For `Hooks.lose`: the next so many samples."""
    left = iter(range(count))
    return lambda sample: next(left, None) is not None


class Node:
    """`run` has the addresses for flexloop, and `device` those for the device."""

    def __init__(self):
        self.run, self.device = addresses(), addresses()
        while set(self.run.values()) & set(self.device.values()):
            self.device = addresses()
        self.down, self.up = Hooks(), Hooks()
        self.device_listens, self.device_speaks = threading.Event(), threading.Event()
        self.unanswered = 0  # frames passed to the device, less those that came from it

    def wait_for_device(self):
        assert self.device_listens.wait(20)
        assert self.device_speaks.wait(20)

    def wait_for_answers(self):
        """Of a device that answers each frame. One that is still on its way would reach the next run."""
        deadline = time.monotonic() + 20
        while self.unanswered:
            assert time.monotonic() < deadline
            time.sleep(0.005)


@contextlib.contextmanager
def villasnode():
    node, stop, context = Node(), threading.Event(), zmq.Context()
    context.setsockopt(zmq.RECONNECT_IVL, 10)
    from_run, from_device = context.socket(zmq.SUB), context.socket(zmq.SUB)
    to_run, to_device = context.socket(zmq.PUB), context.socket(zmq.XPUB)
    monitor = from_device.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
    to_run.bind(node.run["subscribe"])
    to_device.bind(node.device["publish"])
    for socket, address in ((from_run, node.run["publish"]), (from_device, node.device["subscribe"])):
        socket.subscribe(b"")
        socket.connect(address)
    signs = {to_device: node.device_listens, monitor: node.device_speaks}

    def serve():
        while not stop.is_set():
            for socket, _ in zmq.zmq_poll([(one, zmq.POLLIN) for one in (from_run, from_device, *signs)], 10):
                frame = socket.recv_multipart()[-1]
                if socket in signs:
                    signs[socket].set()
                elif socket is from_device:
                    if sample := node.up.process(json.loads(frame)[0]):
                        to_run.send_json([sample])
                    node.unanswered -= 1
                elif sample := node.down.process(json.loads(frame)[0]):
                    node.unanswered += 1
                    to_device.send_json([sample])

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield node
    finally:
        stop.set()
        thread.join()
        context.destroy(0)
