"""Metrics as curves: over a sweep with their intervals, or scene by scene."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import CARETDOWNBASE
from matplotlib.ticker import MaxNLocator, NullFormatter

from afdmkit._arrays import Array, Real
from afdmkit._errors import InputError
from afdmkit.capture._statistics import scene_filter
from afdmkit.engine._document import Panel, Plot
from afdmkit.plots._request import Request
from afdmkit.plots._series import Values, chosen_plots, is_numeric, slices, statistic_of, x_axis
from afdmkit.plots._sheet import Legend, Sheet, Style, literal, look

_LOG_FROM_RATIO = 5
_OPEN_BAR = 0.6
_MOST_SCENES = 2000

Looks = dict[str, int]
"""The number of each name in a figure, so that it looks the same in every panel."""


def draw_curves(sheet: Sheet, request: Request) -> None:
    plots = chosen_plots(request)
    looks: Looks = {}
    if not request.capture.axes:
        if request.statistic or request.x or request.at:
            raise InputError(
                f"{request.capture._origin} is not a sweep, so its scenes are drawn one by one. "
                "Leave out --statistic, --x and --at."
            )
        for panel in plots[0].panels:
            _draw_scenes(sheet, request, panel, looks)
        return
    sheet.columns = plots[0].columns
    drawn: list[Values] = []
    statistics = {request.statistic or plot.statistic for plot in plots}
    for plot in plots:
        for panel in plot.panels:
            drawn += _draw_sweep(sheet, request, plot, panel, looks, len(statistics) > 1)
    _explain(sheet, request, drawn, " or ".join(sorted(statistics)))


def _draw_sweep(
    sheet: Sheet, request: Request, plot: Plot, panel: Panel, looks: Looks, name_statistic: bool
) -> list[Values]:
    capture, x = request.capture, x_axis(request, plot)
    statistic = request.statistic or plot.statistic
    where = " and ".join(filter(None, [panel.where, request.where])) or None
    parts, ticks = slices(request, x), capture.axes[x]
    numeric = is_numeric(ticks)
    order = np.argsort(ticks) if numeric else np.arange(len(ticks))
    places = np.array(ticks, float)[order] if numeric else order.astype(float)

    def along(metric: str) -> list[Values]:
        grid = statistic_of(capture, metric, statistic, where)
        return [Values(*(field[index][order] for field in grid)) for index in parts.values()]

    curves = {name: along(metric) for name, metric in panel.curves.items()}
    across = along(panel.x_metric) if panel.x_metric else []
    drawn = [values for curve in curves.values() for values in curve]
    x_label = plot.x_label if plot.x_label and plot.x in (x, None) else x
    y_label = panel.y_label or (next(iter(panel.curves)) if len(curves) == 1 else "")
    axes = sheet.panel(
        panel.title or panel.where or "",
        panel.x_label or panel.x_metric or x_label,
        f"{y_label} ({statistic})" if name_statistic else y_label,
    )
    _scale(axes, "y", drawn, list(panel.curves.values()))
    if panel.x_metric:
        _scale(axes, "x", across, [panel.x_metric])
    else:
        _mark_axis(axes, ticks)

    legend: Legend = {}
    for row, (name, curve) in enumerate(curves.items()):
        for column, (part, values) in enumerate(zip(parts, curve, strict=True)):
            label = part if part and len(curves) == 1 else ", ".join(filter(None, [name, part]))
            number = looks.setdefault(part or name, len(looks))
            style = _style(
                number, row if part and len(curves) > 1 else None, numeric or bool(across)
            )
            # Names have no order, so their points stand side by side with no line between.
            shift = 0 if numeric else 0.6 * ((len(legend) + 0.5) / len(drawn) - 0.5)
            # Markers alternate in size, so that curves that agree do not hide each other.
            size = (5, 3.2)[len(legend) % 2] * (1 if len(ticks) < 20 else 0.7)
            _draw_curve(axes, across[column] if across else places + shift, values, style, size)
            legend[label] = Line2D([], [], **style)
    if list(legend) != [y_label]:
        sheet.legend(axes, legend)
    if across:
        _label_ends(axes, across[0], drawn[0], [ticks[place] for place in order])
        sheet.note(f"Labels at the ends of a curve give: {x_label}.")
    if not any(values.scenes.any() for values in drawn):
        axes.text(0.5, 0.5, "no scene has a value", ha="center", transform=axes.transAxes)
    if axes.get_yscale() == "log" and any(_reaches_zero(values).any() for values in drawn):
        sheet.note("A bar that ends in an arrow reaches zero.")
    return drawn + across


def _style(number: int, metric: int | None, joined: bool) -> Style:
    """In a grid, `metric` picks the dashes or, with no line, the marker; `number` the rest."""
    own = look(number if metric is None else metric)
    if joined:
        return look(number) | {"linestyle": own["linestyle"]}
    return look(number) | {"marker": own["marker"], "linestyle": "none"}


def _draw_curve(axes: Axes, x: Real | Values, y: Values, style: Style, size: float) -> None:
    places = x.centre if isinstance(x, Values) else x
    left = x.is_limit if isinstance(x, Values) else np.zeros(len(places), bool)
    hollow = y.left_out + (x.left_out if isinstance(x, Values) else 0) > 0
    measured = ~(y.is_limit | left)
    alone: Style = style | {"linestyle": "none"}
    whole = (measured & ~hollow).tolist()
    axes.plot(places, np.where(measured, y.centre, np.nan), markevery=whole, ms=size, **style)
    apart: tuple[tuple[Array, Style], ...] = (
        (measured & hollow, {"ms": size, "mfc": "white"}),
        (y.is_limit, {"marker": "v", "ms": size + 2, "mfc": "none"}),
        (left & ~y.is_limit, {"marker": "<", "ms": size + 2, "mfc": "none"}),
    )
    for chosen, changes in apart:
        if chosen.any():
            axes.plot(places[chosen], y.centre[chosen], **alone | changes)

    bar = {"color": style["color"], "linewidth": 0.6, "alpha": 0.4, "zorder": 1.8}
    endless = _reaches_zero(y) & (axes.get_yscale() == "log")
    low = np.where(endless, _OPEN_BAR * y.centre, y.low)
    shown = measured & np.isfinite(low)
    axes.vlines(places[shown], low[shown], y.high[shown], **bar)
    if endless.any():
        axes.plot(places[endless], low[endless], ls="", marker=CARETDOWNBASE, ms=3, mew=0, **bar)
    if isinstance(x, Values):
        shown = measured & ((x.low > 0) | (axes.get_xscale() != "log"))
        axes.hlines(y.centre[shown], x.low[shown], x.high[shown], **bar)


def _reaches_zero(values: Values) -> Array:
    return (values.low <= 0) & ~values.is_limit


def _scale(axes: Axes, side: str, drawn: list[Values], metrics: list[str]) -> None:
    centres = np.concatenate([values.centre for values in drawn])
    near_zero = any((values.is_limit | (values.low < 0)).any() for values in drawn)
    if _suits_log(centres, metrics, 0 if near_zero else _LOG_FROM_RATIO):
        _use_log(axes, side)


def _suits_log(values: Real, metrics: list[str], ratio: float) -> bool:
    finite = values[np.isfinite(values)]
    if not len(finite) or any(metric.endswith("_db") for metric in metrics):
        return False
    return bool(finite.min() > 0 and finite.max() > ratio * finite.min())


def _use_log(axes: Axes, side: str) -> None:
    axes.set(**{f"{side}scale": "log"})
    if side == "x":
        axes.xaxis.set_minor_formatter(NullFormatter())


def _mark_axis(axes: Axes, ticks: list[Any]) -> None:
    if not is_numeric(ticks):
        labels = [literal(str(tick), 18, lines=1) for tick in ticks]
        crowded = len(labels) * max(map(len, labels)) > 26
        tilt: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(ticks)), labels, **(tilt if crowded else {}))
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif min(ticks) > 0 and max(ticks) >= 100 * min(ticks) and np.median(ticks) < max(ticks) / 4:
        _use_log(axes, "x")
    elif all(isinstance(tick, int) for tick in ticks):
        axes.xaxis.set_major_locator(_whole_numbers())


def _whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)


def _label_ends(axes: Axes, x: Values, y: Values, ticks: list[Any]) -> None:
    axes.margins(0.15)
    for end in {0, len(ticks) - 1}:
        place, text = (x.centre[end], y.centre[end]), literal(str(ticks[end]), 12, lines=1)
        axes.annotate(text, place, (4, 4), textcoords="offset points", fontsize=7)


def _explain(sheet: Sheet, request: Request, drawn: list[Values], statistic: str) -> None:
    scenes = np.concatenate([values.scenes for values in drawn])
    count = " to ".join(f"{number:,}" for number in sorted({scenes.min(), scenes.max()}))
    rule = f" with {request.where}" if request.where else ""
    fixed = "".join(f", at {name} = {value}" for name, value in request.at.items())
    sheet.note(
        f"{statistic.capitalize()} over {count} scene{'s' * (count != '1')}{rule}{fixed}; bars "
        "are 95% intervals.",
        first=True,
    )
    if most := max(values.left_out.max() for values in drawn):
        sheet.note(
            f"Hollow or missing markers leave out flagged scenes (up to {most:,} at a point), so "
            "curves there may cover different scenes."
        )
    if most := max(values.flagged_but_kept.max() for values in drawn):
        sheet.note(f"Flagged scenes that have a value are counted (up to {most:,} at a point).")
    if any(values.is_limit.any() for values in drawn):
        sheet.note("A lone triangle is an upper limit: the measured error rate is zero.")


def _draw_scenes(sheet: Sheet, request: Request, panel: Panel, looks: Looks) -> None:
    axes = sheet.panel("", "Scene", panel.y_label)
    legend: Legend = {}
    drawn = []
    for name, metric in panel.curves.items():
        values = request.capture.metric(metric)
        scenes = np.arange(len(values))
        if request.where:
            lookup = partial(request.capture._values, point=0)
            scenes = scenes[scene_filter(request.where, lookup, len(values))]
            sheet.note(f"Scenes with {request.where}.")
        if len(scenes) > _MOST_SCENES:
            sheet.note(f"Metrics are shown for the first {_MOST_SCENES:,} scenes.")
        scenes = scenes[:_MOST_SCENES]
        drawn.append(values[scenes])
        if missing := np.count_nonzero(~np.isfinite(drawn[-1])):
            sheet.note(f"{name} has no value in {missing} flagged of {len(scenes)} scenes.")
        style: Style = dict(look(looks.setdefault(name, len(looks))), linestyle="none", mfc="none")
        size = 4 if len(scenes) < 100 else 1.5
        (legend[name],) = axes.plot(scenes, drawn[-1], ms=size, **style)
    if _suits_log(np.concatenate(drawn), list(panel.curves.values()), _LOG_FROM_RATIO):
        _use_log(axes, "y")
    axes.xaxis.set_major_locator(_whole_numbers())
    if list(legend) != [panel.y_label]:
        sheet.legend(axes, legend)
