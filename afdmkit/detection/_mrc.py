"""The weighted maximum-ratio combiner of Bemani, Ksairi and Kountouris (2022)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.linalg import blas

from afdmkit._arrays import Array, Complex
from afdmkit._errors import InputError
from afdmkit.detection._inputs import as_problem
from afdmkit.estimation._lmmse import inverse_diagonal, unbiasing
from afdmkit.model import Link

# A sweep that moves no symbol by more than this is the last.
_SETTLED = 1e-4


def mrc(frames: ArrayLike, channels: ArrayLike, link: Link, *, iterations: int = 50) -> Complex:
    """Estimate the data symbols x in y = G x + noise by weighted maximum-ratio combining (MRC).

    Each iteration visits the symbols in turn. It cancels the latest estimates of the others, and
    combines what is left of the symbol's copies, which lie along its column g of G:

        x[m] = g^H (y - sum over the others of g' x') / (|g|^2 + noise variance)

    This tends to the LMMSE estimate, more slowly at high SNR. Each symbol is then divided by the
    gain that it has there, so that it can be demapped.

    Args:
        frames: DAFT frames y with the pilot's echo already taken out, shape (F, N).
        channels: G, the channel matrix's columns for the D data symbols, shape (F, N, D) or (N, D).
        link: The layout, with its constellation, and the noise variance.
        iterations: The most sweeps over a frame's symbols.

    Returns:
        The estimates, shape (F, D).

    Examples:
        >>> from afdmkit import channels, detection, model
        >>> link = model.Link.paper(n=64, l_max=4, pilot_length=0)
        >>> paths = [[0.9, 0, 1, 0], [0, 0.4, -1, 3]]
        >>> sent, received = link.simulate(paths, frames=2)
        >>> found = detection.mrc(received, channels.channel_matrix(paths, link), link)
        >>> bool(abs(found - sent).max() < 0.5)  # Every QPSK symbol is in its own quadrant.
        True
    """
    if iterations < 1:
        raise InputError(f"iterations must be at least 1, not {iterations}.")
    received, matrices, noise = as_problem(frames, channels, link)
    symbols = np.zeros((len(received), link.layout.data_count), complex)
    for frame, matrix in enumerate(matrices if symbols.size else ()):
        if frame == 0 or not np.array_equal(matrix, matrices[frame - 1]):
            combiner = _Combiner(matrix, noise[frame], link.layout.constellation.real)
        symbols[frame] = combiner.estimate(received[frame].conj() @ matrix, iterations)
    return symbols


class _Combiner:
    """Gauss-Seidel sweeps on M x = G^H y, with M = G^H G + noise I, or its real part for BPSK.

    With L the lower triangle of M, one sweep over all symbols is x = L^-1 (G^H y - (M - L) x).
    """

    def __init__(self, channel: Complex, noise: float, real: bool) -> None:
        self.real = real
        lower = blas.zherk(1, channel, trans=2, lower=1)
        if real:
            lower, noise = np.asfortranarray(lower.real), noise / 2
        # M - L: how each symbol is disturbed by those that the sweep visits after it.
        self.later = np.asfortranarray(np.tril(lower, -1).conj().T)
        lower[np.diag_indices_from(lower)] += noise
        self.lower = lower
        self.multiply, self.solve = linalg.get_blas_funcs(["trmv", "trsv"], [lower])
        factor = linalg.cholesky(lower, lower=True, check_finite=False)
        self.weights = unbiasing(1 - noise * inverse_diagonal(factor))

    def estimate(self, correlations: Complex, iterations: int) -> Array:
        """The symbols (D,), from y^H G."""
        matched = correlations.real if self.real else correlations.conj()
        symbols: Array = np.zeros_like(matched)
        for _ in range(iterations):
            cancelled = matched - self.multiply(self.later, symbols)
            before, symbols = symbols, self.solve(self.lower, cancelled, lower=1)
            if abs(symbols - before).max() < _SETTLED:
                break
        symbols *= self.weights
        return symbols
