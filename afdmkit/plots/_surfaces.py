"""The pilot's matched filter over delay and Doppler, as an image, and its ambiguity function."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from scipy import fft, ndimage

from afdmkit import facts
from afdmkit._arrays import Complex, Indices, Real
from afdmkit._errors import InputError
from afdmkit.model import Link
from afdmkit.model._echoes import Echoes, energies, observe
from afdmkit.model._link import band_of
from afdmkit.model._ramps import doppler_ramp
from afdmkit.plots._image import Range, decibels_of, edges_of, show_levels
from afdmkit.plots._request import Absent, Request, entry_of
from afdmkit.plots._sheet import Sheet
from afdmkit.plots._style import Style, look
from afdmkit.roles._facts import link_of

DELAY, DOPPLER = "Delay l (samples)", "Doppler k (subcarriers)"
_DEPTH_DB = 40
_MOST_SAMPLES = 2**28
# About as many points along an axis as a panel has pixels.
_MOST_POINTS = 1024


@dataclass(frozen=True)
class Surface:
    """|v(k, l)^H r| / |v(0, 0)|^2 on a grid, (K, L). A lone target's peak is its |h|.

    With a pulse, v is scaled to the norm of v(0, 0), and a peak falls with its echo's own norm.
    """

    dopplers: Real
    delays: Real
    heights: Real


def matched_filter(
    link: Link, frame: Complex, dopplers: Range, delays: Range, finest: int = 24
) -> Surface:
    """The surface of a time frame (N,) without its prefix, at up to `finest` points a bin."""
    link.waveform.require_cyclic("a delay-Doppler picture")
    doppler_steps, per_doppler = _grid(dopplers, finest)
    delay_steps, per_delay = _grid(delays, finest)
    if len(doppler_steps) * per_delay * link.n > _MOST_SAMPLES:
        raise InputError(f"the search box is too large to draw at n = {link.n}. Lower k_max.")
    pilot = link.waveform.to_time(link.layout.pilot)
    matched = fft.fft(pilot).conj() / energies(observe(pilot, link))
    seen, band = observe(frame, link), band_of(link)
    heights = np.empty((len(doppler_steps), len(delay_steps)))
    for row, doppler in zip(heights, doppler_steps / per_doppler, strict=True):
        products = fft.fft(seen * doppler_ramp(-doppler, link.n)) * matched
        row[:] = np.abs(band.correlate(products, per_delay).take(delay_steps, mode="wrap"))
    # Dividing by each echo's own norm keeps a peak on its target when there is a pulse.
    heights /= np.sqrt(Echoes.of(link.layout.pilot, link).kept(delay_steps / per_delay))
    return Surface(doppler_steps / per_doppler, delay_steps / per_delay, heights)


def show(axes: Axes, surface: Surface, label: str, colours: str) -> None:
    decibels = decibels_of(surface.heights)
    across, up = edges_of(surface.delays), edges_of(surface.dopplers)
    floor = decibels.max() - _DEPTH_DB
    show_levels(axes, decibels, across, up, floor=floor, colours=colours, label=label)


def draw_ambiguity(sheet: Sheet, request: Request) -> None:
    """The correlation between two echoes of the pilot, over their offset in delay and Doppler."""
    known = [one for _, one in request.of_kind() if facts.PILOT.get(entry_of(one)) is not None]
    if not known or not link_of(known[0].description).layout.pilot.any():
        raise Absent(
            f"no stream of {request.origin} describes a pilot. Record one that comes "
            "after the framer, such as y in a run with no sweep."
        )
    link = link_of(
        max(known, key=lambda one: bool(facts.DELAY_MODEL.get(entry_of(one)))).description
    )
    doppler, delay = 2 * link.k_max + 0.5, link.l_max + 0.5
    pilot = link.waveform.to_time(link.layout.pilot)
    surface = matched_filter(link, pilot, (-doppler, doppler), (-delay, delay))
    count = np.count_nonzero(link.layout.pilot)
    title = f"Ambiguity function of {count} pilot{'s' * int(count != 1)}"
    labels = "Delay offset (samples)", "Doppler offset (subcarriers)"
    image = sheet.panel(title, *labels, wide=True)
    show(image, surface, "Correlation (dB)", "cividis")

    cut = sheet.panel("", labels[0], "Correlation", wide=True)
    (highest,) = cut.plot(surface.delays, surface.heights.max(axis=0), color=look(0)["color"])
    still = surface.heights[np.abs(surface.dopplers).argmin()]
    (level,) = cut.plot(surface.delays, still, "--", color=look(1)["color"])
    cut.set(xlim=image.get_xlim(), ylim=(0, 1.08))
    legend = {"Highest over Doppler": highest, "At equal Doppler": level}
    if sidelobe := highest_sidelobe(surface):
        doppler, delay, height = sidelobe
        ring: Style = {"marker": "o", "ms": 8, "mfc": "none", "ls": "", "clip_on": False}
        image.plot(delay, doppler, mec="black", **ring)
        (legend["Highest sidelobe"],) = cut.plot(delay, height, mec="black", **ring)
        sheet.note(
            f"The highest sidelobe reaches {height:.2f} of the main peak, {abs(delay):.2f} samples "
            f"and {abs(doppler):.2f} subcarriers from it: a target leaks that share of its gain "
            "into an estimate there."
        )
    sheet.legend(cut, dict(legend))


def highest_sidelobe(surface: Surface) -> tuple[float, float, float] | None:
    """The Doppler, delay and height of the highest grid peak half a bin or more from the origin."""
    heights = surface.heights
    # The allowance for rounding makes every point of a level ridge a peak.
    peaks = heights >= (1 - 1e-9) * ndimage.maximum_filter(heights, size=3, mode="nearest")
    peaks &= np.maximum(np.abs(surface.dopplers)[:, None], np.abs(surface.delays)) >= 0.5
    if not peaks.any():
        return None
    row, column = np.unravel_index((heights * peaks).argmax(), heights.shape)
    return float(surface.dopplers[row]), float(surface.delays[column]), float(heights[row, column])


def _grid(limits: Range, finest: int) -> tuple[Indices, int]:
    """Steps that cover `limits`, and how many of them make a bin."""
    low, high = limits
    per_bin = int(np.clip(_MOST_POINTS // max(high - low, 1), 2, finest))
    return np.arange(math.floor(low * per_bin), math.ceil(high * per_bin) + 1), per_bin
