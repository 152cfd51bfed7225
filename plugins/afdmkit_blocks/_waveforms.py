"""The stock waveforms."""

import math
from typing import Literal

import numpy as np

from afdmkit import WaveformBlock, model, param

# A longer OTFS grid has fewer Doppler bins, so it is worth taking only for this share of data.
_ENOUGH_DATA = 0.25


class Afdm(WaveformBlock):
    """Affine frequency division multiplexing (AFDM), whose subcarriers are chirps.

        A = Lambda(c2) F Lambda(c1)        equations (1) and (2) of the paper
        Lambda(c) = diag(exp(-j 2 pi c m^2)),  m = 0, ..., N - 1

    A is the discrete affine Fourier transform (DAFT), and F the unitary DFT. The prefix is
    chirp-periodic. The automatic c1 puts paths of different delays on different subcarriers.

    Examples:
        >>> from afdmkit_blocks import Afdm
        >>> block = Afdm(n=64, k_max=1, k_nu=1, l_max=4)
        >>> block.waveform.c1 * 2 * 64  # A sample of delay moves a symbol this many subcarriers.
        5.0
    """

    c1: float | Literal["auto", "cyclic"] = param(
        "auto",
        "The chirp rate in time. Auto is (2 (k_max + k_nu) + 1) / (2 n). Cyclic adds 1 / (2 n) if"
        " n is odd, which fractional delays need.",
    )
    c2: float | Literal["auto"] = param(
        "auto", "The chirp rate over the subcarriers, which only turns their phases; auto is pi."
    )

    def build(self) -> model.Waveform:
        c2 = math.pi if self.c2 == "auto" else self.c2
        if not isinstance(self.c1, str):
            return model.Afdm(self.n, self.c1, c2)
        usual = model.Afdm.for_doppler(self.n, self.k_max, self.k_nu, c2)
        if self.c1 == "cyclic" and self.n % 2:
            return model.Afdm(self.n, math.ceil(self.n * usual.c1) / self.n, c2)
        return usual


class Ofdm(WaveformBlock):
    """Orthogonal frequency division multiplexing (OFDM), with a cyclic prefix.

        A = F, the unitary DFT

    Examples:
        >>> from afdmkit_blocks import Modulator, Ofdm
        >>> waveform = Ofdm(n=4, k_max=0, l_max=1).describe()
        >>> Modulator()([[2, 0, 0, 0]], **waveform.facts).real  # Subcarrier 0 is a constant.
        array([[1., 1., 1., 1., 1.]])
    """

    def build(self) -> model.Waveform:
        return model.Ofdm(self.n)


class Ocdm(WaveformBlock):
    """Orthogonal chirp division multiplexing (OCDM), which is AFDM with fixed chirp rates.

        c1 = c2 = 1 / (2 N)

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import Afdm, Ocdm
        >>> ocdm, afdm = Ocdm(n=16).waveform, Afdm(n=16, c1=1 / 32, c2=1 / 32).waveform
        >>> np.allclose(ocdm.to_time(np.eye(16)), afdm.to_time(np.eye(16)))
        True
    """

    def build(self) -> model.Waveform:
        return model.Ocdm(self.n)


class Otfs(WaveformBlock):
    """Orthogonal time frequency space (OTFS), with one cyclic prefix per frame.

    The N symbols lie on a grid of `delay_bins` delays by N / `delay_bins` Doppler shifts. An
    inverse DFT along the Doppler axis turns the grid into time samples.

    Examples:
        >>> from afdmkit_blocks import Otfs
        >>> Otfs(n=64, l_max=4).waveform.delay_bins
        8
    """

    delay_bins: int | Literal["auto"] = param(
        "auto",
        "The grid's length in delay, which must divide n; auto makes the grid nearest a square.",
        ge=1,
    )
    guard: int | Literal["embedded"] = param(
        0,
        "The pilot block's guard. If an embedded guard would fill the square grid, an automatic "
        "delay_bins grows to leave room for data.",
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
