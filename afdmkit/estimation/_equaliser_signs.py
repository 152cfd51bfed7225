"""BPSK and QPSK decisions by plain conjugate gradients, stopped once they cannot change.

M = G^H G + noise I is at least noise I, so an iterate with residual r is within |r| / noise of the
LMMSE estimate. When every symbol is farther than that from a boundary, its signs are final.
"""

import numpy as np

from afdmkit._arrays import Complex, Real
from afdmkit.channels._matrix import channel_of
from afdmkit.model import Link

# Beyond this many, a factorisation is quicker.
MAX_ITERATIONS = 80


def settle_signs(frames: Complex, targets: Real, noise: Real, link: Link) -> Complex:
    """Values (F, data_count) with the LMMSE estimate's signs, or NaN for a frame left unsettled.

    Each frame (F, N) has its own `targets` (F, P, 4) and `noise` (F,).
    """
    waveform, data, real = link.waveform, link.layout.data, link.layout.constellation.real
    channel = channel_of(targets, link)

    def matched(echoes: Complex) -> Complex:
        symbols = waveform.from_time(channel.adjoint(echoes)) * data
        if real:
            symbols.imag = 0
        return symbols

    noise = (noise / 2 if real else noise)[:, None]
    deciding = np.flatnonzero(np.outer(data, [True, not real]))
    settled = np.full((len(frames), link.layout.data_count), np.nan, complex)
    residual = matched(
        waveform.to_time(frames) - channel.apply(waveform.to_time(link.layout.pilot))
    )
    rows, solution, direction = np.arange(len(frames)), np.zeros_like(residual), residual.copy()
    size = _dot(residual, residual)
    for _ in range(MAX_ITERATIONS):
        margins = abs(solution.view(float).take(deciding, axis=1)).min(axis=1, keepdims=True)
        going = (np.sqrt(size) > noise * margins)[:, 0]
        if not going.all():
            settled[rows[~going]] = solution[~going][:, data]
            rows, size, noise = rows[going], size[going], noise[going]
            solution, residual, direction = solution[going], residual[going], direction[going]
            channel.doppler, channel.delay = channel.doppler[going], channel.delay[going]
        if not rows.size:
            break
        product = matched(channel.apply(waveform.to_time(direction))) + noise * direction
        step = size / _dot(direction, product)
        solution += step * direction
        residual -= step * product
        previous, size = size, _dot(residual, residual)
        direction = residual + (size / previous) * direction
    return settled


def _dot(left: Complex, right: Complex) -> Real:
    products: Real = np.vecdot(left, right).real[:, None]
    return products
