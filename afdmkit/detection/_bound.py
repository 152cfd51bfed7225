"""The matched-filter bound on the bit error rate."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit.channels._matrix import channel_matrix, usable_paths
from afdmkit.detection._inputs import noise_of
from afdmkit.model import Constellation, Link
from afdmkit.model._echoes import energies

# With no noise, this stands for its deviation, so that a symbol with no energy gives no 0 / 0.
_LEAST_DEVIATION = 1e-150


def matched_filter_bound(targets: ArrayLike, link: Link) -> Real:
    """Return the lowest bit error rate (BER) that any detector can reach in a channel.

    It is the BER of a receiver that is told all the other symbols, and so sees symbol m in plain
    noise. With g as column m of the channel matrix,

        SNR of symbol m = |g|^2 / noise variance.

    The result is the exact BER of the nearest point at that SNR, averaged over the data symbols.

    Args:
        targets: Each scene's paths, as rows [Re h, Im h, k, l] of shape (..., P, 4).
        link: The waveform, layout and noise variance. N may be up to 2,048.

    Returns:
        The BER of each scene, shape (...).

    Examples:
        >>> from afdmkit.detection import matched_filter_bound
        >>> from afdmkit.model import Link
        >>> f"{matched_filter_bound([[1, 0, 0, 0]], Link.paper(n=64, l_max=4, snr_db=10)):.2e}"
        '7.83e-04'
    """
    paths, noise, layout = usable_paths(targets, link), noise_of(link), link.layout
    if not layout.data_count:
        raise InputError("these frames carry no data. Shorten the pilot or its guard.")
    distances, weights = _crossings(layout.constellation)
    rates = np.empty(paths.shape[:-2])
    for scene in np.ndindex(rates.shape):
        heard = energies(channel_matrix(paths[scene], link).T[layout.data])
        amplitudes = np.sqrt(2 * heard) / max(np.sqrt(noise), _LEAST_DEVIATION)
        rates[scene] = (ndtr(-np.outer(amplitudes, distances)) @ weights).mean()
    return rates


def _crossings(constellation: Constellation) -> tuple[Real, Real]:
    """Distances d and weights w for which the BER is the sum of w Q(d / deviation), on one axis.

    Noise that carries a level past a boundary adds or mends one wrong bit.
    """
    levels = np.unique(constellation.points.real)
    axis_bits = max(constellation.bits_per_symbol // 2, 1)
    labels = constellation.demap(levels[:, None])[:, :axis_bits]
    # Rows are the level that was sent. Columns are the level decided, and then the boundary.
    wrong_bits = (labels[:, None] != labels).sum(axis=-1)
    offsets = (levels[1:] + levels[:-1]) / 2 - levels[:, None]
    added = np.diff(wrong_bits, axis=1) * np.sign(offsets)
    return abs(offsets).ravel(), added.ravel() / (len(levels) * axis_bits)
