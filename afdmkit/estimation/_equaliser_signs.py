"""BPSK and QPSK decisions by conjugate gradients, stopped once they cannot change.

M = G^H G + noise I is at least noise I, so an iterate with residual r is within |r| / noise of the
LMMSE estimate. When every symbol is farther than that from a boundary, its signs are final.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft
from scipy.linalg import lapack

from afdmkit._arrays import Complex, Indices, Mask, Real
from afdmkit.channels._matrix import channel_of
from afdmkit.estimation._lmmse import real_dot
from afdmkit.model import Link
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._link import band_of
from afdmkit.model._targets import gains, pack_targets

# Beyond this many, a factorisation is quicker.
_MOST_ITERATIONS = 80
# With so few, an iteration is too cheap for a preconditioner to pay.
_FEW_PATHS = 4
# The preconditioner's band reaches this many bins past the largest Doppler shift, up to a limit.
_DOPPLER_TAIL = 3
_WIDEST = 24
# Counting this share of the power outside the band as noise saved the most iterations.
_LEAK_SHARE = 0.3
# A blend of Doppler ramps that is this close to the true one is as good as exact.
_ROUNDING = 1e-13


def settle_signs(frames: Complex, targets: Real, noise: Real, link: Link) -> Complex:
    """Values (F, data_count) with the LMMSE estimate's signs, or NaN for a frame left unsettled.

    Each frame (F, N) has its own `targets` (F, P, 4) and `noise` (F,).
    """
    waveform, data, real = link.waveform, link.layout.data, link.layout.constellation.real
    channel = _compact_channel(targets, link)
    # Real symbols are seen twice over, which fills the fades that a preconditioner is for.
    plain = real or targets.shape[1] <= _FEW_PATHS
    rough = None if plain else _RoughInverse(channel, targets, noise, link)

    def matched(echoes: Complex) -> Complex:
        symbols = waveform.from_time(channel.adjoint(echoes)) * data
        if real:
            symbols.imag = 0
        return symbols

    noise = (noise / 2 if real else noise)[:, None]
    # Of a frame's values Re, Im, Re, Im, ..., these carry a bit in their sign.
    deciding = np.flatnonzero(np.outer(data, [True, not real]))
    settled = np.full((len(frames), link.layout.data_count), np.nan, complex)
    samples = waveform.to_time(frames)
    if link.layout.pilot.any():
        samples = samples - channel.apply(waveform.to_time(link.layout.pilot))
    residual = matched(samples)
    rows, size = np.arange(len(frames)), np.ones_like(noise)
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    for _ in range(_MOST_ITERATIONS):
        margins = abs(solution.view(float).take(deciding, axis=1)).min(axis=1, keepdims=True)
        going = (np.sqrt(_dot(residual, residual)) > noise * margins)[:, 0]
        if not going.all():
            settled[rows[~going]] = solution[~going][:, data]
            rows, size, noise = rows[going], size[going], noise[going]
            solution, residual, direction = solution[going], residual[going], direction[going]
            _keep_frames(channel, going)
            if rough:
                rough.keep(going)
        if not rows.size:
            break
        descent = rough.apply(residual) * data if rough else residual
        previous, size = size, _dot(residual, descent)
        direction = descent + (size / previous) * direction
        product = matched(channel.apply(waveform.to_time(direction))) + noise * direction
        step = size / _dot(direction, product)
        solution += step * direction
        residual -= step * product
    return settled


def _keep_frames(channel: CyclicChannel, frames: Mask) -> None:
    """Drop the other frames' channels. A compact channel has one set of Doppler ramps for all."""
    if len(channel.doppler) > 1:
        channel.doppler = channel.doppler[frames]
    channel.delay = channel.delay[frames]


def _compact_channel(targets: Real, link: Link) -> CyclicChannel:
    """The channel of targets (F, P, 4), in fewer than P terms if their Doppler shifts are small.

    Every Doppler ramp is, to rounding, a blend of the ramps at a few Chebyshev nodes in k. The
    paths then add up to one frequency response for each node.
    """
    dopplers = targets[..., 2]
    largest = max(abs(dopplers).max(), _ROUNDING)
    # About the frame's middle, R nodes leave an error of 2 (pi k / 2)^R / R! at most.
    counts = np.arange(1, targets.shape[1])
    enough = counts[np.log(np.pi * largest / 2 / counts).cumsum() < math.log(_ROUNDING)]
    if not enough.size:
        return channel_of(targets, link)
    nodes = chebyshev.chebpts1(enough[0])
    at_paths = chebyshev.chebvander(dopplers / largest, len(nodes) - 1)
    at_nodes = chebyshev.chebvander(nodes, len(nodes) - 1)
    blends = at_paths @ np.linalg.inv(at_nodes)
    centring = np.exp(1j * np.pi * (largest * nodes - dopplers[..., None]))
    weights = gains(targets)[..., None] * blends * centring
    channel = channel_of(pack_targets(np.ones_like(nodes), largest * nodes, 0 * nodes)[None], link)
    channel.delay = weights.mT @ band_of(link).response(targets[..., 3])
    return channel


class _RoughInverse:
    """(B^H B + noise I)^-1 for each frame, where B is the band of its channel in frequency.

    The frames' bands stand end to end as one banded matrix, so one LAPACK call serves them all.
    """

    def __init__(self, channel: CyclicChannel, targets: Real, noise: Real, link: Link) -> None:
        n = link.n
        self.waveform = link.waveform
        # Frequencies go in rising order, where neighbours have nearly the same response.
        self.order = np.roll(np.arange(n), n // 2 if link.delay_model == "centered" else 0)
        self.places = self.order.argsort()
        reach = min(math.ceil(abs(targets[..., 2]).max()) + _DOPPLER_TAIL, _WIDEST, (n - 1) // 2)
        shifts = np.arange(-reach, reach + 1)
        taps = fft.fft(channel.doppler, norm="forward").take(shifts, axis=-1)
        band = (taps.mT @ channel.delay).take(self.order, axis=-1)
        lower = _banded_gram(band, shifts)
        lower[..., 0] += (noise + _LEAK_SHARE * _power_outside(targets, shifts))[:, None]
        factor = lapack.zpbtrf(lower.reshape(-1, len(shifts)).T, lower=1, overwrite_ab=1)[0]
        self.factors = factor.T.reshape(lower.shape)

    def keep(self, frames: Mask) -> None:
        self.factors = self.factors[frames]

    def apply(self, symbols: Complex) -> Complex:
        spectra = fft.fft(self.waveform.to_time(symbols)).take(self.order, axis=-1)
        factor = self.factors.reshape(spectra.size, -1).T
        solved = lapack.zpbtrs(factor, spectra.ravel(), lower=1, overwrite_b=1)[0]
        spectra = solved.reshape(spectra.shape).take(self.places, axis=-1)
        return self.waveform.from_time(fft.ifft(spectra, overwrite_x=True))


def _banded_gram(band: Complex, shifts: Indices) -> Complex:
    """B^H B for each frame: the result's [f, d] is (B^H B)[f + d, f], as LAPACK stores a band.

    `band[s, f]` is B[f + shifts[s], f]. Entries that would wrap around the spectrum are zeroed.
    """
    frames, width, n = band.shape
    landing = shifts[:, None] + np.arange(n)
    band *= (landing >= 0) & (landing < n)
    conjugate, lower = band.conj(), np.zeros((frames, n, width), complex)
    for distance in range(width):
        # Column f + distance meets column f's rows with shifts that are smaller by `distance`.
        later_column = conjugate[:, : width - distance, distance:]
        column = band[:, distance:, : n - distance]
        lower[:, : n - distance, distance] = (later_column * column).sum(axis=1)
    return lower


def _power_outside(targets: Real, shifts: Indices) -> Real:
    """The power (F,) that the paths' Doppler leaks to bins beyond `shifts`."""
    dopplers = targets[..., 2, None]
    inside = (np.sinc(dopplers + shifts) ** 2).sum(axis=-1)
    return np.asarray((abs(gains(targets)) ** 2 * (1 - inside)).sum(axis=-1).clip(0))


def _dot(left: Complex, right: Complex) -> Real:
    return real_dot(left, right)[:, None]
