"""One side of a connection: a publishing socket that is bound, and a subscribing one that connects."""

import errno
import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import zmq
from zmq.auth import load_certificate
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from flexloop.errors import InputError, RunError

ANY_LOOPBACK_PORT = "tcp://127.0.0.1:*"
MAX_FRAME_BYTES = 16 << 20  # libzmq hangs up on more, before it has taken any memory

_LINGER_MS = 500  # for the last frame to leave
_RECONNECT_S = 0.2
_KEEPALIVE = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 5, zmq.TCP_KEEPALIVE_INTVL: 2, zmq.TCP_KEEPALIVE_CNT: 5}
_WATCHED = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_RCVMORE, _NOBLOCK = int(zmq.RCVMORE), int(zmq.NOBLOCK)


@dataclass(frozen=True)
class Keys:
    """For CURVE: our own pair, and the public key of the only peer that may connect."""

    public: bytes
    secret: bytes = field(repr=False)
    peer: bytes

    @classmethod
    def load(cls, secret_key_file: Path, peer_key_file: Path) -> Self:
        if not zmq.has("curve"):
            raise InputError("curve: this build of ZeroMQ has no CURVE.")
        public, secret = _certificate(secret_key_file)
        if secret is None:
            raise InputError(f"{secret_key_file} holds no secret key. That is in the file ending in .key_secret.")
        return cls(public, secret, _certificate(peer_key_file)[0])

    def callback(self, domain: str, key: bytes) -> bool:
        """pyzmq's authenticator asks this of everyone who connects."""
        return key == self.peer


def _certificate(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(path)
        if all(len(z85.decode(key)) == 32 for key in (public, secret) if key is not None):
            return public, secret
    except OSError:
        raise InputError(f"Cannot read the key file {path}. `flexloop keys` makes a pair.") from None
    except Exception:  # pyzmq's reader and decoder raise all sorts
        pass
    raise InputError(f"{path} is not a ZeroMQ certificate. `flexloop keys` makes a pair.")


class Wire:
    """Nothing here blocks, but for half a second at the end if a listener is slow."""

    def __init__(self, publish: str, keys: Keys | None = None) -> None:
        self._context = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        self._authenticator: ThreadAuthenticator | None = None
        # To the other side an XPUB is a PUB, but it tells us when someone has subscribed.
        self._outbound, self.inbound = self._context.socket(zmq.XPUB), self._context.socket(zmq.SUB)
        self._monitor = self.inbound.get_monitor_socket(_WATCHED)
        self._subscribe = ""
        self._given_up_at = math.inf
        self.connected = self.subscribed = False
        self._refused = 0
        try:
            self._configure(keys)
            self._outbound.setsockopt(zmq.IPV6, "[" in publish)
            self._outbound.bind(publish)
        except zmq.ZMQError as error:
            self.close()
            raise RunError(f"Cannot publish on {publish}: {zmq.strerror(error.errno or 0)}.") from error
        self.address = self._outbound.getsockopt_string(zmq.LAST_ENDPOINT)

    def _configure(self, keys: Keys | None) -> None:
        outbound = {zmq.XPUB_VERBOSE: 1, zmq.MAXMSGSIZE: 4096, zmq.LINGER: _LINGER_MS}
        inbound = {zmq.MAXMSGSIZE: MAX_FRAME_BYTES, zmq.RECONNECT_IVL: 50}
        for socket, options in ((self._outbound, outbound), (self.inbound, inbound)):
            for option, value in (_KEEPALIVE | options).items():  # keepalive notices a peer that lost its power
                socket.setsockopt(option, value)
            if keys:
                socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
        self.inbound.subscribe(b"")
        if keys:
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(credentials_provider=keys)
            self._outbound.curve_server, self.inbound.curve_serverkey = True, keys.peer

    def connect(self, subscribe: str) -> None:
        self._subscribe = subscribe
        try:
            self.inbound.setsockopt(zmq.IPV6, "[" in subscribe)
            self.inbound.connect(subscribe)
        except zmq.ZMQError as error:
            raise RunError(f"Cannot subscribe to {subscribe}: {zmq.strerror(error.errno or 0)}.") from error

    def send(self, frame: bytes) -> None:
        self._outbound.send(frame)

    def receive(self, wait_ms: int = 0) -> bytes | None:
        """The next frame. Of several parts it is the last, since VILLASnode puts its `filter` before the samples."""
        if not zmq.zmq_poll([(self.inbound, zmq.POLLIN)], wait_ms):
            return None
        frame = self.inbound.recv(_NOBLOCK)
        while self.inbound.getsockopt(_RCVMORE):
            frame = self.inbound.recv(_NOBLOCK)
        return frame

    def watch(self) -> bool:
        """Keeps the connection up, and says whether the other side has just joined, in either direction."""
        joined = False
        while self._outbound.poll(0):
            self.subscribed = self._outbound.recv().startswith(b"\x01")
            joined |= self.subscribed
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            self._given_up_at = time.monotonic() if event == zmq.EVENT_DISCONNECTED else math.inf
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                joined = self.connected = True
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self.connected = False
        # After a breach of its protocol, such as too large a frame, libzmq does not try again by itself.
        if time.monotonic() - self._given_up_at > _RECONNECT_S:
            self._refused += self.connected
            self.connected, self._given_up_at = False, math.inf
            self._reconnect()
        return joined

    def take_refused(self) -> int:
        """On how many frames libzmq has hung up since the last call."""
        refused, self._refused = self._refused, 0
        return refused

    def _reconnect(self) -> None:
        try:
            self.inbound.disconnect(self._subscribe)
        except zmq.ZMQError as error:
            if error.errno != errno.ENOENT:  # libzmq may have forgotten the address already
                raise
        self.inbound.connect(self._subscribe)

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
        self.inbound.disable_monitor()
        for socket in (self._monitor, self.inbound, self._outbound):
            socket.close()
        self._context.term()
