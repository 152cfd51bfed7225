"""Paths that lie beyond the search box.

A chirp is much like its own copy from N / (2 N c1) samples away, and several chirps from nearer
still. So a far path is taken for a near one, and only the little that the near one leaves
unexplained gives it away.
"""

import numpy as np
from scipy import fft

from afdmkit._arrays import Complex, Real
from afdmkit.model._echoes import energies
from afdmkit.radio._evidence import bases_of, repeating
from afdmkit.radio._lock import Lock
from afdmkit.radio._pilot import KnownPilot, half_bins, unit_rows
from afdmkit.radio._survey import CLEAR, PATH_FALSE_ALARM, Fit, Paths

# Places that are fitted in full. On the grid, a far path's own aliases can outrank it.
CANDIDATES = 4
# Of an echo's energy. What is left of one that is more like the known paths is model error.
LEAST_DISTINCT = 0.02
# Over what chance gives in white noise, which the residual of a poor fit is not.
MARGIN = 2


class FarPaths:
    """Seeks one more path at every delay of the frame."""

    def __init__(self, pilot: KnownPilot) -> None:
        self._pilot = pilot = pilot.unguarded
        self._dopplers = half_bins(-pilot.link.k_max, pilot.link.k_max)
        self._shifts = pilot.shift(-self._dopplers).astype(np.complex64)
        self._spectra = fft.fft(pilot.delayed(np.array([0, 0.5]))).conj().astype(np.complex64)
        delays = (np.array([[0], [0.5]]) + np.arange(pilot.period)).ravel()
        self._delays = np.where(delays > pilot.period / 2, delays - pilot.period, delays)

    def distance(self, lock: Lock, frames: Complex) -> float:
        """How many samples from the lock's strongest path a clear one lies that the box cannot
        hold, in frames (F, prefix + N). It is 0 if there is none."""
        pilot, near = self._pilot, lock.inside
        bodies = unit_rows(frames[:, pilot.prefix :])
        fit = Fit(pilot, bodies, lock.paths.doppler, lock.paths.delay)
        least = MARGIN * fit.faintest(PATH_FALSE_ALARM)
        gains = self._gains(fit)
        # If a near path would do as well, the paths have only moved a little.
        if gains.max() < least or self._is_near(near, self._delays[gains.max(axis=0).argmax()]):
            return 0
        rows, columns = np.unravel_index(gains.argsort(axis=None)[-CANDIDATES:], gains.shape)
        fits = (
            Fit(pilot, bodies, np.append(fit.paths.doppler, k), np.append(fit.paths.delay, delay))
            for k, delay in zip(self._dopplers[rows], self._delays[columns], strict=True)
        )
        best = max((each.refined() for each in fits), key=lambda each: each.share)
        power, delays = energies(best.gains.T) / len(bodies), best.paths.delay
        if best.paths.power[-1] < least or power[-1] < CLEAR * best.share:
            return 0
        # A misfit that the path does little to mend has another cause.
        if best.paths.power[-1] < repeating(best.residual) / 2:
            return 0
        # Its alias may have been all that the lock had.
        others = np.where(best.paths.power > least, power, 0)[:-1]
        distance = abs(float(delays[-1] - delays[others.argmax()]))
        return distance if others.any() and not self._is_near(near, delays[-1]) else 0

    def _is_near(self, paths: Paths, delay: float) -> bool:
        """Whether one search box holds a `delay` and the clear `paths`."""
        return bool(np.ptp(np.append(paths.clear.delay, delay)) < self._pilot.link.l_max + 1)

    def _gains(self, fit: Fit) -> Real:
        """The share (Dopplers, delays) that an echo e adds: |e^H r|^2 / (1 - |Q^H e|^2).

        r is the fit's residual, and Q an orthonormal basis of its paths.
        """
        pilot, count = self._pilot, len(fit.residual)
        rows = np.concatenate([fit.residual, bases_of(pilot, fit.paths, np.zeros(1))[0]])
        rows = np.pad(rows.astype(np.complex64), ((0, 0), (pilot.prefix, 0)))
        matched = fft.ifft(fft.fft(self._shifts[:, None] * rows)[:, :, None] * self._spectra)
        power = np.abs(matched.reshape(len(self._dopplers), len(rows), -1)) ** 2
        distinct = np.maximum(1 - power[:, count:].sum(axis=1), LEAST_DISTINCT)
        gains: Real = power[:, :count].mean(axis=1) / distinct
        return gains
