"""The inner loops of the CRB for whole delays."""

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit._compiled import compiled


def planes(matrix: Complex) -> Real:
    """Each row's real and imaginary parts apart, (M, 2, N), so that loops over them vectorise."""
    planes = np.empty((len(matrix), 2, matrix.shape[1]))
    planes[:, 0], planes[:, 1] = matrix.real, matrix.imag
    return planes


@compiled
def spread(frames: Complex, sources: Indices, ramps: Complex) -> Complex:
    """ramps[i, m] frames[sources[i, m], j], at [i, j, m]."""
    result = np.empty((len(ramps), frames.shape[1], ramps.shape[1]), np.complex128)
    for i in range(len(ramps)):
        for m in range(ramps.shape[1]):
            ramp, source = ramps[i, m], frames[sources[i, m]]
            for j in range(len(source)):
                result[i, j, m] = ramp * source[j]
    return result


@compiled
def add_rows(
    starts: Array,
    columns: Array,
    entries: Complex,
    parts: Real,
    out: Real,
    order: Indices,
    scales: Real,
) -> None:
    """out[i] = scales[i] (out[i] + sum of entry[i, j] y[j]), for a CSR matrix's rows in `order`.

    With y itself for `out`, that solves a triangular system. `parts` (N, 2K) holds Re and Im of
    each y in turn. The sums of Re(entry) y and Im(entry) y are kept apart until the end, so that
    the loop over the columns of y is real and vectorises.
    """
    width = parts.shape[1]
    by_real, by_imaginary = np.zeros(width), np.zeros(width)
    for i in order:
        end = starts[i + 1]
        # Four entries at a time spare loads and stores. Past the row's end they count as 0.
        for at in range(starts[i], end, 4):
            second, third, fourth = min(at + 1, end - 1), min(at + 2, end - 1), min(at + 3, end - 1)
            a, b = entries[at], entries[second] * (at + 1 < end)
            c, d = entries[third] * (at + 2 < end), entries[fourth] * (at + 3 < end)
            w, x = parts[columns[at]], parts[columns[second]]
            y, z = parts[columns[third]], parts[columns[fourth]]
            for k in range(width):
                p, q, r, s = w[k], x[k], y[k], z[k]
                by_real[k] += a.real * p + b.real * q + c.real * r + d.real * s
                by_imaginary[k] += a.imag * p + b.imag * q + c.imag * r + d.imag * s
        # entry y = Re(entry) y + j Im(entry) y, where j takes (re, im) to (-im, re).
        row, scale = out[i], scales[i]
        for k in range(width // 2):
            row[2 * k] = (row[2 * k] + by_real[2 * k] - by_imaginary[2 * k + 1]) * scale
            row[2 * k + 1] = (row[2 * k + 1] + by_real[2 * k + 1] + by_imaginary[2 * k]) * scale
        by_real[:] = 0
        by_imaginary[:] = 0


@compiled
def row_sums(left: Real, right: Real, shifts: tuple[int, int, int], ramps: Real) -> Complex:
    """The sums over j of left[i - a, j] right[i - b, j - c] ramps[:, j], cyclically: (N, 2).

    The matrices and the two ramps come as `planes`.
    """
    n, (a, b, c) = len(left), shifts
    sums, turn = np.zeros((n, 2), np.complex128), c % n
    for i in range(n):
        x, y = left[(i - a) % n], right[(i - b) % n]
        # The columns of `right` wrap around once, which leaves two straight runs.
        for start, source, length in ((0, n - turn, turn), (turn, 0, n - turn)):
            x_re, x_im, y_re, y_im = x[0, start:], x[1, start:], y[0, source:], y[1, source:]
            u_re, u_im = ramps[0, 0, start:], ramps[0, 1, start:]
            v_re, v_im = ramps[1, 0, start:], ramps[1, 1, start:]
            first_re = first_im = second_re = second_im = 0.0
            for j in range(length):
                re = x_re[j] * y_re[j] - x_im[j] * y_im[j]
                im = x_re[j] * y_im[j] + x_im[j] * y_re[j]
                first_re += re * u_re[j] - im * u_im[j]
                first_im += re * u_im[j] + im * u_re[j]
                second_re += re * v_re[j] - im * v_im[j]
                second_im += re * v_im[j] + im * v_re[j]
            sums[i, 0] += complex(first_re, first_im)
            sums[i, 1] += complex(second_re, second_im)
    return sums
