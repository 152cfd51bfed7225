"""A curve's markers and bars, and the scales that suit it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWNBASE
from matplotlib.ticker import MaxNLocator, NullFormatter

from afdmkit._arrays import Array, Real
from afdmkit._report._words import written
from afdmkit.plots._series import Values, is_numeric
from afdmkit.plots._sheet import literal
from afdmkit.plots._style import Style, background, paler, scale_of

# Values that span less than this factor would have too few labelled ticks on a log axis.
LOG_FROM_RATIO = 5
# On a log axis, a bar that reaches zero is cut off at this share of its marker's value.
_OPEN_BAR = 0.6


def draw_curve(axes: Axes, x: Real | Values, y: Values, style: Style, size: float) -> None:
    size *= scale_of("lines.markersize")
    places = x.centre if isinstance(x, Values) else x
    left = x.is_limit if isinstance(x, Values) else np.zeros(len(places), bool)
    hollow = y.left_out + (x.left_out if isinstance(x, Values) else 0) > 0
    measured = ~(y.is_limit | left)
    alone: Style = style | {"linestyle": "none"}
    whole = (measured & ~hollow).tolist()
    axes.plot(places, np.where(measured, y.centre, np.nan), markevery=whole, ms=size, **style)
    apart: tuple[tuple[Array, Style], ...] = (
        (measured & hollow, {"ms": size, "mfc": background()}),
        (y.is_limit, {"marker": "v", "ms": size + 2, "mfc": "none"}),
        (left & ~y.is_limit, {"marker": "<", "ms": size + 2, "mfc": "none"}),
    )
    for chosen, changes in apart:
        if chosen.any():
            axes.plot(places[chosen], y.centre[chosen], **alone | changes)

    if not style["marker"]:
        return
    bar: Style = {"color": paler(style["color"], 0.4), "linewidth": 0.6, "zorder": 1.8}
    endless = reaches_zero(y) & (axes.get_yscale() == "log")
    low = np.where(endless, _OPEN_BAR * y.centre, y.low)
    shown = measured & np.isfinite(low)
    axes.vlines(places[shown], low[shown], y.high[shown], **bar)
    if endless.any():
        axes.plot(places[endless], low[endless], ls="", marker=CARETDOWNBASE, ms=3, mew=0, **bar)
    if isinstance(x, Values):
        shown = measured & ((x.low > 0) | (axes.get_xscale() != "log"))
        axes.hlines(y.centre[shown], x.low[shown], x.high[shown], **bar)


def has_bars(values: Values) -> bool:
    return bool(((values.high > values.low) & ~values.is_limit).any())


def reaches_zero(values: Values) -> Array:
    return (values.low <= 0) & ~values.is_limit


def scale(axes: Axes, side: str, drawn: list[Values], units: list[str]) -> None:
    centres = np.concatenate([values.centre for values in drawn])
    near_zero = any((values.is_limit | (values.low < 0)).any() for values in drawn)
    if suits_log(centres, units, 0 if near_zero else LOG_FROM_RATIO):
        use_log(axes, side)


def suits_log(values: Real, units: list[str], ratio: float) -> bool:
    finite = values[np.isfinite(values)]
    if not len(finite) or "dB" in units:
        return False
    return bool(finite.min() > 0 and finite.max() > ratio * finite.min())


def use_log(axes: Axes, side: str) -> None:
    axes.set(**{f"{side}scale": "log"})
    if side == "x":
        axes.xaxis.set_minor_formatter(NullFormatter())


def mark_axis(axes: Axes, ticks: list[Any]) -> None:
    if not is_numeric(ticks):
        labels = [literal(written(str(tick)), 18, lines=1) for tick in ticks]
        crowded = len(labels) * max(map(len, labels)) > 26
        tilt: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(ticks)), labels, **(tilt if crowded else {}))
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif min(ticks) > 0 and max(ticks) >= 100 * min(ticks) and np.median(ticks) < max(ticks) / 4:
        use_log(axes, "x")
    elif all(isinstance(tick, int) for tick in ticks):
        axes.xaxis.set_major_locator(whole_numbers())


def whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)


def label_ends(axes: Axes, x: Values, y: Values, ticks: list[Any]) -> None:
    axes.margins(0.15)
    for end in {0, len(ticks) - 1}:
        place, text = (x.centre[end], y.centre[end]), literal(str(ticks[end]), 12, lines=1)
        axes.annotate(text, place, (4, 4), textcoords="offset points", fontsize="small")
