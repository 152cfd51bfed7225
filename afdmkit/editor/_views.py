"""The plots that suit each kind of stream."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import fft

from afdmkit import Stream, facts
from afdmkit.editor._metric_views import convergence, sweep
from afdmkit.editor._panels import Array, Json, decibels, image, panel, series
from afdmkit.editor._sources import Source
from afdmkit.editor._target_views import range_doppler, surface, targets, tracks

# A spectrum is the mean of this many periodograms, and a waterfall shows them all.
_SEGMENT, _SEGMENTS = 256, 48
_MOST_DOTS, _HISTORY, _MOST_CURVES = 1500, 200, 8
# Empty subcarriers are drawn 80 dB down, so that they do not stretch the axis.
_FLOOR = 1e-8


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


@cache
def _window_and_cycles(size: int) -> tuple[Array, Array]:
    """A Hann window of unit energy, and each bin's frequency in cycles per sample."""
    window = np.hanning(size + 2)[1:-1]
    return window / np.linalg.norm(window), fft.fftshift(fft.fftfreq(size))


def _periodograms(source: Source, port: str) -> tuple[Array, Array, str] | None:
    """Hann-windowed powers, scaled so that white noise reads its variance."""
    if (signal := _signal(source, port, _SEGMENT * _SEGMENTS)) is None:
        return None
    samples = signal[1].ravel()[-_SEGMENT * _SEGMENTS :]
    size = min(_SEGMENT, len(samples))
    window, cycles = _window_and_cycles(size)
    spectra = fft.fft(samples[len(samples) % size :].reshape(-1, size) * window, overwrite_x=True)
    power = fft.fftshift(spectra.real**2 + spectra.imag**2, axes=1)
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
    levels = decibels(np.maximum(power, _FLOOR * power.max()))
    return panel("Subcarrier", "Power (dB)", series("", "line", range(len(levels)), levels))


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
    items = np.arange(seen.start, seen.end) + 1
    curves = (series("", "line", items, y, number) for number, y in enumerate(values.T))
    return panel("Item", label, *curves, counted=True)


_VIEWS: dict[str, Callable[[Source, str], Json | None]] = {
    "metric": lambda source, port: (sweep if source.axes else convergence)(source, port),
    "delay-Doppler": surface,
    "range-Doppler": range_doppler,
    "constellation": _constellation,
    "subcarriers": _subcarriers,
    "spectrum": _spectrum,
    "waterfall": _waterfall,
    "targets": targets,
    "tracks": tracks,
    "values": _values,
}
