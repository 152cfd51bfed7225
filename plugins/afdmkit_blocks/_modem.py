"""From bits to time frames, and back to demodulated ones."""

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, link_of, param
from afdmkit.model import Constellation, ConstellationName, Layout, Waveform, complex_normal
from afdmkit_blocks._general import Array

# Fewer symbols than this say little about their mean power.
_SYMBOLS_TO_JUDGE_POWER = 32
# The framer warns beyond 3 dB, which chance alone hardly reaches with that many symbols.
_POWER_TOLERANCE = 2


class Bits(Block):
    """Give endless random bits, each 0 or 1 with equal probability.

    Each item of `out` is one bit, as a uint8. The run's seed fixes them.

    Examples:
        >>> from afdmkit import Graph, run
        >>> from afdmkit_blocks import ArraySink, Bits, Head
        >>> sink = ArraySink()
        >>> _ = run(Graph().connect(Bits(), Head(count=1000), sink))
        >>> sink.items.shape, round(float(sink.items.mean()), 1)
        ((1000,), 0.5)
    """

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
    """Map bits to Gray-labelled data symbols of unit mean power.

    `in` takes one bit per item, and `out` gives one complex symbol per item. The "gaussian"
    constellation ignores the bits, and draws the circular Gaussian symbols that the CRB assumes.

    Examples:
        >>> from afdmkit_blocks import Mapper
        >>> Mapper(constellation="qpsk")([0, 0, 1, 1]).round(3)
        array([ 0.707+0.707j, -0.707-0.707j])
    """

    category = "transmitter"
    inputs = (Port("in", "bits"),)
    outputs = (Port("out", "symbols"),)
    keeps_facts = "all"

    constellation: ConstellationName = param("qpsk", "The alphabet of the data symbols.")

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
    """Build frames: fill the data subcarriers with symbols, and add the pilot.

        x = x_p + x_d        equation (5) of the paper

    `data` takes one symbol per item, and `layout` comes from a pilot block. Each item of `out` is
    a frame x in the DAFT domain, shape (N,).

    Examples:
        >>> from afdmkit_blocks import Afdm, Framer, Single
        >>> waveform = Afdm(n=8, l_max=1, k_nu=0).describe()
        >>> layout = Single(power_db=20, guard=1).describe(waveform)
        >>> Framer()([1, -1, 1, -1, 1], **layout.facts).real
        array([[10.,  0.,  1., -1.,  1., -1.,  1.,  0.]])
    """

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
        if not self._mapped and _far_from_unit_power(data):
            self.warn("these symbols are far from unit power, which SNR and the bounds assume.")
        return self._layout.frame(data.reshape(self.batch.count, -1)[:, : self._layout.data_count])


def _far_from_unit_power(symbols: Array) -> bool:
    if len(symbols) < _SYMBOLS_TO_JUDGE_POWER:
        return False
    return not 1 / _POWER_TOLERANCE < np.mean(np.abs(symbols) ** 2) < _POWER_TOLERANCE


class _Modem(Block):
    """What the modulator and the demodulator share."""

    _waveform: Waveform
    _prefix: int

    def _configure(self, frames: Stream, with_prefix: bool, antennas: int = 1) -> None:
        self._waveform, self._prefix = link_of(frames).waveform, facts.PREFIX.of(frames)
        width = self._waveform.n + self._prefix * with_prefix
        if frames.shape != ((antennas, width) if antennas > 1 else (width,)):
            size = f"{antennas} x {width}" if antennas > 1 else width
            raise InputError(f"this waveform needs frames of {size} values, not {frames}.")


class Modulator(_Modem):
    """Turn DAFT-domain frames into time samples, and put the prefix in front.

        s = A^H x        equation (1) of the paper

    A is the waveform's unitary transform: the DAFT for AFDM, and the DFT for OFDM. `in` takes
    frames x, shape (N,), and `out` gives time frames, shape (prefix + N,).

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import Afdm, Modulator
        >>> waveform = Afdm(n=16, l_max=2, k_nu=0).describe()
        >>> samples = Modulator()(np.eye(16)[:1], **waveform.facts)  # One subcarrier: a chirp.
        >>> samples.shape, bool(np.allclose(abs(samples), 1 / 4))
        ((1, 18), True)
    """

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
    """Drop each time frame's prefix, and transform the rest to the DAFT domain.

        y = A r        equation (2) of the paper

    `in` takes time frames, shape (prefix + N,), and `out` gives frames y, shape (N,). With several
    antennas the shapes are (antennas, prefix + N) and (antennas, N).

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import Afdm, Demodulator, Modulator
        >>> waveform = Afdm(n=16, l_max=2, k_nu=0).describe()
        >>> samples = Modulator()([np.arange(16)], **waveform.facts)
        >>> Demodulator()(samples, **waveform.facts)[0, 1:5].real.round(6)
        array([1., 2., 3., 4.])
    """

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
