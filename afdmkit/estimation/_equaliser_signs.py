"""BPSK and QPSK decisions by conjugate gradients, stopped once they cannot change.

M = G^H G + noise I is at least noise I, so an iterate with residual r is within |r| / noise of the
LMMSE estimate. When every symbol is farther than that from a boundary, its signs are final.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft
from scipy.linalg import lapack

from afdmkit._arrays import Complex, Mask, Real
from afdmkit.channels._matrix import channel_of
from afdmkit.model import Link
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._link import band_of
from afdmkit.model._targets import gains, pack_targets

# Beyond this many, a factorisation is quicker.
MAX_ITERATIONS = 80
# With so few, an iteration is too cheap for a preconditioner to pay.
_FEW_PATHS = 4
# The band reaches this far past the largest Doppler shift, but no farther than the widest.
_DOPPLER_TAIL = 3
_WIDEST = 24
# Counting this share of the power outside the band as noise saved the most iterations.
_LEAK_SHARE = 0.3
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
    deciding = np.flatnonzero(np.outer(data, [True, not real]))
    settled = np.full((len(frames), link.layout.data_count), np.nan, complex)
    samples = waveform.to_time(frames)
    if link.layout.pilot.any():
        samples = samples - channel.apply(waveform.to_time(link.layout.pilot))
    residual = matched(samples)
    rows, size = np.arange(len(frames)), np.ones_like(noise)
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    for _ in range(MAX_ITERATIONS):
        margins = abs(solution.view(float).take(deciding, axis=1)).min(axis=1, keepdims=True)
        going = (np.sqrt(_dot(residual, residual)) > noise * margins)[:, 0]
        if not going.all():
            settled[rows[~going]] = solution[~going][:, data]
            rows, size, noise = rows[going], size[going], noise[going]
            solution, residual, direction = solution[going], residual[going], direction[going]
            channel.doppler = (
                channel.doppler[going] if len(channel.doppler) > 1 else channel.doppler
            )
            channel.delay = channel.delay[going]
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
    blends = chebyshev.chebvander(dopplers / largest, len(nodes) - 1)
    blends = blends @ np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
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
        spread = fft.fft(channel.doppler, norm="forward").take(shifts, axis=-1)
        inside = (np.sinc(targets[..., 2:3] + shifts) ** 2).sum(axis=-1)
        outside = abs(gains(targets)) ** 2 * (1 - inside)
        # band[s, f] is B[f + s, f], and lower[f, d] is (B^H B)[f + d, f].
        band = (spread.mT @ channel.delay).take(self.order, axis=-1)
        landing = shifts[:, None] + np.arange(n)
        band *= (landing >= 0) & (landing < n)
        conjugate, width = band.conj(), len(shifts)
        lower = np.zeros((len(band), n, width), complex)
        for step in range(width):
            products = conjugate[:, : width - step, step:] * band[:, step:, : n - step]
            lower[:, : n - step, step] = products.sum(axis=1)
        lower[..., 0] += (noise + _LEAK_SHARE * outside.sum(axis=-1).clip(0))[:, None]
        factor = lapack.zpbtrf(lower.reshape(-1, width).T, lower=1, overwrite_ab=1)[0]
        self.factors = factor.T.reshape(lower.shape)

    def keep(self, frames: Mask) -> None:
        self.factors = self.factors[frames]

    def apply(self, symbols: Complex) -> Complex:
        spectra = fft.fft(self.waveform.to_time(symbols)).take(self.order, axis=-1)
        factor = self.factors.reshape(spectra.size, -1).T
        solved = lapack.zpbtrs(factor, spectra.ravel(), lower=1, overwrite_b=1)[0]
        spectra = solved.reshape(spectra.shape).take(self.places, axis=-1)
        return self.waveform.from_time(fft.ifft(spectra, overwrite_x=True))


def _dot(left: Complex, right: Complex) -> Real:
    products: Real = np.vecdot(left, right).real[:, None]
    return products
