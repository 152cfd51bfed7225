"""Which panels of curves to draw: the flowgraph's own, or some for its main metrics."""

from afdmkit._errors import InputError, unknown
from afdmkit._report._accuracy import ROLES
from afdmkit._report._index import Index
from afdmkit._report._screen import shown_metrics
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.engine._document import Panel, Plot, parse_document
from afdmkit.plots._request import Absent, Request
from afdmkit.plots._series import free_axes

_MOST_PANELS = 24


def chosen_plots(request: Request) -> list[Plot]:
    """The flowgraph's plots that fit the sweep that was run, or else one of its main metrics."""
    capture = request.capture
    if not capture.metrics:
        raise Absent(f"{request.origin} holds no metrics, so it has no curves.")
    plots = [
        plot
        for name, plot in written_plots(capture).items()
        if request.table in (None, name) and capture.axes and not request.metrics
        if request.table or request.x or plot.x in (None, *free_axes(request))
    ]
    if plots:
        return plots
    panels = _default_panels(request)
    return [Plot(panels=panels, columns=2 if len(panels) == 4 else 3)]


def written_plots(capture: Capture) -> dict[str, Plot]:
    flowgraph = contents_of(capture).manifest.flowgraph or {}
    return parse_document({"plots": flowgraph.get("plots", {})}).plots


def shared_axis(index: Index, metrics: list[str]) -> str:
    """The words for an axis that these metrics are drawn on, or "" if they have none in common."""
    labels = {index.words(metric).axis for metric in metrics if index.role(metric)}
    labels = labels or {index.words(metric).axis for metric in metrics}
    return labels.pop() if len(labels) == 1 else ""


def _default_panels(request: Request) -> list[Panel]:
    """Metrics with the same column share a panel, and so do those of one quantity."""
    index = request.index
    groups: dict[str, list[str]] = {}
    for asked in dict.fromkeys(request.metrics or _main_metrics(index)):
        metric = index.last_column(asked) if asked in index.metrics else asked
        if metric not in request.capture.metrics:
            raise unknown("metric", asked, request.capture.metrics)
        group = groups.setdefault(metric.partition(".")[2] or index.words(metric).axis, [])
        if metric not in group:
            group.append(metric)
    if len(groups) > _MOST_PANELS:
        raise InputError(
            f"these metrics need {len(groups)} panels, and the limit is {_MOST_PANELS}. "
            "Choose some with --metric."
        )
    return [_panel(index, metrics) for metrics in groups.values()]


def _main_metrics(index: Index) -> list[str]:
    """As on the first screen, errors in metres come before the paper's."""
    shown = shown_metrics(index)
    physical = index.metrics_as(*ROLES) if index.role(shown[0]) == "mse" else []
    return [*filter(index.has_values, physical), *shown]


def _panel(index: Index, metrics: list[str]) -> Panel:
    axis = shared_axis(index, metrics) or metrics[0].partition(".")[2].capitalize()
    if len(metrics) > 1:
        return Panel(curves=dict(zip(index.labels(metrics), metrics, strict=True)), y_label=axis)
    # A lone curve has no legend, so its axis names it.
    (metric,) = metrics
    label = index.words(metric).label
    if "." in metric and "MSE" in axis:
        axis = axis.replace("MSE", label)
    elif (index.role(metric) or "." in metric) and label.lower() not in axis.lower():
        axis = f"{label}, {axis[0].lower()}{axis[1:]}"
    elif axis == "Error rate":
        axis = label
    return Panel(curves={axis: metric}, y_label=axis)
