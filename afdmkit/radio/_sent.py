"""The frames that a transmitter sent, and which of them a received frame is."""

from bisect import bisect
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import special

from afdmkit._arrays import Complex, Indices, Real
from afdmkit._errors import InputError
from afdmkit.estimation import joint
from afdmkit.estimation._frames import as_frames
from afdmkit.model import Link
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._link import band_of, one_frame

_FALSE_MATCH = 1e-6
# The strongest paths are enough to recognise a frame's data.
_PATHS = 3
# A clean frame is this close to the constellation. Random values are 0.4 from QPSK.
_LARGEST_MISFIT = 0.05
_VALUES_AT_ONCE = 2**20
# A window with under this share of the loudest one's energy is silence, where rounding can match.
_SILENT = 1e-6


class SentFrames:
    """Recognise received frames by their data, so that their order does not matter.

    Args:
        frames: The sent DAFT frames x, shape (M, N).
        link: The link on which they are received.

    Examples:
        >>> from afdmkit.model import Link
        >>> from afdmkit.radio import SentFrames
        >>> link = Link.paper()
        >>> sent, received = link.simulate([[0.8, 0.5, 0.3, 4]], frames=5)
        >>> SentFrames(sent[:4], link).identify(received[::-1])
        array([-1,  3,  2,  1,  0])
    """

    def __init__(self, frames: ArrayLike, link: Link) -> None:
        self._received, link = replace(link, burst=1), one_frame(link)
        self.frames = as_frames(frames, link, "sent").astype(complex)
        if not len(self.frames) or not np.isfinite(self.frames).all():
            raise InputError("there must be at least one sent frame, and only finite values.")
        self._link = link
        self._data = _directions((self.frames - link.layout.pilot)[:, link.layout.data])

    @classmethod
    def from_samples(cls, samples: ArrayLike, link: Link, prefix: int) -> "SentFrames":
        """Find the frames in a transmitter's own samples (K,), at the waveform's rate."""
        from scipy import signal

        values = np.asarray(samples, complex)
        pilot = link.waveform.to_time(link.layout.pilot)
        if not pilot.any() or len(values) < link.n:
            raise InputError("finding sent frames needs a pilot, and a frame's worth of samples.")
        pilot_energy = np.vdot(pilot, pilot).real
        gains = signal.oaconvolve(values, pilot[::-1].conj(), "valid") / pilot_energy
        energies = signal.oaconvolve(np.abs(values) ** 2, np.ones(link.n), "valid")
        explained = np.abs(gains) ** 2 * (pilot_energy + link.layout.data_count)
        starts = np.flatnonzero((explained > energies / 2) & (energies > _SILENT * energies.max()))
        bodies = sliding_window_view(values, link.n)
        found = [
            (misfit, start, frame.copy())
            for some in np.array_split(starts, len(starts) * link.n // _VALUES_AT_ONCE + 1)
            for start, frame, misfit in zip(
                some, *_decide(bodies[some] / gains[some, None], link), strict=True
            )
            if misfit < _LARGEST_MISFIT
        ]
        # Where a pilot resembles itself at a shift, the closer of two overlapping fits is true.
        kept: list[int] = []
        frames = {}
        for _, start, frame in sorted(found, key=lambda fit: fit[0]):
            place = bisect(kept, start)
            if all(
                abs(start - other) >= link.n + prefix
                for other in kept[max(place - 1, 0) : place + 1]
            ):
                kept.insert(place, start)
                frames[start] = frame
        if not kept:
            raise InputError(
                "it holds no clean frame with these settings. Give the transmitter's own file, "
                "and take the settings from it with --like."
            )
        return cls([frames[start] for start in kept], link)

    def identify(self, received: ArrayLike) -> Indices:
        """For received frames y (F, N), the row of `frames` that each one is, or -1.

        Of an array's frames (F, antennas, N), the first antenna is used. The pilot's echoes give
        the channel H, and H^H (y - H pilot) is correlated with every frame's data. A frame that was
        not sent matches with probability 1e-6. One that is spliced from two matches neither.
        """
        link = self._link
        frames = as_frames(received, self._received)[:, : link.n]
        rows = np.full(len(frames), -1)
        if not link.layout.data_count:
            return np.zeros_like(rows)
        variance = (1 if link.layout.constellation.real else 0.5) / link.layout.data_count
        threshold = -special.ndtri(_FALSE_MATCH / len(self.frames)) * np.sqrt(variance)
        at_once = max(16 * _VALUES_AT_ONCE // max(len(self.frames), link.n * _PATHS), 1)
        for begin in range(0, len(frames), at_once):
            some = slice(begin, begin + at_once)
            scores = _directions(self._matched(frames[some])) @ self._data.T
            best = scores.argmax(axis=1)
            matches = scores > threshold
            for frame in np.flatnonzero(matches.sum(axis=1) > 1):
                # Sent frames that share data match together. Any other second match is a splice.
                alike = self._data[matches[frame]] @ self._data[best[frame]]
                surplus = scores[frame, matches[frame]] - alike * scores[frame, best[frame]]
                matches[frame] &= surplus.max() < threshold
            rows[some] = np.where(matches.any(axis=1), best, -1)
        return rows

    def _matched(self, received: Complex) -> Complex:
        link, waveform = self._link, self._link.waveform
        received = np.where(np.isfinite(received).all(axis=1, keepdims=True), received, 0)
        paths = np.nan_to_num(joint(received, link, min(_PATHS, link.n // 2)).targets)
        channel = CyclicChannel(paths, band_of(link))
        left = waveform.to_time(received) - channel.apply(waveform.to_time(link.layout.pilot))
        return waveform.from_time(channel.adjoint(left))[:, link.layout.data]


def _directions(rows: Complex) -> Real:
    """Rows (F, D) as real unit vectors (F, 2 D), whose products are Re <a, b>."""
    parts = np.ascontiguousarray(rows).view(float)
    lengths = np.linalg.norm(parts, axis=1, keepdims=True)
    directions: Real = parts / np.where(lengths > 0, lengths, 1)
    return directions


def _decide(bodies: Complex, link: Link) -> tuple[Complex, Real]:
    """The valid frames (F, N) nearest to time frames of unit gain, and their mean square misfit."""
    layout, alphabet = link.layout, link.layout.constellation
    symbols = link.waveform.from_time(bodies)
    data = (symbols - layout.pilot)[:, layout.data]
    decided = alphabet.map(alphabet.demap(data)) if alphabet.bits_per_symbol and data.size else data
    frames = layout.frame(decided)
    # Data under a superimposed pilot disturbs the gain, so it is fitted again.
    gains = np.vecdot(frames, symbols) / np.vecdot(frames, frames)
    return frames, np.mean(np.abs(symbols / gains[:, None] - frames) ** 2, axis=1)
