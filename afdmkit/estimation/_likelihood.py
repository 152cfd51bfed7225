"""The exact likelihood of a frame whose data is unknown and taken as Gaussian.

This is equation (9) of the paper, in a form that needs no inverse of the covariance C.

With H the channel from data symbols to observed samples, e the frame less the pilot's echo and v
the noise variance, minus the log likelihood is, up to a constant,

    min over x of (|e - H x|^2 / v + c |x|^2)  +  c ln det(G / (c v)),    G = H^H H + c v I.

Here c = 1 for circular data. For BPSK, x is real, G takes the real part of H^H H, and c = 1/2.
Parameters are rows [Re g, Im g, k, l], where g is the gain of the centred echo.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from afdmkit._arrays import Array, Complex, Real
from afdmkit.model._echoes import Echoes, centring, doppler_slopes, energies, observe, pilot_echoes
from afdmkit.model._link import Link, band_of
from afdmkit.model._ramps import doppler_ramp
from afdmkit.model._targets import gains
from afdmkit.search._newton import Expansion

# An echo's tangents are a, da/dk and da/dl. The derivatives in Re g, Im g, k and l are multiples
# of these ones, in turn.
_TANGENT_OF_PARAMETER = [0, 0, 1, 2]


def is_diagonal(link: Link, count: int) -> bool:
    """Whether G is a multiple of I, so that no N x N matrix is needed."""
    return count == 1 and not link.window and not link.rolloff


def expand_likelihood(frames: Complex, parameters: Real, noise: Real, link: Link) -> Expansion:
    """The cost of observed time frames (F, N) at `parameters` (F, P, 4), and its gradient.

    The Hessian is the Gauss-Newton part. `noise` is (F,). F must be 1 unless `is_diagonal`.
    """
    total, count, _ = parameters.shape
    real = link.layout.constellation.real
    weight = 0.5 if real else 1.0
    points = parameters[..., 2:]
    phases = centring(points, link)
    gain = gains(parameters) * phases
    form = _OnePath if is_diagonal(link, count) else _ManyPaths
    channel = form(gain, points, weight * noise, link)

    # The data x that minimises the first term is its LMMSE estimate.
    unexplained = pilot_echoes(link).subtract(frames, gain, points)
    data = channel.solve(channel.match(unexplained[:, None]))[:, 0]
    echoes = Echoes.of(link.layout.frame(data), link)
    tangents = echoes.tangents(echoes.delay_derivatives(points, 2))
    residual = frames - (gain[:, None, :] @ tangents[:, 0])[:, 0]
    cost = energies(residual) / noise + weight * (energies(data) + channel.log_determinant)

    multiples = np.stack([phases, 1j * phases, gain, gain], axis=-1)
    jacobian = tangents.swapaxes(1, 2)[:, :, _TANGENT_OF_PARAMETER] * multiples[..., None]
    jacobian = jacobian.reshape(total, 4 * count, -1)
    # d ln det G = 2 Re tr(G^-1 H^H dH). At its minimum, a change of x adds nothing to the gradient.
    traces = channel.traces()[..., _TANGENT_OF_PARAMETER] * multiples
    gradient = 2 * weight * traces.real.reshape(total, -1)
    gradient -= 2 * np.vecdot(residual[:, None], jacobian).real / noise[:, None]
    # J^H (I - H G^-1 H^H) J: a change that other data would explain just as well costs nothing.
    absorbed = channel.match(jacobian)
    curvature = jacobian.conj() @ jacobian.mT - absorbed.conj() @ channel.solve(absorbed).mT
    return cost, gradient, 2 * curvature.real / noise[:, None, None]


class _OnePath:
    """H = h U with U's columns orthonormal, for each of F frames."""

    def __init__(self, gain: Complex, points: Real, ridge: Real, link: Link) -> None:
        self.link, self.gain = link, gain
        self.undo_doppler = gain.conj()[..., None] * doppler_ramp(-points[..., 0], link.n)
        self.undo_delay = band_of(link).response(-points[..., 1])
        power = np.abs(gain[:, 0]) ** 2
        self.diagonal = power + ridge
        self.log_determinant = link.layout.data_count * np.log1p(power / ridge)

    def match(self, frames: Complex) -> Array:
        """H^H r, or its real part for BPSK: (F, R, N) to (F, R, D)."""
        aligned = fft.ifft(fft.fft(frames * self.undo_doppler) * self.undo_delay)
        symbols = self.link.waveform.from_time(aligned)[..., self.link.layout.data]
        return _as_data(symbols, self.link)

    def solve(self, matched: Array) -> Array:
        """G^-1 b: (F, R, D) to (F, R, D)."""
        return np.asarray(matched / self.diagonal[:, None, None])

    def traces(self) -> Complex:
        """tr(G^-1 H^H dH) for each path's unit-gain dH and its k and l derivatives: (F, P, 3)."""
        traces = np.zeros((len(self.gain), 1, 3), complex)
        # Moving a lone path leaves G alone, so the other two add nothing to the gradient.
        traces[..., 0] = self.link.layout.data_count * self.gain.conj() / self.diagonal[:, None]
        return traces


class _ManyPaths:
    """H as an N x D matrix, for one frame. The methods are those of `_OnePath`."""

    def __init__(self, gain: Complex, points: Real, ridge: Real, link: Link) -> None:
        self.link = link
        self.doppler = doppler_ramp(points[0, :, 0], link.n)
        self.delays = band_of(link).derivatives(points[0, :, 1], 2, centred=True)
        # From frequency bins to samples, the channel is the inverse DFT times a rank-P matrix.
        response = (gain.T * self.doppler).conj().T @ self.delays[0].conj()
        response *= _dft(link.n)
        rows = link.waveform.from_time(fft.ifft(response, overwrite_x=True))[:, link.layout.data]
        self.matrix = observe(rows.conj().T, link).T
        self.conjugate = self.matrix.conj()
        gram = _as_data(self.conjugate.T @ self.matrix, link)
        gram[np.diag_indices_from(gram)] += ridge
        self.factor = linalg.cho_factor(gram, check_finite=False)
        self.log_determinant = np.log(self.factor[0].diagonal().real ** 2 / ridge).sum()

    def match(self, frames: Complex) -> Array:
        return _as_data(frames @ self.conjugate, self.link)

    def solve(self, matched: Array) -> Array:
        return np.asarray(linalg.cho_solve(self.factor, matched[0].T, check_finite=False).T[None])

    def traces(self) -> Complex:
        link = self.link
        rows = np.zeros((link.n, link.n), complex)
        rows[:, link.layout.data] = self.solve(self.conjugate[None])[0]
        weights = fft.fft(link.waveform.to_time(rows), overwrite_x=True).conj()
        weights *= _dft(link.n)
        # Each trace is a sum over time and frequency of Doppler ramp x weights x delay response.
        doppler, doppler_slope = (doppler_slopes(link.n)[:2, None] * self.doppler).conj() @ weights
        delay, delay_slope = self.delays
        pairs = (doppler, delay), (doppler_slope, delay), (doppler, delay_slope)
        sums: Complex = np.stack([np.vecdot(*pair) for pair in pairs], axis=-1)
        return sums[None] / link.n


def _as_data(values: Complex, link: Link) -> Array:
    return values.real if link.layout.constellation.real else values


@lru_cache(maxsize=1)
def _dft(n: int) -> Complex:
    matrix: Complex = fft.fft(np.eye(n))
    return matrix
