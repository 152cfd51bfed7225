"""ZeroMQ addresses, and a connection that tells exactly where one sender's samples end."""

import ipaddress
import re
import time
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from afdmkit import InputError

_TCP = re.compile(r"tcp://(\[[0-9a-f:.]+\]|[\w.-]+|\*):(\d{1,5})/?", re.IGNORECASE | re.ASCII)
_LARGEST_MESSAGE = 2**28
_RETRY_SECONDS = 0.1
# A name that does not resolve, or a host that is off, fails without any event.
_CONNECTING_SECONDS = 3
_MOST_REFUSALS = 5
_NEVER_MILLISECONDS = 10**9


def zeromq() -> ModuleType:
    try:
        return import_module("zmq")
    except ImportError:
        raise InputError('ZeroMQ needs pyzmq. In the clone, run pip install ".[live]".') from None


class Address:
    """The `endpoint` as ZeroMQ wants it, whether that is `local`, and any `file` behind it."""

    def __init__(self, text: str) -> None:
        self.file: Path | None = None
        if text.lower().startswith("ipc://") and (name := text[6:]):
            if not zeromq().has("ipc"):
                raise InputError("this system has no ipc:// sockets. Use tcp://127.0.0.1:PORT.")
            self.file = Path(name).expanduser()
            self.endpoint, self.local = f"ipc://{self.file}", True
            return
        match = _TCP.fullmatch(text)
        if not match or not 0 < int(match[2]) < 2**16:
            raise InputError(
                f"{text} is no ZeroMQ address. Write it as tcp://127.0.0.1:5555 or ipc://PATH, "
                "with a port from 1 to 65535."
            )
        host = "127.0.0.1" if match[1].lower() == "localhost" else match[1]
        self.endpoint, self.local = f"tcp://{host}:{match[2]}", _is_loopback(host.strip("[]"))

    def socket(self, context: Any, kind: str) -> Any:
        socket = context.socket(getattr(zeromq(), kind.upper()))
        socket.linger, socket.ipv6 = 0, self.endpoint.startswith("tcp://[")
        socket.maxmsgsize = _LARGEST_MESSAGE
        return socket


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Subscription:
    """Receives from a sender that may come and go.

    ZeroMQ would reconnect by itself, and join two senders' samples with no sign of the seam. Here
    each connection has a socket of its own, which is emptied before the next one is made.
    """

    def __init__(self, address: Address, kind: str) -> None:
        self._zmq, self._address, self._kind = zeromq(), address, kind
        self._context, self._refusals = self._zmq.Context(), 0
        try:
            self._connect()
        except BaseException:
            self.close()
            raise

    def messages(self, wait: float) -> Iterator[bytes | None]:
        """Those that have arrived or do within `wait` seconds, and None where a sender went."""
        self._poller.poll(1000 * wait)
        self._note_events()
        try:
            while True:
                # A publisher with a key sends it as a part of its own, in front.
                *_, content = self._socket.recv_multipart(self._zmq.NOBLOCK)
                self._greeted = True
                yield content
        except self._zmq.Again:
            pass
        if time.monotonic() > self._renewal:
            greeted = self._greeted
            self._socket.disable_monitor()
            self._events.close()
            self._socket.close()
            self._connect()
            if greeted:
                yield None

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _connect(self) -> None:
        zmq = self._zmq
        self._socket = socket = self._address.socket(self._context, self._kind)
        # Turning reconnection off would drop the messages that are unread when the sender goes.
        socket.reconnect_ivl = _NEVER_MILLISECONDS
        # A pulled cable sends no word, so the system is asked to probe the line.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 2, 1
        if self._kind == "sub":
            socket.subscribe(b"")
        self._events = socket.get_monitor_socket(addr=f"inproc://{time.monotonic_ns()}")
        self._poller = zmq.Poller()
        for readable in (socket, self._events):
            self._poller.register(readable, zmq.POLLIN)
        self._greeted, self._renewal = False, time.monotonic() + _CONNECTING_SECONDS
        try:
            socket.connect(self._address.endpoint)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot connect to {self._address.endpoint}: {error}. Give the sender's address; "
                "on this computer that is tcp://127.0.0.1:PORT."
            ) from None

    def _note_events(self) -> None:
        zmq = self._zmq
        while self._events.poll(0):
            event = import_module("zmq.utils.monitor").recv_monitor_message(self._events)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._greeted, self._renewal, self._refusals = True, float("inf"), 0
            elif event in (zmq.EVENT_DISCONNECTED, zmq.EVENT_CLOSED):
                self._renewal = time.monotonic() + _RETRY_SECONDS
                self._refusals += event == zmq.EVENT_DISCONNECTED and not self._greeted
        if self._refusals >= _MOST_REFUSALS:
            raise InputError(
                f"what listens at {self._address.endpoint} refuses a {self._kind} socket. Set "
                "socket to pull for a ZMQ PUSH Sink, and to sub for a ZMQ PUB Sink."
            )
