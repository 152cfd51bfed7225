"""The JSON from which the page draws a plot."""

import base64
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Json = dict[str, Any]
WHITE = -1
"""The colour of marks on an image. Other colours are numbered from 0."""
_DEPTH_DB = 40
# No plot on the page is wider.
_MOST_PIXELS = 512


def panel(x_label: str, y_label: str, *drawn: Json, **options: Any) -> Json:
    """The options are those that `drawPanel` in static/plot.js reads.

    `image` lies under the series, `note` stands above them, and `marks` are vertical lines.
    `log` makes y logarithmic, `square` gives both axes one scale, and `cover` is a box that they
    must show. `counted` keeps x's ticks on whole numbers, and `ticks` gives them words.
    """
    return {"xLabel": x_label, "yLabel": y_label, "series": drawn, **options}


def series(label: str, style: str, x: ArrayLike, y: ArrayLike, colour: int = 0) -> Json:
    """`style` is "line", "dashed", "band", "curve" (a line with dots), "dots" or "rings"."""
    return {"label": label, "style": style, "x": _numbers(x), "y": _numbers(y), "colour": colour}


def image(power: Array, x: Array, y: Array) -> Json:
    """Powers (rows, columns) on the even grids `y` and `x`, as bytes over the top 40 dB."""
    for axis, size in enumerate(power.shape):
        if size > _MOST_PIXELS:
            # The largest of each group stands for it, so that no peak is lost.
            starts = np.linspace(0, size, _MOST_PIXELS, endpoint=False).astype(int)
            power = np.maximum.reduceat(power, starts, axis)
    levels = decibels(np.where(np.isfinite(power), power, 0))
    top = float(levels.max())
    shades = np.maximum((levels - top) / _DEPTH_DB + 1, 0)[::-1]
    return {
        "bytes": base64.b64encode((255 * shades).astype(np.uint8).tobytes()).decode(),
        "width": power.shape[1],
        "x": _edges(x),
        "y": _edges(y),
        "levels": [top - _DEPTH_DB, top],
    }


def decibels(power: Array) -> Array:
    return 10 * np.log10(np.maximum(power, 1e-30))


def _edges(grid: Array) -> list[float]:
    half = (grid[-1] - grid[0]) / (2 * len(grid) - 2) if len(grid) > 1 else 0.5
    return [float(grid[0] - half), float(grid[-1] + half)]


def _numbers(values: ArrayLike) -> list[float | None]:
    """JSON has no NaN."""
    flat = np.ravel(values).astype(float)
    numbers: list[float | None] = flat.tolist()
    for place in np.flatnonzero(~np.isfinite(flat)):
        numbers[place] = None
    return numbers
