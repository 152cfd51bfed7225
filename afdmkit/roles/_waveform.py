"""The base class of waveform plugins."""

import math
from functools import cached_property
from typing import Literal

import numpy as np

from afdmkit._errors import InputError
from afdmkit.engine._block import Block
from afdmkit.engine._parameters import param
from afdmkit.engine._stream import Port, Stream
from afdmkit.model import Waveform, complex_normal
from afdmkit.model._waveform import MAX_SUBCARRIERS

_PAPER_SPACING_HZ = 60e3


class WaveformBlock(Block):
    """Sets the waveform and the frame's size for everything downstream. Write `build`."""

    category = "waveform"
    inputs = ()
    outputs = (Port("out", "waveform"),)

    n: int = param(256, "Subcarriers.", ge=2, le=MAX_SUBCARRIERS)
    k_max: float = param(1.0, "The largest Doppler shift.", ge=0, le=1024, unit="subcarriers")
    l_max: float = param(10.0, "The largest delay.", ge=0, le=MAX_SUBCARRIERS, unit="samples")
    k_nu: int = param(4, "Room for fractional Doppler.", ge=0, le=1024, unit="subcarriers")
    prefix: int | Literal["auto"] = param("auto", "Prefix; auto is l_max.", ge=0, unit="samples")
    sample_rate: float | Literal["auto"] = param("auto", "Auto is n times 60 kHz.", gt=0, unit="Hz")
    carrier: float = param(50e9, "Carrier frequency.", gt=0, unit="Hz")

    def build(self) -> Waveform:
        """The transform and prefix rule, as an `afdmkit.model.Waveform`."""
        raise NotImplementedError("define build()")

    @cached_property
    def waveform(self) -> Waveform:
        return self.build()

    def describe(self) -> Stream:
        prefix = math.ceil(self.l_max) if self.prefix == "auto" else self.prefix
        if not self.l_max <= prefix <= self.n:
            raise InputError(
                f"the prefix of {prefix} samples must cover l_max = {self.l_max:g} and fit in "
                f"n = {self.n}. Change one of the three."
            )
        for name, hertz in (("sample_rate", self.sample_rate), ("carrier", self.carrier)):
            if hertz != "auto" and hertz < 1e3:
                self.warn(f"{name} is {hertz:g} Hz. For MHz, write {hertz:g}e6; for GHz, e9.")
        _require_unitary(self.waveform, self.n)
        if overlap := self.waveform.overlap_warning(self.k_max, self.l_max, self.k_nu):
            self.warn(overlap)
        return Stream(
            "waveform",
            waveform=self,
            n=self.n,
            k_max=self.k_max,
            l_max=self.l_max,
            k_nu=self.k_nu,
            prefix=prefix,
            sample_rate=(
                self.n * _PAPER_SPACING_HZ if self.sample_rate == "auto" else self.sample_rate
            ),
            carrier=self.carrier,
        )


def _require_unitary(waveform: Waveform, n: int) -> None:
    """Every estimator and bound relies on it, and would be wrong without a sign."""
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
