"""The one way in. Matplotlib loads when the first picture is drawn."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afdmkit._errors import InputError, unknown
from afdmkit.capture._reader import Capture
from afdmkit.plots._panels import written_plots
from afdmkit.plots._request import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPTIONS = {
    "curves": {"metric", "x", "statistic", "where"},
    "surface": {"scene", "stream"},
    "spectrum": {"scene", "stream"},
    "constellation": {"scene", "stream"},
    "ambiguity": {"stream"},
    "tracks": {"scene", "stream"},
    "map": {"scene", "stream"},
    "channel": {"scene", "stream"},
}
# The widths of one column and of both in IEEE's journals.
_INCHES = {"column": 3.5, "page": 7.16}


def plot(
    capture: Capture | str | Path,
    kind: str | None = None,
    *,
    metric: str | Sequence[str] = (),
    x: str | None = None,
    statistic: str | None = None,
    where: str | None = None,
    at: Mapping[str, Any] | None = None,
    scene: int | None = None,
    stream: str | None = None,
    size: str | None = None,
) -> "Figure":
    """Draw the results of a run as a Matplotlib figure, which you can adjust and then save.

    Your own Matplotlib settings take precedence over afdmkit's look.

    Args:
        capture: The result of a run, or the path of its capture.
        kind: "curves", "surface", "spectrum", "constellation", "ambiguity", "map", "tracks",
            "channel", or the name of one of the flowgraph's own plots. By default, a sweep gives
            its curves and any other run gives an overview.
        metric: For curves, one or more metrics to draw, such as "mse.delay".
        x: For curves, the swept setting to put on the horizontal axis.
        statistic: For curves, "mean" or "median" over the scenes.
        where: For curves, a rule for which scenes count, such as "weakest_path >= 0.1".
        at: Values at which to fix swept settings, such as `{"snr_db": 10}`.
        scene: For the other kinds, the scene to show, counted from 0.
        stream: For the other kinds, the recorded stream to show, if several would do.
        size: "column" (3.5 inches) or "page" (7.16 inches), to fit a two-column journal.

    Returns:
        The figure. It does not belong to pyplot, so save it with its own `savefig`.

    Examples:
        >>> import afdmkit
        >>> from afdmkit.plots import plot
        >>> result = afdmkit.run("link", {"scenes": 1, "frames": 4})
        >>> plot(result, "spectrum").axes[0].get_xlabel()
        'Baseband frequency (MHz)'
    """
    from afdmkit.plots._drawing import draw

    if statistic not in (None, "mean", "median"):
        raise unknown("statistic", statistic, ["mean", "median"])
    if size is not None and size not in _INCHES:
        raise unknown("size", size, _INCHES)
    if scene is not None and scene < 0:
        raise InputError(f"scenes are counted from 0, so there is no scene {scene}.")
    metrics = [metric] if isinstance(metric, str) else list(metric)
    options = {"x": x, "statistic": statistic, "where": where, "scene": scene, "stream": stream}
    given = {name for name, value in options.items() if value is not None}
    given |= {"metric"} if metrics else set()
    with nullcontext(capture) if isinstance(capture, Capture) else Capture(capture) as opened:
        table = kind if kind in written_plots(opened).keys() - _OPTIONS.keys() else None
        sweep = bool(opened.axes and opened.metrics) and not given & {"scene", "stream"}
        if table or (kind is None and (sweep or given & _OPTIONS["curves"])):
            kind = "curves"
        if kind is not None and kind not in _OPTIONS:
            raise unknown("kind of plot", kind, [*_OPTIONS, *written_plots(opened)])
        for name in sorted(given - _OPTIONS[kind or "surface"]):
            raise InputError(f"--{name} does not apply to a plot of kind {kind}. Leave it out.")
        point = dict(at or {})
        request = Request(opened, table, metrics, x, statistic, where, point, scene or 0, stream)
        return draw(request, kind, _INCHES.get(size or ""))
