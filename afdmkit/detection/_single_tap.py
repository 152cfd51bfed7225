"""One complex weight for each frequency: OFDM's classic receiver, for any waveform."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Complex, Real
from afdmkit.channels._matrix import channel_of
from afdmkit.estimation._equaliser import normalise
from afdmkit.estimation._equaliser_solvers import chunks
from afdmkit.estimation._lmmse import unbiasing
from afdmkit.model import Link, Ofdm, Waveform
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._dense import require_dense


def single_tap(received: ArrayLike, targets: ArrayLike, link: Link) -> Complex:
    """Estimate the data symbols with one weight for each frequency, as an OFDM receiver does.

        weight = conj(H) / (|H|^2 + noise variance + the power that Doppler leaks)

    H is the channel's frequency response, averaged over the frame. The pilot's echo is removed
    first, and each symbol is divided by its gain at the end. For OFDM that comes to y / H. Other
    waveforms are equalised in frequency and transformed back; they need a cyclic prefix, and N up
    to 2,048.

    Args:
        received: DAFT frames, shape (F, N).
        targets: The paths, as rows [Re h, Im h, k, l] of shape (P, 4) or (F, P, 4).
        link: The waveform, layout and noise variance.

    Returns:
        The estimates, shape (F, data_count). Frames that `equalise` erases are zero here too.

    Examples:
        >>> from afdmkit.detection import single_tap
        >>> from afdmkit.model import Link
        >>> link, paths = Link.paper(n=64, l_max=4, snr_db=100), [[0.8, 0, 0, 0], [0, 0.4, 0, 3.5]]
        >>> sent, received = link.simulate(paths, frames=2)
        >>> bool(abs(single_tap(received, paths, link) - sent[:, link.layout.data]).max() < 1e-3)
        True
    """
    waveform, data = link.waveform, link.layout.data
    waveform.require_cyclic("a single-tap equaliser")
    occupancy = None if isinstance(waveform, Ofdm) else _occupancy(waveform)
    frames, scenes, noise = normalise(received, targets, link)
    symbols = np.zeros((len(frames), link.layout.data_count), complex)
    for rows in chunks(np.flatnonzero(np.isfinite(noise)), link.n * scenes.shape[1]):
        channel = channel_of(scenes[rows], link)
        echo = channel.apply(waveform.to_time(link.layout.pilot))
        response, leakage = _response_and_leakage(channel)
        weights = response.conj() / (abs(response) ** 2 + leakage + noise[rows, None])
        spectra = fft.fft(waveform.to_time(frames[rows]) - echo) * weights
        gains = (weights * response).real
        gains = gains if occupancy is None else gains @ occupancy
        symbols[rows] = (waveform.from_time(fft.ifft(spectra)) * unbiasing(gains))[:, data]
    if link.layout.constellation.real:
        symbols.imag = 0
    return symbols


def _response_and_leakage(channel: CyclicChannel) -> tuple[Complex, Real]:
    """At each frequency, (F, N): the response's mean over the frame, and its variance in time."""
    steady = channel.doppler.mean(axis=-1, keepdims=True)
    varying = channel.doppler - steady
    covariance_of_paths = varying.conj() @ varying.mT / varying.shape[-1]
    leakage = np.vecdot(channel.delay.mT, (covariance_of_paths @ channel.delay).mT).real
    return (steady * channel.delay).sum(axis=-2), leakage


@lru_cache(maxsize=2)
def _occupancy(waveform: Waveform) -> Real:
    """The share of each symbol's energy (columns) at each frequency (rows)."""
    require_dense(waveform.n, "a single-tap equaliser for a waveform other than OFDM")
    tones = fft.ifft(np.eye(waveform.n), norm="ortho")
    return np.asarray(abs(waveform.from_time(tones)) ** 2)
