"""One frame's Fisher matrix from matrices as large as the data, for arrays, windows and BPSK.

This is equation (11) of the paper. H takes the D data symbols to every antenna's observed samples,
and G_m is its derivative by parameter m. With s the noise variance, H^H H + s = L L^H and
E = H L^-H, the covariance has the inverse (I - E E^H) / s, which is never formed. With the pilot's
derivatives g_m, V_m = E^H G_m, K_m = V_m L^-H and <A, B> = tr(A^H B), entry (m, n) is twice the
real part of

    (<g_m, g_n> - <E^H g_m, E^H g_n>) / s                         from the mean
    + (<G_m, G_n> - <V_m, V_n>) / s - <G_m L^-H, G_n L^-H>        from the covariance
    + <K_m, K_n> + tr(K_m K_n).

For real symbols, H^H H, V_m and E^H g_m give way to their real parts, s to s / 2, and twice to
once. Matrices are stored transposed, with one row for each data symbol.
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
    real, derivatives = link.layout.constellation.real, _FrameDerivatives(scene, frame, link)
    part = np.real if real else np.asarray
    s = noise_variance / 2 if real else noise_variance
    carriers = carrier_spectra(link, np.flatnonzero(link.layout.data))
    of_pilot = derivatives.of(spectra_of(link, link.layout.pilot)[None])  # g_m
    of_data = derivatives.of(carriers)  # G_m

    identity = np.eye(len(carriers))
    factor = cholesky(part(derivatives.channel_gram(of_data)) + s * identity, lower=True)
    whitener = solve_triangular(factor, identity, lower=True)  # L^-H, transposed
    whitened = derivatives.of(whitener @ carriers)  # G_m L^-H
    e_adjoint = derivatives.channel_adjoints(whitened)
    v_pilot = part(derivatives.by_parameter(of_pilot @ e_adjoint))  # E^H g_m
    v = part(derivatives.by_parameter(of_data @ e_adjoint))
    k = whitener @ v

    from_mean = (derivatives.products(of_pilot) - _inner(v_pilot)) / s
    from_covariance = (derivatives.products(of_data) - _inner(v)) / s
    from_covariance -= derivatives.products(whitened)
    from_covariance += _inner(k) + _flat(k) @ _flat(k.mT).T
    fisher: Real = (from_mean + from_covariance).real * (1 if real else 2)
    return fisher


class _FrameDerivatives:
    """One frame's derivatives, at the cost of one antenna.

    Each is a vector across the antennas times one antenna's matrix, so antennas enter only through
    the inner products of those vectors. The derivative by Im h is j times that by Re h, so the
    matrices (K, D, M) leave it out: K is (C - 1) P, and M counts the observed samples.
    """

    def __init__(self, scene: SceneDerivatives, frame: int, link: Link) -> None:
        self._link, self._gains = link, scene.gains
        self._paths = PathDerivatives(scene.frames[frame], band_of(link))
        count, columns = scene.across.shape[:2]
        by_imaginary = np.arange(count * columns) % columns == 1
        self._mixing = np.delete(scene.mixing[frame], 1, axis=1)
        self._overlaps = scene.overlaps[np.ix_(~by_imaginary, ~by_imaginary)]
        # This matrix (C P, K) puts the derivatives by Im h back.
        self._restore = np.eye(count * columns, dtype=complex)[:, ~by_imaginary]
        self._restore[by_imaginary] = 1j * self._restore[::columns]
        # A path of H is its gain times its derivative by Re h, which is its target's first.
        self._by_real = np.s_[:: columns - 1]
        # Entry (m, p) is path p's gain, as the antennas' vector of derivative m sees it.
        self._seen = self._overlaps[:, self._by_real] * scene.gains

    def of(self, spectra: Complex) -> Complex:
        """The derivatives of the echoes of spectra (D, N): (K, D, M)."""
        echoes = self._paths.echoes(spectra)
        if self._link.window:
            echoes = observed_samples(self._link, echoes)
        rows = (self._mixing @ echoes).reshape(len(spectra), len(self._seen), echoes.shape[-1])
        return np.ascontiguousarray(rows.swapaxes(0, 1))

    def channel_gram(self, matrices: Complex) -> Complex:
        """H^H H over all antennas, from the derivatives of H: (D, D)."""
        paths, seen = matrices[self._by_real], self._seen[self._by_real]
        terms = (
            gain * path @ np.tensordot(beam, paths, 1).conj().T
            for gain, path, beam in zip(self._gains, paths, seen, strict=True)
        )
        return np.asarray(sum(terms))

    def channel_adjoints(self, matrices: Complex) -> Complex:
        """For each derivative, the H^H that acts on its one antenna's samples: (K, M, D)."""
        return np.tensordot(self._seen, matrices[self._by_real], 1).conj().mT

    def products(self, matrices: Complex) -> Complex:
        """<G_m, G_n> over all antennas, for every parameter: (C P, C P)."""
        products = _inner(matrices) * self._overlaps
        return np.asarray(self._restore.conj() @ products @ self._restore.T)

    def by_parameter(self, matrices: Complex) -> Complex:
        """(K, ...) to (C P, ...)."""
        return np.tensordot(self._restore, matrices, 1)


def _flat(matrices: Array) -> Array:
    return matrices.reshape(len(matrices), -1)


def _inner(matrices: Array) -> Array:
    """<A_m, A_n> for matrices (K, ...): (K, K)."""
    flat = _flat(matrices)
    inner: Array = flat.conj() @ flat.T
    return inner
