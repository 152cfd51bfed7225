"""The plots that suit each kind of stream."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from afdmkit import Stream, facts
from afdmkit.editor._metric_views import convergence, sweep
from afdmkit.editor._panels import Array, Json, decibels, image, panel, series
from afdmkit.editor._sources import Source

_DELAY, _DOPPLER = "Delay l (samples)", "Doppler k (subcarriers)"
_SEGMENT, _SEGMENTS = 256, 48
_MOST_DOTS, _HISTORY, _MOST_CURVES = 1500, 200, 8


def views_of(stream: Stream) -> list[str]:
    """The usual one comes first."""
    if stream.dtype is None:
        return []
    if stream.kind == "metric":
        return ["metric"]
    if stream.kind == "DAFT frames":
        pilot = facts.PILOT.get(stream)
        views = ["constellation", "subcarriers"]
        echoed = pilot is not None and pilot.any() and facts.ROLE.get(stream) == "received"
        return ["delay-Doppler"] * bool(echoed) + views
    special = {"maps": "range-Doppler", "tracks": "tracks", "targets": "targets"}
    if stream.kind in special:
        return [special[stream.kind], "values"]
    if stream.kind in ("time frames", "samples"):
        return ["spectrum", "waterfall", "constellation", "values"]
    return ["constellation", "values"] if stream.dtype.kind == "c" else ["values"]


def draw(view: str, source: Source, port: str) -> Json | None:
    """None until the stream has items."""
    return _VIEWS[view](source, port)


def _signal(source: Source, port: str, wanted: int) -> tuple[Stream, Array] | None:
    """About `wanted` of the latest values, as rows of the first antenna or channel."""
    described = source.streams[port]
    length = 1 if described.kind == "samples" else math.prod(described.shape[-1:])
    seen = source.latest(port, -(-wanted // length))
    if seen is None:
        return None
    return seen.stream, seen.items.reshape(len(seen.items), -1)[:, :length]


def _periodograms(source: Source, port: str) -> tuple[Array, Array, str] | None:
    """Hann-windowed powers, scaled so that white noise reads its variance."""
    if (signal := _signal(source, port, _SEGMENT * _SEGMENTS)) is None:
        return None
    samples = signal[1].ravel()[-_SEGMENT * _SEGMENTS :]
    size = min(_SEGMENT, len(samples))
    window = np.hanning(size + 2)[1:-1]
    segments = samples[len(samples) % size :].reshape(-1, size) * window
    power = np.abs(fft.fftshift(fft.fft(segments), axes=1)) ** 2 / (window @ window)
    cycles = fft.fftshift(fft.fftfreq(size))
    if rate := facts.SAMPLE_RATE.get(signal[0]):
        return power, cycles * rate / 1e6, "Frequency (MHz)"
    return power, cycles, "Cycles per sample"


def _spectrum(source: Source, port: str) -> Json | None:
    if (found := _periodograms(source, port)) is None:
        return None
    power, frequencies, label = found
    return panel(label, "Power (dB)", series("", "line", frequencies, decibels(power.mean(axis=0))))


def _waterfall(source: Source, port: str) -> Json | None:
    if (found := _periodograms(source, port)) is None:
        return None
    power, frequencies, label = found
    ages = _SEGMENT * np.arange(1 - len(power), 1) / 1000
    return panel(label, "Time (1000 samples)", image=image(power, frequencies, ages))


def _constellation(source: Source, port: str) -> Json | None:
    if (signal := _signal(source, port, _MOST_DOTS)) is None:
        return None
    stream, rows = signal
    data = facts.DATA.get(stream)
    if stream.kind == "DAFT frames" and data is not None and data.any():
        rows = rows[:, data.astype(bool)]
    points = rows.ravel()[-_MOST_DOTS:]
    return panel(
        "In phase", "Quadrature", series("", "dots", points.real, points.imag), square=True
    )


def _subcarriers(source: Source, port: str) -> Json | None:
    if (signal := _signal(source, port, 1)) is None:
        return None
    power = np.abs(signal[1][-1]) ** 2
    levels = decibels(np.maximum(power, 1e-8 * power.max()))
    return panel("Subcarrier", "Power (dB)", series("", "line", range(len(levels)), levels))


def _surface(source: Source, port: str) -> Json | None:
    if (seen := source.latest(port, 1)) is None:
        return None
    frame = seen.items.reshape(-1, seen.items.shape[-1])[0]
    matched = source.pilot_filter(port, seen.stream)
    marks = []
    for role, style, colour, count in (("estimates", "dots", 1, 20), ("truth", "rings", -1, 1)):
        # Estimates that count from a reference path are not on this surface's axes.
        ports = [one for one in source.in_role(role) if not facts.RELATIVE.get(source.streams[one])]
        rows = source.beside(ports[0], seen, count) if ports else None
        if rows is not None and rows.shape[-1] >= 4:
            marks.append(series(role, style, rows[..., 3], rows[..., 2], colour))
    picture = image(matched(frame) ** 2, matched.delays, matched.dopplers)
    return panel(_DELAY, _DOPPLER, *marks, image=picture, note=f"frame {seen.end}")


def _targets(source: Source, port: str) -> Json | None:
    stream = source.streams[port]
    if (seen := source.latest(port, 1)) is None:
        return None
    own = source.beside(port, seen, _HISTORY if facts.ROLE.get(stream) != "truth" else 1)
    rows = seen.items if own is None else own
    drawn = [series(facts.ROLE.get(stream, ""), "dots", rows[..., 3], rows[..., 2], 1)]
    truths = source.in_role("truth") if facts.ROLE.get(stream) == "estimates" else []
    if truths and not facts.RELATIVE.get(stream):
        truth = source.beside(truths[0], seen, 1)
        drawn += [] if truth is None else [series("truth", "rings", truth[..., 3], truth[..., 2])]
    k_max, l_max = facts.K_MAX.get(stream, 0), facts.L_MAX.get(stream, 0)
    box = [[-0.5, l_max + 0.5], [-k_max - 0.5, k_max + 0.5]]
    return panel(_DELAY, _DOPPLER, *drawn, cover=box, note=f"item {seen.end}")


def _map(source: Source, port: str) -> Json | None:
    if (seen := source.latest(port, 1)) is None:
        return None
    ranges, velocities = facts.MAP_RANGES.of(seen.stream), facts.MAP_VELOCITIES.of(seen.stream)
    power = (np.abs(seen.items) ** 2).reshape(-1, len(velocities), len(ranges)).sum(axis=0)
    picture = image(power, ranges, velocities)
    return panel("Range (m)", "Velocity (m/s)", image=picture, note=f"map {seen.end}")


def _tracks(source: Source, port: str) -> Json | None:
    """A row is a track's number, its range and its velocity."""
    if (seen := source.latest(port, _HISTORY)) is None:
        return None
    updates = np.arange(seen.end - len(seen.items), seen.end) + 1
    numbers, drawn = seen.items[..., 0], []
    for number in np.unique(numbers[np.isfinite(numbers)])[-2 * _MOST_CURVES :].astype(int):
        rows, slots = np.nonzero(numbers == number)
        ranges = seen.items[rows, slots, 1]
        drawn.append(series("", "curve", updates[rows], ranges, int(number)))
    return panel("Update", "Range (m)", *drawn, note=f"{len(drawn)} tracks")


def _values(source: Source, port: str) -> Json | None:
    """A few numbers per item are followed over time. Of a long item, the latest is shown."""
    few = math.prod(source.streams[port].shape) <= _MOST_CURVES
    if (seen := source.latest(port, _HISTORY if few else 1)) is None:
        return None
    values = seen.items.reshape(len(seen.items), -1)
    label = "Magnitude" if values.dtype.kind == "c" else facts.UNIT.get(seen.stream, "Value")
    values = np.abs(values) if values.dtype.kind == "c" else values
    if not few:
        row = values[0, :_MOST_DOTS]
        return panel(
            "Index", label, series("", "line", range(len(row)), row), note=f"item {seen.end}"
        )
    items = np.arange(seen.end - len(values), seen.end) + 1
    return panel("Item", label, *(series("", "line", items, y, n) for n, y in enumerate(values.T)))


_VIEWS: dict[str, Callable[[Source, str], Json | None]] = {
    "metric": lambda source, port: (sweep if source.axes else convergence)(source, port),
    "delay-Doppler": _surface,
    "range-Doppler": _map,
    "constellation": _constellation,
    "subcarriers": _subcarriers,
    "spectrum": _spectrum,
    "waterfall": _waterfall,
    "targets": _targets,
    "tracks": _tracks,
    "values": _values,
}
