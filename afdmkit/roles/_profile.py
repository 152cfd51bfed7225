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
_KMH = 1 / 3.6
# Paths whose delays differ by less than a bin, give or take rounding, may not be told apart.
_APART = 1 - 1e-6
# An estimator of such a channel gets rows for all but this share of its power, which is -40 dB.
_NEGLIGIBLE = 1e-4


class Profile(Block):
    """A fading channel, drawn afresh for each scene as rows [Re h, Im h, k, l]. Write `taps`.

    The channel's mean power is 1. With `resize`, the output `waveform` is the one that came in,
    with k_max and l_max raised to hold this channel: build the transmitter on that one.

    >>> class TwoEchoes(Profile):
    ...     def taps(self):
    ...         return Taps(delays_ns=[0, 500], powers_db=[0, -3])
    """

    category = "profile"
    inputs = (Port("in", "waveform", facts_only=True),)
    outputs = (Port("out", "targets"), Port("weakest_path", "metric"), Port("waveform", "waveform"))

    scenes: int | Literal["endless"] = param(10, "Channels to draw.", ge=1, le=10**9)
    speed_kmh: float = param(
        120.0, "Sets the largest Doppler shift, speed times carrier / c.", ge=0, unit="km/h"
    )
    delay_spread_ns: float = param(
        100.0, "The RMS delay spread of a profile that scales.", ge=0, unit="ns"
    )
    spectrum: Literal["jakes", "uniform"] = param("jakes", "The Doppler spectrum.")
    rays: int = param(1, "Paths in each fading tap, each with its Doppler.", ge=1, le=MAX_TARGETS)
    resize: bool = param(False, "Fit the output `waveform` to this channel.")

    _n: int
    _sample_rate: float
    _max_doppler_hz: float
    _taps: Taps

    @property
    def sample_rate(self) -> float:
        """The waveform's, in Hz, for a profile whose delays are given in samples."""
        return self._sample_rate

    def taps(self) -> Taps:
        """The delays and powers, as `afdmkit.channels.Taps`."""
        raise NotImplementedError("define taps()")

    def describe(self, waveform: Stream) -> tuple[Stream, Stream, Stream]:
        block = facts.WAVEFORM.of(waveform)
        if not isinstance(block, WaveformBlock):
            raise InputError("a profile needs a waveform block, such as afdm, on its input.")
        self._n, self._sample_rate = facts.N.of(waveform), facts.SAMPLE_RATE.of(waveform)
        self._max_doppler_hz = self.speed_kmh * _KMH * facts.CARRIER.of(waveform) / SPEED_OF_LIGHT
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
        elif k_max > 1.01 * block.k_max or l_max > block.l_max:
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
        scenes = self._draw(np.random.default_rng(0), 64)
        amplitudes = np.sqrt((scenes[..., :2] ** 2).sum(axis=-1).mean(axis=0))
        distances = scenes[:, :, None, 2:] - scenes[:, None, :, 2:]
        covariances = np.outer(amplitudes, amplitudes) * np.sinc(distances).prod(axis=-1)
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
