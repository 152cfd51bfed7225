"""What all live sources share, and the one that reads a pipe."""

import math
import os
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, param
from afdmkit_blocks._backlog import SKIPPED, Backlog
from afdmkit_blocks._general import Array, check_hertz
from afdmkit_blocks._stored_settings import receiver_settings

# The longest that a block waits before it lets the run see to other things, in seconds.
MOMENT = 0.02
SAMPLE_BYTES = 8

_CAUSES = {
    SKIPPED: "the chain fell behind",
    "overflow": "samples were lost before they arrived",
    "timeout": "the samples paused",
    "disconnected": "the sender went away",
    "malformed": "what arrived was malformed",
    "retuned": "the radio's settings changed",
}


class LiveSourceBase(Block):
    """Gives complex64 samples as they arrive. A subclass puts them into `_backlog`."""

    category = "live"
    inputs = ()
    outputs = (Port("out", "samples"),)
    variable_rate = True
    # 9 ms of the paper's signal: long enough to be efficient, and short enough to stay current.
    max_batch = 2**17

    source: str = param(help="The address.", path=True)
    sample_rate: float | Literal["auto"] = param("auto", "The sender's.", gt=0, unit="Hz")
    carrier: float | Literal["auto"] = param("auto", "The sender's.", gt=0, unit="Hz")
    like: str = param("", "A file whose frame settings this stream shares.", path=True)
    max_delay: float = param(
        0.03, "Samples that wait longer are skipped; inf skips none.", gt=0, le=math.inf, unit="s"
    )
    timeout: float = param(1.0, "A longer pause is a gap.", gt=0, le=math.inf, unit="s")
    patience: float = param(30.0, "A longer pause ends the run.", gt=0, le=math.inf, unit="s")

    _backlog: Backlog
    _reader: threading.Thread | None = None
    _failure: Exception | None = None

    def describe(self) -> Stream:
        if self.source.partition(":")[0].lower() not in self.address_schemes:
            problem = f"{self.source} is no address" if self.source else "no address is named"
            raise InputError(
                f"{problem}. Add --set source=tcp://HOST:PORT, ipc://PATH or soapy:driver=NAME. "
                "`receiver` reads files."
            )
        rates = {"sample_rate": self.sample_rate, "carrier": self.carrier}
        known = {name: rate for name, rate in rates.items() if rate != "auto"}
        for name, rate in known.items():
            check_hertz(self, name, float(rate))
        return Stream("samples", np.complex64, (), **known)

    def suggested_settings(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return receiver_settings(LiveSourceBase.describe(self), self.like, given, self.warn)

    def start(self) -> None:
        self._backlog = Backlog(self.max_delay, self.max_batch)
        self._closing, self._failure = threading.Event(), None
        self._heard, self._received, self._paused = time.monotonic(), 0.0, False

    def work(self) -> Array:
        self._backlog.portion = self.batch.count
        ended = self._gather()
        if self._failure:
            raise self._failure
        now, received = time.monotonic(), self._backlog.received
        if received > self._received:
            self._heard, self._received, self._paused = now, received, False
        elif ended and not self._backlog.size:
            self.batch.end_stream()
        elif not self._backlog.size:
            self._bear_silence(now - self._heard)
        return self._give(self.batch.count, now)

    def finish(self) -> Array:
        self.on_exit()
        rest, counts = self._give(self._backlog.size, time.monotonic()), self._backlog.counts()
        if not counts["samples"]:
            self.warn(self._nothing_came())
        if counts["gaps"]:
            self.warn(_losses(counts))
        return rest

    def running_counts(self) -> Mapping[str, float]:
        return self._backlog.counts() if hasattr(self, "_backlog") else {}

    def _gather(self) -> bool:
        """Wait a moment for samples. Returns whether no more will come."""
        self._backlog.wait(MOMENT)
        return not (self._reader and self._reader.is_alive())

    def _start_reading(self, read: Callable[[], bool]) -> None:
        """Call `read` in a thread of its own, until it returns false."""

        def keep_reading() -> None:
            try:
                while not closing.wait(MOMENT if self._backlog.full else 0):
                    if not self._backlog.full and not read():
                        return
            except Exception as error:
                self._failure = error

        self._closing = closing = threading.Event()
        self._reader = threading.Thread(target=keep_reading, name=self.name, daemon=True)
        self._reader.start()

    def _bear_silence(self, seconds: float) -> None:
        if seconds > self.patience and not self._received:
            raise InputError(f"{self._nothing_came()} It waited {self.patience:g} s (patience).")
        if seconds > self.patience:
            self.warn(f"the run ended as nothing came for {self.patience:g} s (patience).")
            self.batch.end_stream()
        elif seconds > self.timeout and self._received and not self._paused:
            self._paused = True
            self._backlog.interrupt("timeout")
            self._backlog.pad(time.monotonic())

    def _give(self, most: int, now: float) -> Array:
        samples, tags = self._backlog.take(most, now)
        for tag in tags:
            self.batch.tag(*tag)
        return samples

    def _nothing_came(self) -> str:
        return f"no samples came from {self.source}. Check that the sender runs."


def _losses(counts: Mapping[str, float]) -> str:
    causes = [f"{counts[key]:,} as {words}" for key, words in _CAUSES.items() if counts.get(key)]
    skipped, lost = counts["skipped_samples"], counts["lost_samples"]
    return (
        f"gaps in the stream: {', '.join(causes)}. Of {counts['samples']:,} samples received, "
        f"{skipped:,} ({skipped / counts['samples']:.1%}) were skipped."
    ) + f" At least {lost:,} more never arrived." * bool(lost)


class PipeSource(LiveSourceBase):
    """Read complex64 samples from standard input until it ends, as from a radio's own program.

    Its address is stdin:, and `out` gives one sample per item.

    Examples:
        >>> from afdmkit_blocks import PipeSource
        >>> print(PipeSource(source="stdin:").describe())  # Nothing is read until a run starts.
        samples, complex64
    """

    address_schemes = ("stdin",)

    max_delay: float = param(
        math.inf, "Samples that wait longer are skipped.", gt=0, le=math.inf, unit="s"
    )
    timeout: float = param(math.inf, "A longer pause is a gap.", gt=0, le=math.inf, unit="s")

    def start(self) -> None:
        super().start()
        self._partial = b""
        self._start_reading(self._read)

    def on_exit(self) -> None:
        self._closing.set()

    def _read(self) -> bool:
        arrived = os.read(0, self.max_batch * SAMPLE_BYTES)
        content = self._partial + arrived
        count = len(content) // SAMPLE_BYTES
        self._backlog.put(np.frombuffer(content, "<c8", count), (), time.monotonic())
        self._partial = content[count * SAMPLE_BYTES :]
        return bool(arrived)


class LiveSinkBase(Block):
    """Sends samples to another program or a radio."""

    category = "live"
    inputs = (Port("in", "samples"),)
    outputs = ()

    sink: str = param(help="The address.", path=True)
    sample_rate: float | Literal["auto"] = param(
        "auto", "Auto is the stream's.", gt=0, unit="Hz", changeable=True
    )
    patience: float = param(
        30.0, "How long to wait for samples to be taken.", gt=0, le=math.inf, unit="s"
    )

    _rate: float | None

    def describe(self, samples: Stream) -> tuple[()]:
        if self.sink.partition(":")[0].lower() not in self.address_schemes:
            raise InputError(f"sink must start with {': or '.join(self.address_schemes)}:.")
        if samples.shape:
            raise InputError(f"it takes one channel of samples, not {samples}.")
        auto = self.sample_rate == "auto"
        self._rate = facts.SAMPLE_RATE.get(samples) if auto else float(self.sample_rate)
        return ()

    def on_change(self, samples: Stream) -> None:
        self.describe(samples)
