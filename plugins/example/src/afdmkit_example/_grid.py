"""An estimator that searches a grid."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from afdmkit import Estimator, InputError, Stream, param
from afdmkit.model import Link

Array = NDArray[Any]

_MOST_VALUES = 2**24


class Grid(Estimator):
    """Take the grid point whose echo matches best, subtract that echo, and repeat."""

    max_batch = 64

    step: float = param(0.1, "The grid's spacing in Doppler and delay.", ge=1e-3, le=1, unit="bins")

    def describe(self, frames: Stream, *others: Stream | None) -> Stream:
        targets = super().describe(frames, *others)
        if not self.link.layout.pilot.any():
            raise InputError("it matches the pilot's echoes, and there is no pilot. Add one.")
        dopplers, delays = _axes(self.link, self.step)
        if len(dopplers) * len(delays) * self.link.n > _MOST_VALUES:
            raise InputError(
                f"a step of {self.step:g} gives {len(dopplers) * len(delays)} grid points, and the "
                f"limit at n = {self.link.n} is {_MOST_VALUES // self.link.n}. Raise the step."
            )
        return targets

    def estimate(self, frames: Array) -> Array:
        points, echoes, norms = _dictionary(self.link, self.step)
        residual = frames[:, self.link.observed]
        targets = np.empty((len(frames), self.targets, 4))
        for row in range(self.targets):
            best = np.abs(residual.conj() @ echoes.T).argmax(axis=1)
            match = np.vecdot(echoes[best], residual)
            residual = residual - match[:, None] * echoes[best]
            gain = match / norms[best]
            targets[:, row] = np.column_stack([gain.real, gain.imag, points[best]])
        return targets


def _axes(link: Link, step: float) -> list[Array]:
    """The multiples of `step` in the search box: Dopplers, then delays."""
    slack = 1e-9
    return [
        step * np.arange(np.ceil(low / step - slack), np.floor(high / step + slack) + 1)
        for low, high in (link.doppler_range, link.delay_range)
    ]


# Kept outside the block, so that each worker builds it once and it is never sent.
@lru_cache(maxsize=1)
def _dictionary(link: Link, step: float) -> tuple[Array, Array, Array]:
    """Points [k, l] (G, 2), the pilot's echoes at unit norm (G, samples), and their norms (G,)."""
    dopplers, delays = _axes(link, step)
    echoes = link.echoes(dopplers[:, None], delays).reshape(-1, link.n)[:, link.observed]
    norms = np.linalg.norm(echoes, axis=1)
    points = np.stack(np.meshgrid(dopplers, delays, indexing="ij"), axis=-1).reshape(-1, 2)
    # An echo that misses the guard window has no direction to match.
    seen = norms > 1e-6 * norms.max()
    return points[seen], echoes[seen] / norms[seen, None], norms[seen]
