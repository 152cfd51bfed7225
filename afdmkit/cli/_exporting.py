"""`afdmkit export`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Array
from afdmkit._errors import InputError, unknown
from afdmkit._report._index import Index
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._stored import StoredStream
from afdmkit.capture._tables import scene_table, summary_table
from afdmkit.capture._workspace import same_file
from afdmkit.cli import _console
from afdmkit.formats import output_paths, write_arrays, write_table
from afdmkit.roles._facts import link_of
from afdmkit.roles._settings import settings_of

_SIGNALS = ("samples", "time frames", "DAFT frames")


def export(
    path: Path,
    output: Path,
    streams: list[str],
    at: list[str] | None,
    per_scene: bool,
    where: str | None,
    metrics: list[str],
    peak: float | None,
    force: bool,
) -> None:
    if same_file(path, output):
        raise InputError(f"{output} is the capture being exported. Choose another output.")
    _console.require_free(output_paths(output), force)
    suffix, point = output.suffix.lower(), _console.settings(at, "--at")
    with Capture(path) as capture:
        as_table = suffix == ".csv" and not streams and bool(capture.metrics)
        if (per_scene or where or metrics) and not as_table:
            raise InputError(
                "--metric, --per-scene and --where apply to metrics in CSV. Leave them out."
            )
        if point and (as_table or not capture.streams):
            raise InputError(
                "--at picks the point of a stream, and metrics are written for every point. "
                "Add --stream, or leave it out."
            )
        if peak is not None and (suffix in (".csv", ".mat") or not 0 < peak < math.inf):
            raise InputError(
                "--peak is a positive number, and applies to SigMF and raw samples only."
            )
        if not capture.complete:
            _console.warn([f"{path} is incomplete."])
        if as_table:
            _write_metrics(capture, output, metrics, per_scene, where)
        elif suffix == ".mat":
            _console.warn(_write_mat(capture, output, streams, point))
        elif suffix == ".csv":
            name = _one_stream(capture, streams, "estimates")
            _console.warn(_write_csv(output, name, capture.stream(name, point)))
        else:
            name = _one_stream(capture, streams, "sent")
            _console.warn(_write_signal(output, name, capture.stream(name, point), peak))
    _console.say(f"Wrote {' and '.join(map(str, output_paths(output)))}")


def _write_metrics(
    capture: Capture, output: Path, asked: list[str], per_scene: bool, where: str | None
) -> None:
    names = _chosen_metrics(capture, asked)
    if per_scene:
        header, rows = scene_table(contents_of(capture), where)
        keys = len(capture.axes) + 1  # The swept settings, and the scene's number
        places = [*range(keys), *(keys + capture.metrics.index(name) for name in names)]
        header, *rows = [[row[place] for place in places] for row in (header, *rows)]
    else:
        header, rows = summary_table(contents_of(capture), where)
        rows = [row for row in rows if row[len(capture.axes)] in names]
    write_table(output, header, rows)


def _chosen_metrics(capture: Capture, asked: list[str]) -> list[str]:
    """In the capture's order. "mse" stands for all of its columns, and no name for every metric."""
    spellings = {name: {name, name.partition(".")[0]} for name in capture.metrics}
    for name in asked:
        if not any(name in known for known in spellings.values()):
            raise unknown("metric", name, capture.metrics)
    return [name for name, known in spellings.items() if not asked or known.intersection(asked)]


@dataclass
class _Signal:
    """A stream as a radio sends it: modulated if it is not in time yet, and scaled.

    An array's frames become samples, with a channel for each antenna.
    """

    stored: StoredStream
    scale: float = 1

    def __post_init__(self) -> None:
        self.dtype = self.stored.dtype
        self.shape = (len(self.stored), *self._items(slice(1)).shape[1:])
        self.is_array = len(self.shape) == 3 and bool(facts.ANTENNAS.get(self.stored.description))
        if self.is_array:
            frames, antennas, self._width = self.shape
            self.shape = (frames * self._width, antennas)

    def __getitem__(self, rows: slice) -> Array:
        if not self.is_array:
            return self._items(rows)
        start, stop, _ = rows.indices(self.shape[0])
        first, skipped = divmod(start, self._width)
        frames = self._items(slice(first, math.ceil(stop / self._width)))
        samples = frames.swapaxes(1, 2).reshape(-1, self.shape[1])
        return samples[skipped : skipped + stop - start]

    def largest_part(self) -> float:
        """The largest I or Q. The stream is read a batch at a time."""
        batches = contents_of(self.stored).batches()
        parts = (self._items(slice(start, start + len(items))) for start, items in batches)
        return float(max((np.abs([part.real, part.imag]).max() for part in parts), default=0))

    def _items(self, rows: slice) -> Array:
        items, description = self.stored[rows], self.stored.description
        if description.kind == "DAFT frames":
            items = link_of(description).waveform.modulate(items, facts.PREFIX.of(description))
        return items if self.scale == 1 else items * self.scale


def _one_stream(capture: Capture, chosen: list[str], role: str) -> str:
    index = Index(capture)
    names = chosen or index.streams_as(role) or index.streams_as("samples")
    if len(chosen) > 1 or not names:
        raise InputError(
            f"this format holds one stream. Give --stream one of: {', '.join(capture.streams)}."
        )
    return names[0]


def _signal_facts(stored: StoredStream) -> dict[str, Any]:
    entry = contents_of(stored).entry
    gaps = [(tag.position, tag.value) for tag in contents_of(stored).tags if tag.key == "gap"]
    gaps = gaps if entry.kind == "samples" else []
    rate, carrier = facts.SAMPLE_RATE.get(entry), facts.CARRIER.get(entry)
    return {"sample_rate": rate, "carrier": carrier, "gaps": gaps}


def _write_signal(output: Path, name: str, stored: StoredStream, peak: float | None) -> list[str]:
    kind = contents_of(stored).entry.kind
    if kind not in _SIGNALS and stored.dtype.kind != "c":
        raise InputError(f"{name} holds {kind}, not a signal. Export it as .csv or .mat.")
    signal = _Signal(stored)
    if peak:
        largest = signal.largest_part()
        signal.scale = peak / largest if largest else 1
    channels = signal.is_array or (kind == "samples" and len(stored.shape) == 2)
    sigmf = output.suffix.lower().startswith(".sigmf")
    settings = settings_of(stored.description) if sigmf and kind in _SIGNALS else None
    notes = write_arrays(
        output, {name: signal}, has_channels=channels, settings=settings, **_signal_facts(stored)
    )
    notes = (*notes, *_timing_notes(name, stored), *([] if sigmf else _receiving_notes(stored)))
    if kind == "DAFT frames":
        return [f"{name} is written as time samples, modulated and with prefixes.", *notes]
    return list(notes)


def _timing_notes(name: str, stored: StoredStream) -> list[str]:
    """Whoever exports a simulated signal may take it for one stretch of time, which it is not."""
    entry = contents_of(stored).entry
    burst = facts.BURST.get(entry, 1)
    if entry.kind not in _SIGNALS or not facts.TARGET_COUNT.get(entry) or len(stored) <= burst:
        return []
    # A capture that lacks this fact has no bursts.
    if facts.INDEPENDENT_FRAMES.get(entry, True):
        return [
            f"the frames of {name} are independent trials, not a time series: the Doppler phase "
            "restarts in each, so an FFT across frames reads 0 m/s. For continuous phase, run "
            "radar with burst set to the number of frames."
        ]
    return [f"the phase of {name} is continuous within each burst, and restarts at the next."]


def _receiving_notes(stored: StoredStream) -> list[str]:
    """What only SigMF can tell `receiver`, whose default is a real radio's delay model."""
    if stored.dtype.kind != "c" or facts.DELAY_MODEL.get(contents_of(stored).entry) != "one_sided":
        return []
    return [
        "this signal has passed a channel with one-sided delays. To receive it, add "
        "--set delay_model=one_sided, or fractional delays come out wrong."
    ]


def _relative(stored: StoredStream) -> tuple[bool, bool]:
    """Whether a stream's Dopplers and its delays count from a path."""
    entry = contents_of(stored).entry
    return facts.DOPPLER_ORIGIN_FOUND.get(entry, False), facts.DELAY_ORIGIN_FOUND.get(entry, False)


def _write_csv(output: Path, name: str, stored: StoredStream) -> list[str]:
    doppler, delay = ("_relative" * relative for relative in _relative(stored))
    kind = contents_of(stored).entry.kind
    columns = ["re", "im", f"k{doppler}", f"l{delay}", "angle_deg"]
    timing = _timing_notes(name, stored)
    name += {"ranges": delay, "velocities": doppler}.get(kind, "")
    named = columns[: stored.shape[-1]] if kind == "targets" else None
    if kind == "tracks" and (own := facts.COLUMNS.get(contents_of(stored).entry)):
        endings = {"range_m": delay, "velocity_mps": doppler}
        named = [column + endings.get(column, "") for column in own]
    gaps = _signal_facts(stored)["gaps"]
    return [*write_arrays(output, {name: stored}, columns=named, gaps=gaps), *timing]


def _write_mat(
    capture: Capture, output: Path, chosen: list[str], point: dict[str, Any]
) -> list[str]:
    names = chosen or (capture.streams if point or not capture.axes else [])
    streams = {name: capture.stream(name, point) for name in names}
    arrays: dict[str, Any] = dict(streams)
    notes = [note for stored in streams.values() for note in _receiving_notes(stored)][:1]
    notes += [note for name, stored in streams.items() for note in _timing_notes(name, stored)][:1]
    if not chosen and not point:
        arrays |= {
            f"metric_{name}".replace(".", "_"): capture.metric(name) for name in capture.metrics
        }
        for axis, values in capture.axes.items():
            if all(isinstance(value, int | float) for value in values):
                arrays[f"axis_{axis}".replace(".", "_")] = np.array(values, float)
            else:
                notes.append(f"the axis {axis} is not numeric. Its order is {values}.")
    for stored in streams.values():
        for label, relative in zip(("doppler", "delay"), _relative(stored), strict=True):
            if relative:
                arrays[f"{label}_is_relative"] = np.ones(1)
    signal = _signal_facts(next(iter(streams.values()))) if streams else {}
    return [*notes, *write_arrays(output, arrays, **signal)]
