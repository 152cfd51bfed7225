"""The stock waveforms."""

import math
from typing import Literal

import numpy as np

from afdmkit import WaveformBlock, model, param

# A longer OTFS grid has fewer Doppler bins, so it is worth taking only for this share of data.
_ENOUGH_DATA = 0.25


class Afdm(WaveformBlock):
    """Affine frequency division multiplexing, with a chirp-periodic prefix."""

    c1: float | Literal["auto", "cyclic"] = param(
        "auto",
        "Auto is (2 (k_max + k_nu) + 1) / (2 n). Cyclic adds 1 / (2 n) if n is odd, which "
        "fractional delays need.",
    )
    c2: float | Literal["auto"] = param("auto", "Auto is pi.")

    def build(self) -> model.Waveform:
        c2 = math.pi if self.c2 == "auto" else self.c2
        if not isinstance(self.c1, str):
            return model.Afdm(self.n, self.c1, c2)
        usual = model.Afdm.for_doppler(self.n, self.k_max, self.k_nu, c2)
        if self.c1 == "cyclic" and self.n % 2:
            return model.Afdm(self.n, math.ceil(self.n * usual.c1) / self.n, c2)
        return usual


class Ofdm(WaveformBlock):
    """Orthogonal frequency division multiplexing: the DFT, with a cyclic prefix."""

    def build(self) -> model.Waveform:
        return model.Ofdm(self.n)


class Ocdm(WaveformBlock):
    """Orthogonal chirp division multiplexing: AFDM with c1 = c2 = 1 / (2 n)."""

    def build(self) -> model.Waveform:
        return model.Ocdm(self.n)


class Otfs(WaveformBlock):
    """Orthogonal time frequency space, with one cyclic prefix per frame."""

    delay_bins: int | Literal["auto"] = param(
        "auto", "The grid's length in delay, which divides n; auto is the squarest grid.", ge=1
    )
    guard: int | Literal["embedded"] = param(
        0,
        "The pilot's. If an embedded guard would fill the squarest grid, auto takes a longer one.",
    )

    def build(self) -> model.Waveform:
        if self.delay_bins != "auto":
            return model.Otfs(self.n, self.delay_bins)
        sizes = [size for size in range(math.isqrt(self.n), 0, -1) if self.n % size == 0]
        squarest, *longer = (model.Otfs(self.n, self.n // size) for size in sizes)
        if self.guard != "embedded" or self._share_of_data(squarest):
            return squarest
        roomy = (
            grid
            for grid in longer
            if not grid.overlap_warning(self.k_max, self.l_max, self.k_nu)
            if self._share_of_data(grid) >= _ENOUGH_DATA
        )
        return next(roomy, squarest)

    def _share_of_data(self, grid: model.Otfs) -> float:
        """How much of the frame is left beside one embedded pilot."""
        pilot = np.arange(self.n) == 0
        return float(
            1 - model.embedded_guard(grid, pilot, self.k_max, self.l_max, self.k_nu).mean()
        )
