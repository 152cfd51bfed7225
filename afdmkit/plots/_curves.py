"""Metrics as curves: over a sweep with their intervals, or scene by scene."""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit._report._table import counted
from afdmkit._report._words import setting_words
from afdmkit.capture._statistics import scene_filter
from afdmkit.engine._document import Panel, Plot
from afdmkit.plots._marks import (
    LOG_FROM_RATIO,
    draw_curve,
    has_bars,
    label_ends,
    mark_axis,
    reaches_zero,
    scale,
    suits_log,
    use_log,
    whole_numbers,
)
from afdmkit.plots._panels import chosen_plots, shared_axis
from afdmkit.plots._request import Request
from afdmkit.plots._series import (
    Values,
    alike_slices,
    curve_of,
    is_numeric,
    label_of,
    setting_text,
    slices,
    statistic_of,
    x_axis,
)
from afdmkit.plots._sheet import Legend, Sheet
from afdmkit.plots._style import Style, look

_MOST_SCENES = 2000

Looks = dict[str, int]
"""The number of each name in a figure, so that it looks the same in every panel."""


def draw_curves(sheet: Sheet, request: Request) -> None:
    plots = chosen_plots(request)
    looks: Looks = {}
    if not request.capture.axes:
        if request.statistic or request.x or request.at:
            raise InputError(
                f"{request.origin} is not a sweep, so its scenes are drawn one by one. "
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


class _Curve(NamedTuple):
    """`row` counts the panel's metrics, and `part` names the values of the other axes."""

    name: str
    row: int
    part: str
    y: Values
    x: Values | None


def _curves(request: Request, panel: Panel, x: str, statistic: str, order: Array) -> list[_Curve]:
    """A bound that several slices share is one curve, and a curve with no value is none."""
    index, parts = request.index, slices(request, x)
    where = " and ".join(filter(None, [panel.where, request.where])) or None
    across = statistic_of(index, panel.x_metric, statistic, where) if panel.x_metric else None
    curves = []
    for row, (name, metric) in enumerate(panel.curves.items()):
        grid, groups = statistic_of(index, metric, statistic, where), [[part] for part in parts]
        if across is None and len(parts) > 1:
            alike = alike_slices(index, metric, parts)
            is_reference = len(alike) == 1 and len(panel.curves) > 1
            groups = alike if index.words(metric).is_bound or is_reference else groups
        for group in groups:
            y, x_values = curve_of(grid, group, order), across and curve_of(across, group, order)
            curves.append(_Curve(name, row, label_of(group, parts), y, x_values))
    return [curve for curve in curves if curve.y.scenes.any()] or curves


def _draw_sweep(
    sheet: Sheet, request: Request, plot: Plot, panel: Panel, looks: Looks, name_statistic: bool
) -> list[Values]:
    index, x = request.index, x_axis(request, plot)
    statistic, ticks = request.statistic or plot.statistic, request.capture.axes[x]
    numeric = is_numeric(ticks)
    order = np.argsort(ticks) if numeric else np.arange(len(ticks))
    places = np.array(ticks, float)[order] if numeric else order.astype(float)
    curves, metrics = _curves(request, panel, x, statistic, order), list(panel.curves.values())
    drawn, across = [one.y for one in curves], [one.x for one in curves if one.x]

    swept = plot.x_label if plot.x_label and plot.x in (x, None) else setting_words(x).axis
    x_label = shared_axis(index, [panel.x_metric]) if panel.x_metric else swept
    y_label = panel.y_label or shared_axis(index, metrics)
    axes = sheet.panel(
        panel.title or panel.where or "",
        panel.x_label or x_label,
        f"{y_label} ({statistic})" if name_statistic else y_label,
    )
    if {index.role(metric) for metric in metrics} <= {"pd", "pd_bound"}:
        axes.set_ylim(-0.02, 1.02)
    else:
        scale(axes, "y", drawn, [index.words(metric).unit for metric in metrics])
    if panel.x_metric:
        scale(axes, "x", across, [index.words(panel.x_metric).unit])
    else:
        mark_axis(axes, ticks)

    legend: Legend = {}
    split = {curve.name for curve in curves if curve.part}
    is_grid = len(split) > 1
    for name, row, part, values, x_values in curves:
        named = is_grid or not part or (index.words(metrics[row]).is_bound and len(metrics) > 1)
        label = ", ".join(filter(None, [name * named, part]))
        number = looks.setdefault(part or name, len(looks))
        style = _style(number, row if is_grid else None, numeric or bool(across))
        if numeric and index.role(metrics[row]) == "pd_bound":
            style["marker"] = ""
        # Names have no order, so their points stand side by side with no line between.
        shift = 0 if numeric else 0.6 * ((len(legend) + 0.5) / len(drawn) - 0.5)
        # Markers alternate in size, so that curves that agree do not hide each other.
        size = (5, 3.2)[len(legend) % 2] * (1 if len(ticks) < 20 else 0.7)
        draw_curve(axes, x_values or places + shift, values, style, size)
        legend[label] = Line2D([], [], **style)
    if list(legend) != [y_label]:
        sheet.legend(axes, legend)
    if across:
        label_ends(axes, across[0], drawn[0], [ticks[place] for place in order])
        sheet.note(f"Labels at the ends of a curve give: {swept}.")
    if not any(values.scenes.any() for values in drawn):
        axes.text(0.5, 0.5, "no scene has a value", ha="center", transform=axes.transAxes)
    if axes.get_yscale() == "log" and any(reaches_zero(values).any() for values in drawn):
        sheet.note("A bar that ends in an arrow reaches zero.")
    return drawn + across


def _style(number: int, metric: int | None, joined: bool) -> Style:
    """In a grid, `metric` picks the dashes or, with no line, the marker; `number` the rest."""
    own = look(number if metric is None else metric)
    if joined:
        return look(number) | {"linestyle": own["linestyle"]}
    return look(number) | {"marker": own["marker"], "linestyle": "none"}


def _explain(sheet: Sheet, request: Request, drawn: list[Values], statistic: str) -> None:
    scenes = np.concatenate([values.scenes for values in drawn])
    count = f"{scenes.min():,} to " * int(np.ptp(scenes) > 0) + counted(scenes.max(), "scene")
    if frames := request.index.frames_per_scene():
        count += f" of {counted(frames, 'frame')}"
    rule = f" with {request.where}" if request.where else ""
    fixed = "".join(f", at {setting_text(name, value)}" for name, value in request.at.items())
    bars = "; bars are 95% intervals" * any(map(has_bars, drawn))
    sheet.note(f"{statistic.capitalize()} over {count}{rule}{fixed}{bars}.", first=True)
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
        if np.isnan(values).all() and len(panel.curves) > 1:
            continue
        scenes = np.arange(len(values))
        if request.where:
            lookup = partial(request.index.values, point=0)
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
    units = [request.index.words(metric).unit for metric in panel.curves.values()]
    if drawn and suits_log(np.concatenate(drawn), units, LOG_FROM_RATIO):
        use_log(axes, "y")
    axes.xaxis.set_major_locator(whole_numbers())
    if list(legend) != [panel.y_label]:
        sheet.legend(axes, legend)
