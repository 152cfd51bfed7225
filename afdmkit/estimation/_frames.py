"""What every estimator does around its mathematics: checks, scaling, batches and flags."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit._errors import InputError
from afdmkit.model._aperture import sines_of
from afdmkit.model._echoes import energies, magnitudes, search_box
from afdmkit.model._link import Link, aperture_of, require_one_frame
from afdmkit.model._targets import MAX_TARGETS
from afdmkit.search._aperture_surface import check_grid
from afdmkit.search._axes import axes
from afdmkit.search._search import BATCH_SIZE, SMALLEST, batches

UNSETTLED = "the fit did not converge"
MERGED = "two targets merged in the fit; the frame may hold fewer than were sought"
MORE_TARGETS = "the frame holds more targets than may be reported; raise the count"
ON_EDGE = (
    "a target is on the edge of the search box, so it may lie outside or be a chance peak; "
    "raising search_margin shows which, and false_alarm=0.001 drops chance peaks"
)
OUT_OF_VIEW = (
    "a target is on the edge of the field of view, so it may lie outside or be a chance peak"
)
GRATING_LOBE = (
    "grating lobe: another angle in the field of view fits a target just as well; lower "
    "antenna_spacing or field_of_view"
)
_LARGEST = 1e250
# Energies within this factor of 1 neither overflow nor lose digits, even in single precision.
_ORDINARY_ENERGY = 1e25


@dataclass(frozen=True, eq=False)
class Estimates:
    """What an estimator found in F frames, or in F bursts.

    Attributes:
        targets: Rows [Re h, Im h, k, l] in the order found, shape (F, P, 4), with Doppler k and
            delay l in bins. With several antennas, a fifth column holds the angle in degrees.
            Targets that were not found are rows of NaN.
        flags: One string for each frame or burst. It is empty if all is well, and otherwise says
            why the rows are missing or should not be trusted.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.estimation import sequential
        >>> from afdmkit.model import Link
        >>> found = sequential(np.zeros(256), Link.paper(), 1)
        >>> found.targets, found.flags
        (array([[[nan, nan, nan, nan]]]), ('the frame holds no signal',))
    """

    targets: Real
    flags: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class UsableFrames:
    """Usable frames: their `rows` in the input, the `frames` (F, B A N), and each one's `scale`."""

    rows: Indices
    frames: Array
    scale: Real

    def __getitem__(self, chosen: Indices) -> "UsableFrames":
        return UsableFrames(self.rows[chosen], self.frames[chosen], self.scale[chosen])

    @cached_property
    def symbols(self) -> Complex:
        """The frames over their scale."""
        return np.asarray(self.frames * (1 / self.scale[:, None]), complex)

    def samples(self, link: Link) -> Complex:
        """What the link observes, as time frames."""
        symbols = self.symbols.reshape(-1, link.n)
        samples = link.waveform.to_time(symbols * link.observed if link.window else symbols)
        return samples.reshape(self.frames.shape)


def as_frames(frames: ArrayLike, link: Link, name: str = "received") -> Array:
    """`frames` with each burst in one row, (F, B A N). Sent frames have no antennas.

    A single frame with no leading axis counts as F = 1.
    """
    shape = (link.n,) if name == "sent" else link.frame_shape
    sizes = ", ".join(map(str, shape))
    expected = f"{name} must be numbers of shape (F, {sizes}) or {shape}, with no prefix"
    try:
        values = np.asarray(frames)
    except ValueError:
        raise InputError(f"{expected}; these frames differ in length.") from None
    if values.dtype.kind not in "iufc" or shape not in (values.shape, values.shape[1:]):
        raise InputError(f"{expected}; got {values.dtype} values of shape {values.shape}.")
    if (total := values.size // math.prod(shape)) % link.burst:
        raise InputError(f"{total} {name} frames are not whole bursts of {link.burst}.")
    return values.reshape(-1, link.burst * math.prod(shape))


def check_request(link: Link, count: int, *, radar: bool = False) -> None:
    """Refuse a link or a number of targets that the estimator cannot serve.

    Only one that serves a `radar` takes bursts and arrays.
    """
    if not radar:
        require_one_frame(link, "this estimator", "Use sequential, joint or known_data.")
    link.waveform.require_cyclic("an estimator")
    most = min(MAX_TARGETS, int(link.observed.sum()) // 2)
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 1 <= count <= most:
        raise InputError(f"count must be a whole number from 1 to {most}, not {count!r}.")
    axes(link)  # Refuses a search box that is too wide.
    if aperture_of(link).size > 1:
        check_grid(link)


def screen(frames: Array, observed: Mask | None = None, name: str = "frame") -> tuple[Real, Array]:
    """The size (F,) of each frame (F, N), and why no estimator can use it, or "".

    A row may hold several frames. Only the `observed` samples (N,) of each count as signal.
    """
    frames = _as_complex(frames)
    sizes, faults = _sizes(frames), np.full(len(frames), "", object)
    seen = sizes
    if observed is not None:
        seen = _sizes(frames[:, np.resize(observed, frames.shape[1])])
    faults[seen < SMALLEST] = f"the {name} holds no signal"
    faults[sizes > _LARGEST] = f"the {name} holds values over {_LARGEST:g}"
    faults[~np.isfinite(sizes)] = f"the {name} holds NaN or infinity"
    return sizes, faults


def estimate(
    frames: Array,
    link: Link,
    count: int,
    solve: Callable[[UsableFrames], tuple[Real, Array]],
    *,
    doubt: str | None = None,
    faults: Array | None = None,
    batch_size: int = BATCH_SIZE,
) -> Estimates:
    """Run `solve`, which gives targets and flags, on the frames that can be used.

    `doubt` flags every frame that is solved. `faults` (F,) gives reasons to leave frames out.
    """
    targets = np.full((len(frames), count, len(link.columns)), np.nan)
    flags = np.full(len(frames), "", object) if faults is None else faults.astype(object)
    for part in batches(len(frames), link, batch_size):
        symbols = _as_complex(frames[part])
        scale, unusable = screen(symbols, link.observed if link.window else None)
        np.copyto(flags[part], unusable, where=unusable != "")
        usable = np.flatnonzero(flags[part] == "")
        if not len(usable):
            continue
        batch = UsableFrames(np.arange(len(symbols)) + part.start, symbols, scale)
        if len(usable) < len(symbols):
            batch = batch[usable]
        rows = batch.rows
        found, flags[rows] = solve(batch)
        found[..., :2] *= batch.scale[:, None, None]
        targets[rows] = found
        if doubt:
            flags[rows] = doubt
    flags[on_edge(targets, link) & (flags == "")] = ON_EDGE
    if link.antennas > 1:
        widest = np.abs(sines_of(targets)) > np.sin(np.radians(link.field_of_view)) - 1e-12
        flags[widest.any(axis=1) & (flags == "")] = OUT_OF_VIEW
        flags[link.grating_lobes(targets[..., 4]).any(axis=1)] = GRATING_LOBE
    if link.close_paths:
        # These doubt single rows, and only the sum of the rows is sought.
        flags[np.isin(flags, (UNSETTLED, MERGED, MORE_TARGETS, ON_EDGE))] = ""
    return Estimates(targets, tuple(flags.tolist()))


def _sizes(frames: Array) -> Real:
    """Each frame's norm (F,), which takes one pass; or its largest part, if that is extreme."""
    with np.errstate(all="ignore"):
        energy = energies(frames).astype(float)
    extreme = ~((energy > 1 / _ORDINARY_ENERGY) & (energy < _ORDINARY_ENERGY))
    sizes: Real = np.sqrt(energy)
    if extreme.any():
        sizes[extreme] = magnitudes(frames[extreme])
    return sizes


def _as_complex(frames: Array) -> Array:
    """Contiguous complex frames. Those in single precision stay so, which saves a copy."""
    return np.ascontiguousarray(frames, np.complex64 if frames.dtype == np.complex64 else complex)


def on_edge(targets: Real, link: Link) -> Array:
    """Which frames (F,) have a target on the edge. With no margin, that is where targets are."""
    edges = search_box(link).T[:, :, None, None]
    touching = np.abs(np.ascontiguousarray(targets.T[2:4, None]) - edges) < 1e-9
    return np.asarray(touching.any(axis=(0, 1, 2)) & (link.search_margin > 0))
