"""Samples to and from a radio that SoapySDR has a driver for."""

import threading
import time
from collections import Counter, deque
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Literal

import numpy as np

from afdmkit import Block, InputError, Stream, Tag, facts, param
from afdmkit_blocks import _soapy_device as soapy
from afdmkit_blocks._backlog import Clock
from afdmkit_blocks._general import Array
from afdmkit_blocks._live import MOMENT, LiveSinkBase, LiveSourceBase

# A read takes about this long, so that neither Python's share of it nor its delay matters.
_READ_SECONDS = 0.005
_READ_SIZES = 2**10, 2**17
# This many failed reads in a row mean that the radio is gone.
_MOST_ERRORS = 10
# Batches that wait for the radio while the next is made.
_BATCHES_AHEAD = 2


class _Radio(Block):
    """What receiving and transmitting share: opening a radio, tuning it and closing it."""

    address_schemes = ("soapy",)

    gain: float | Literal["auto"] = param(
        "auto", "The radio's overall gain; auto leaves it as it is.", unit="dB", changeable=True
    )
    antenna: str = param(
        "",
        "The name of the antenna port, such as RX2; by default it is left as it is.",
        changeable=True,
    )
    channel: int | Literal["auto"] = param(
        "auto", "Which of the radio's channels to use; auto is 0.", ge=0, le=255
    )

    _tuning: soapy.Tuning
    _device: soapy.Device | None = None

    def _settle(self, address: str, rate: float | None, carrier: float | None) -> None:
        soapy.driver_of(address)
        if rate is None or carrier is None:
            raise InputError(
                "a radio needs its rate and frequency. Add --set sample_rate=HZ --set carrier=HZ."
            )
        self._tuning = soapy.Tuning(rate, carrier, self.gain, self.antenna)

    def _network(self, address: str) -> dict[str, str]:
        return {"network": f"connect to {address}"} if "remote" in address.lower() else {}

    def _open(self, address: str, direction: int) -> None:
        channel = 0 if self.channel == "auto" else self.channel
        self._device = soapy.Device(address, direction, channel)
        self._tune()

    def _tune(self) -> None:
        assert self._device
        self._device.deactivate()
        for note in self._device.tune(self._tuning):
            self.warn(note)
        self._device.activate()

    def _close(self) -> None:
        if self._device:
            self._device.close()
            self._device = None


class SoapySource(_Radio, LiveSourceBase):
    """Receive complex samples from a radio through SoapySDR. No hardware has been tested.

    If the radio has timestamps, they give each overflow's length, and a "time_ns" tag marks the
    first sample of every read. Changing a setting restarts the stream, which leaves a gap.

    Examples:
        >>> from afdmkit_blocks import SoapySource
        >>> source = SoapySource(source="soapy:driver=uhd", sample_rate=1e6, carrier=2.4e9)
        >>> print(source.describe())  # The radio is not opened until a run starts.
        samples, complex64
    """

    source: str = param(
        help="The radio: soapy: and then its arguments, as in soapy:driver=uhd.", path=True
    )
    sample_rate: float | Literal["auto"] = param(
        "auto",
        "The rate to sample at; auto is that of the file `like`.",
        gt=0,
        unit="Hz",
        changeable=True,
    )
    carrier: float | Literal["auto"] = param(
        "auto",
        "The frequency to tune to; auto is that of the file `like`.",
        gt=0,
        unit="Hz",
        changeable=True,
    )

    def describe(self) -> Stream:
        samples = super().describe()
        self._settle(self.source, facts.SAMPLE_RATE.get(samples), facts.CARRIER.get(samples))
        return samples.derive(tuning=f"{self.sample_rate} Hz at {self.carrier} Hz")

    def needed_permissions(self) -> Mapping[str, str]:
        return self._network(self.source)

    def start(self) -> None:
        super().start()
        self._untagged: str | None = None
        self._open(self.source, soapy.RECEIVING)
        self._listen()

    def on_change(self) -> None:
        self._stop_reading()
        # What still waits was received with the old settings.
        self._backlog.discard()
        self._backlog.interrupt("retuned")
        self._untagged = facts.TUNING.of(self.describe())
        self._tune()
        self._listen()

    def on_exit(self) -> None:
        self._stop_reading()
        self._close()

    def _give(self, most: int, now: float) -> Array:
        samples = super()._give(most, now)
        if self._untagged and len(samples):
            self.batch.tag(0, facts.TUNING.name, self._untagged)
            self._untagged = None
        return samples

    def _listen(self) -> None:
        self._clock, self._errors, self._cause = Clock(), 0, ""
        self._heard = time.monotonic()
        self._start_reading(self._read)

    def _stop_reading(self) -> None:
        if self._reader:
            self._closing.set()
            self._reader.join()

    def _read(self) -> bool:
        assert self._device
        rate = self._tuning.sample_rate
        buffer = np.empty(int(np.clip(rate * _READ_SECONDS, *_READ_SIZES)), np.complex64)
        count, time_ns = self._device.read(buffer)
        if count < 0:
            self._note_error(count)
        elif count:
            if self._device.event() == soapy.OVERFLOW and time_ns is None:
                self._cause = "overflow"
            missing = 0 if time_ns is None else self._clock.missing(time_ns, rate)
            if self._cause or missing != 0:
                self._backlog.interrupt(self._cause or "overflow", missing or None)
            tags = [] if time_ns is None else [Tag(0, "time_ns", time_ns)]
            # A short read must not keep its whole buffer alive.
            self._backlog.put(buffer[:count].copy(), tags, time.monotonic())
            self._clock.advance(count)
            self._errors, self._cause = 0, ""
        return True

    def _note_error(self, code: int) -> None:
        if code == soapy.OVERFLOW:
            self._cause = "overflow"
        elif code != soapy.TIMEOUT:
            self._errors, self._cause = self._errors + 1, "malformed"
            if self._errors >= _MOST_ERRORS:
                raise _broken(self.source, code)

    def _nothing_came(self) -> str:
        return f"no samples came from {self.source}. Check the radio's cable and its power."


class SoapySink(_Radio, LiveSinkBase):
    """Transmit complex samples with a radio through SoapySDR. No hardware has been tested.

    A run needs --allow transmit. The samples leave as one burst, and underflows are counted. Radios
    clip I and Q at 1, so put a `backoff` block in front.

    Examples:
        >>> from afdmkit import Stream
        >>> from afdmkit_blocks import SoapySink
        >>> sink = SoapySink(sink="soapy:driver=uhd", carrier=2.4e9)
        >>> _ = sink.describe(Stream("samples", complex, sample_rate=1e6))  # This opens no radio.
        >>> sink.needed_permissions()
        {'transmit': 'transmit at 2400 MHz with soapy:driver=uhd'}
    """

    sink: str = param(
        help="The radio: soapy: and then its arguments, as in soapy:driver=uhd.", path=True
    )
    carrier: float | Literal["auto"] = param(
        "auto", "The frequency to tune to; auto is the stream's.", gt=0, unit="Hz", changeable=True
    )
    start_time: float | Literal["now"] = param(
        "now", "When to send the first sample, on the radio's clock.", ge=0, le=9e9, unit="s"
    )

    _writer: ThreadPoolExecutor | None = None

    def describe(self, samples: Stream) -> tuple[()]:
        super().describe(samples)
        carrier = facts.CARRIER.get(samples) if self.carrier == "auto" else self.carrier
        self._settle(self.sink, self._rate, carrier)
        return ()

    def needed_permissions(self) -> Mapping[str, str]:
        deed = f"transmit at {self._tuning.carrier / 1e6:g} MHz with {self.sink}"
        return {"transmit": deed, **self._network(self.sink)}

    def start(self) -> None:
        self._counts: Counter[str] = Counter(samples=0, underflows=0)
        self._writes: deque[Future[None]] = deque()
        self._giving_up, self._writer = threading.Event(), ThreadPoolExecutor(1)
        self._first_ns = None if self.start_time == "now" else round(self.start_time * 1e9)
        self._open(self.sink, soapy.SENDING)
        assert self._device
        if self._first_ns is not None and (now := self._device.time_ns()) > self._first_ns:
            raise InputError(f"start_time has passed: the radio's clock is at {now / 1e9:.3f} s.")

    def work(self, samples: Array) -> None:
        assert self._writer
        sent = np.ascontiguousarray(samples, np.complex64)
        peak = np.abs(sent.view(np.float32)).max()
        if not np.isfinite(peak):
            raise InputError("some samples are not finite, and a radio cannot send them.")
        if peak > 1:
            self.warn("I or Q exceeds 1, where radios clip. Put a backoff block in front.")
        self._writes.append(self._writer.submit(self._write, sent))
        self._await_writes(_BATCHES_AHEAD)

    def on_change(self, samples: Stream) -> None:
        self._await_writes(0)
        super().on_change(samples)
        self._tune()

    def finish(self) -> None:
        self._await_writes(0)
        if self._device and self._counts["samples"]:
            self._device.write(np.zeros(1, np.complex64), last=True)
        if count := self._counts["underflows"]:
            self.warn(
                f"the radio ran out of samples {count:,} times, and paused. Lower sample_rate, or "
                "play a file."
            )

    def on_exit(self) -> None:
        if self._writer:
            self._giving_up.set()
            self._writer.shutdown()
        self._close()

    def running_counts(self) -> Mapping[str, float]:
        return dict(getattr(self, "_counts", {}))

    def _await_writes(self, left: int) -> None:
        while len(self._writes) > left:
            if self.batch.stopping:
                self._giving_up.set()
            if wait([self._writes[0]], MOMENT).done:
                self._writes.popleft().result()

    def _write(self, samples: Array) -> None:
        assert self._device
        taken = time.monotonic()
        while len(samples) and not self._giving_up.is_set():
            count = self._device.write(samples, self._first_ns)
            for code in (count, self._device.event()):
                self._counts["underflows"] += code == soapy.UNDERFLOW
                if code < 0 and code not in (soapy.TIMEOUT, soapy.UNDERFLOW):
                    raise _broken(self.sink, code)
            if count > 0:
                samples, self._first_ns, taken = samples[count:], None, time.monotonic()
                self._counts["samples"] += count
            elif time.monotonic() > taken + self.patience:
                raise InputError(
                    f"{self.sink} took no samples for {self.patience:g} s (patience). Check the "
                    "radio's cable and its power."
                )


def _broken(address: str, code: int) -> InputError:
    if code == soapy.TIME_ERROR:
        return InputError(f"{address} could not keep to its time. If you set one, set a later one.")
    return InputError(
        f"the stream of {address} fails with SoapySDR's error {code}. Replug the radio."
    )
