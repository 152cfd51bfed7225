"""A recording: rows of samples that are read on demand, and what the file says about them."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.formats._limits import MAX_ROW_BYTES
from afdmkit.formats._samples import hertz, is_complex, is_numeric, join, scaling_notes, to_samples
from afdmkit.formats._views import InMemory, Stored, Transposed


class Gap(NamedTuple):
    """A place where a recording is not continuous, usually because the radio lost samples.

    Attributes:
        index: The first row after the gap. The gap itself takes up no rows.
        missing: How many samples were lost, or None if that is not known.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.formats import open_recording, write_arrays
        >>> _ = write_arrays("lossy.sigmf", {"iq": np.ones(100, complex)}, gaps=[(60, 25)])
        >>> open_recording("lossy.sigmf").gaps
        (Gap(index=60, missing=25),)
    """

    index: int  # type: ignore[assignment]
    missing: int | None


def gaps_within(gaps: Iterable[tuple[int, int | None]], length: int) -> tuple[Gap, ...]:
    """The gaps that lie between two of `length` rows, in order, and one at most before each row."""
    return tuple(
        Gap(int(index), None if missing is None else int(missing))
        for index, missing in sorted(dict(gaps).items())
        if 0 < index < length
    )


@dataclass(frozen=True)
class Recording:
    """The samples in a file, which are read on demand, and what the file says about them.

    Get one from `open_recording`. It keeps no file open, and it can be pickled.

    Attributes:
        sample_rate: Samples per second, or None if the file does not say.
        carrier: The centre frequency in Hz, or None if the file does not say.
        gaps: The places where the recording is not continuous, in order.
        padding: Runs of rows that only fill space, each as (first row, count). They read as zeros.
        has_channels: Whether the file says that axis 1 holds channels.
        notes: What the user should be told about how this file is read.
        settings: The `receiver` variables that afdmkit's transmitter stored with the samples.
        format: The name of the reader that opened the file.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.formats import open_recording
        >>> np.savez("tone.npz", iq=1j ** np.arange(1000), fs=1e6)
        >>> recording = open_recording("tone.npz")
        >>> recording.shape, recording.sample_rate, recording.read(1, 1).tolist()
        ((1000,), 1000000.0, [1j])
    """

    _stored: Stored = field(repr=False)
    sample_rate: float | None = None
    carrier: float | None = None
    gaps: tuple[Gap, ...] = ()
    padding: tuple[tuple[int, int], ...] = ()
    has_channels: bool = False
    notes: tuple[str, ...] = ()
    _scale: float = field(default=1.0, repr=False)
    _iq_axis: int | None = field(default=None, repr=False)
    settings: Mapping[str, Any] = field(default_factory=dict, hash=False, kw_only=True)
    format: str = field(default="", kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """(samples,) for a vector, (samples, channels) for channels, or else the saved shape."""
        return tuple(self._stored.shape[axis] for axis in self._axes)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that `read` returns: complex128, or float64 for a real array."""
        paired = self._iq_axis is not None or is_complex(self._stored.dtype)
        return np.dtype(complex if paired else float)

    @property
    def marks(self) -> list[tuple[int, str, int | None]]:
        """Gaps and padding as tags in order: (row, "gap" or "padding", length if known)."""
        marks = [(index, "gap", missing) for index, missing in self.gaps]
        marks += [(index, "padding", count) for index, count in self.padding]
        return sorted(marks, key=lambda mark: mark[:2])

    def read(self, start: int, count: int) -> Array:
        """Return `count` rows from row `start`, or fewer at the end, as (rows, *shape[1:])."""
        if start < 0 or count < 0:
            raise InputError(f"start and count must be 0 or more, not {start} and {count}.")
        length, *row_shape = self.shape
        stop = min(start + count, length)
        if stop <= start:
            return np.empty((0, *row_shape), self.dtype)
        rows = to_samples(self._stored.take(self._axes[0], start, stop))
        if self._iq_axis is not None:
            rows = join(*np.moveaxis(rows, self._iq_axis, 0))
        rows = rows.reshape(stop - start, *row_shape)
        if self._scale != 1:
            with np.errstate(over="ignore", invalid="ignore"):
                rows *= self._scale
        # A run is (index, count), so its sum is the row at which it ends.
        first = bisect_right(self.padding, start, key=sum)
        last = bisect_right(self.padding, stop, key=lambda run: run[0])
        for index, run_length in self.padding[first:last]:
            rows[max(index - start, 0) : index + run_length - start] = 0
        return rows

    def transposed(self) -> "Recording":
        """Return the array with its axes reversed and no gaps, so that `read` gives columns."""
        last = len(self._stored.shape) - 1
        flipped = replace(
            self,
            _stored=Transposed(self._stored),
            _iq_axis=None if self._iq_axis is None else last - self._iq_axis,
            gaps=(),
            padding=(),
            has_channels=False,
        )
        _require_small_rows(flipped, "the transposed array")
        return flipped

    @property
    def _axes(self) -> list[int]:
        """The stored axes that remain once I and Q are joined and a vector is made 1-D."""
        shape = self._stored.shape
        axes = [axis for axis in range(len(shape)) if axis != self._iq_axis]
        long = [axis for axis in axes if shape[axis] > 1]
        return axes if self.has_channels or len(long) > 1 else long or axes[:1]


def array_recording(
    samples: ArrayLike,
    *,
    sample_rate: float | None = None,
    carrier: float | None = None,
    gaps: Iterable[Gap] = (),
    notes: Iterable[str] = (),
) -> Recording:
    """Make a `Recording` of samples that are already in memory, for a `Reader` that decodes them.

    Args:
        samples: The samples, with time along the first axis. Integers are scaled to [-1, 1).
        sample_rate: Samples per second, or 0 or None if unknown.
        carrier: The centre frequency in Hz, or 0 or None if unknown.
        gaps: The places where the recording is not continuous.
        notes: What the user should be told about the file.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.formats import array_recording
        >>> array_recording(np.array([64, -128], np.int8), sample_rate=1e6).read(0, 2).tolist()
        [0.5, -1.0]
    """
    array = np.atleast_1d(samples)
    if not (array.size and is_numeric(array.dtype)):
        raise InputError(f"a recording needs numbers, not {array.dtype} of shape {array.shape}.")
    recording = Recording(InMemory(array), hertz(sample_rate), hertz(carrier), notes=tuple(notes))
    return replace(recording, gaps=gaps_within(gaps, recording.shape[0]))


def interpret(recording: Recording, origin: str, iq_axis: int | None) -> Recording:
    """`recording` with I and Q joined along `iq_axis`, and notes on how it is read."""
    shape, dtype = recording._stored.shape, recording._stored.dtype
    pairs = [axis for axis, length in enumerate(shape) if length == 2 and len(shape) > 1]
    choices = " or ".join(map(str, pairs))
    notes = recording.notes + scaling_notes(dtype)
    if iq_axis is None:
        if pairs and not is_complex(dtype):
            notes += (f"the array is real; if an axis holds I and Q, set iq_axis to {choices}",)
    elif is_complex(dtype):
        raise InputError(f"{origin} is complex already. Leave out iq_axis (--iq-axis).")
    elif iq_axis in pairs or iq_axis + len(shape) in pairs:
        recording = replace(recording, _iq_axis=iq_axis % len(shape), has_channels=False)
    else:
        fix = f"Choose from: {choices}." if pairs else "No axis can; leave it out."
        raise InputError(
            f"{origin} has shape {shape}, so iq_axis (--iq-axis) {iq_axis} cannot hold I and Q, "
            f"which needs an axis of 2 beside the samples. {fix}"
        )
    _require_small_rows(recording, origin)
    return replace(recording, notes=notes)


def _require_small_rows(recording: Recording, origin: str) -> None:
    if prod(recording.shape[1:]) * recording.dtype.itemsize > MAX_ROW_BYTES:
        raise InputError(
            f"{origin} has shape {recording.shape}: one row is over the limit of "
            f"{MAX_ROW_BYTES >> 20} MB. Save it with the samples along the first axis, or set "
            "iq_axis (--iq-axis) if that axis holds I and Q."
        )
