"""The pilot's matched filter, prepared once so that a plot can follow a run."""

import math

import numpy as np

from afdmkit import Stream, link_of
from afdmkit.editor._panels import Array

# The page smooths the surface, so a coarse grid looks as well and is drawn far more often.
_MOST_PER_BIN, _LEAST_PER_BIN = 6, 2
# About the pixels across a plot. A wider search box gets fewer points in each bin.
_POINTS = 256


class PilotFilter:
    """|v(k, l)^H y| / (|v(k, l)| |v(0, 0)|) on a grid of the search box: a lone target's |h|.

    In time, the echo v(k, l) is the pilot delayed by l, times exp(-j 2 pi k n / N). So the whole
    surface is one product of two small matrices.
    """

    def __init__(self, stream: Stream) -> None:
        self.stream, self._link = stream, link_of(stream)
        link = self._link
        self.dopplers, self.delays = _grid(*link.doppler_range), _grid(*link.delay_range)
        turns = np.outer(self.dopplers, np.arange(link.n)) / link.n
        self._undo_doppler = np.exp(2j * np.pi * turns).astype(np.complex64)
        delayed = link.waveform.to_time(link.echoes(0, self.delays))
        norms = np.linalg.norm(delayed, axis=1) * np.linalg.norm(link.layout.pilot)
        self._undo_delay = (delayed.conj().T / norms).astype(np.complex64)

    def __call__(self, frame: Array) -> Array:
        """The heights (Dopplers, delays) of a DAFT frame (N,), within any guard window."""
        samples = self._link.waveform.to_time(frame * self._link.observed).astype(np.complex64)
        heights: Array = np.abs((self._undo_doppler * samples) @ self._undo_delay)
        return heights


def _grid(low: float, high: float) -> Array:
    per_bin = min(max(_POINTS // max(high - low, 1), _LEAST_PER_BIN), _MOST_PER_BIN)
    return np.arange(math.floor(low * per_bin), math.ceil(high * per_bin) + 1) / per_bin
