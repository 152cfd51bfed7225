"""A burst's range-Doppler map and, with antennas, its range-angle picture."""

import numpy as np
from matplotlib.axes import Axes

from afdmkit import facts
from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit._report._index import flagged_rows
from afdmkit.maps import range_angle
from afdmkit.model import Link
from afdmkit.plots._image import edges_of, show_levels
from afdmkit.plots._request import Absent, Request, entry_of
from afdmkit.plots._sheet import Legend, Sheet
from afdmkit.plots._style import COLOURS, Style
from afdmkit.plots._tracks import axis_label
from afdmkit.roles._facts import link_of
from afdmkit.tracking import measurements

_DEPTH_DB = 60
# Most cells hold only noise. Ending the scale just under their median leaves those nearly white.
_UNDER_NOISE_DB = 3
_ANGLES = 181
# More rows than this are thinned by their maximum, so that no peak falls between two pixels.
_MOST_ROWS = 400
_MARKS: dict[str, Style] = {
    "truth": {"marker": "s", "ms": 12, "mec": "black", "label": "True"},
    "peaks": {"marker": "o", "ms": 8, "mec": COLOURS[1], "label": "Detected"},
}


def draw_map(sheet: Sheet, request: Request) -> None:
    stored = next((stored for _, stored in request.of_kind("maps")), None)
    if stored is None:
        raise Absent(
            f"{request.origin} holds no range-Doppler map. The flowgraphs map and receiver_map "
            "record them."
        )
    entry, link = entry_of(stored), link_of(stored.description)
    row = request.scene_rows(stored).start if entry.rows_per_scene else request.scene
    if row >= len(stored):
        raise InputError(f"there is no burst {row}: {request.origin} holds {len(stored)}, from 0.")
    cells = stored[row]
    if not np.isfinite(cells).all():
        raise Absent(f"burst {row} holds NaN, so it has no map. Choose another with --scene.")
    if flag := flagged_rows(stored).get(row):
        sheet.note(f"This burst is flagged: {flag}.")
    ranges = facts.MAP_RANGES.of(stored.description)
    velocities = facts.MAP_VELOCITIES.of(stored.description)
    marks = _marks(request, link, row, facts.BISTATIC.get(entry, False))
    power = (abs(cells.reshape(-1, *cells.shape[-2:])).astype(float) ** 2).mean(axis=0)
    pictures = [(axis_label(entry, "velocities"), velocities, power)]
    if link.antennas > 1:
        angles = np.linspace(-link.field_of_view, link.field_of_view, _ANGLES)
        pictures += [("Angle (degrees)", angles, range_angle(cells, link, angles))]
        sheet.note(
            "The map is the antennas' mean power. Each beam below it shows its strongest velocity."
        )
    title = f"{'Scene' if entry.rows_per_scene else 'Burst'} {request.scene}, {link.burst} frames"
    for column, (label, grid, power) in enumerate(pictures, start=1):
        axes = sheet.panel(title * (column == 1), axis_label(entry, "ranges"), label, wide=True)
        _show(axes, ranges, grid, power)
        legend: Legend = {}
        for role, places in marks.items():
            (line,) = axes.plot(*places[:, [0, column]].T, ls="", mfc="none", mew=1, **_MARKS[role])
            legend[str(line.get_label())] = line
        sheet.legend(axes, legend)
    if facts.DELAY_ORIGIN_FOUND.get(entry) or facts.DOPPLER_ORIGIN_FOUND.get(entry):
        sheet.note("A relative axis counts from where the synchroniser placed the frames.")


def _marks(request: Request, link: Link, row: int, bistatic: bool) -> dict[str, Real]:
    """The true and the detected targets of a burst, as rows [range, velocity, any angle]."""
    marks, truth, peaks = {}, request.in_role("truth"), request.in_role("peaks")
    if truth and entry_of(truth).rows_per_scene and truth.shape[2:] == (len(link.columns),):
        marks["truth"] = measurements(request.scene_items(truth, 1)[0], link, bistatic=bistatic)
    if peaks and row < len(peaks):
        marks["peaks"] = peaks[row]
    return marks


def _show(axes: Axes, ranges: Real, grid: Real, power: Real) -> None:
    step = -(-len(grid) // _MOST_ROWS)
    thinned = np.maximum.reduceat(power, np.arange(0, len(grid), step))
    decibels = 10 * np.log10(np.maximum(thinned, 1e-60))
    bottom, _ = edges_of(grid)
    top = bottom + len(thinned) * step * (grid[1] - grid[0])
    floor = max(decibels.max() - _DEPTH_DB, float(np.median(decibels)) - _UNDER_NOISE_DB)
    show_levels(axes, decibels, edges_of(ranges), (bottom, top), floor=floor, colours="Blues")
    axes.set_autoscale_on(False)
