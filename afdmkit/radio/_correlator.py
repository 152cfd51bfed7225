"""A template's share of every window of some samples, by FFT."""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from afdmkit._arrays import Array, Complex, Real
from afdmkit.model._echoes import energies
from afdmkit.radio._samples import Samples

# Of the samples' energy. It keeps single-precision rounding in silence from counting as signal.
ENERGY_FLOOR = 1e-9


class Filters:
    """Templates (T, width), whose spectra are kept for each size of FFT that is asked for."""

    def __init__(self, templates: Array) -> None:
        self.templates = templates.astype(np.complex64)
        self._spectra: dict[int, Array] = {}

    def spectra(self, size: int) -> Array:
        if size not in self._spectra:
            self._spectra[size] = fft.fft(self.templates, size).conj()
        return self._spectra[size]


class Correlator:
    """The `count` windows of `width` samples that start at `first` and after.

    With a `subspace`, only the part of a window that lies in it counts as the window's energy.
    """

    def __init__(
        self, samples: Samples, first: int, count: int, width: int, subspace: Filters | None = None
    ) -> None:
        self.first, self.count, self._width, self._subspace = first, count, width, subspace
        values: Complex = samples.read(first, count + width - 1)
        if samples.invalid:
            values = np.where(np.isnan(values), 0, values)
        self.silent = not values.any()
        values = values / (np.sqrt(energies(values)) or 1)
        self._size = fft.next_fast_len(len(values), real=True)
        running = np.concatenate([[0], np.cumsum(values.real**2 + values.imag**2)])
        self._energy = (running[width:] - running[:-width] + ENERGY_FLOOR).astype(np.float32)
        self._values = values.astype(np.complex64)

    def shares(self, filters: Filters, offset: float = 0, group: int = 1) -> Real:
        """|template^H window|^2 / |window|^2, summed over each `group` of templates.

        The result is (T / group, count). `offset` is removed first, in cycles a sample.
        """
        values = self._values
        if offset:
            turns = (offset * np.arange(len(values)) % 1).astype(np.float32)
            values = values * (np.cos(2 * np.pi * turns) - 1j * np.sin(2 * np.pi * turns))
        spectrum = fft.fft(values, self._size)
        power = self._power(filters, spectrum)
        if group > 1:
            power = power.reshape(-1, group, self.count).sum(axis=1)
        if self._subspace is None:
            power /= self._energy
        else:
            power /= self._power(self._subspace, spectrum).sum(axis=0) + ENERGY_FLOOR
        return power

    @cached_property
    def fullness(self) -> Real:
        """Each window's energy (count,) over its fullest neighbour's: low if partly silent."""
        fullness: Real = self._energy / ndimage.maximum_filter1d(self._energy, self._width)
        return fullness

    def _power(self, filters: Filters, spectrum: Array) -> Real:
        matched = fft.ifft(filters.spectra(self._size) * spectrum, overwrite_x=True)
        power: Real = np.abs(matched[:, : self.count])
        power *= power
        return power
