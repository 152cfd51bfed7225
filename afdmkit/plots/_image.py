"""Levels in dB as an image with a colour bar."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from afdmkit._arrays import Real

Range = tuple[float, float]


def decibels_of(amplitudes: Real) -> Real:
    """20 log10, with a floor of -300 dB so that an exact zero can be drawn."""
    return 20 * np.log10(np.maximum(amplitudes, 1e-15))


def edges_of(centres: Real) -> Range:
    """Where the pixels of an evenly spaced grid begin and end."""
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def show_levels(
    axes: Axes,
    decibels: Real,
    across: Range,
    up: Range,
    *,
    floor: float,
    colours: str,
    label: str = "Gain (dB)",
    shape: Literal["wide", "matrix"] = "wide",
) -> None:
    """Draw `decibels` (rows, columns). Row 0 is at the bottom, except in a matrix."""
    wide = shape == "wide"
    image = axes.imshow(
        decibels,
        colours,
        vmin=floor,
        origin="lower" if wide else "upper",
        extent=(*across, *up),
        aspect="auto" if wide else "equal",
        interpolation="nearest" if wide else "none",
    )
    axes.grid(False)
    # The bar's place is in shares of the panel, so a square panel needs larger ones.
    bar = axes.inset_axes((1.015, 0, 0.018, 1) if wide else (1.03, 0, 0.04, 1))
    axes.figure.colorbar(image, bar, label=label)
