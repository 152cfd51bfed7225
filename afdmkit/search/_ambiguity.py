"""How alike the pilot's echoes from two places are, and whether that hides where a target is."""

import math
from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from afdmkit._arrays import Array, Complex, Real
from afdmkit._errors import InputError
from afdmkit.model._echoes import Echoes, observe
from afdmkit.model._link import Link, band_of
from afdmkit.model._ramps import doppler_ramp

ALIAS_LIKENESS = 0.99
_POINTS_PER_BIN = 4
_PEAKS_REFINED = 4
# A grid point under this share of the highest cannot be near an alias.
_WORTH_CLIMBING = 0.7
# A peak this close to the target, in bins, is the target's own.
_OWN_PEAK = 0.5


def ambiguity(
    link: Link,
    doppler: ArrayLike,
    delay: ArrayLike,
    true_doppler: ArrayLike = 0,
    true_delay: ArrayLike = 0,
) -> Complex:
    """Return the pilot's ambiguity function: how well an echo from one place matches another's.

        gamma = v(k, l)^H v(true k, true l)     as in equation (43) of the paper

    v is the pilot's observed echo. At the true place, gamma is the pilot's energy, and high
    sidelobes elsewhere show where one target can bias another or be mistaken for it.

    Args:
        link: The waveform and the pilot.
        doppler: The Dopplers k to try, in bins.
        delay: The delays l to try, in bins.
        true_doppler: The target's Doppler, in bins.
        true_delay: The target's delay, in bins.

    Returns:
        gamma, in the shape to which the four arrays broadcast. Dopplers (K, 1) and delays (L,)
        give a grid (K, L).

    Examples:
        >>> from afdmkit.bounds import ambiguity
        >>> from afdmkit.model import Link
        >>> abs(ambiguity(Link.paper(), 0.3, [4, 5], true_doppler=0.3, true_delay=4)).round()
        array([3000.,    0.])
    """
    link.waveform.require_cyclic("the ambiguity function")
    places = [np.asarray(value) for value in (doppler, delay, true_doppler, true_delay)]
    if any(value.dtype.kind not in "iuf" or not np.isfinite(value).all() for value in places):
        raise InputError("the ambiguity function takes finite real Dopplers and delays, in bins.")
    try:
        np.broadcast_shapes(*(value.shape for value in places))
    except ValueError:
        shapes = ", ".join(str(value.shape) for value in places)
        raise InputError(
            f"Dopplers and delays of shapes {shapes} do not broadcast. "
            "For a grid, pass doppler[:, None] and delay."
        ) from None
    doppler, delay, true_doppler, true_delay = (value.astype(float) for value in places)
    products = _delayed(link, delay).conj() * _echo(link, true_doppler, true_delay)
    gamma: Complex = np.vecdot(doppler_ramp(doppler, link.n), products)
    return gamma


@lru_cache(maxsize=256)
def alias_warning(link: Link) -> str | None:
    """Why the pilot cannot tell where in the search box a single target is, if it cannot.

    An alias is a separate peak of the normalised ambiguity function that reaches 0.99.
    """
    if not link.layout.pilot.any():
        return "no pilot: the frame holds nothing that the receiver knows. Add a pilot."
    link.waveform.require_cyclic("the search for aliases")
    # Seen from these two corners, the box holds every offset between two targets or its negative.
    # With a pulse, likeness also depends on where between two samples the target is.
    delays = [0, min(0.5, link.l_max)] if link.rolloff else [0]
    for corner in np.array(list(product([-link.k_max, link.k_max], delays)), float):
        for peak in _sidelobes(link, corner):
            likeness, place = _climb(link, peak, corner)
            if likeness >= ALIAS_LIKENESS and np.abs(place - corner).max() >= _OWN_PEAK:
                doppler, delay = np.abs(place - corner)
                return (
                    f"aliased pilot: targets {doppler:.2f} Doppler bins and {delay:.2f} delay bins "
                    f"apart give echoes that are {likeness:.1%} alike. Use more pilots, place "
                    "them irregularly, or shrink the search box."
                )
    return None


def _spectrum(link: Link) -> Complex:
    spectrum: Complex = fft.fft(link.waveform.to_time(link.layout.pilot))
    return spectrum


def _delayed(link: Link, delay: Array) -> Complex:
    delayed: Complex = fft.ifft(_spectrum(link) * band_of(link).response(delay))
    return delayed


def _echo(link: Link, doppler: Array, delay: Array) -> Complex:
    return observe(doppler_ramp(doppler, link.n) * _delayed(link, delay), link)


def _sidelobes(link: Link, target: Real) -> Real:
    """The places (M, 2) of the highest grid peaks of |gamma| other than the target's own."""
    dopplers, delays = (
        np.arange(math.ceil(low * _POINTS_PER_BIN), math.floor(high * _POINTS_PER_BIN) + 1)
        for low, high in (link.doppler_range, link.delay_range)
    )
    echo, matched = _echo(link, target[0], target[1]), _spectrum(link).conj()
    surface = np.empty((len(dopplers), len(delays)))
    for row, doppler in zip(surface, dopplers / _POINTS_PER_BIN, strict=True):
        products = fft.fft(echo * doppler_ramp(-doppler, link.n)) * matched
        row[:] = abs(band_of(link).correlate(products, _POINTS_PER_BIN).take(delays, mode="wrap"))
    surface /= np.sqrt(Echoes.of(link.layout.pilot, link).kept(delays / _POINTS_PER_BIN))
    # The allowance for rounding makes every point of a level ridge a peak.
    peaks = surface >= (1 - 1e-9) * ndimage.maximum_filter(surface, size=3, mode="nearest")
    rows, columns = np.nonzero(peaks & (surface > _WORTH_CLIMBING * surface.max()))
    order = np.argsort(-surface[rows, columns], kind="stable")
    places = np.column_stack([dopplers[rows], delays[columns]])[order] / _POINTS_PER_BIN
    apart: Real = places[np.abs(places - target).max(axis=1) >= _OWN_PEAK]
    return apart[:_PEAKS_REFINED]


def _climb(link: Link, place: Real, target: Real) -> tuple[float, Real]:
    """The height and place of the peak near `place`, on ever finer grids inside the box."""
    echo = _echo(link, target[0], target[1])
    for reach in (1 / 4, 1 / 16, 1 / 64):
        offsets = np.linspace(-reach, reach, 7)
        dopplers = np.clip(place[0] + offsets, *link.doppler_range)
        delays = np.clip(place[1] + offsets, *link.delay_range)
        others = _echo(link, dopplers[:, None], delays)
        norms = np.linalg.norm(others, axis=-1) * np.linalg.norm(echo)
        likeness = np.abs(np.vecdot(others, echo)) / np.maximum(norms, np.finfo(float).tiny)
        row, column = np.unravel_index(likeness.argmax(), likeness.shape)
        place = np.array([dopplers[row], delays[column]])
    return float(likeness.max()), place
