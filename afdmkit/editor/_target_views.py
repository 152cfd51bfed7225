"""Plots of where the targets are: found, tracked and true."""

import numpy as np

from afdmkit import facts, link_of
from afdmkit.editor._panels import WHITE, Array, Json, image, panel, series
from afdmkit.editor._sources import Items, Source
from afdmkit.tracking import measurements

_DELAY_LABEL, _DOPPLER_LABEL = "Delay l (samples)", "Doppler k (subcarriers)"
# The columns of a target, of a measurement and of a track.
_DOPPLER, _DELAY = 2, 3
_RANGE, _VELOCITY = 0, 1
_NUMBER, _TRACK_RANGE = 0, 1
# More estimates than this would hide the peaks under them.
_MOST_ON_A_SURFACE = 20
_HISTORY, _MOST_TRACKS = 200, 16
_ORANGE = 1


def surface(source: Source, port: str) -> Json | None:
    """The pilot's matched filter on the latest frame of the first antenna."""
    if (seen := source.latest(port, 1)) is None:
        return None
    matched = source.pilot_filter(port, seen.stream)
    frame = seen.items.reshape(-1, seen.items.shape[-1])[0]
    # Estimates that count from a reference path are not on this surface's axes.
    ports = [
        one for one in source.in_role("estimates") if not facts.RELATIVE.get(source.streams[one])
    ]
    estimates = source.beside(ports[0], seen, _MOST_ON_A_SURFACE) if ports else None
    return panel(
        _DELAY_LABEL,
        _DOPPLER_LABEL,
        *_in_bins("estimates", "dots", estimates, _ORANGE),
        *_in_bins("truth", "rings", _truth(source, seen), WHITE),
        image=image(matched(frame) ** 2, matched.delays, matched.dopplers),
        note=f"frame {seen.end}",
    )


def targets(source: Source, port: str) -> Json | None:
    """The scene's estimates so far and its truth, in the search box."""
    if (seen := source.latest(port, 1)) is None:
        return None
    role = facts.ROLE.get(seen.stream, "")
    scene = None if role == "truth" else source.beside(port, seen, _HISTORY)
    k_max, l_max = facts.K_MAX.get(seen.stream, 0), facts.L_MAX.get(seen.stream, 0)
    return panel(
        _DELAY_LABEL,
        _DOPPLER_LABEL,
        *_in_bins(role, "dots", seen.items if scene is None else scene, _ORANGE),
        *_in_bins("truth", "rings", _truth(source, seen) if role == "estimates" else None),
        cover=[[-0.5, l_max + 0.5], [-k_max - 0.5, k_max + 0.5]],
        note=f"item {seen.end}",
    )


def range_doppler(source: Source, port: str) -> Json | None:
    """The latest map, summed over any antennas, with its detections and its truth."""
    if (seen := source.latest(port, 1)) is None:
        return None
    ranges, velocities = facts.MAP_RANGES.of(seen.stream), facts.MAP_VELOCITIES.of(seen.stream)
    power = (np.abs(seen.items) ** 2).reshape(-1, len(velocities), len(ranges)).sum(axis=0)
    marks = []
    for peaks in source.in_role("peaks")[:1]:
        if found := source.rows(peaks, seen.start, seen.end):
            places = found.items[..., _RANGE], found.items[..., _VELOCITY]
            marks.append(series("detected", "dots", *places, _ORANGE))
    if (truth := _measured_truth(source, seen)) is not None:
        marks.append(series("truth", "rings", truth[..., _RANGE], truth[..., _VELOCITY], WHITE))
    picture = image(power, ranges, velocities)
    return panel("Range (m)", "Velocity (m/s)", *marks, image=picture, note=f"map {seen.end}")


def tracks(source: Source, port: str) -> Json | None:
    """Each track's range over the latest updates, on top of the true ranges."""
    if (seen := source.latest(port, _HISTORY)) is None:
        return None
    for truth_port in source.in_role("truth")[:1]:
        # The targets and the tracker start afresh with every scene.
        if length := facts.UPDATES.get(source.streams[truth_port]):
            seen = seen.between((seen.end - 1) // length * length, seen.end)
    updates, drawn = np.arange(seen.start, seen.end) + 1, []
    if (truth := _measured_truth(source, seen)) is not None:
        for target, ranges in enumerate(truth[..., _RANGE].T):
            drawn.append(series("" if target else "truth", "band", updates, ranges))
    numbers = seen.items[..., _NUMBER]
    shown = np.unique(numbers[np.isfinite(numbers)])[-_MOST_TRACKS:]
    for number in shown:
        rows, slots = np.nonzero(numbers == number)
        ranges = seen.items[rows, slots, _TRACK_RANGE]
        drawn.append(series("", "curve", updates[rows], ranges, int(number)))
    note = f"{len(shown)} track{'s' * (len(shown) != 1)}"
    return panel("Update", "Range (m)", *drawn, counted=True, note=note)


def _in_bins(label: str, style: str, rows: Array | None, colour: int = 0) -> list[Json]:
    if rows is None or rows.shape[-1] <= _DELAY:
        return []
    return [series(label, style, rows[..., _DELAY], rows[..., _DOPPLER], colour)]


def _truth(source: Source, seen: Items) -> Array | None:
    """The true targets of each of the items, (items, targets, columns), if they are known."""
    per_scene = facts.FRAMES_PER_SCENE.get(seen.stream)
    shifted = facts.RELATIVE, facts.DELAY_ORIGIN_FOUND, facts.DOPPLER_ORIGIN_FOUND
    ports = [
        port
        for port in source.in_role("truth")
        if not facts.FRAMES_PER_SCENE.get(source.streams[port])
    ]
    if not (per_scene and ports) or any(fact.get(seen.stream) for fact in shifted):
        return None
    scenes = np.arange(seen.start, seen.end) // per_scene
    first, stop = int(scenes[0]), int(scenes[-1]) + 1
    found = source.rows(ports[0], first, stop)
    return found.items[scenes - first] if found and len(found.items) == stop - first else None


def _measured_truth(source: Source, seen: Items) -> Array | None:
    """`_truth` as rows [range, velocity, any angle]."""
    if (truth := _truth(source, seen)) is None:
        return None
    rates = {
        "sample_rate": facts.SAMPLE_RATE.of(seen.stream),
        "carrier": facts.CARRIER.of(seen.stream),
    }
    bistatic = facts.BISTATIC.get(seen.stream, False)
    return measurements(truth, link_of(seen.stream, **rates), bistatic=bistatic)
