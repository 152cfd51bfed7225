"""The echoes of a known signal over a burst and an array.

An observation is one flat row of B A N samples: frame by frame, and antenna by antenna. A point is
(k, l) or (k, l, sin(angle)) in resolution cells, so that every peak is about 1 wide on each axis.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, Real
from afdmkit.model._aperture import BY_DOPPLER, ITSELF, points_of, targets_at
from afdmkit.model._echoes import Echoes, Nearby, doppler_slopes, energies, observe, pilot_echoes
from afdmkit.model._link import Link, aperture_of, band_of


class ApertureEchoes(Echoes):
    """`Echoes` of the frame whose FFT is `spectrum` (N,), or of each burst's frames (F, B, N)."""

    @property
    def samples(self) -> int:
        return self.link.n * aperture_of(self.link).size

    @property
    def has_known_norm(self) -> bool:
        return False

    @cached_property
    def energy(self) -> Real:
        each = energies(self.spectrum) / self.link.n
        frames = each * self.link.burst if self.spectrum.ndim == 1 else each.sum(axis=-1)
        return np.asarray(frames * self.link.antennas)

    @cached_property
    def one_frame(self) -> Echoes:
        """One antenna's echoes of each burst's strongest frame."""
        if self.spectrum.ndim == 1:
            return Echoes(self.link, self.spectrum)
        strongest = energies(self.spectrum).argmax(axis=1)
        return Echoes(self.link, self.spectrum[np.arange(len(strongest)), strongest])

    def box(self, count: int = 1) -> Real:
        link, widest = self.link, np.sin(np.radians(self.link.field_of_view))
        sides = [link.doppler_range, link.delay_range, (-widest, widest)][: len(link.resolution)]
        return np.tile(np.transpose(sides) / link.resolution, count)

    def points(self, targets: Real) -> Real:
        return points_of(targets) / self.link.resolution

    def targets(self, gains: Complex, points: Real) -> Real:
        return targets_at(gains, points * self.link.resolution)

    def at(self, points: Real) -> Complex:
        in_frames = observe(self.frame_derivatives(points, 1)[0], self.link).swapaxes(1, 2)
        echoes = in_frames[..., None, :] * self.steering(points)[:, :, None, 0, :, None]
        return echoes.reshape(*points.shape[:2], self.samples)

    def to_unit(self, points: Real) -> Complex:
        link = self.link
        # The cycles by which k, l and sin(angle) turn the middle of the whole observation.
        middles = [
            (link.n - 1) / (2 * link.n) + self.slow_time.mean(),
            band_of(link).centre / link.n,
            -link.antenna_spacing * (link.antennas - 1) / 2,
        ]
        cycles = points @ (link.resolution * middles[: points.shape[-1]])
        norms = np.sqrt(np.maximum(self.energy, np.finfo(float).tiny))
        factors: Complex = np.exp(2j * np.pi * cycles) / norms[..., None]
        return factors

    def near(self, points: Real) -> Nearby:
        return _NearbyAperture(self, points)

    def subtract(self, frames: Array, gains: Complex, points: Real) -> Array:
        in_frames = observe(self.frame_derivatives(points, 1)[0], self.link)
        return _less(frames, gains, self.steering(points)[:, :, 0], in_frames)

    def beam_energies(self, frames: Array, points: Real) -> Real:
        """The energy (F,) of observations in the unit beam towards their `points` (F, 1, D)."""
        beams = aperture_of(self.link).beams(frames[:, None], self.steering(points)[:, :, :1])
        return energies(beams.reshape(len(frames), -1)) / self.link.antennas

    @cached_property
    def slow_time(self) -> Real:
        """The cycles (B,) by which k = 1 turns the middle of the band in each frame."""
        aperture = aperture_of(self.link)
        return aperture.starts + aperture.drifts * (band_of(self.link).centre / self.link.n)

    def frame_derivatives(self, points: Real, orders: int) -> Complex:
        """Each frame's `delay_derivatives` at antenna 0, (orders, F, B, P, N)."""
        aperture = aperture_of(self.link)
        doppler = points[:, None, :, 0] * self.link.resolution[0]
        delay = points[:, None, :, 1] + doppler * aperture.drifts[:, None]
        local = np.stack(np.broadcast_arrays(doppler, delay), axis=-1)
        derivatives = self.delay_derivatives(local, orders)
        derivatives *= aperture.phases(doppler)[..., None]
        return derivatives

    def steering(self, points: Real) -> Complex:
        """The steering vectors with their centred derivatives, (F, P, 3 or 1, A)."""
        if self.link.antennas == 1:
            return np.ones((*points.shape[:2], 1, 1), complex)
        aperture, cell = aperture_of(self.link), self.link.resolution[2]
        rates = (aperture.steering_rates - aperture.steering_rates.mean()) * cell
        factors: Complex = rates ** np.arange(3)[:, None]
        return aperture.steering(points[..., 2, None] * cell) * factors

    @cached_property
    def chain(self) -> Complex:
        """The aperture's `chain` for centred derivatives and cells."""
        chain = aperture_of(self.link).chain.copy()
        chain[:, BY_DOPPLER, ITSELF] = -2j * np.pi * (self.slow_time - self.slow_time.mean())
        chain[:, BY_DOPPLER] *= self.link.resolution[0]
        return chain


class _NearbyAperture:
    """`Nearby` for observations. Each tangent is a steering vector times one antenna's burst."""

    def __init__(self, echoes: ApertureEchoes, points: Real) -> None:
        self._echoes, self._aperture = echoes, aperture_of(echoes.link)
        self._derivatives = echoes.frame_derivatives(points, 3)
        self._steering = echoes.steering(points) * echoes.to_unit(points)[..., None, None]

    def moments(self, frames: Array) -> Complex:
        beams = self._aperture.beams(frames[:, None], self._steering)
        slopes = doppler_slopes(self._echoes.link.n)
        return self._aperture.moments(beams, self._derivatives, slopes, self._echoes.chain).conj()

    def gram(self) -> Complex:
        total, burst, _, count, n = self._tangents.shape
        orders = self._aperture.steering_orders
        columns = self._tangents.reshape(total, burst, 3 * count, n)
        # Each frame's own products, the chain rule on both sides, and then the antennas' products.
        # The axes are burst f, frame m, targets p and q, and tangents i, j (own) and x, y (whole).
        local = (columns.conj() @ columns.mT).reshape(total, burst, 3, count, 3, count)
        chain = self._echoes.chain
        halfway = np.einsum("mxi,fmipjq->fmxpjq", chain.conj(), local)
        across = self._steering[:, :, orders]
        gram: Complex = np.einsum("fmxpjq,myj->fxpyq", halfway, chain, order="C")
        gram *= np.einsum("fpxa,fqya->fxpyq", across.conj(), across)
        return gram

    def matched(self, frames: Array) -> Complex:
        beams = self._aperture.beams(frames[:, None], self._steering[:, :, :1])
        matched: Complex = np.vecdot(self._tangents[:, :, 0], beams[..., 0, :]).sum(axis=1)
        return matched

    def subtract(self, frames: Array, gains: Complex) -> Array:
        return _less(frames, gains, self._steering[:, :, 0], self._tangents[:, :, 0])

    @cached_property
    def _tangents(self) -> Complex:
        """Each frame's own, (F, B, 3, P, N)."""
        orders, total, burst, count, n = self._derivatives.shape
        tangents = self._echoes.tangents(self._derivatives.reshape(orders, -1, count, n))
        return tangents.reshape(total, burst, 3, count, n)


def _less(frames: Array, gains: Complex, steering: Complex, in_frames: Complex) -> Array:
    """r - sum of h b t, for gains (F, P), steering vectors (F, P, A) and frames t (F, B, P, N)."""
    echoes = (steering * gains[..., None]).mT[:, None] @ in_frames
    return np.asarray(frames - echoes.reshape(frames.shape))


@lru_cache(maxsize=64)
def observed_pilot(link: Link) -> Echoes:
    """The pilot's echoes in all that the link observes."""
    frame = pilot_echoes(link)
    return frame if aperture_of(link).size == 1 else ApertureEchoes(link, frame.spectrum)


def observed_frames(symbols: Array, link: Link) -> Echoes:
    """The echoes of each observation's sent frames x, (F, B N)."""
    if aperture_of(link).size == 1:
        return Echoes.of(symbols, link)
    bursts = symbols.reshape(len(symbols), link.burst, link.n)
    return ApertureEchoes(link, fft.fft(link.waveform.to_time(bursts)))
