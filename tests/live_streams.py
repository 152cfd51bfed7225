"""Senders on sockets of the test's own, and a graph that only records what a source gives."""

import socket

import numpy as np
import zmq
from stream_blocks import until

import afdmkit

RATES = {"sample_rate": 1e6, "carrier": 2.4e9}
# With these, nothing that a test checks depends on how fast the machine is.
UNHURRIED = {"max_delay": np.inf, "timeout": np.inf, "patience": np.inf}


def ramp(first, count):
    return np.arange(first, first + count).astype(np.complex64)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"


class Sender:
    def __init__(self, kind=zmq.PUSH, address="tcp://127.0.0.1:*"):
        self._context = zmq.Context()
        self.socket = self._context.socket(kind)
        self.socket.sndtimeo = self.socket.rcvtimeo = 60_000
        self.socket.bind(address)
        self.address = self.socket.last_endpoint.decode()

    def send(self, *messages):
        for message in messages:
            self.socket.send(message if isinstance(message, bytes) else message.pack())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._context.destroy(linger=5000)


def listen(source, **options):
    graph = afdmkit.Graph()
    source.name = "source"
    return afdmkit.start(graph.record("samples", source), **options)


def counted(run, name, count):
    """Wait until the source has counted this many."""
    until(lambda: run.status("source").get(name, 0) >= count or not run.running)


def tags_of(capture, key, stream="samples"):
    return [(tag.position, tag.value) for tag in capture.stream(stream).tags if tag.key == key]
