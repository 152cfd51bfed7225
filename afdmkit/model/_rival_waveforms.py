"""The waveforms that AFDM is compared with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex
from afdmkit._errors import InputError
from afdmkit.model._waveform import Afdm, Waveform, whole_doppler


@dataclass(frozen=True)
class Ofdm(Waveform):
    """Orthogonal frequency division multiplexing: A = F, the unitary DFT, with a cyclic prefix.

    Args:
        n: N, the number of subcarriers.

    Examples:
        >>> import numpy as np
        >>> Ofdm(4).modulate(np.array([2, 0, 0, 0])).real  # Subcarrier 0 is a constant.
        array([1., 1., 1., 1.])
    """

    def to_time(self, symbols: Array) -> Complex:
        return np.asarray(fft.ifft(np.asarray(symbols, complex), norm="ortho"))

    def from_time(self, samples: Array) -> Complex:
        return np.asarray(fft.fft(np.asarray(samples, complex), norm="ortho"))


@dataclass(frozen=True)
class Ocdm(Waveform):
    """Orthogonal chirp division multiplexing, which is AFDM with c1 = c2 = 1 / (2N).

    Its transform is the discrete Fresnel transform.

    Args:
        n: N, the number of subcarriers. It must be even, for the prefix to be cyclic.

    Examples:
        >>> import numpy as np
        >>> delayed = np.roll(Ocdm(16).modulate(np.eye(16)[8]), 1)
        >>> int(abs(Ocdm(16).demodulate(delayed)).argmax())  # A sample of delay moves it one place.
        7
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n % 2:
            raise InputError(f"OCDM needs an even n for its cyclic prefix, not {self.n}.")

    def to_time(self, symbols: Array) -> Complex:
        return self._chirped.to_time(symbols)

    def from_time(self, samples: Array) -> Complex:
        return self._chirped.from_time(samples)

    @cached_property
    def _chirped(self) -> Afdm:
        return Afdm(self.n, 0.5 / self.n, 0.5 / self.n)


@dataclass(frozen=True)
class Otfs(Waveform):
    """Orthogonal time frequency space, with rectangular pulses and one cyclic prefix per frame.

    The symbols fill a grid: number `d * delay_bins + m` sits at Doppler bin d and delay bin m.
    A is a DFT along the Doppler axis.

    Args:
        n: N, the symbols in a frame.
        delay_bins: The grid's length in delay. It must divide `n`.

    Examples:
        >>> import numpy as np
        >>> abs(Otfs(8, delay_bins=2).modulate(np.eye(8)[1]))  # A symbol is a train of pulses.
        array([0. , 0.5, 0. , 0.5, 0. , 0.5, 0. , 0.5])
    """

    delay_bins: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delay_bins < 1 or self.n % self.delay_bins:
            raise InputError(f"delay_bins must divide n = {self.n}; {self.delay_bins} does not.")

    def to_time(self, symbols: Array) -> Complex:
        return np.reshape(fft.ifft(self._grid(symbols), axis=-2, norm="ortho"), symbols.shape)

    def from_time(self, samples: Array) -> Complex:
        return np.reshape(fft.fft(self._grid(samples), axis=-2, norm="ortho"), samples.shape)

    def overlap_warning(self, k_max: float, l_max: float, k_nu: int) -> str | None:
        doppler_bins = self.n // self.delay_bins
        if l_max < self.delay_bins and 2 * whole_doppler(k_max) < doppler_bins:
            return None
        return (
            f"an OTFS grid of {self.delay_bins} delay by {doppler_bins} Doppler bins cannot "
            f"separate paths up to l_max = {l_max:g} and k_max = {k_max:g}. Change delay_bins or n."
        )

    def _grid(self, frames: Array) -> Complex:
        shape = (*frames.shape[:-1], self.n // self.delay_bins, self.delay_bins)
        return np.asarray(frames, complex).reshape(shape)
