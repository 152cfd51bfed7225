"""The two loops of a map that whole-array operations would make several times slower."""

import numpy as np

from afdmkit._arrays import Array, Indices
from afdmkit._compiled import compiled


@compiled
def correlate_in_time(samples: Array, taps: Array, columns: Indices, ramps: Array) -> Array:
    """Each frame's correlation with its filter, at every delay and under every ramp.

        lags[m, a, q, c] = sum over n of  ramps[q, n] samples[m, a, n] taps[m, part, n - whole]

    Column c is a delay of `whole` samples and `part` steps of a sample; n - whole is cyclic.
    `samples` (F, A, N) and `taps` (F, steps, N) are complex64, and `ramps` (Q, N) are float32.
    """
    frames, antennas, n = samples.shape
    steps = taps.shape[1]
    lags = np.empty((frames, antennas, len(ramps), len(columns)), np.complex64)
    # Real and imaginary parts lie apart so that the loops over n vectorise. The taps are
    # written out twice, which makes any cyclic shift of them a slice.
    taps_re, taps_im = np.empty((steps, 2 * n), np.float32), np.empty((steps, 2 * n), np.float32)
    frame_re, frame_im = np.empty(n, np.float32), np.empty(n, np.float32)
    products = np.empty((2 * len(columns), n), np.float32)
    for frame in range(frames):
        for part in range(steps):
            for i in range(n):
                taps_re[part, i] = taps_re[part, n + i] = taps[frame, part, i].real
                taps_im[part, i] = taps_im[part, n + i] = taps[frame, part, i].imag
        for antenna in range(antennas):
            for i in range(n):
                frame_re[i] = samples[frame, antenna, i].real
                frame_im[i] = samples[frame, antenna, i].imag
            for column in range(len(columns)):
                whole, part = columns[column] // steps, columns[column] % steps
                delayed_re, delayed_im = taps_re[part, -whole % n :], taps_im[part, -whole % n :]
                product_re, product_im = products[2 * column], products[2 * column + 1]
                for i in range(n):
                    product_re[i] = frame_re[i] * delayed_re[i] - frame_im[i] * delayed_im[i]
                    product_im[i] = frame_re[i] * delayed_im[i] + frame_im[i] * delayed_re[i]
            # Real and imaginary parts take turns in `products`, as they do in a complex array.
            np.dot(ramps, products.T, lags[frame, antenna].view(np.float32))
    return lags


@compiled
def mix_ramps(spectra: Array, rows: Indices, mixtures: Array) -> Array:
    """Give each row of the map its own Doppler shift within a frame.

        cells[a, k, c] = sum over q of  mixtures[k, q] spectra[rows[k], a, q, c]

    `spectra` (R, A, Q, L) is the FFT over the frames, and so is cyclic in the row.
    """
    repeat, antennas, ramps, columns = spectra.shape
    cells = np.zeros((antennas, len(rows), columns), np.complex64)
    for antenna in range(antennas):
        for row in range(len(rows)):
            aliased = rows[row] % repeat
            for ramp in range(ramps):
                weight = mixtures[row, ramp]
                for column in range(columns):
                    cells[antenna, row, column] += weight * spectra[aliased, antenna, ramp, column]
    return cells
