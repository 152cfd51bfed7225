"""Spectra and constellations. Each reads a bounded part."""

from itertools import islice

import numpy as np
from scipy import fft

from afdmkit import facts
from afdmkit._arrays import Array, Complex, Real
from afdmkit.capture._reader import contents_of
from afdmkit.capture._stored import StoredStream
from afdmkit.estimation import equalise
from afdmkit.model import Constellation
from afdmkit.plots._request import Absent, Request, entry_of
from afdmkit.plots._sheet import Legend, Sheet
from afdmkit.plots._style import Style, look, paler
from afdmkit.roles._facts import link_of

_SEGMENT = 1024
_MOST_SEGMENTS = 200
_MOST_CURVES = 8
_MOST_SYMBOLS = 5000
_FREQUENCY_UNITS = {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3}


def draw_spectrum(sheet: Sheet, request: Request) -> None:
    streams = dict(request.of_kind("samples", "time frames", "DAFT frames"))
    curves = {
        f"{name}{part}": (density, facts.SAMPLE_RATE.get(entry_of(stored), 0))
        for name, stored in streams.items()
        for part, density in _densities(sheet, request, name, stored).items()
    }
    if not curves:
        raise Absent(
            f"{request.origin} holds no finite samples or frames, so it has no spectrum. "
            "Record some: --record y=demodulator."
        )
    rates = [rate for _, rate in curves.values()]
    in_hertz = all(rates)
    band_edge = max(rates) / 2
    unit = next((name for name, size in _FREQUENCY_UNITS.items() if band_edge >= size), "Hz")
    x_label = f"Baseband frequency ({unit})" if in_hertz else "Frequency (cycles per sample)"
    y_label = "Power density (dB/Hz)" if in_hertz else "Power density (dB)"
    axes = sheet.panel("Spectrum", x_label, y_label, wide=True)
    legend: Legend = {}
    for number, (label, (density, rate)) in enumerate(islice(curves.items(), _MOST_CURVES)):
        frequencies = fft.fftshift(fft.fftfreq(len(density)))
        if in_hertz:
            frequencies = frequencies * rate / _FREQUENCY_UNITS.get(unit, 1)
            density = density / rate
        decibels = 10 * np.log10(np.maximum(density, max(1e-15 * density.max(), 1e-300)))
        style: Style = dict(look(number), marker="", linewidth=0.8)
        (legend[label],) = axes.plot(frequencies, decibels, **style)
    sheet.legend(axes, legend)


def _densities(sheet: Sheet, request: Request, name: str, stored: StoredStream) -> dict[str, Real]:
    """Averaged periodograms, whose mean is the power per sample, for each channel."""
    entry = entry_of(stored)
    if entry.kind == "samples":
        segments = _segments(sheet, name, stored)
        window = np.hanning(segments.shape[1] + 2)[1:-1]
        what = "Hann-windowed segments spread over the recording"
    else:
        frames = request.scene_items(stored, _MOST_SEGMENTS)
        if entry.kind == "DAFT frames":
            frames = link_of(stored.description).waveform.to_time(frames)
        bodies = frames[..., -facts.N.get(entry, 0) :]
        segments = bodies.reshape(len(bodies), -1, bodies.shape[-1]).mT[..., :_MOST_CURVES]
        window = np.ones(segments.shape[1])
        what = f"frames of scene {request.scene}, without their prefixes"
    segments = segments[np.isfinite(segments).all(axis=(1, 2))]
    if not segments.size:
        return {}
    sheet.note(f"Spectra average {len(segments)} {what}.")
    powers = np.abs(fft.fft(segments * window[:, None], axis=1)) ** 2 / (window @ window)
    densities = fft.fftshift(powers.mean(axis=0), axes=0).T
    return {f", channel {n}" * (len(densities) > 1): row for n, row in enumerate(densities)}


def _segments(sheet: Sheet, name: str, stored: StoredStream) -> Array:
    """Stretches of a recording that no gap touches, (segments, samples, channels)."""
    has_channels = facts.HAS_CHANNELS.get(entry_of(stored))
    time_axis = 0 if has_channels else int(np.argmax(stored.shape))
    if len(stored.shape) > 1 and not has_channels:
        sheet.note(f"Time is taken to run along the longest axis of {name}.")
    if np.prod(stored.shape) > _MOST_CURVES * stored.shape[time_axis]:
        sheet.note(f"Only the first {_MOST_CURVES} channels of {name} are drawn.")
    # Rows are read whole, so an array whose time runs along them is read once.
    source = np.moveaxis(stored[:_MOST_CURVES], time_axis, 0) if time_axis else stored
    length = min(_SEGMENT, len(source))
    count = min(_MOST_SEGMENTS, len(source) // max(length, 1))
    gaps = np.array([tag.position for tag in contents_of(stored).tags if tag.key == "gap"])
    parts = [
        source[start : start + length].reshape(length, -1)[:, :_MOST_CURVES]
        for start in np.linspace(0, len(source) - length, count).astype(int).tolist()
        if not ((gaps > start) & (gaps < start + length)).any()
    ]
    return np.array(parts, complex) if parts else np.zeros((0, length, 1))


def draw_constellation(sheet: Sheet, request: Request) -> None:
    clouds = [
        (name, request.scene_items(stored, _MOST_SYMBOLS).ravel(), stored)
        for name, stored in request.of_kind("symbols")
    ] or _equalised(request)
    if not clouds:
        raise Absent(
            f"{request.origin} holds no symbols, and no demodulated frames with data, a "
            "noise level and targets to equalise them. Record an equaliser's output."
        )
    for title, symbols, stored in clouds:
        symbols = symbols[np.isfinite(symbols)][:_MOST_SYMBOLS]
        axes = sheet.panel(title, "In-phase", "Quadrature")
        colour = paler(look(0)["color"], 0.7)
        dots: Style = {"ms": 1.4, "mew": 0, "color": colour, "rasterized": True}
        axes.plot(symbols.real, symbols.imag, ".", **dots)
        if (name := facts.CONSTELLATION.get(entry_of(stored))) and name != "gaussian":
            points = Constellation(name).points
            axes.plot(points.real, points.imag, "+", color="black", ms=5)
        sizes = np.maximum(np.abs(symbols.real), np.abs(symbols.imag))
        reach = max(1.5, 1.1 * float(np.quantile(sizes, 0.995))) if len(sizes) else 1.5
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        if outside := np.count_nonzero(sizes > reach):
            sheet.note(f"{title}: {outside} of {len(sizes)} symbols lie outside the panel.")
    sheet.note(f"Constellations show the first symbols of scene {request.scene}.")


def _equalised(request: Request) -> list[tuple[str, Complex, StoredStream]]:
    received = request.received()
    if received is None:
        return []
    link = link_of(received.description)
    if link.noise_variance is None or not link.layout.data_count:
        return []
    bursts = -(-_MOST_SYMBOLS // (link.burst * link.layout.data_count))
    frames = request.scene_items(received, bursts * link.burst)
    channels = {}
    if truth := request.in_role("truth"):
        channels["true"] = request.scene_items(truth, 1)[0]
    estimates = request.in_role("estimates")
    if estimates and not facts.RELATIVE.get(entry_of(estimates)):
        channels["estimated"] = request.scene_items(estimates, len(frames) // link.burst)
        frames = frames[: len(channels["estimated"]) * link.burst]
    return [
        (f"With the {name} channel", equalise(frames, targets, link).symbols.ravel(), received)
        for name, targets in channels.items()
    ]
