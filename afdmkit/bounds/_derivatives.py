"""The channel's derivatives by [Re h, Im h, k, l], applied to time frames with FFTs.

Each target has three distinct ones: D(k) P(l), and its derivatives by k and by l. The four real
parameters use them with the weights 1, j, h and h.
"""

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, Real
from afdmkit.model import Link
from afdmkit.model._ramps import Band, doppler_ramp
from afdmkit.model._targets import gains

OF_PARAMETER = [0, 0, 1, 2]


class PathDerivatives:
    """The unit-gain paths of targets (..., P, 4), as ramps (..., P, N) in time and frequency.

    A derivative by k multiplies `doppler` by `doppler_rate`, and one by l puts `delay_slope` in
    the place of `delay`.
    """

    def __init__(self, targets: Real, band: Band) -> None:
        self._band, self._delays = band, targets[..., 3]
        self.gains = gains(targets)
        self.doppler = doppler_ramp(targets[..., 2], band.n)
        self.doppler_rate = (-2j * np.pi / band.n) * np.arange(band.n)
        self.delay, self.delay_slope = band.derivatives(targets[..., 3], 2)

    def delay_curvature(self) -> Complex:
        """The second derivative of `delay` by l, (..., P, N)."""
        curvature: Complex = self._band.derivatives(self._delays, 3)[2]
        return curvature

    def weights(self) -> Complex:
        """What each parameter's derivative is multiplied by, (..., P, 4)."""
        weights = np.empty((*self.gains.shape, 4), complex)
        weights[..., :2] = 1, 1j
        weights[..., 2:] = self.gains[..., None]
        return weights

    def factors(self) -> tuple[Complex, Complex]:
        """The time and the frequency ramp of each distinct derivative, both (..., P, 3, N)."""
        return (
            np.stack([self.doppler, self.doppler * self.doppler_rate, self.doppler], axis=-2),
            np.stack([self.delay, self.delay, self.delay_slope], axis=-2),
        )

    def echoes(self, spectra: Array) -> Complex:
        """The distinct derivatives of the echoes of spectra (..., N), in time: (..., P, 3, N).

        Spectra are unitary FFTs, and their leading axes broadcast against the targets'.
        """
        scaled = spectra[..., None, :] / np.sqrt(self.delay.shape[-1])
        delayed = scaled * self.delay
        echoes = np.empty((*delayed.shape[:-1], 3, delayed.shape[-1]), complex)
        sloped = fft.ifft(scaled * self.delay_slope, norm="forward", overwrite_x=True)
        np.multiply(sloped, self.doppler, out=echoes[..., 2, :])
        delayed = fft.ifft(delayed, norm="forward", overwrite_x=True)
        np.multiply(delayed, self.doppler, out=echoes[..., 0, :])
        np.multiply(echoes[..., 0, :], self.doppler_rate, out=echoes[..., 1, :])
        return echoes

    def jacobian(self, echoes: Complex) -> Complex:
        """`echoes` (..., P, 3, N) to the derivatives of H s by each parameter, (..., 4P, N)."""
        rows: Complex = echoes.take(OF_PARAMETER, axis=-2)
        rows *= self.weights()[..., None]
        return rows.reshape(*rows.shape[:-3], 4 * rows.shape[-3], rows.shape[-1])

    def by_parameter(self, hermitian: Complex, symmetric: Complex | None = None) -> Real:
        """Re(conj(w_m) w_n hermitian + w_m w_n symmetric): (..., 3P, 3P) to (..., 4P, 4P)."""
        weights = self.weights().reshape(*self.gains.shape[:-1], -1, 1)
        picks = (3 * np.arange(self.gains.shape[-1])[:, None] + OF_PARAMETER).ravel()
        total = weights.conj() * hermitian[..., picks[:, None], picks]
        if symmetric is not None:
            total += weights * symmetric[..., picks[:, None], picks]
        real: Real = (total * weights.mT).real
        return real


def spectra_of(link: Link, symbols: Array) -> Complex:
    """The unitary FFTs of the time frames that carry symbols (..., N)."""
    spectra: Complex = fft.fft(link.waveform.to_time(symbols), norm="ortho")
    return spectra


def carrier_spectra(link: Link, subcarriers: Array) -> Complex:
    """`spectra_of` a unit symbol on each of these subcarriers: (M,) to (M, N)."""
    return spectra_of(link, (subcarriers[:, None] == np.arange(link.n)).astype(complex))


def observed_samples(link: Link, frames: Complex) -> Complex:
    """Time frames (..., N) to the demodulated samples in the link's window, (..., M)."""
    return link.waveform.from_time(frames).compress(link.observed, axis=-1)
