"""Everything that an estimator or a bound knows about a link."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Mask
from afdmkit._errors import InputError
from afdmkit.model._channel import CyclicChannel, propagate
from afdmkit.model._guards import reach
from afdmkit.model._layout import Layout, zadoff_chu
from afdmkit.model._noise import complex_normal
from afdmkit.model._ramps import Band, DelayModel
from afdmkit.model._targets import as_targets, pack_targets
from afdmkit.model._waveform import Afdm, Waveform


@dataclass(frozen=True)
class Link:
    """A waveform, a frame layout, a noise level and the box in which targets are sought.

    The box is |k| <= k_max and 0 <= l <= l_max, widened on every side by `search_margin`.
    With `window`, only the samples that no data symbol reaches are observed. A `noise_variance`
    of None means that it is unknown. Links are hashable; vary one with `dataclasses.replace`.

    `rolloff`, up to 1, is that of a root-raised-cosine pulse and its matched filter; 0 means no
    pulse. A pulse's spectrum lies around zero, so with one `delay_model` becomes "centered".

    `close_paths` says that paths may lie closer than a bin, as the taps of a fading profile do.
    Estimators then seek rows that add up to the channel, and a row need not be one of its paths.

    >>> Link.paper(pilot_length=16).delay_range
    (-0.5, 10.5)
    """

    waveform: Waveform
    layout: Layout
    _: KW_ONLY
    noise_variance: float | None = None
    k_max: float = 1
    l_max: float = 10
    k_nu: int = 4
    delay_model: DelayModel = "one_sided"
    search_margin: float = 0.5
    window: bool = False
    rolloff: float = 0
    close_paths: bool = False

    def __post_init__(self) -> None:
        if self.layout.n != self.n:
            raise InputError(f"the layout has {self.layout.n} subcarriers, the waveform {self.n}.")
        if Band(self.n, self.delay_model, self.rolloff).rolloff:
            object.__setattr__(self, "delay_model", "centered")
        for name in ("k_max", "l_max", "k_nu", "search_margin", "noise_variance"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} must be finite and at least 0, not {value}.")
        if self.k_nu % 1:
            raise InputError(f"k_nu must be a whole number of bins, not {self.k_nu}.")
        if max(2 * self.k_max, self.l_max) + 2 * self.search_margin > self.n:
            raise InputError(
                f"the search box (k_max = {self.k_max:g}, l_max = {self.l_max:g}, search_margin = "
                f"{self.search_margin:g}) is wider than n = {self.n} bins. Shrink it or raise n."
            )

    @classmethod
    def paper(
        cls,
        *,
        n: int = 256,
        k_max: float = 1,
        l_max: float = 10,
        k_nu: int = 4,
        pilot_length: int = 3,
        pilot_power_db: float = 30,
        guard: int = 0,
        constellation: str = "qpsk",
        snr_db: float = 20,
        delay_model: DelayModel = "one_sided",
        search_margin: float = 0.5,
        window: bool = False,
        rolloff: float = 0,
    ) -> "Link":
        """AFDM with uniform Zadoff-Chu pilots. The defaults are the paper's Table I."""
        pilots = zadoff_chu(pilot_length)
        return cls(
            Afdm.for_doppler(n, k_max, k_nu),
            Layout.place(
                n, pilots, power_db=pilot_power_db, guard=guard, constellation=constellation
            ),
            noise_variance=10 ** (-snr_db / 10),
            k_max=k_max,
            l_max=l_max,
            k_nu=k_nu,
            delay_model=delay_model,
            search_margin=search_margin,
            window=window,
            rolloff=rolloff,
        )

    @property
    def n(self) -> int:
        return self.waveform.n

    @property
    def doppler_range(self) -> tuple[float, float]:
        return -self.k_max - self.search_margin, self.k_max + self.search_margin

    @property
    def delay_range(self) -> tuple[float, float]:
        return -self.search_margin, self.l_max + self.search_margin

    @cached_property
    def observed(self) -> Mask:
        """The demodulated samples (N,) that estimators and bounds use."""
        if not self.window:
            return np.ones(self.n, bool)
        self.waveform.require_cyclic("the guard window")
        spread = math.floor(self.doppler_range[1]) + self.k_nu
        first, last = math.ceil(self.delay_range[0]), math.floor(self.delay_range[1])
        paths = range(-spread, spread + 1), range(first, last + 1)
        clear = ~reach(self.waveform, self.layout.data, *paths)
        if not (clear & reach(self.waveform, self.layout.pilot != 0, *paths)).any():
            raise InputError(
                "the guard window holds no pilot echo: data reaches every sample that a pilot "
                "does. Widen the guard (guard = 'embedded' is always enough), or turn window off."
            )
        return clear

    def echoes(self, doppler: ArrayLike, delay: ArrayLike) -> Complex:
        """The paper's v(k, l): the demodulated pilot after a path of unit gain, (...) to (..., N).

        The two arrays broadcast. Index the last axis with `observed` to apply the window.
        """
        self.waveform.require_cyclic("the pilot's echo")
        doppler, delay = np.broadcast_arrays(doppler, delay)
        paths = pack_targets(np.ones(doppler.shape), doppler, delay)[..., None, :]
        channel = CyclicChannel(paths, band_of(self))
        return self.waveform.from_time(channel.apply(self.waveform.to_time(self.layout.pilot)))

    def simulate(
        self, targets: ArrayLike, frames: int, seed: int | np.random.Generator = 0
    ) -> tuple[Complex, Complex]:
        """Sent and received frames x and y, both (frames, N), through targets (P, 4)."""
        if self.noise_variance is None:
            raise InputError("simulating a link needs its noise_variance.")
        if frames < 0:
            raise InputError(f"frames must be at least 0, not {frames}.")
        rng = np.random.default_rng(seed)
        rows = as_targets(targets)
        prefix = min(math.ceil(np.nan_to_num(rows[..., 3]).max(initial=0)), self.n)
        layout = self.layout
        sent = layout.frame(layout.constellation.draw(rng, (frames, layout.data_count)))
        samples = self.waveform.modulate(sent, prefix)
        echoes = propagate(
            samples,
            rows,
            self.waveform,
            self.delay_model,
            rolloff=self.rolloff,
            search_margin=self.search_margin,
        )
        noise = complex_normal(rng, sent.shape, self.noise_variance)
        return sent, self.waveform.demodulate(echoes, prefix) + noise


def band_of(link: Link) -> Band:
    """What a delay does to the FFT of this link's frames."""
    return _band(link.n, link.delay_model, link.rolloff)


_band = lru_cache(maxsize=16)(Band)
