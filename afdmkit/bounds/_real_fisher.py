"""The Fisher matrix with real and imaginary parts stacked, which serves windows and BPSK."""

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular

from afdmkit._arrays import Complex, Real
from afdmkit.bounds._derivatives import (
    PathDerivatives,
    carrier_spectra,
    observed_samples,
    spectra_of,
)
from afdmkit.model import Link
from afdmkit.model._link import band_of


def real_fisher(targets: Real, link: Link, noise_variance: float) -> Real:
    """mu_m^T C^-1 mu_n + tr(C^-1 C_m C^-1 C_n) / 2 for one scene (P, 4): (4P, 4P)."""
    paths = PathDerivatives(targets, band_of(link))
    pilot = paths.jacobian(
        observed_samples(link, paths.echoes(spectra_of(link, link.layout.pilot)))
    )
    echoes = observed_samples(
        link, paths.echoes(carrier_spectra(link, np.flatnonzero(link.layout.data)))
    )
    channel = _responses(link, paths.gains @ echoes[:, :, 0])
    size = len(channel)
    covariance = channel @ channel.T + np.eye(size) * noise_variance / 2
    whitener = solve_triangular(cholesky(covariance, lower=True), np.eye(size), lower=True)
    channel = whitener @ channel

    changes = np.empty((len(pilot), size, size))
    for change, slope in zip(changes, paths.jacobian(echoes).swapaxes(0, 1), strict=True):
        half = blas.dtrmm(1, whitener, _responses(link, slope), lower=1) @ channel.T
        np.add(half, half.T, out=change)
    flat, means = changes.reshape(len(pilot), -1), pilot.view(float) @ whitener.T
    fisher: Real = means @ means.T + flat @ flat.T / 2
    return fisher


def _responses(link: Link, echoes: Complex) -> Real:
    """Each data symbol's echo (D, M) to one real column per real input of unit variance."""
    if not link.layout.constellation.real:
        echoes = np.vstack([echoes, 1j * echoes]) * np.sqrt(0.5)
    return np.ascontiguousarray(echoes).view(float).T
