"""The least-squares cost and its derivatives in the targets' points, with the gains eliminated.

`moments` (F, P, 1 + C, 1 + C) hold (d_x d_y b)^H r for each target's unit echo b, where d_0
leaves b alone and d_1 to d_C differentiate along its C coordinates.
"""

import math

import numpy as np

from afdmkit._arrays import Complex, Real
from afdmkit._compiled import compiled

_PLAIN = 0
_NOT_ZERO = 1e-60


@compiled
def expand_peak(moments: Complex, log_norms: Real) -> tuple[Real, Real, Real, Complex, Complex]:
    """For one target, the cost ln |b| - ln |A|, where A = b^H r, and the gain h = A / |b|^2.

    The least cost is at the point of equation (42) of the paper, and h is equation (41). The paper
    leaves |b| out of (42), since only a pulse makes it vary. With A_x for the derivative along x,

        d_x ln |A| = Re(A_x / A),    d_x d_y ln |A| = Re((A_xy - A_x A_y / A) / A),
        d_x h = A_x / |b|^2 - 2 h d_x ln |b|.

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
        a, log_b = moments[f, 0], log_norms[f]
        value = a[0, 0] + _NOT_ZERO
        power = value.real**2 + value.imag**2
        over_a, over_b_squared = value.conjugate() * (1 / power), math.exp(-2 * log_b[0, 0])
        cost[f] = log_b[0, 0] - math.log(power) / 2
        gains[f, 0] = h = a[0, 0] * over_b_squared
        for x in range(1, size + 1):
            slope = a[0, x] * over_a
            gradient[f, x - 1] = log_b[0, x] - slope.real
            drift[f, 0, x - 1] = a[0, x] * over_b_squared - 2 * h * log_b[0, x]
            for y in range(1, size + 1):
                bend = (a[x, y] - slope * a[0, y]) * over_a
                hessian[f, x - 1, y - 1] = log_b[x, y] - bend.real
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
    Column i of dB^H e holds (d_x b_p)^H e in row p, and zeros elsewhere. A name such as `b_by_j`
    is an entry of B^H J, and `drift` is dh/dpoint.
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
            # Column i of J is h_p d_x b_p.
            slope_by_e = moments[f, p, _PLAIN, x]
            gradient[f, i] = -2 * (h[p].conjugate() * slope_by_e).real
            for target in range(count):
                b_by_j = gram[f, _PLAIN, target, x, p] * h[p]
                coupling[target, i] = b_by_j - slope_by_e if target == p else b_by_j
            for target in range(count):
                for other in range(count):
                    drift[f, target, i] -= inverse[f, target, other] * coupling[other, i]
        for i, p, x in unknowns:
            for j, q, y in unknowns:
                j_by_j = h[p].conjugate() * gram[f, x, p, y, q] * h[q]
                bend_by_e = h[p].conjugate() * moments[f, p, x, y] if p == q else 0j
                w_by_drift = 0j
                for target in range(count):
                    w_by_drift += coupling[target, i].conjugate() * drift[f, target, j]
                hessian[f, i, j] = 2 * (j_by_j - bend_by_e + w_by_drift).real
    return gradient, hessian, drift
