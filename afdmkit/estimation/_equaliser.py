"""The LMMSE equaliser."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError
from afdmkit.model import Link
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._targets import as_targets


@dataclass(frozen=True)
class Equalised:
    """Unbiased `symbols` and the `noise_variance` on each, both (F, data_count)."""

    symbols: Complex
    noise_variance: Real


def equalise(received: ArrayLike, targets: ArrayLike, link: Link) -> Equalised:
    """Estimate the data in demodulated frames (F, N), given targets (P, 4) or (F, P, 4)."""
    if link.noise_variance is None:
        raise InputError("the LMMSE equaliser needs the link's noise_variance.")
    link.waveform.require_cyclic("the equaliser")
    frames, rows = np.asarray(received, complex), as_targets(targets)
    rows = np.where(np.isnan(rows).any(axis=-1, keepdims=True), 0, rows)
    rows = np.broadcast_to(rows, (len(frames), *rows.shape[-2:]))
    symbols = np.zeros((len(frames), link.layout.data_count), complex)
    variance = np.full(symbols.shape, np.inf)
    usable = np.flatnonzero(np.isfinite(frames).all(axis=1) & rows[..., :2].any(axis=(1, 2)))
    if not (usable.size and symbols.size):
        return Equalised(symbols, variance)
    basis = link.waveform.to_time(np.eye(link.n)[link.layout.data])
    pilot = link.waveform.to_time(link.layout.pilot)
    changes = np.flatnonzero((rows[usable[1:]] != rows[usable[:-1]]).any(axis=(1, 2))) + 1
    for first, end in pairwise([0, *changes, len(usable)]):
        run = usable[first:end]
        channel = CyclicChannel(rows[run[0]], link.n, link.delay_model)
        echoes = channel.apply(basis)
        gram = echoes.conj() @ echoes.T
        matched = (link.waveform.to_time(frames[run]) - channel.apply(pilot)) @ echoes.conj().T
        noise = max(link.noise_variance, 1e-12 * np.sum(rows[run[0], :, :2] ** 2))
        share = 2 if link.layout.constellation.real else 1
        if share == 2:
            gram, matched = gram.real, matched.real
        inverse = linalg.inv(gram + noise / share * np.eye(len(gram)))
        error = noise / share * inverse.diagonal().real
        symbols[run] = matched @ inverse.T / (1 - error)
        variance[run] = share * error / (1 - error)
    return Equalised(symbols, variance)
