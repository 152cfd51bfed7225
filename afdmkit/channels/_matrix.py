"""A link's channel as an operator on time frames, and as a matrix on symbols."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError
from afdmkit.model import Link, check_paths
from afdmkit.model._channel import ArrayChannel, CyclicChannel
from afdmkit.model._dense import require_dense
from afdmkit.model._link import aperture_of, band_of
from afdmkit.model._targets import as_paths

# 2 GB of complex numbers.
_MOST_ENTRIES = 2**27


def channel_matrix(targets: ArrayLike, link: Link) -> Complex:
    """Return the matrix that takes a frame's sent symbols to its received ones.

        y = G x + w,    G = A H A^H        equation (4) of the paper

    A is the link's waveform, and H its channel in time, with the prefix, the delay model and any
    pulse.

    Args:
        targets: Rows [Re h, Im h, k, l], (..., P, 4). Rows that hold NaN are ignored.
        link: A link with one antenna, and N up to 2,048.

    Returns:
        G, (..., N, N), which may take up to 2 GB.

    Examples:
        >>> from afdmkit.model import Link
        >>> matrix = channel_matrix([[1, 0, 0, 2]], Link.paper(n=64, l_max=4))
        >>> int(abs(matrix[0]).argmax())  # Each sample of delay moves a path 2 N c1 = 11 places.
        22
    """
    n, waveform = link.n, link.waveform
    require_dense(n, "the channel matrix")
    paths = usable_paths(targets, link)
    if paths[..., 0, 0].size * n * n > _MOST_ENTRIES:
        raise InputError(
            f"{paths[..., 0, 0].size} channel matrices at n = {n} would take over 2 GB. "
            f"Ask for at most {_MOST_ENTRIES // n**2} at a time."
        )
    in_time = fft.fft(spectrum_to_time(channel_of(paths, link)), norm="ortho", overwrite_x=True)
    # A transform acts on rows: it turns M into M A^T.
    from_symbols = waveform.from_time(in_time.conj()).conj()
    return waveform.from_time(np.ascontiguousarray(from_symbols.mT)).mT


def spectrum_to_time(channel: CyclicChannel) -> Complex:
    """H F^H, (..., N, N): the time-varying frequency response, entry by entry times F^H."""
    response: Complex = channel.doppler.mT @ channel.delay
    response *= _inverse_dft(response.shape[-1])
    return response


def paths_by_frame(paths: Real, frames: int, link: Link) -> Real:
    """`usable_paths` as each of the frames sees them, (F, P, C).

    They are given once (P, C), for each burst, or for each frame as the channel takes them.
    """
    bursts, spare = divmod(frames, link.burst)
    if spare:
        raise InputError(f"{frames} frames are not whole bursts of {link.burst}.")
    if paths.shape[:-2] not in ((), (frames,), (bursts,)):
        each = f", or one for each burst of {link.burst}" * (link.burst > 1)
        raise InputError(f"{frames} frames need as many sets of targets{each}, got {paths.shape}.")
    if link.burst > 1 and paths.shape[:-2] == (bursts,):
        paths = paths.repeat(link.burst, axis=0)
    paths = np.broadcast_to(paths, (frames, *paths.shape[-2:]))
    if link.burst == 1:
        return paths
    link.waveform.require_cyclic("a burst")
    moved = aperture_of(link).by_frame(paths.reshape(bursts, link.burst, *paths.shape[1:]))
    return np.concatenate([moved.reshape(*paths.shape[:2], 4), paths[..., 4:]], axis=-1)


def channel_of(paths: Real, link: Link) -> CyclicChannel:
    """H for `usable_paths` (..., P, C), exact for a prefix that is not a plain copy too."""
    channel = CyclicChannel(paths, band_of(link))
    if link.antennas > 1:
        channel = ArrayChannel(paths, band_of(link), link.steering(paths[..., 4]))
    if not link.waveform.cyclic:
        # The first l samples of a path come from the prefix: Gamma in equation (3) of the paper.
        delays = paths[..., 3:4].astype(int)
        longest = delays.max(initial=0)
        phases = np.concatenate([link.waveform.prefix_phase(int(longest)), np.ones(link.n)])
        channel.doppler *= phases[longest + np.arange(link.n) - delays]
    return channel


def usable_paths(targets: ArrayLike, link: Link, *, angles: bool = False) -> Real:
    """Checked targets (..., P, C), in which the rows that held NaN are zero.

    A link with several antennas is refused, unless the caller takes `angles`.
    """
    if link.antennas > 1 and not angles:
        raise InputError(
            f"this is for one antenna, and the link has {link.antennas}. Set antennas = 1, or use "
            "the LMMSE equaliser, which combines them."
        )
    rows = as_paths(targets, len(link.columns))
    if np.isinf(rows).any():
        raise InputError("targets must be finite, or NaN to be ignored; these hold infinity.")
    if not link.waveform.cyclic:
        check_paths(rows, link.waveform, link.n)
    return rows


@lru_cache(maxsize=2)
def _inverse_dft(n: int) -> Complex:
    matrix: Complex = fft.ifft(np.eye(n), norm="ortho")
    return matrix
