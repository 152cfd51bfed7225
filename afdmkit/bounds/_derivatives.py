"""The channel's derivatives by a target's columns, applied to time frames with FFTs.

In one frame, a target's echo of a frame x is h B x, with B = D(k) P(l), a Doppler ramp after a
delay. Its derivatives by Re h, Im h, k and l are

    B x,    j B x,    h (dB/dk) x,    h (dB/dl) x        equations (45) and (46) of the paper

So a target has three *distinct* derivatives: B, dB/dk and dB/dl. In a burst or an array too, every
column's derivative is a mix of those three, times a vector across the antennas.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, Real
from afdmkit.model import Link
from afdmkit.model._aperture import sines_of
from afdmkit.model._echoes import observe
from afdmkit.model._link import aperture_of, band_of
from afdmkit.model._ramps import Band, doppler_ramp
from afdmkit.model._targets import gains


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


class SceneDerivatives:
    """The derivatives of all that a link observes by the C P parameters of targets (..., P, C).

    `frames` (..., B, P, 4) holds the targets as each frame sees them. In frame m, a parameter's
    derivative is `mixing` (..., B, P, C, 3) of its target's distinct derivatives there, times
    `across` (..., P, C, A). An observation is flat: frame by frame, and antenna by antenna.
    """

    def __init__(self, targets: Real, link: Link) -> None:
        self._link, aperture = link, aperture_of(link)
        self.gains, self.frames = gains(targets), aperture.by_frame(targets[..., None, :, :])
        # An echo's tangents are itself, and its derivatives by k, l and any sin(angle). Both parts
        # of the gain use the first. The weights are 1, j, and then h times the rates.
        self._tangents = np.maximum(np.arange(targets.shape[-1]) - 1, 0)
        self._weights = np.empty(targets.shape, complex)
        self._weights[..., :2], self._weights[..., 2:] = (1, 1j), self.gains[..., None]
        # The rates are 1, except for d sin(angle) per degree.
        self._rates = np.ones(targets.shape)
        self._rates[..., 4:] = np.radians(np.cos(np.radians(targets[..., 4:])))
        self._weights *= self._rates
        self._phases = aperture.phases(targets[..., None, :, 2])
        by_frame = self._phases[..., None] * self._weights[..., None, :, :]
        self.mixing: Complex = by_frame[..., None] * aperture.chain[:, None, self._tangents]
        self._steering = aperture.steering_derivatives(sines_of(targets))
        self.across = self._steering[..., aperture.steering_orders[self._tangents], :]

    @cached_property
    def paths(self) -> PathDerivatives:
        """The paths of `frames`."""
        return PathDerivatives(self.frames, band_of(self._link))

    @cached_property
    def overlaps(self) -> Complex:
        """The inner products of the vectors `across`, (..., C P, C P)."""
        across = self.across.reshape(*self.gains.shape[:-1], -1, self._link.antennas)
        overlaps: Complex = across.conj() @ across.mT
        return overlaps

    def jacobian(self, echoes: Complex) -> Complex:
        """`paths.echoes` (..., B, P, 3, N) to each parameter's derivative, (..., C P, B A N)."""
        rows = np.moveaxis(self.mixing @ observe(echoes, self._link), -4, -2)
        if self._link.antennas > 1:
            rows = rows[..., None, :] * self.across[..., None, :, None]
        size = self.across.shape[-3] * self.across.shape[-2]
        return rows.reshape(*self.gains.shape[:-1], size, -1)

    def bending(self, spectrum: Complex, echoes: Complex, residuals: Complex) -> Real:
        """Re(e^H d2(h a) / dtheta dtheta^T) for each target's echo a of one `spectrum`.

        The second derivatives are equations (70) to (77) of the paper.
        `echoes` are its `paths.echoes`, and the residuals e are (S, 1 or P, B A N). The result is
        (S, P, C, C). It leaves out the angle's curvature, which is 0 where e is least.
        """
        paths, aperture = self.paths, aperture_of(self._link)
        curved = fft.ifft(spectrum * paths.delay_curvature(), norm="ortho") * paths.doppler
        # The echo and its two derivatives by l, and the factors that give those by k.
        by_delay = np.stack([echoes[..., 0, :], echoes[..., 2, :], curved])
        slopes = paths.doppler_rate ** np.arange(3)[:, None]
        beams = aperture.beams(residuals, self._steering) * self._phases.conj()[..., None, None]
        moments = aperture.moments(beams, by_delay, slopes, aperture.chain)
        moments = moments[..., self._tangents[:, None], self._tangents]
        # Above the diagonal, only the row can be a part of the gain, so the row has the weight.
        upper = np.triu((self._weights[..., None] * moments).real * self._rates[..., None, :])
        # The echo is linear in the gain.
        upper[..., :2] = 0
        bending: Real = upper + np.triu(upper, 1).mT
        return bending

    def information(self, hermitian: Complex, symmetric: Complex | None = None) -> Real:
        """Each frame's products of distinct derivatives (..., B, 3P, 3P), as (..., C P, C P).

        With w the `mixing`, that is Re(conj(w) `hermitian` w^T + w `symmetric` w^T), summed over
        frames and antennas. Only one antenna may have a `symmetric` part.
        """
        *leading, count, columns, _ = self.mixing.shape
        # Each target mixes only its own derivatives, so w is block diagonal.
        mixing = np.einsum("...pci,pq->...pcqi", self.mixing, np.eye(count))
        mixing = mixing.reshape(*leading, count * columns, 3 * count)
        total = mixing.conj() @ hermitian
        if symmetric is not None:
            total += mixing @ symmetric
        information: Real = ((total @ mixing.mT).sum(axis=-3) * self.overlaps).real
        return information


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
