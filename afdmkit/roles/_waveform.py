"""The base class of waveform plugins."""

import math
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from afdmkit._errors import InputError
from afdmkit.engine._block import Block, parameter_values
from afdmkit.engine._parameters import param
from afdmkit.engine._stream import Port, Stream
from afdmkit.model import Afdm, Otfs, Waveform, bin_sizes, complex_normal
from afdmkit.model._waveform import MAX_SUBCARRIERS

_PAPER_SPACING_HZ = 60e3
# A rate, a spacing or a carrier below this was most likely meant in kHz, MHz or GHz.
_LOWEST_LIKELY_HZ = 1e3


class WaveformBlock(Block):
    """The base class of waveforms, which set the transform and the frame's size downstream.

    A subclass writes `build`. A user gives the channel's extent in bins, as `k_max` and `l_max`, or
    as `max_speed_mps` and `max_range_m`. `build` always sees it in bins.

    Examples:
        >>> from afdmkit import WaveformBlock, model
        >>> class SlowChirp(WaveformBlock):
        ...     def build(self):
        ...         return model.Afdm(self.n, c1=1 / self.n, c2=0)
        >>> SlowChirp(n=64).waveform.c1
        0.015625
    """

    category = "waveform"
    inputs = ()
    outputs = (Port("out", "waveform"),)

    n: int = param(256, "The number of subcarriers, N.", ge=2, le=MAX_SUBCARRIERS)
    k_max: float = param(
        1.0, "The largest Doppler shift to expect, either way.", ge=0, le=1024, unit="subcarriers"
    )
    l_max: float = param(
        10.0, "The largest delay to expect.", ge=0, le=MAX_SUBCARRIERS, unit="samples"
    )
    k_nu: int = param(
        4,
        "Extra room on each side of a path, for the leakage of a fractional Doppler shift.",
        ge=0,
        le=1024,
        unit="subcarriers",
    )
    prefix: int | Literal["auto"] = param(
        "auto", "The length of the prefix; auto is l_max, rounded up.", ge=0, unit="samples"
    )
    sample_rate: float | Literal["auto"] = param(
        "auto",
        "The rate of the time samples; auto is n times the subcarrier spacing.",
        gt=0,
        unit="Hz",
    )
    carrier: float = param(50e9, "The carrier frequency.", gt=0, unit="Hz")
    subcarrier_spacing: float | Literal["auto"] = param(
        "auto",
        "The spacing of the subcarriers, which sets the sample rate; auto is sample_rate / n if "
        "that is set, and otherwise 60 kHz.",
        gt=0,
        unit="Hz",
    )
    max_range_m: float | Literal["off"] = param(
        "off",
        "The range of a monostatic radar's farthest target, which sets l_max.",
        ge=0,
        unit="m",
    )
    max_speed_mps: float | Literal["off"] = param(
        "off",
        "The speed of a monostatic radar's fastest target, which sets k_max.",
        ge=0,
        unit="m/s",
    )

    def build(self) -> Waveform:
        """Return the transform and its prefix rule, as an `afdmkit.model.Waveform` of size `n`."""
        raise NotImplementedError("define build()")

    @cached_property
    def waveform(self) -> Waveform:
        """What `build` returned."""
        return self._in_bins().build()

    def describe(self) -> Stream:
        block = self._in_bins()
        stream = block._stream()
        for name in ("sample_rate", "carrier"):
            if (hertz := getattr(self, name)) != "auto" and hertz < _LOWEST_LIKELY_HZ:
                self.warn(f"{name} is {hertz:g} Hz. For MHz, write {hertz:g}e6; for GHz, e9.")
        if self.subcarrier_spacing != "auto" and self.subcarrier_spacing < _LOWEST_LIKELY_HZ:
            hertz = self.subcarrier_spacing
            self.warn(f"subcarrier_spacing is {hertz:g} Hz. For kHz, write {hertz:g}e3.")
        if block is not self:
            velocity, distance = bin_sizes(self.n, self._sample_rate(), self.carrier)
            self.inform(f"One bin is {distance:.4g} m by {velocity:.4g} m/s. {block._choices()}")
        if overlap := block._overlap():
            self.warn(overlap)
        return stream

    def _stream(self) -> Stream:
        if not self.l_max <= self._prefix() <= self.n:
            raise InputError(
                f"the prefix of {self._prefix()} samples must cover l_max = {self.l_max:g} and fit "
                f"in n = {self.n}. Change one of the three."
            )
        _require_unitary(self.waveform, self.n)
        return Stream(
            "waveform",
            waveform=self,
            n=self.n,
            k_max=self.k_max,
            l_max=self.l_max,
            k_nu=self.k_nu,
            prefix=self._prefix(),
            sample_rate=self._sample_rate(),
            carrier=self.carrier,
        )

    def _prefix(self) -> int:
        return math.ceil(self.l_max) if self.prefix == "auto" else self.prefix

    def _sample_rate(self) -> float:
        if self.subcarrier_spacing == "auto":
            return self.n * _PAPER_SPACING_HZ if self.sample_rate == "auto" else self.sample_rate
        rate = self.n * self.subcarrier_spacing
        if self.sample_rate != "auto" and not math.isclose(self.sample_rate, rate):
            raise InputError(
                f"n times subcarrier_spacing is {rate:g} Hz, and sample_rate is "
                f"{self.sample_rate:g} Hz. Set only one of the two."
            )
        return rate

    def _overlap(self) -> str | None:
        return self.waveform.overlap_warning(self.k_max, self.l_max, self.k_nu)

    def _in_bins(self) -> Self:
        """This block, or if it has a greatest range or speed, one with those turned into bins."""
        velocity, distance = bin_sizes(self.n, self._sample_rate(), self.carrier)
        changes: dict[str, Any] = {}
        for physical, bins, size in (
            ("max_speed_mps", "k_max", velocity),
            ("max_range_m", "l_max", distance),
        ):
            if (limit := getattr(self, physical)) == "off":
                continue
            if self.is_set(bins):
                raise InputError(f"{physical} sets {bins}. Set only one of the two.")
            changes |= {physical: "off", bins: limit / size}
        return self._resized(**changes) if changes else self

    def _resized(self, **changes: Any) -> Self:
        """A block like this one with another k_max or l_max, which the frame must hold."""
        values = parameter_values(self) | changes
        if values["l_max"] > self.n - 1:
            raise InputError(
                f"the longest delay is {values['l_max']:.4g} samples, which a frame of n = "
                f"{self.n} cannot hold. Lower subcarrier_spacing to lengthen the frame."
            )
        if 2 * values["k_max"] > self.n - 1:
            raise InputError(
                f"the largest Doppler shift is {values['k_max']:.4g} subcarriers each way, and "
                f"there are n = {self.n}. Raise subcarrier_spacing or n."
            )
        return type(self)(name=self.name, **values)

    def _choices(self) -> str:
        """The sizes that were worked out, as a sentence."""
        waveform = self.waveform
        sizes = [f"k_max = {self.k_max:.4g}", f"l_max = {self.l_max:.4g}"]
        if isinstance(waveform, Afdm):
            sizes += [f"k_nu = {self.k_nu}", f"c1 = {2 * self.n * waveform.c1:g}/{2 * self.n}"]
        if isinstance(waveform, Otfs):
            sizes.append(f"delay_bins = {waveform.delay_bins}")
        return (
            f"At {self._sample_rate() / 1e6:g} MS/s, {type(self).name} takes {', '.join(sizes)} "
            f"and prefix = {self._prefix()}."
        )


def _require_unitary(waveform: Waveform, n: int) -> None:
    """Every estimator and bound relies on a unitary transform, and would be silently wrong."""
    if not isinstance(waveform, Waveform) or waveform.n != n:
        raise InputError(f"build() must return an afdmkit.model.Waveform with n = {n}.")
    symbols = complex_normal(np.random.default_rng(0), (2, 1, n))
    samples = waveform.to_time(symbols.copy())
    if samples.shape != symbols.shape:
        raise InputError("to_time must act on the last axis and keep the array's shape.")
    if not np.allclose(np.vecdot(samples, samples[0]), np.vecdot(symbols, symbols[0]), rtol=1e-9):
        raise InputError('to_time is not unitary. If it uses an FFT, pass norm="ortho".')
    if not np.allclose(waveform.from_time(samples), symbols, rtol=1e-9, atol=1e-9):
        raise InputError("from_time does not undo to_time. Make it the exact inverse.")
