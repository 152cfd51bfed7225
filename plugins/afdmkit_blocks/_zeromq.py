"""Samples to and from GNU Radio's ZeroMQ blocks."""

import math
import time
from collections.abc import Mapping
from typing import Any, Literal

from afdmkit import InputError, Stream, Tag, param
from afdmkit.formats import ZmqMessage
from afdmkit_blocks._backlog import MOST_HELD, Clock
from afdmkit_blocks._general import Array
from afdmkit_blocks._live import MOMENT, LiveSinkBase, LiveSourceBase
from afdmkit_blocks._sockets import Address, Subscription, zeromq

_SCHEMES = ("tcp", "ipc")
# This many bad messages in a row are no accident: the sender has another type or format.
_MOST_MALFORMED = 10
# After reading for this many seconds the chain gets its turn, however fast the sender is.
_LONGEST_GATHERING = 0.1
# Tags by which this side describes its own stream, and which a sender therefore cannot set.
_OUR_TAGS = ("gap", "gap_cause", "padding", "change")
_MESSAGE_SAMPLES = 2**14
_QUEUED_MESSAGES = 64
# A count of lost samples must leave room to add to it in 64 bits.
_LONGEST_GAP = 2**62
# At the end, queued messages get at most this many seconds to leave.
_LONGEST_LINGER = 30
# A sink runs this much faster than real time, so that a radio behind it sets the pace.
_HASTE = 1.001
# A sink that has fallen behind makes up for at most this many seconds.
_CATCHING_UP = 0.5


class ZmqSource(LiveSourceBase):
    """Receive complex samples from GNU Radio's ZMQ PUSH Sink or ZMQ PUB Sink.

    It connects to the sender when the run starts, and gives one sample per item. With Pass Tags on
    in GNU Radio, the number of lost samples is known, and tags with a number or text come along. A
    radio's rx_time tags show its overflows, and become "time_ns" tags.

    Examples:
        >>> from afdmkit_blocks import ZmqSource
        >>> source = ZmqSource(source="tcp://127.0.0.1:5555", sample_rate=1e6)
        >>> print(source.describe())  # Nothing is opened until a run starts.
        samples, complex64
    """

    address_schemes = _SCHEMES

    source: str = param(help="The sender's address: tcp://HOST:PORT or ipc://PATH.", path=True)
    socket: Literal["pull", "sub"] = param(
        "pull", "The kind of socket: pull for a PUSH Sink, and sub for a PUB Sink."
    )
    tags: bool | Literal["auto"] = param(
        "auto", "Whether the sender has Pass Tags on; auto tells from its messages."
    )

    _subscription: Subscription | None = None

    def describe(self) -> Stream:
        samples = super().describe()
        self._address = Address(self.source)
        return samples

    def needed_permissions(self) -> Mapping[str, str]:
        return {} if self._address.local else {"network": f"connect to {self.source}"}

    def start(self) -> None:
        super().start()
        self._looked, self._malformed = time.monotonic(), 0
        self._rates = {"rx_rate": self.sample_rate, "rx_freq": self.carrier}
        self._await_sender()
        self._subscription = Subscription(self._address, self.socket)

    def on_exit(self) -> None:
        if self._subscription:
            self._subscription.close()
            self._subscription = None

    def _await_sender(self) -> None:
        """Forget the last sender's format, position and clock."""
        self._tagged = None if self.tags == "auto" else self.tags
        self._offset: int | None = None
        self._clock = Clock()

    def _gather(self) -> bool:
        """ZeroMQ queues messages in a thread of its own. Any may have come since the last look."""
        assert self._subscription
        deadline = time.monotonic() + _LONGEST_GATHERING
        enough = self._backlog.received + MOST_HELD
        if not self._backlog.full:
            for content in self._subscription.messages(0 if self._backlog.size else MOMENT):
                if content is None:
                    self._backlog.interrupt("disconnected")
                    self._await_sender()
                else:
                    self._read(content, self._looked)
                flooded = time.monotonic() > deadline
                if flooded or self._backlog.full or self._backlog.received > enough:
                    break
        self._looked = time.monotonic()
        return False

    def _read(self, content: bytes, arrival: float) -> None:
        try:
            samples, offset, tags = ZmqMessage.unpack(content, self._tagged)
        except InputError as error:
            self._reject(error)
            return
        if not len(samples):
            return
        self._malformed, self._tagged = 0, offset is not None
        if offset is None and self.socket == "sub":
            self.warn("without Pass Tags, what a PUB sink drops cannot be counted. Turn it on.")
        if offset is not None:
            if self._offset is not None and offset != self._offset:
                missing = offset - self._offset
                self._backlog.interrupt("overflow", missing if 0 < missing < _LONGEST_GAP else None)
                self._clock.advance(missing)
            self._offset = offset + len(samples)
        self._put(samples, tags, arrival)

    def _reject(self, error: InputError) -> None:
        self._malformed += 1
        if self._malformed >= _MOST_MALFORMED:
            raise InputError(
                f"{_MOST_MALFORMED} messages in a row from {self.source} are malformed. Of the "
                f"last, {error}. Give GNU Radio's sink the type complex, and leave tags at auto."
            )
        self._backlog.interrupt("malformed", None if self._offset is None else 0)

    def _put(self, samples: Array, tags: Any, arrival: float) -> None:
        """Split the samples at each tag, which may show a gap."""
        begin, kept = 0, list[Tag]()
        for position, key, value in tags:
            if position > begin:
                self._pass(samples[begin:position], kept, arrival)
                begin, kept = position, []
            if key == "gap":
                known = isinstance(value, int) and 0 <= value < _LONGEST_GAP
                self._backlog.interrupt("overflow", value if known else None)
            elif key in self._rates and isinstance(value, int | float) and 0 < value < math.inf:
                self._note_rate(key, value)
            elif key == "rx_time" and (value := _nanoseconds(value)) is not None:
                rate, key = self._rates["rx_rate"], "time_ns"
                if (missing := self._clock.missing(value, None if rate == "auto" else rate)) != 0:
                    self._backlog.interrupt("overflow", missing)
            if key not in _OUR_TAGS and isinstance(value, int | float | str | None):
                kept.append(Tag(0, key, value))
        self._pass(samples[begin:], kept, arrival)

    def _pass(self, samples: Array, tags: list[Tag], arrival: float) -> None:
        self._backlog.put(samples, tags, arrival)
        self._clock.advance(len(samples))

    def _note_rate(self, key: str, value: float) -> None:
        name = "sample_rate" if key == "rx_rate" else "carrier"
        if self._rates[key] != "auto" and _differ(self._rates[key], value):
            self._backlog.interrupt("retuned")
        if _differ(getattr(self, name), value):
            self.warn(
                f"the sender's {key} tag says {value:.9g} Hz, which ranges and velocities do not "
                f"use. Set {name} to it."
            )
        self._rates[key] = value


def _differ(known: float | str, value: float) -> bool:
    return isinstance(known, str) or not math.isclose(known, value, rel_tol=1e-6)


def _nanoseconds(stamp: Any) -> int | None:
    """GNU Radio gives a time as whole seconds and a fraction."""
    match stamp:
        case (int(seconds), float(fraction)) if math.isfinite(fraction):
            return seconds * 10**9 + round(fraction * 1e9)
    return None


class ZmqSink(LiveSinkBase):
    """Send complex samples to GNU Radio's ZMQ PULL Source or ZMQ SUB Source.

    It listens when the run starts, and waits for a receiver to connect before it sends. A push
    socket then loses nothing while the receiver stays. A pub socket drops what a receiver is too
    slow for. If the stream has a sample rate, it is sent at that rate and no faster.

    Examples:
        >>> from afdmkit import Graph, check
        >>> from afdmkit_blocks import ArraySource, ZmqSink
        >>> samples = ArraySource(items=[1.0, -1.0], kind="samples")
        >>> check(Graph().connect(samples, ZmqSink(sink="tcp://127.0.0.1:5555")))  # Opens nothing.
        []
    """

    address_schemes = _SCHEMES

    sink: str = param(
        help="The address to listen at: tcp://127.0.0.1:PORT or ipc://PATH.", path=True
    )
    socket: Literal["push", "pub"] = param(
        "push", "The kind of socket: push for a PULL Source, and pub for a SUB Source."
    )
    tags: bool = param(False, "Send tags too. The receiver must have Pass Tags set the same way.")

    _context: Any = None

    def describe(self, samples: Stream) -> tuple[()]:
        super().describe(samples)
        self._address = Address(self.sink)
        return ()

    def needed_permissions(self) -> Mapping[str, str]:
        deed = f"listen at {self.sink}, where other computers can connect"
        return {} if self._address.local else {"network": deed}

    def start(self) -> None:
        zmq, file = zeromq(), self._address.file
        # ZeroMQ would delete it to make room.
        if file and (file.exists() or file.is_symlink()) and not file.is_socket():
            raise InputError(f"{file} exists and is no socket. Choose another ipc:// path.")
        self._context = zmq.Context()
        # Unlike pub, xpub tells when somebody has subscribed.
        self._socket = self._address.socket(self._context, self.socket.replace("pub", "xpub"))
        self._socket.sndhwm = _QUEUED_MESSAGES
        self._subscribed, self._due, self._sent = self.socket == "push", -math.inf, 0
        try:
            self._socket.bind(self._address.endpoint)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen at {self.sink}: {zmq.strerror(error.errno)}. Choose a free port or "
                "path on this computer. GNU Radio's source connects to it."
            ) from None

    def work(self, samples: Array) -> None:
        size = _MESSAGE_SAMPLES
        tags: dict[int, list[Tag]] = {}
        for tag in self.batch.tags if self.tags else ():
            tags.setdefault(tag.position // size, []).append(Tag(tag.position % size, *tag[1:]))
        for first in range(0, len(samples), size):
            if not self._await_turn():
                return
            part, offset = samples[first : first + size], self._sent if self.tags else None
            self._socket.send(ZmqMessage(part, offset, tags.get(first // size, ())).pack())
            seconds = len(part) / self._rate / _HASTE if self._rate else 0
            lateness = _CATCHING_UP if self._sent else 0
            self._due = max(self._due, time.monotonic() - lateness) + seconds
            self._sent += len(part)

    def finish(self) -> None:
        if not self._sent:
            self.warn(f"nothing was sent, as no receiver connected to {self.sink}.")
        elif not self.batch.stopping:
            self._socket.linger = round(1000 * min(self.patience, _LONGEST_LINGER))

    def on_exit(self) -> None:
        if self._context:
            self._context.destroy()
            self._context = None

    def running_counts(self) -> Mapping[str, float]:
        return {"samples": getattr(self, "_sent", 0)}

    def _await_turn(self) -> bool:
        """Wait until the next message is due and can go. False if the run is to end first."""
        zmq, deadline = zeromq(), max(self._due, time.monotonic()) + self.patience
        while not self.batch.stopping:
            if (early := self._due - time.monotonic()) > 0:
                time.sleep(min(early, MOMENT))
            elif not self._subscribed:
                self._subscribed = bool(self._socket.poll(1000 * MOMENT, zmq.POLLIN))
            elif self._socket.poll(1000 * MOMENT, zmq.POLLOUT):
                return True
            if time.monotonic() > deadline:
                kind = "PULL" if self.socket == "push" else "SUB"
                raise InputError(
                    f"nothing took samples from {self.sink} for {self.patience:g} s (patience). "
                    f"Connect a ZMQ {kind} Source to it."
                )
        return False
