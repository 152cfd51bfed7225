"""The base class of detector plugins."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Array, Complex, Real
from afdmkit._errors import InputError
from afdmkit.channels._matrix import channel_matrix, paths_by_frame, usable_paths
from afdmkit.engine._block import Block
from afdmkit.engine._parameters import param
from afdmkit.engine._stream import Port, Stream
from afdmkit.estimation import Equalised
from afdmkit.model import Link
from afdmkit.model._constellation import hard_decisions
from afdmkit.model._dense import require_dense
from afdmkit.model._echoes import blocks
from afdmkit.roles._facts import link_of

# `detect` gets channel matrices with about this many entries in all, which stay in the cache.
_ENTRIES_AT_ONCE = 2**18


class Detector(Block):
    """The base class of detectors, which find a frame's data symbols given its channel.

        y = H x + w        equation (4) of the paper

    A subclass writes `detect`. `in` takes frames y, shape (N,), and `targets` each frame's paths,
    true or estimated, shape (P, 4). `out` gives one data symbol per item. `noise` is the variance
    of the noise and interference on each symbol, or NaN from a detector that does not say. A frame
    with NaN or with no path is erased: its symbols are zero, and their variance is infinite.

    In a burst, each frame comes with its own channel. A subclass that sets `takes_antennas` may get
    frames (F, antennas, N) in `detect_from_paths`, and targets that end in an angle.

    Examples:
        >>> import numpy as np
        >>> from afdmkit import Detector
        >>> from afdmkit_blocks import Ofdm
        >>> class ZeroForcing(Detector):
        ...     def detect(self, frames, channels):
        ...         return (np.linalg.pinv(channels) @ frames[..., None])[..., 0]
        >>> stream = Ofdm(n=4, k_max=0, l_max=1).describe().derive(noise_variance=0.01)
        >>> symbols, _ = ZeroForcing()([[2, -2, 2, 2]], [[[2, 0, 0, 0]]], **stream.facts)
        >>> symbols.real.round(6)
        array([ 1., -1.,  1.,  1.])
    """

    category = "detector"
    inputs: ClassVar[Sequence[Port]] = (Port("in", "DAFT frames"), Port("targets", "targets"))
    outputs: ClassVar[Sequence[Port]] = (Port("out", "symbols"), Port("noise", "variances"))
    takes_antennas: ClassVar[bool] = False

    hard: bool = param(
        False,
        "Give the nearest constellation points in place of estimates, which is all that a BER "
        "needs.",
    )

    _link: Link
    _bursts: Link
    _targets_per_burst: int

    @property
    def link(self) -> Link:
        """The waveform, the layout with its constellation, and the noise level."""
        return self._link

    def detect(self, frames: Complex, channels: Complex) -> Array | Equalised:
        """Return the D data symbols of each frame.

            frames[f] = channels[f] @ symbols[f] + noise

        Args:
            frames: Received frames with the pilot's echo already taken out, shape (F, N).
            channels: The data subcarriers' columns of each channel matrix, shape (F, N, D).

        Returns:
            Decisions or unbiased estimates, shape (F, D). To give their variances too, return an
            `afdmkit.estimation.Equalised`.
        """
        raise NotImplementedError("define detect()")

    def detect_from_paths(self, frames: Complex, targets: Real) -> Array | Equalised:
        """Return the same as `detect`. Write this one if the detector needs no N x N matrix.

        Args:
            frames: Frames as they were received, with the pilot's echo, shape (F, N).
            targets: Each frame's paths, as rows [Re h, Im h, k, l], shape (F, P, 4).
        """
        layout = self._link.layout
        found = self._erased(len(frames))
        shared = bool((targets == targets[:1]).all())
        for rows in blocks(len(frames), layout.n**2, _ENTRIES_AT_ONCE):
            # Frames that share their paths share the first block's matrix.
            if rows.start == 0 or not shared:
                matrices = channel_matrix(targets[:1] if shared else targets[rows], self._link)
                echoes, channels = matrices @ layout.pilot, matrices.compress(layout.data, axis=-1)
            data = frames[rows] - echoes
            each = np.broadcast_to(channels, (len(data), *channels.shape[1:]))
            # Copies, so that `detect` may work in place.
            _store(self.detect(data, each.copy()), found, rows)
        return found

    def describe(self, frames: Stream, targets: Stream) -> tuple[Stream, Stream]:
        facts.NOISE_VARIANCE.of(frames)
        if relative := facts.RELATIVE.get(targets):
            raise InputError(f"{relative}. Connect the estimator's own output.")
        self._bursts = link = link_of(frames)
        self._link = replace(link, burst=1)
        # An estimator gives one set of targets for a burst, and the channel takes one per frame.
        self._targets_per_burst = 1 if facts.ESTIMATOR.get(targets) else link.burst
        if link.antennas > 1 and not self.takes_antennas:
            raise InputError(
                f"the detector {type(self).name} needs antennas = 1, and this signal has "
                f"{link.antennas}. Use lmmse, which combines them."
            )
        if frames.shape != link.frame_shape:
            raise InputError(f"it takes frames of n = {link.n} symbols, not {frames}.")
        if not link.layout.data_count:
            raise InputError("these frames carry no data. Shorten the pilot or its guard.")
        if self.hard and not link.layout.constellation.bits_per_symbol:
            raise InputError("gaussian symbols have no nearest point. Choose a constellation.")
        if type(self).detect_from_paths is Detector.detect_from_paths:
            require_dense(link.n, f"the detector {type(self).name}")
        return frames.derive("symbols", complex, ()), frames.derive("variances", float, ())

    def rates(self) -> dict[str, int]:
        burst = self._bursts.burst
        symbols = dict.fromkeys(("out", "noise"), burst * self._link.layout.data_count)
        return {"in": burst, "targets": self._targets_per_burst, **symbols}

    def work(self, frames: Array, targets: Array) -> tuple[Complex, Real]:
        paths = usable_paths(targets, self._link, angles=True)
        paths = paths_by_frame(paths, len(frames), self._bursts)
        finite = np.isfinite(frames).all(axis=tuple(range(1, frames.ndim)))
        has_gain = paths[..., :2].any(axis=(1, 2))
        usable = np.flatnonzero(finite & has_gain)
        found = self._erased(len(frames))
        if len(usable):
            detected = self.detect_from_paths(frames[usable].astype(complex), paths[usable])
            _store(detected, found, usable)
        symbols, variances = found.symbols.ravel(), found.noise_variance.ravel()
        if lost := np.count_nonzero(~np.isfinite(symbols)):
            raise ValueError(f"the detector returned NaN or infinity for {lost} symbols")
        if self.hard:
            symbols = hard_decisions(symbols, self._link.layout.constellation)
            variances = np.where(symbols == 0, np.inf, np.nan)
        return symbols, variances

    def _erased(self, frames: int) -> Equalised:
        shape = (frames, self._link.layout.data_count)
        return Equalised(np.zeros(shape, complex), np.full(shape, np.inf))


def _store(detected: Array | Equalised, whole: Equalised, rows: Array | slice) -> None:
    """Put what a detector returned for some frames in its place."""
    symbols = np.asarray(detected.symbols if isinstance(detected, Equalised) else detected)
    shape = whole.symbols[rows].shape
    # Whole numbers are most likely the indices of points, and would be demapped as nonsense.
    if symbols.shape != shape or symbols.dtype.kind not in "fc":
        raise TypeError(
            f"detect() must return complex symbols of shape {shape}, not {symbols.dtype} of shape "
            f"{symbols.shape}"
        )
    whole.symbols[rows] = symbols
    whole.noise_variance[rows] = (
        detected.noise_variance if isinstance(detected, Equalised) else np.nan
    )
