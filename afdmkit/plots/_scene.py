"""One scene: its delay-Doppler surface, targets, estimates and bound ellipses."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from afdmkit import facts
from afdmkit._arrays import Real
from afdmkit._report._index import flagged_rows
from afdmkit.model import match_targets
from afdmkit.model._targets import gains
from afdmkit.plots._request import Absent, Request, entry_of
from afdmkit.plots._sheet import Legend, Sheet
from afdmkit.plots._style import COLOURS, Style, look
from afdmkit.plots._surfaces import DELAY, DOPPLER, matched_filter, show
from afdmkit.roles._facts import link_of

_MOST_FRAMES = 2000
_MOST_ZOOMS = 6
_NEAR_BINS = 0.5
# A two-dimensional Gaussian lies outside r standard deviations with probability exp(-r^2 / 2).
_RADIUS_95 = math.sqrt(-2 * math.log(0.05))
_OUTLINE_POINTS = 97
# The columns of a target's row, after the two parts of its gain.
_K, _L, _ANGLE = 2, 3, 4
_MARKS: dict[str, Style] = {
    "Estimates": {"marker": ".", "ms": 3.5, "mew": 0, "color": COLOURS[5]},
    "True": {"marker": "+", "ms": 9, "mew": 1.1, "color": "black"},
    "Pseudotrue": {"marker": "x", "ms": 5.5, "mew": 1.1, "color": COLOURS[1]},
}
_BOUND_LOOKS = {"CRB": 2, "Case 1 MCRB": 0, "Case 2 MCRB": 1}


@dataclass(frozen=True)
class _Scene:
    """`marks` are rows (frames, P, C), and `ellipses` centres and covariances, by legend label."""

    marks: dict[str, Real]
    ellipses: dict[str, tuple[Real, Real]]


def draw_scene(sheet: Sheet, request: Request) -> None:
    received, scene = request.received(), _read(sheet, request)
    if received is None and "Estimates" not in scene.marks:
        raise Absent(
            f"{request.origin} holds neither demodulated frames nor estimates with a "
            "fixed origin. Record them: --record y=demodulator."
        )
    axes = sheet.panel(f"Scene {request.scene}", DELAY, DOPPLER, wide=True)
    if received is not None:
        link, frame = link_of(received.description), request.scene_items(received, 1)[0]
        frame = frame.reshape(-1, link.n)[0]
        if link.layout.pilot.any() and np.isfinite(frame).all() and link.waveform.cyclic:
            box = link.doppler_range, link.delay_range
            surface = matched_filter(link, link.waveform.to_time(frame), *box)
            show(axes, surface, "Gain (dB)", "Blues_r")
            where = "first frame" + " at the first antenna" * (link.antennas > 1)
            sheet.note(f"The surface is the pilot's matched filter on the scene's {where}.")
        else:
            sheet.note("No surface: it needs a pilot, a cyclic prefix and a finite first frame.")
    legend: Legend = {label: _mark(axes, label, rows) for label, rows in scene.marks.items()}
    if "True" in scene.marks:
        truth = scene.marks["True"][0]
        for target in np.sort(np.argsort(-np.abs(gains(truth)))[:_MOST_ZOOMS]):
            axes.annotate(str(target), truth[target, [_L, _K]], (5, 5), textcoords="offset points")
            if len(scene.marks) > 1 or scene.ellipses:
                legend |= _zoom(sheet, scene, target)
    sheet.legend(axes, legend)


def ellipse(centres: Real, covariances: Real, column: int = _K) -> Real:
    """Outlines (P, points, C) that hold 95% of Gaussians in l and `column`, about the centres.

    With the 2 x 2 covariance V diag(s^2) V^T, an outline is centre + r V diag(s) [cos t, sin t].
    """
    pair = [column, _L]
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    circle = np.array([np.cos(angles), np.sin(angles)])
    variances, directions = np.linalg.eigh(covariances[:, pair][..., pair])
    radii = _RADIUS_95 * np.sqrt(np.maximum(variances, 0))
    outlines = np.repeat(centres[:, None], _OUTLINE_POINTS, axis=1)
    outlines[..., pair] += ((directions * radii[:, None]) @ circle).mT
    return outlines


def _read(sheet: Sheet, request: Request) -> _Scene:
    def item(role: str) -> Real | None:
        stored = request.in_role(role)
        if stored is None:
            return None
        values = request.scene_items(stored, 1)[0]
        if flag := flagged_rows(stored).get(request.scene_rows(stored).start):
            sheet.note(f"This scene is flagged; {flag}")
        return values if np.isfinite(values).all() else None

    scene = _Scene({}, {})
    estimates = request.in_role("estimates")
    if estimates is not None and not facts.RELATIVE.get(entry_of(estimates)):
        scene.marks["Estimates"] = request.scene_items(estimates, _MOST_FRAMES)
    truth = item("truth")
    if truth is None or truth.shape[1:] not in ((4,), (5,)):
        return scene
    scene.marks["True"], (count, size) = truth[None], truth.shape
    for role, label in (("crb", "CRB"), ("mcrb", "Case 1 MCRB")):
        if (joint := item(role)) is not None and joint.shape == (size * count, size * count):
            # Each target's own covariance is a diagonal block of the joint bound.
            blocks = np.einsum("pipj->pij", joint.reshape(count, size, count, size))
            scene.ellipses[label] = truth, blocks
    pseudotrue, targets, lb = item("pseudotrue"), item("target_of_step"), item("lb")
    if pseudotrue is not None and targets is not None:
        steps = np.argsort(targets)
        scene.marks["Pseudotrue"] = pseudotrue[None, steps]
        if lb is not None and lb.shape == (count, size, size):
            # LB = MCRB + bias bias^T, and the ellipse shows the MCRB alone.
            bias = truth - pseudotrue[steps]
            spread = lb[steps] - bias[:, :, None] * bias[:, None]
            scene.ellipses["Case 2 MCRB"] = pseudotrue[steps], spread
    if scene.ellipses:
        sheet.note("Each ellipse holds 95% of the estimates of an estimator that meets its bound.")
    return scene


def _mark(axes: Axes, label: str, rows: Real, column: int = _K) -> Line2D:
    return axes.plot(rows[..., _L].ravel(), rows[..., column].ravel(), ls="", **_MARKS[label])[0]


def _zoom(sheet: Sheet, scene: _Scene, target: int) -> Legend:
    truth = scene.marks["True"]
    marks = {label: rows[:, target] for label, rows in scene.marks.items() if label != "Estimates"}
    title = f"Target {target}, |h| = {abs(gains(truth)[0, target]):.2g}"
    if (estimates := scene.marks.get("Estimates")) is not None:
        rows = match_targets(estimates, truth.repeat(len(estimates), axis=0))[:, target]
        own = estimates[rows >= 0, rows[rows >= 0]]
        aims = np.concatenate(list(marks.values()))
        bins_off = np.abs(own[:, None] - aims)[..., [_K, _L]].max(axis=2)
        near = (bins_off <= _NEAR_BINS).any(axis=1)
        marks = {"Estimates": own[near], **marks}
        if absent := len(estimates) - near.sum():
            sheet.note(
                f"Target {target}: {absent} of {len(estimates)} estimates are missing, or over "
                "half a bin away and outside its zoom."
            )
    legend: Legend = {}
    quantities = {_K: DOPPLER}
    if truth.shape[-1] > _ANGLE:
        quantities[_ANGLE] = "Angle (degrees)"
    for column, quantity in quantities.items():
        axes = sheet.panel(title, DELAY, quantity)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        legend |= {label: _mark(axes, label, rows, column) for label, rows in marks.items()}
        for label, spread in scene.ellipses.items():
            style: Style = dict(look(_BOUND_LOOKS[label]), marker="")
            outline = ellipse(*spread, column)[target]
            (legend[label],) = axes.plot(outline[:, _L], outline[:, column], **style)
    return legend
