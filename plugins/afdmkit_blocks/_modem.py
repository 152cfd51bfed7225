"""From bits to time frames, and back to demodulated ones."""

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, link_of, param
from afdmkit.model import Constellation, ConstellationName, Layout, Waveform, complex_normal
from afdmkit_blocks._general import Array


class Bits(Block):
    """Endless random bits."""

    category = "transmitter"
    inputs = ()
    outputs = (Port("out", "bits"),)

    def describe(self) -> Stream:
        return Stream("bits", np.uint8)

    def work(self) -> Array:
        def draw(rng: np.random.Generator, count: int) -> Array:
            words = rng.integers(2**64, size=-(-count // 64), dtype=np.uint64)
            return np.unpackbits(words.astype("<u8", copy=False).view(np.uint8), count=count)

        return self.batch.draw(draw)


class Mapper(Block):
    """Bits to Gray-labelled symbols of unit power. Gaussian symbols ignore the bits."""

    category = "transmitter"
    inputs = (Port("in", "bits"),)
    outputs = (Port("out", "symbols"),)
    keeps_facts = "all"

    constellation: ConstellationName = param("qpsk", "The data alphabet.")

    def describe(self, bits: Stream) -> Stream:
        if bits.shape:
            raise InputError(f"it takes one bit per item, not {bits}. Flatten the array.")
        return bits.derive("symbols", complex, constellation=self.constellation)

    def rates(self) -> dict[str, int]:
        return {"in": Constellation(self.constellation).bits_per_symbol or 1}

    def work(self, bits: Array) -> Array:
        if self.constellation == "gaussian":
            return self.batch.draw(lambda rng, count: complex_normal(rng, (count,)))
        return Constellation(self.constellation).map(bits)


class Framer(Block):
    """Fill each frame's data subcarriers with symbols, and add the pilot."""

    category = "transmitter"
    inputs = (Port("data", "symbols"), Port("layout", "layout", facts_only=True))
    outputs = (Port("out", "DAFT frames"),)
    keeps_facts = "all"

    _layout: Layout
    _mapped: bool

    def describe(self, data: Stream, layout: Stream) -> Stream:
        if data.shape:
            raise InputError(f"it takes one symbol per item, not {data}. Flatten the array.")
        self._layout, self._mapped = link_of(layout).layout, bool(facts.CONSTELLATION.get(data))
        sent = {**layout.facts, facts.ROLE.name: "sent"}
        return data.derive("DAFT frames", complex, (self._layout.n,), **sent)

    def rates(self) -> dict[str, int]:
        return {"data": self._layout.data_count or 1}

    def work(self, data: Array) -> Array:
        if not self._mapped and len(data) >= 32 and not 0.5 < np.mean(np.abs(data) ** 2) < 2:
            self.warn("these symbols are far from unit power, which SNR and the bounds assume.")
        return self._layout.frame(data.reshape(self.batch.count, -1)[:, : self._layout.data_count])


class _Modem(Block):
    _waveform: Waveform
    _prefix: int

    def _configure(self, frames: Stream, with_prefix: bool, antennas: int = 1) -> None:
        self._waveform, self._prefix = link_of(frames).waveform, facts.PREFIX.of(frames)
        width = self._waveform.n + self._prefix * with_prefix
        if frames.shape != ((antennas, width) if antennas > 1 else (width,)):
            size = f"{antennas} x {width}" if antennas > 1 else width
            raise InputError(f"this waveform needs frames of {size} values, not {frames}.")


class Modulator(_Modem):
    """Transform frames to time, s = A^H x, and put the waveform's prefix in front."""

    category = "transmitter"
    inputs = (Port("in", "DAFT frames"),)
    outputs = (Port("out", "time frames"),)
    keeps_facts = "all"

    def describe(self, frames: Stream) -> Stream:
        self._configure(frames, with_prefix=False)
        return frames.derive("time frames", complex, (self._prefix + self._waveform.n,))

    def work(self, frames: Array) -> Array:
        return self._waveform.modulate(frames, self._prefix)


class Demodulator(_Modem):
    """Drop the prefix and transform, y = A r."""

    category = "receiver"
    inputs = (Port("in", "time frames"),)
    outputs = (Port("out", "DAFT frames"),)
    keeps_facts = "all"

    def describe(self, frames: Stream) -> Stream:
        self._configure(frames, with_prefix=True, antennas=facts.ANTENNAS.get(frames, 1))
        shape = (*frames.shape[:-1], self._waveform.n)
        return frames.derive("DAFT frames", complex, shape, role="received")

    def work(self, frames: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self._waveform.demodulate(frames, self._prefix)
