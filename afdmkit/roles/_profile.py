"""The base class of channel profile plugins."""

import math
import zlib
from typing import Literal

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit.channels import Taps
from afdmkit.engine._block import Block
from afdmkit.engine._parameters import param
from afdmkit.engine._stream import Port, Stream, metric
from afdmkit.model import MAX_TARGETS, check_paths, weakest_path
from afdmkit.model._targets import SPEED_OF_LIGHT
from afdmkit.roles._waveform import WaveformBlock

# The tables of TR 38.901 miss their nominal delay spread by up to 0.7%.
_SPREAD_TOLERANCE = 0.01
_MPS_PER_KMH = 1 / 3.6
# Paths whose delays differ by less than a bin, give or take rounding, may not be told apart.
_APART = 1 - 1e-6
# An estimator of such a channel gets rows for all but this share of its power, which is -40 dB.
_NEGLIGIBLE = 1e-4
# The number of those rows is a mean over this many draws of the Doppler shifts.
_TRIAL_SCENES = 64
# A speed that was rounded may pass k_max a little, and deserves no warning.
_DOPPLER_SLACK = 1.01


class Profile(Block):
    """The base class of fading channels, whose paths are drawn afresh for each scene.

    A subclass writes `taps`. Each item of `out` is one scene's paths, as rows [Re h, Im h, k, l]
    with k and l in bins, and their mean total power is 1. `weakest_path` is the weakest path's
    power over the strongest's. With `resize`, the output `waveform` is the one that came in, with
    k_max and l_max raised to hold this channel: build the transmitter on that one.

    Examples:
        >>> from afdmkit import Profile, channels
        >>> from afdmkit_blocks import Afdm
        >>> class TwoEchoes(Profile):
        ...     def taps(self):
        ...         return channels.Taps(delays_ns=[0, 500], powers_db=[0, -3])
        >>> paths, _, _ = TwoEchoes(scenes=1)(**Afdm(sample_rate=10e6).describe().facts)
        >>> paths[0, :, 3].round(6)  # The delays in samples.
        array([0., 5.])
    """

    category = "profile"
    inputs = (Port("in", "waveform", facts_only=True),)
    outputs = (Port("out", "targets"), Port("weakest_path", "metric"), Port("waveform", "waveform"))

    scenes: int | Literal["endless"] = param(10, "How many channels to draw.", ge=1, le=10**9)
    speed_kmh: float = param(
        120.0,
        "The receiver's speed. The largest Doppler shift is speed times carrier / c.",
        ge=0,
        unit="km/h",
    )
    delay_spread_ns: float = param(
        100.0,
        "The RMS delay spread, for a profile that can be scaled, such as tdl_a to tdl_e.",
        ge=0,
        unit="ns",
    )
    spectrum: Literal["jakes", "uniform"] = param(
        "jakes",
        "How the paths' Doppler shifts are distributed: as from all directions, or uniformly.",
    )
    rays: int = param(
        1,
        "The number of paths in each fading tap, each with a Doppler shift of its own.",
        ge=1,
        le=MAX_TARGETS,
    )
    resize: bool = param(
        False, "Raise k_max and l_max of the output `waveform` until it holds this channel."
    )

    _n: int
    _sample_rate: float
    _max_doppler_hz: float
    _taps: Taps

    @property
    def sample_rate(self) -> float:
        """The waveform's sample rate in Hz, for a profile whose delays are given in samples."""
        return self._sample_rate

    def taps(self) -> Taps:
        """Return the taps' delays and powers, as `afdmkit.channels.Taps`."""
        raise NotImplementedError("define taps()")

    def describe(self, waveform: Stream) -> tuple[Stream, Stream, Stream]:
        block = facts.WAVEFORM.of(waveform)
        if not isinstance(block, WaveformBlock):
            raise InputError("a profile needs a waveform block, such as afdm, on its input.")
        self._n, self._sample_rate = facts.N.of(waveform), facts.SAMPLE_RATE.of(waveform)
        speed = self.speed_kmh * _MPS_PER_KMH
        self._max_doppler_hz = speed * facts.CARRIER.of(waveform) / SPEED_OF_LIGHT
        self._taps = taps = self.taps()
        if not isinstance(taps, Taps):
            raise InputError("taps() must return an afdmkit.channels.Taps.")
        scaled = math.isclose(taps.delay_spread_ns, self.delay_spread_ns, rel_tol=_SPREAD_TOLERANCE)
        if self.is_set("delay_spread_ns") and not scaled:
            self.warn(
                f"{type(self).name} has a delay spread of {taps.delay_spread_ns:.4g} ns, which "
                "delay_spread_ns does not change. It scales tdl_a to tdl_e."
            )
        k_max, l_max = taps.extent(
            n=self._n, sample_rate=self._sample_rate, max_doppler_hz=self._max_doppler_hz
        )
        if self.resize:
            block = self._fitted(block, k_max, l_max)
            waveform = waveform.derive(**block._stream().facts)
        elif k_max > _DOPPLER_SLACK * block.k_max or l_max > block.l_max:
            self._report_misfit(k_max, l_max, facts.PREFIX.of(waveform))
        sample = self._draw(np.random.default_rng(0), 1)
        check_paths(sample, block.waveform, facts.PREFIX.of(waveform))
        table = np.array([taps.delays_ns, taps.powers, taps.line_of_sight, taps.dopplers_hz])
        checksum = zlib.crc32(table.astype(np.float32).tobytes())
        paths = waveform.derive(
            "targets", float, sample.shape[1:], role="truth", targets_crc32=checksum
        )
        if (np.diff(np.sort(sample[0, :, 3])) < _APART).any():
            paths = paths.derive(close_paths=True, target_count=self._resolvable_paths())
        return paths, metric().derive(role="weakest_path"), waveform

    def limit(self) -> int | None:
        return None if self.scenes == "endless" else self.scenes

    def rounds_per_scene(self) -> int:
        return 1

    def work(self) -> tuple[Real, Real, None]:
        scenes = self.batch.draw(self._draw)
        return scenes, weakest_path(scenes), None

    def _draw(self, rng: np.random.Generator, scenes: int) -> Real:
        return self._taps.draw(
            rng,
            scenes,
            n=self._n,
            sample_rate=self._sample_rate,
            max_doppler_hz=self._max_doppler_hz,
            spectrum=self.spectrum,
            rays=self.rays,
        )

    def _resolvable_paths(self) -> int:
        """How many orthogonal components the channel has, for Doppler shifts as they are drawn."""
        scenes = self._draw(np.random.default_rng(0), _TRIAL_SCENES)
        gains, positions = scenes[..., :2], scenes[..., 2:]
        amplitudes = np.sqrt((gains**2).sum(axis=-1).mean(axis=0))
        # Two paths' echoes have the correlation sinc(k1 - k2) sinc(l1 - l2).
        correlations = np.sinc(positions[:, :, None] - positions[:, None, :]).prod(axis=-1)
        covariances = np.outer(amplitudes, amplitudes) * correlations
        powers = np.linalg.eigvalsh(covariances).mean(axis=0)
        return int((powers.cumsum() > _NEGLIGIBLE * powers.sum()).sum())

    def _fitted(self, block: WaveformBlock, k_max: float, l_max: float) -> WaveformBlock:
        """The waveform for these limits. It gives up room for fractional Doppler if it must."""
        limits = {"k_max": max(k_max, block.k_max), "l_max": max(l_max, block.l_max)}
        for k_nu in range(block.k_nu, -1, -1):
            fitted = block._resized(**limits, k_nu=k_nu)
            if not (overlap := fitted._overlap()):
                break
        hertz = k_max * self._sample_rate / self._n
        self.inform(
            f"The profile {type(self).name} reaches {self._taps.delays_ns.max():.5g} ns and "
            f"{hertz:.5g} Hz. {fitted._choices()}"
        )
        if overlap:
            self.warn(overlap)
        return fitted

    def _report_misfit(self, k_max: float, l_max: float, prefix: int) -> None:
        needs = f"{type(self).name} reaches k = {k_max:.4g} and l = {l_max:.4g}"
        if l_max > prefix:
            raise InputError(f"{needs}, past the prefix of {prefix} samples. Raise l_max.")
        self.warn(f"{needs}, where estimators may not search. Raise k_max and l_max.")
