"""Writing samples as they come, raw or as SigMF."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from afdmkit._arrays import Array
from afdmkit._errors import InputError, unknown
from afdmkit.formats._atomic import replacing
from afdmkit.formats._raw import RAW_TYPES, _dtype_of, raw_type_named
from afdmkit.formats._recording import gaps_within
from afdmkit.formats._samples import hertz
from afdmkit.formats._sigmf import ARCHIVE, DATA, META
from afdmkit.formats._write_sigmf import DATATYPES, SigmfHeader, archive_opening, close_archive

SAMPLE_SUFFIXES = (META, DATA, ARCHIVE, *(f".{name}" for name in RAW_TYPES))


class SampleWriter:
    """Write a signal piece by piece, as SigMF or as raw samples.

    The new file replaces any earlier one at `close`, or at the end of a `with` block. Until then,
    and after a failure or `discard`, the earlier file stays as it was.

    Args:
        path: The file to write. Its suffix chooses SigMF or a raw type such as .cf32 or .ci16.
        sample_rate: For SigMF, samples per second.
        carrier: For SigMF, the centre frequency in Hz.
        settings: For SigMF, the frame's settings, as `afdmkit.settings_of` returns them.
        gaps: For SigMF, each gap as (first sample after it, samples missing or None).
        channels: For SigMF, how many channels each sample has.
        dtype: For SigMF, the stored type: complex64, complex128, float32 or float64.

    Attributes:
        gaps: The list of gaps, to which you may add until the file is closed.
        notes: What the user should be told, once the file is closed.

    Examples:
        >>> from afdmkit.formats import SampleWriter, open_recording
        >>> with SampleWriter("burst.ci16") as writer:
        ...     writer.write([0.5, 0.25j])
        ...     writer.write([-1])
        >>> open_recording("burst.ci16").read(0, 3).tolist()
        [(0.5+0j), 0.25j, (-1+0j)]
    """

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        sample_rate: float | None = None,
        carrier: float | None = None,
        settings: Mapping[str, Any] | None = None,
        gaps: Iterable[tuple[int, int | None]] = (),
        channels: int = 1,
        dtype: DTypeLike = np.complex64,
    ) -> None:
        self._path, self._raw_type = Path(path), raw_type_named(Path(path).suffix)
        self._rates = {"sample_rate": sample_rate, "carrier": carrier}
        self._settings, self._channels = dict(settings or {}), channels
        self._dtype = np.dtype(dtype).newbyteorder("<")
        require_rates(self._rates)
        if channels < 1:
            raise InputError(f"channels must be 1 or more, not {channels}.")
        if self._raw_type and channels > 1:
            raise InputError(f"there are {channels} channels, and {path} holds one. Use SigMF.")
        if self._dtype.str not in DATATYPES:
            raise InputError(f"dtype must be a real or complex float type, not {self._dtype}.")
        self.gaps = list(gaps)
        self.notes: tuple[str, ...] = ()
        self._digest, self._peak = hashlib.sha512(), 0.0
        self._values_written = 0
        self._files = ExitStack()
        self._streams = self._files.enter_context(replacing(self.paths(path)))
        if self._path.suffix.lower() == ARCHIVE:
            self._append(archive_opening(self._path.stem, 0))

    @staticmethod
    def paths(path: str | PathLike[str]) -> tuple[Path, ...]:
        """Return the files that are written for `path`: two for a SigMF pair, otherwise one."""
        path = Path(path)
        if path.suffix.lower() in (META, DATA):
            return path.with_suffix(META), path.with_suffix(DATA)
        if path.suffix.lower() != ARCHIVE and not raw_type_named(path.suffix):
            problem = unknown("suffix", path.suffix, SAMPLE_SUFFIXES)
            raise InputError(f"cannot write {path}: {problem}")
        return (path,)

    def write(self, samples: ArrayLike) -> None:
        """Append samples of any shape, row after row."""
        if self._raw_type:
            self._append(self._as_raw(samples, _dtype_of(self._raw_type)).tobytes())
        else:
            values = np.asarray(samples)
            if values.dtype.kind == "c" and self._dtype.kind != "c":
                raise InputError(
                    f"{self._path} holds {self._dtype}, so Q would be lost. Give a complex dtype."
                )
            if values.size % self._channels:
                raise InputError(
                    f"{values.size} values do not fill {self._channels} channels. Write an array "
                    "of shape (samples, channels)."
                )
            content = values.astype(self._dtype, copy=False).tobytes()
            self._values_written += values.size
            self._digest.update(content)
            self._append(content)

    def close(self) -> None:
        """Complete the file, and put it in place."""
        streams, self._streams = self._streams, []
        with self._files:
            if streams and self._raw_type:
                if self.gaps:
                    suffix = self._path.suffix
                    self.notes += (f"{suffix} has no place for gaps, so the parts are joined",)
                if self._peak > 1:
                    self.notes += (f"I or Q reaches {self._peak:.3g}; most radios clip above 1",)
            elif streams:
                gaps = gaps_within(self.gaps, self._values_written // self._channels)
                datatype = DATATYPES[self._dtype.str]
                header = SigmfHeader(datatype, self._channels, self._rates, gaps, self._settings)
                metadata, self.notes = header.encode(self._digest.hexdigest()), header.notes
                if len(streams) == 1:
                    close_archive(streams[0], self._path.stem, metadata)
                else:
                    streams[0].write(metadata)

    def discard(self) -> None:
        """Remove an unfinished file. After `close`, this does nothing."""
        # Leaving `replacing` with an exception is what makes it delete its drafts.
        with suppress(GeneratorExit), self._files:
            raise GeneratorExit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        if failure[0] is None:
            self.close()
        else:
            self._files.__exit__(*failure)

    def _append(self, content: bytes) -> None:
        try:
            self._streams[-1].write(content)
        except OSError:
            with self._files:
                raise

    def _as_raw(self, samples: ArrayLike, stored: np.dtype[Any]) -> Array:
        """I and Q in turn. Integers count up to full scale at 1, as they are read."""
        part = stored[0] if stored.names else np.empty(0, stored).real.dtype
        with np.errstate(over="ignore", invalid="ignore"):
            parts = np.ascontiguousarray(samples, complex).view(float)
            parts = parts.astype(part) if part.kind == "f" else parts
        peak = float(np.abs(parts).max(initial=0))
        if not np.isfinite(peak):
            raise InputError(
                f"some values are not finite as {self._raw_type}, and a radio cannot send them. "
                "Write .mat, SigMF or .csv."
            )
        self._peak = max(self._peak, peak)
        if part.kind == "f":
            return parts
        if peak > 1:
            raise InputError(
                f"I or Q reaches {peak:.3g}, and {self._raw_type} holds up to 1. Scale the signal "
                "with --peak, or write .cf32."
            )
        limits = np.iinfo(part)
        full_scale = (limits.max - limits.min + 1) // 2
        counts: Array = np.rint(parts * full_scale) + (limits.min + full_scale)
        return counts.clip(max=limits.max).astype(part)


def require_rates(rates: Mapping[str, float | None]) -> None:
    for name, rate in rates.items():
        if rate is not None and hertz(rate) is None:
            raise InputError(f"{name} must be a positive number of Hz, not {rate!r}.")
