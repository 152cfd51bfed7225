"""One complex weight for each frequency: OFDM's classic receiver, for any waveform."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Complex, Real
from afdmkit.channels._matrix import channel_of
from afdmkit.estimation._equaliser import FAINTEST, normalise
from afdmkit.estimation._equaliser_solvers import chunks
from afdmkit.model import Link, Ofdm, Waveform
from afdmkit.model._dense import require_dense


def single_tap(received: ArrayLike, targets: ArrayLike, link: Link) -> Complex:
    """Estimate the data, (F, D), in demodulated frames (F, N), given targets (P, 4) or (F, P, 4).

    The channel is taken to be its frequency response H, averaged over the frame. Each frequency
    is multiplied by conj(H) / (|H|^2 + noise + the power that Doppler leaks between frequencies),
    and each symbol is then divided by its gain. For OFDM that comes to y / H. Other waveforms are
    equalised in frequency and transformed back; they need a cyclic prefix, and N up to 2,048.

    The pilot's echo is removed first. Frames that `equalise` erases are zero here too.

    >>> link, paths = Link.paper(snr_db=100), [[0.8, 0, 0, 0], [0, 0.4, 0, 3.5]]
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
        steady = channel.doppler.mean(axis=-1, keepdims=True)
        response = (steady * channel.delay).sum(axis=-2)
        varying = channel.doppler - steady
        leaked = (varying.conj() @ varying.mT / link.n) @ channel.delay
        leakage = np.vecdot(channel.delay.mT, leaked.mT).real
        weights = response.conj() / (abs(response) ** 2 + leakage + noise[rows, None])
        spectra = fft.fft(waveform.to_time(frames[rows]) - echo) * weights
        gains = (weights * response).real
        gains = gains if occupancy is None else gains @ occupancy
        unbiasing = (gains > FAINTEST) / np.maximum(gains, FAINTEST)
        symbols[rows] = (waveform.from_time(fft.ifft(spectra)) * unbiasing)[:, data]
    if link.layout.constellation.real:
        symbols.imag = 0
    return symbols


@lru_cache(maxsize=2)
def _occupancy(waveform: Waveform) -> Real:
    """The share of each symbol's energy (columns) at each frequency (rows)."""
    require_dense(waveform.n, "a single-tap equaliser for a waveform other than OFDM")
    tones = fft.ifft(np.eye(waveform.n), norm="ortho")
    return np.asarray(abs(waveform.from_time(tones)) ** 2)
