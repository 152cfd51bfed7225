"""A tracker's tracks over time, and their RMSE beside the posterior CRB."""

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Real
from afdmkit.capture._stored import StoredStream
from afdmkit.plots._request import Request, entry_of
from afdmkit.plots._sheet import Legend, Sheet
from afdmkit.plots._style import Style, look
from afdmkit.plots._tracks import axis_label, draw_tracks
from afdmkit.roles._facts import link_of
from afdmkit.tracking import measurements

_MOST_UPDATES = 20_000
_MOST_NAMED, _MOST_DRAWN = 8, 200
_MOST_SCENES = 2000
_RMSE_LABELS = "Range RMSE (m)", "Velocity RMSE (m/s)", "Angle RMSE (degrees)"


def draw_tracker(sheet: Sheet, request: Request) -> None:
    """The tracks if there are any, and else each frame's ranges and velocities."""
    stored = None if request.stream else request.in_role("tracks")
    stored = stored or next((one for _, one in request.of_kind("tracks")), None)
    if stored is None:
        return draw_tracks(sheet, request)
    entry, tracks = entry_of(stored), request.scene_items(stored, _MOST_UPDATES)
    if len(request.scene_rows(stored)) > len(tracks):
        sheet.note(f"The first {len(tracks)} updates are drawn.")

    def beside(role: str) -> Real | None:
        """The stream with this role that has an item for each of the tracks'."""
        names = request.index.streams_as(role)
        streams = (request.capture.stream(name, request.at) for name in names)
        same = next((one for one in streams if len(one) == len(stored)), None)
        return None if same is None else request.scene_items(same, len(tracks))

    times, seen, truth = beside("time"), beside("measurements"), beside("truth")
    x, x_label = (
        (np.arange(len(tracks), dtype=float), "Update") if times is None else (times, "Time (s)")
    )
    if truth is not None:
        rates = {"sample_rate": facts.SAMPLE_RATE.of(entry), "carrier": facts.CARRIER.of(entry)}
        link = link_of(stored.description, **rates)
        truth = measurements(truth, link, bistatic=facts.BISTATIC.get(entry, False))
    labels = [axis_label(entry, "ranges"), axis_label(entry, "velocities"), "Angle (degrees)"]
    labels = labels[: min(tracks.shape[-1] - 1, 3)]
    numbers = np.unique(tracks[..., 0][np.isfinite(tracks[..., 0])])
    if len(numbers) > _MOST_DRAWN:
        sheet.note(f"The first {_MOST_DRAWN} of {len(numbers)} tracks are drawn.")
    sheet.columns = len(labels)
    title = f"Scene {request.scene}" if entry.rows_per_scene else ""
    for column, label in enumerate(labels):
        axes, legend = sheet.panel(title, x_label, label), Legend()
        if truth is not None:
            legend["True"] = axes.plot(x, truth[..., column], color="#cccccc", lw=4)[0]
        if seen is not None:
            dots = np.repeat(x, seen.shape[1]), seen[..., column].ravel()
            (legend["Measured"],) = axes.plot(
                *dots, ".", color="#555555", ms=2.5, mew=0, rasterized=seen.size > 9000
            )
        for place, number in enumerate(numbers[:_MOST_DRAWN]):
            updates, slots = np.nonzero(tracks[..., 0] == number)
            style: Style = look(place) | {"marker": "", "linestyle": "-"}
            (line,) = axes.plot(x[updates], tracks[updates, slots, 1 + column], **style)
            if len(numbers) <= _MOST_NAMED:
                legend[f"Track {number:g}"] = line
        sheet.legend(axes, legend if column == 0 else {})
    if relative := facts.RELATIVE.get(entry):
        sheet.note(f"{relative[0].upper()}{relative[1:]}.")
    errors, bound = request.in_role("track_errors"), request.in_role("posterior_crb")
    if errors and bound and entry.rows_per_scene == len(x):
        _draw_errors(sheet, errors, bound, x, x_label)
    return None


def _draw_errors(
    sheet: Sheet, errors: StoredStream, bound: StoredStream, x: Real, x_label: str
) -> None:
    """At each update, the RMS over the scenes and their tracked targets."""
    scenes = min(len(errors) // len(x), len(bound) // len(x), _MOST_SCENES)
    squares = errors[: scenes * len(x)] ** 2
    variances = bound[: len(squares)].diagonal(0, -2, -1)[..., : squares.shape[-1]]
    tracked = np.isfinite(squares + variances).reshape(scenes, len(x), *squares.shape[1:])
    if not tracked.any():
        return
    with np.errstate(invalid="ignore"):
        rmse, least = (
            np.sqrt(one.reshape(tracked.shape).sum((0, 2), where=tracked) / tracked.sum((0, 2)))
            for one in (squares, variances)
        )
    for column, label in enumerate(_RMSE_LABELS[: squares.shape[-1]]):
        axes = sheet.panel(f"Over {scenes} scene{'s' * (scenes > 1)}", x_label, label)
        legend = Legend()
        (legend["Track RMSE"],) = axes.plot(x, rmse[:, column], "o", ms=2, color=look(0)["color"])
        (legend["Posterior CRB"],) = axes.plot(x, least[:, column], "--", color=look(3)["color"])
        axes.set_ylim(bottom=0)
        sheet.legend(axes, legend if column == 0 else {})
