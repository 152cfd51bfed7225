"""One frame's Fisher matrix from matrices as large as the data, for arrays, windows and BPSK.

H takes the D data symbols to every antenna's observed samples, and G_m is its derivative by
parameter m. With s the noise variance, H^H H + s = L L^H and E = H L^-H, the covariance has the
inverse (I - E E^H) / s, which is never formed. With the pilot's derivatives g_m, V_m = E^H G_m,
K_m = V_m L^-H and <A, B> = tr(A^H B), entry (m, n) is twice the real part of

    (<g_m, g_n> - <E^H g_m, E^H g_n> + <G_m, G_n> - <V_m, V_n>) / s
        - <G_m L^-H, G_n L^-H> + <K_m, K_n> + tr(K_m K_n).

For real symbols, H^H H, V_m and E^H g_m give way to their real parts, s to s / 2, and twice to
once. Every G_m is a steering vector times one antenna's matrix, so antennas enter only through
the inner products of steering vectors.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from afdmkit._arrays import Array, Complex, Real
from afdmkit.bounds._derivatives import (
    PathDerivatives,
    SceneDerivatives,
    carrier_spectra,
    observed_samples,
    spectra_of,
)
from afdmkit.model import Link
from afdmkit.model._link import band_of


def data_fisher(scene: SceneDerivatives, frame: int, link: Link, noise_variance: float) -> Real:
    """What one `frame` of a burst tells of one scene's parameters: (C P, C P)."""
    paths, real = (
        PathDerivatives(scene.frames[frame], band_of(link)),
        link.layout.constellation.real,
    )
    part = np.real if real else np.asarray
    noise = noise_variance / 2 if real else noise_variance
    # Im h has the derivative of Re h times j, so the work on matrices leaves it out.
    count, columns = scene.across.shape[:2]
    distinct = np.arange(count * columns) % columns != 1
    restore = np.eye(count * columns, dtype=complex)[:, distinct]
    restore[~distinct] = 1j * restore[::columns]
    mixing = np.delete(scene.mixing[frame], 1, axis=1)
    overlaps = scene.overlaps[np.ix_(distinct, distinct)]

    def echoes(spectra: Complex) -> Complex:
        """One antenna's distinct derivatives of the echoes of spectra (D, N): (K, D, M)."""
        local = paths.echoes(spectra)
        rows = mixing @ (observed_samples(link, local) if link.window else local)
        return np.ascontiguousarray(
            rows.reshape(len(rows), len(overlaps), rows.shape[-1]).swapaxes(0, 1)
        )

    def products(rows: Complex) -> Complex:
        """<G_m, G_n> over all antennas, for every parameter."""
        return np.asarray(restore.conj() @ (_inner(rows) * overlaps) @ restore.T)

    def by_parameter(matrices: Complex) -> Array:
        return part(np.tensordot(restore, matrices, 1))

    # Matrices are stored transposed, with one row for each data symbol.
    carriers = carrier_spectra(link, np.flatnonzero(link.layout.data))
    slopes, pilot = echoes(carriers), echoes(spectra_of(link, link.layout.pilot)[None])
    of_gain = np.s_[:: columns - 1]
    # A path of H is its gain times its derivative by Re h. Derivative m sees their sum thus.
    seen = overlaps[:, of_gain] * scene.gains
    gram = sum(
        gain * path @ np.tensordot(beam, slopes[of_gain], 1).conj().T
        for gain, path, beam in zip(scene.gains, slopes[of_gain], seen[of_gain], strict=True)
    )
    identity = np.eye(len(carriers))
    factor = cholesky(part(gram) + noise * identity, lower=True)
    whitener = solve_triangular(factor, identity, lower=True)

    whitened = echoes(whitener @ carriers)
    explaining = np.tensordot(seen, whitened[of_gain], 1).conj().mT
    v, v_pilot = by_parameter(slopes @ explaining), by_parameter(pilot @ explaining)
    k = whitener @ v
    unexplained = products(pilot) - _inner(v_pilot) + products(slopes) - _inner(v)
    flat = k.reshape(len(k), -1)
    traces = flat @ k.mT.reshape(flat.shape).T
    total = unexplained / noise - products(whitened) + _inner(k) + traces
    fisher: Real = total.real if real else 2 * total.real
    return fisher


def _inner(matrices: Array) -> Array:
    """<A_m, A_n> for matrices (K, ...): (K, K)."""
    flat = matrices.reshape(len(matrices), -1)
    inner: Array = flat.conj() @ flat.T
    return inner
