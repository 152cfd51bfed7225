"""The least-squares cost and its derivatives in the targets' points, with the gains eliminated.

`moments` (F, P, 1 + C, 1 + C) hold (d_x d_y b)^H r for each target's unit echo b, where d_0
leaves b alone and d_1 to d_C differentiate along its C coordinates.
"""

import math

import numpy as np

from afdmkit._arrays import Complex, Real
from afdmkit._compiled import compiled

_NOT_ZERO = 1e-60


@compiled
def expand_peak(moments: Complex, log_norms: Real) -> tuple[Real, Real, Real, Complex, Complex]:
    """For one target, the cost ln |b| - ln |A|, where A = b^H r, and the gain h = A / |b|^2.

    `log_norms` (F, 1 + C, 1 + C) holds d_x d_y ln |b|. Returns the cost, its gradient and its
    Hessian, the gains (F, 1) and their slopes (F, 1, C).
    """
    total, size = len(moments), moments.shape[2] - 1
    cost, gradient, hessian = (
        np.empty(total),
        np.empty((total, size)),
        np.empty((total, size, size)),
    )
    gains, drift = np.empty((total, 1), np.complex128), np.empty((total, 1, size), np.complex128)
    for f in range(total):
        matched, norm = moments[f, 0], log_norms[f]
        value = matched[0, 0] + _NOT_ZERO
        power, kept = value.real**2 + value.imag**2, math.exp(2 * norm[0, 0])
        inverse = value.conjugate() * (1 / power)
        cost[f], gains[f, 0] = norm[0, 0] - math.log(power) / 2, matched[0, 0] * (1 / kept)
        for x in range(1, size + 1):
            slope = matched[0, x] * inverse
            gradient[f, x - 1] = norm[0, x] - slope.real
            drift[f, 0, x - 1] = matched[0, x] * (1 / kept) - 2 * norm[0, x] * gains[f, 0]
            for y in range(1, size + 1):
                bend = (matched[x, y] - slope * matched[0, y]) * inverse
                hessian[f, x - 1, y - 1] = norm[x, y] - bend.real
    return cost, gradient, hessian, gains, drift


@compiled
def eliminate_gains(
    gains: Complex, gram: Complex, inverse: Complex, moments: Complex
) -> tuple[Real, Real, Complex]:
    """The gradient and Hessian of |e|^2, e = r - B h, while h stays the best; and dh/dpoint.

    `gram` (F, 1 + C, P, 1 + C, P) holds (d_x b_p)^H d_y b_q, `inverse` is (B^H B)^-1, and `moments`
    are those of e. With J = d(B h)/dpoint at fixed h, and the coupling W = B^H J - dB^H e,

        gradient = -2 Re(J^H e),    dh/dpoint = -(B^H B)^-1 W,
        Hessian = 2 Re(J^H J - (d2B h)^H e + W^H dh/dpoint).

    Coordinates go target by target: i stands for coordinate x of target p, and j for y of q.
    """
    total, count = gains.shape
    coordinates = moments.shape[2] - 1
    size = count * coordinates
    gradient, hessian = np.empty((total, size)), np.empty((total, size, size))
    drift = np.zeros((total, count, size), np.complex128)
    coupling = np.empty((count, size), np.complex128)
    unknowns = [(i, i // coordinates, i % coordinates + 1) for i in range(size)]
    for f in range(total):
        h = gains[f]
        for i, p, x in unknowns:
            gradient[f, i] = -2 * (h[p].conjugate() * moments[f, p, 0, x]).real
            for target in range(count):
                coupling[target, i] = gram[f, 0, target, x, p] * h[p]
            coupling[p, i] -= moments[f, p, 0, x]
            for target in range(count):
                for other in range(count):
                    drift[f, target, i] -= inverse[f, target, other] * coupling[other, i]
        for i, p, x in unknowns:
            for j, q, y in unknowns:
                entry = h[p].conjugate() * gram[f, x, p, y, q] * h[q]
                if p == q:
                    entry -= h[p].conjugate() * moments[f, p, x, y]
                for target in range(count):
                    entry += coupling[target, i].conjugate() * drift[f, target, j]
                hessian[f, i, j] = 2 * entry.real
    return gradient, hessian, drift
