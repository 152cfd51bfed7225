"""`live` behind a sender in real time: its delay, the share that it processes, and its memory."""

import multiprocessing
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import zmq

import afdmkit
from afdmkit._arrays import Array
from afdmkit.formats import ZmqMessage
from benchmarks.measuring import Row
from benchmarks.memory import second_and_last_fifth, sizes_over
from benchmarks.recording import write_recording

FRAME = 266
MESSAGE = 13_300
LONGEST_MS = 10_000


class Stopwatch(afdmkit.Block):
    """Counts results by the milliseconds since the sender's clock gave their last sample."""

    inputs = (afdmkit.Port("result"), afdmkit.Port("start"))
    outputs = ()

    def start(self) -> None:
        self.counts = np.zeros(LONGEST_MS + 1, int)
        self.epoch, self.rate, self._absent = 0.0, 1.0, 0

    def work(self, _: Array, starts: Array) -> None:
        absent = np.full(len(starts), self._absent)
        # A gap is tagged on both inputs.
        for position, key, missing in set(self.batch.tags):
            if key == "gap":
                if not isinstance(missing, int):
                    raise RuntimeError("a gap has no known length, so delays cannot be measured")
                absent[position:] += missing
        self._absent = absent[-1]
        delays = time.time() - self.epoch - (starts + absent + FRAME) / self.rate
        np.add.at(self.counts, np.ceil(1000 * delays).clip(0, LONGEST_MS).astype(int), 1)


def send(recording: Path, rate: float, parent: Connection) -> None:
    """Play a recording in a loop, each message once its last sample is due, as a radio does."""
    messages = np.fromfile(recording, np.complex64).reshape(-1, MESSAGE)
    socket = zmq.Context().socket(zmq.PUSH)
    parent.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    epoch = parent.recv()
    for number in range(2**62):
        time.sleep(max(epoch + (number + 1) * MESSAGE / rate - time.time(), 0))
        socket.send(ZmqMessage(messages[number % len(messages)], number * MESSAGE).pack())


def measure(seconds: float = 300, rate: float = 15.36e6) -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        recording = Path(folder, "loop.cf32")
        write_recording(recording, 1)
        rates = {"sample_rate": rate, "carrier": 50e9}
        # Loading the compiled kernels is no part of the steady state.
        afdmkit.run("receiver", {"source": recording, **rates})
        processes = multiprocessing.get_context("spawn")
        ours, theirs = processes.Pipe()
        sender = processes.Process(target=send, args=(recording, rate, theirs), daemon=True)
        sender.start()
        graph, watch = afdmkit.Graph.load("live"), Stopwatch()
        graph.connect("range_velocity.range_m", watch["result"])
        graph.connect("synchroniser.start", watch["start"])
        settings = {"source": f"tcp://127.0.0.1:{ours.recv()}", **rates}
        try:
            with afdmkit.start(graph, settings, output=Path(folder, "live.h5")) as run:
                time.sleep(0.5)
                watch.epoch, watch.rate = time.time(), rate
                ours.send(watch.epoch)
                sizes = sizes_over(run, watch.epoch + seconds, sender.pid)
                sent = (time.time() - watch.epoch) * rate / FRAME
        finally:
            sender.kill()
    name, frames = f"`live` at {rate / 1e6:g} MS/s for {seconds:g} s", watch.counts.sum()
    median, most = np.searchsorted(watch.counts.cumsum(), [0.5 * frames, 0.99 * frames])
    detail = f"median {median} ms; {watch.counts[:101].sum() / frames:.2%} within 100 ms"
    yield Row(f"{name}: delay of 99% of results", most, "ms", detail, at_most=100)
    detail = f"{frames:,} of {sent:,.0f}; {run.status('source')['gaps']:,} gaps"
    yield Row(f"{name}: frames processed", 100 * frames / sent, "%", detail)
    second, last = second_and_last_fifth(sizes)
    detail = f"{last:.0f} and {second:.0f} MB"
    yield Row(
        f"{name}: memory in the last fifth", last / second, "x the second's", detail, at_most=1.1
    )
