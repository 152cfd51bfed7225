"""The stock waveforms."""

import math
from typing import Literal

from afdmkit import WaveformBlock, model, param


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

    def build(self) -> model.Waveform:
        if self.delay_bins != "auto":
            return model.Otfs(self.n, self.delay_bins)
        shorter = max(size for size in range(1, math.isqrt(self.n) + 1) if self.n % size == 0)
        return model.Otfs(self.n, self.n // shorter)
