"""The Fisher matrix for circular data and a whole frame, as a correction to a frame of data only.

H is the channel and G_m its derivatives, x the pilot, R = I - U U^H the data's covariance and s the
noise variance. The mean and covariance of a received frame then have the derivatives

    mu'_m = G_m x                          equations (45) and (46) of the paper
    C'_m = G_m R H^H + H R G_m^H           equations (47) to (50)

With W = C^-1 = (H R H^H + s)^-1, Z = R H^H W and M = Z H R, entry (m, n) of equation (11) is twice
the real part of

    (G_m x)^H W G_n x + tr(G_m^H W G_n M)  +  tr(Z G_m Z G_n).

The first two terms form a Hermitian matrix, and the last a symmetric one.

U spans the subcarriers without data. For R = I, call the matrices W0 = T^H T, Z0 and M0; then

    W = W0 + B B^H,    Z = Z0 - E B^H,    M = M0 - U U^H + E E^H,

where Q = I - M0, U^H Q U = L L^H, E = Q U L^-H and B = Z0^H U L^-H. Only these thin matrices
depend on the layout, so a scene's N x N work serves every layout.
"""

from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.bounds._banded_frame import BandedFrame, is_banded
from afdmkit.bounds._dense_frame import DenseFrame
from afdmkit.model import Link, Waveform
from afdmkit.model._echoes import blocks
from afdmkit.model._link import band_of
from afdmkit.model._ramps import Band

# As many as the scenes that a bound's block takes at once, so that a sweep finds them all again.
_FRAMES_KEPT = 16
# A frame with this N and so many targets holds up to 10 MB.
_LARGEST_KEPT, _MOST_TARGETS_KEPT = 320, 8
# The echoes of a few subcarriers at a time stay in the cache.
_CACHED_VALUES = 20 * 1024


class FullFrame(Protocol):
    """One frame's operators when every subcarrier carries data. Vectors are columns (N, ...)."""

    def inputs(self, frames: Complex) -> Complex:
        """Sent time frames (N, r), in the basis that H takes."""

    def equalise(self, inputs: Complex) -> tuple[Complex, Complex]:
        """Z0^H v and Q v."""

    def echoes(self, inputs: Complex) -> Complex:
        """G_m v for each distinct derivative: (N, r) to (N, r, 3P)."""

    def adjoints(self, frames: Complex) -> Complex:
        """G_m^H y: (N, r) to (N, r, 3P)."""

    def whiten(self, frames: Complex) -> Complex:
        """T y. It may overwrite y."""

    def receive(self, inputs: Complex) -> Complex:
        """T H v."""

    def traces(self) -> tuple[Complex, Complex]:
        """tr(G_m^H W0 G_n M0) and tr(Z0 G_m Z0 G_n), both (3P, 3P)."""


def circular_terms(targets: Real, link: Link, noise_variance: float) -> tuple[Complex, Complex]:
    """The Hermitian terms and the symmetric one, both (3P, 3P), for a frame's targets (P, 4)."""
    small = link.n <= _LARGEST_KEPT and len(targets) <= _MOST_TARGETS_KEPT
    build = _kept_scene if small else _Scene
    scene = build(targets.tobytes(), band_of(link), link.waveform, noise_variance)
    return scene.terms(*_known_frames(link))


class _Scene:
    """What layouts share of one frame's work. Its `waveform` says which frames subcarriers are."""

    def __init__(
        self, targets: bytes, band: Band, waveform: Waveform, noise_variance: float
    ) -> None:
        rows = np.frombuffer(targets).reshape(-1, 4)
        kind = BandedFrame if is_banded(rows, band.n) else DenseFrame
        self._frame: FullFrame = kind(rows, band, noise_variance)
        self._noise_variance, self._traces = noise_variance, self._frame.traces()
        self._last_layout: tuple[Indices, tuple[Complex, Complex, Complex]] | None = None
        self._by_carrier: dict[int, Complex] = {}

    def terms(
        self, pilot: Complex, carriers: Indices, without_data: Complex
    ) -> tuple[Complex, Complex]:
        """`circular_terms` for the time frames x (N, 1) and U (N, r), of these `carriers`."""
        frame, last = self._frame, self._last_layout
        # Pilots of any value and power on the same subcarriers share the data's terms.
        if last is None or not np.array_equal(last[0], carriers):
            terms = self._data_terms(carriers, frame.inputs(without_data))
            last = self._last_layout = carriers, terms
        b, of_data, symmetric = last[1]
        # With W = B B^H + T^H T, the pilot's term is <B^H G_m x, B^H G_n x> + <T G_m x, T G_n x>.
        g_x = frame.echoes(frame.inputs(pilot))
        along_b = b.conj().T @ g_x[:, 0]
        return of_data + _inner(along_b) + _inner(frame.whiten(g_x)), symmetric

    def _data_terms(self, carriers: Indices, u: Complex) -> tuple[Complex, Complex, Complex]:
        """B, and the two traces. With <X, Y> = tr(X^H Y) and M0 = (T H)^H T H,

        tr(G_m^H W G_n M) = tr(G_m^H W0 G_n M0) + <T H G_n^H B, T H G_m^H B>
            + <T G_m E, T G_n E> + <B^H G_m E, B^H G_n E>
            - <T G_m U, T G_n U> - <B^H G_m U, B^H G_n U>,
        tr(Z G_m Z G_n) = tr(Z0 G_m Z0 G_n) + tr(B^H G_m E B^H G_n E)
            - <T H G_m^H B, T G_n E> - <T H G_n^H B, T G_m E>.
        """
        frame, (n, rank), size = self._frame, u.shape, len(self._traces[0])
        hermitian, symmetric = (trace.copy() for trace in self._traces)
        if not rank:
            return u, hermitian, symmetric
        e, b = self._corrections(u)
        e_and_u = np.hstack([e, u]).conj().T
        # These become E^H G_m^H B and U^H G_m^H B, one above the other, with m last.
        projections = np.empty((2 * rank, rank, size), complex)
        for part in blocks(rank, n * size, _CACHED_VALUES):
            gh_b = frame.adjoints(b[:, part])
            projections[:, part] = np.tensordot(e_and_u, gh_b, 1)
            t_h_gh_b, t_g_e = frame.receive(gh_b), frame.whiten(frame.echoes(e[:, part]))
            hermitian += _inner(t_h_gh_b).T + _inner(t_g_e)
            crossed = _inner(t_h_gh_b, t_g_e)
            symmetric -= crossed + crossed.T

        eh_gh_b, uh_gh_b = projections[:rank], projections[rank:]
        hermitian += (_inner(eh_gh_b) - _inner(uh_gh_b)).conj()
        hermitian -= self._whitened_products(carriers, u)
        bh_g_e = eh_gh_b.conj().swapaxes(0, 1)
        symmetric += _inner(eh_gh_b, bh_g_e)
        return b, hermitian, symmetric

    def _whitened_products(self, carriers: Indices, u: Complex) -> Complex:
        """<T G_m U, T G_n U>. Each subcarrier's term is kept, as layouts share many."""
        frame, known = self._frame, self._by_carrier
        new = np.flatnonzero([carrier not in known for carrier in carriers.tolist()])
        for part in blocks(len(new), len(u) * len(self._traces[0]), _CACHED_VALUES):
            whitened = frame.whiten(frame.echoes(u[:, new[part]])).swapaxes(0, 1)
            products = whitened.conj().mT @ whitened
            known.update(zip(carriers[new[part]].tolist(), products, strict=True))
        return np.asarray(sum(known[carrier] for carrier in carriers.tolist()))

    def _corrections(self, u: Complex) -> tuple[Complex, Complex]:
        """E and B, both (N, r)."""
        z0h_u, q_u = self._frame.equalise(u)
        # Q = Q^2 + s Z0 Z0^H. Formed directly, U^H Q U would lose a digit for every 10 dB of SNR.
        uh_q_u = q_u.conj().T @ q_u + self._noise_variance * (z0h_u.conj().T @ z0h_u)
        l_inverse = lapack.ztrtri(np.linalg.cholesky(uh_q_u), lower=1)[0]
        return q_u @ l_inverse.conj().T, z0h_u @ l_inverse.conj().T


_kept_scene = lru_cache(maxsize=_FRAMES_KEPT)(_Scene)


@lru_cache(maxsize=1)
def _known_frames(link: Link) -> tuple[Complex, Indices, Complex]:
    """The pilot's time frame (N, 1), the subcarriers without data, and their frames (N, r)."""
    carriers = np.flatnonzero(~link.layout.data)
    symbols = np.vstack([link.layout.pilot, carriers[:, None] == np.arange(link.n)])
    frames = link.waveform.to_time(symbols).T
    return frames[:, :1].copy(), carriers, frames[:, 1:].copy()


def _inner(left: Complex, right: Complex | None = None) -> Complex:
    """The sum of conj(left[..., m]) right[..., n], where `right` is `left` unless it is given."""
    size = left.shape[-1]
    # On real and imaginary parts, BLAS needs no conjugated copy and can use the symmetry.
    first = np.ascontiguousarray(left).reshape(-1, size).view(float)
    second = first if right is None else np.ascontiguousarray(right).reshape(-1, size).view(float)
    sums = (first.T @ second).view(complex)
    by_real, by_imaginary = sums[::2], sums[1::2]
    inner: Complex = by_real - 1j * by_imaginary
    return inner
