"""Everything that an estimator or a bound knows about a link."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Complex, Mask, Real
from afdmkit._errors import InputError
from afdmkit.model._aperture import Aperture
from afdmkit.model._channel import CyclicChannel, propagate, propagate_over
from afdmkit.model._guards import reach
from afdmkit.model._layout import Layout, zadoff_chu
from afdmkit.model._noise import complex_normal
from afdmkit.model._ramps import Band, DelayModel
from afdmkit.model._targets import COLUMNS, as_targets, pack_targets
from afdmkit.model._waveform import Afdm, Waveform

MAX_OBSERVED_SAMPLES = 2**24
"""The most samples that one burst may hold over all antennas."""


@dataclass(frozen=True)
class Link:
    """A waveform, a frame layout, a noise level, and the box in which targets are sought.

    Estimators and bounds take one, so that they agree on the model:

        y = sum of h A D(k) P(l) A^H (pilot + data)  +  w        equations (4) to (6) of the paper

    `Link.paper` builds the paper's. Links are hashable; vary one with `dataclasses.replace`.

    Args:
        waveform: The transform A.
        layout: Where the pilots and the data are.
        noise_variance: The mean of |w|^2, where a data symbol's power is 1. None means unknown.
        k_max: Targets are sought at Doppler shifts |k| <= k_max, in bins.
        l_max: They are sought at delays 0 <= l <= l_max, in samples.
        k_nu: The bins that a fractional Doppler shift is taken to leak into, on each side.
        delay_model: "one_sided" as in the paper, or "centered" as in a radio. See `propagate`.
        search_margin: Widens the search box on every side, in bins, as a bound does not hold on
            its edge.
        window: Observe only the samples that no data symbol reaches.
        rolloff: That of a root-raised-cosine pulse and its matched filter, up to 1, or 0 for no
            pulse. With a pulse, `delay_model` becomes "centered".
        close_paths: Paths may lie closer than a bin, as the taps of a fading profile do.
            Estimators then seek rows that add up to the channel, and a row need not be a path.
        antennas: The receive antennas, in a uniform line.
        antenna_spacing: Their spacing in wavelengths.
        field_of_view: Targets are sought within this many degrees of broadside.
        burst: The frames that are observed together, with the Doppler phase running on.
        prefix: The samples between the frames of a burst. The default is `l_max`, rounded up.
        sample_rate: In Hz. With the `carrier`, it lets a target's delay move during a burst.
        carrier: The carrier frequency in Hz.

    Examples:
        >>> link = Link.paper(n=64, l_max=4, snr_db=10)
        >>> sent, received = link.simulate([[1, 0, 0.3, 2]], frames=5)
        >>> received.shape, link.noise_variance, link.delay_range
        ((5, 64), 0.1, (-0.5, 4.5))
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
    antennas: int = 1
    antenna_spacing: float = 0.5
    field_of_view: float = 90
    burst: int = 1
    prefix: int | None = None
    sample_rate: float | None = None
    carrier: float | None = None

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
        self._check_aperture()

    def _check_aperture(self) -> None:
        for name in ("antennas", "burst"):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
                raise InputError(f"{name} must be a whole number from 1, not {value!r}.")
        if self.antennas * self.burst * self.n > MAX_OBSERVED_SAMPLES:
            raise InputError(
                f"antennas x burst x n = {self.antennas} x {self.burst} x {self.n} samples is over "
                f"the limit of {MAX_OBSERVED_SAMPLES:,}. Lower one of them."
            )
        for name in ("antenna_spacing", "sample_rate", "carrier"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be finite and above 0, not {value}.")
        if not 0 < self.field_of_view <= 90:
            raise InputError(
                f"field_of_view must be above 0 and at most 90 degrees, not {self.field_of_view}."
            )
        if self.prefix is not None and self.prefix not in range(self.n + 1):
            raise InputError(
                f"prefix must be a whole number from 0 to n = {self.n}, not {self.prefix}."
            )
        if (self.sample_rate is None) != (self.carrier is None):
            raise InputError("range migration needs both sample_rate and carrier, or give neither.")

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
        antennas: int = 1,
        antenna_spacing: float = 0.5,
        field_of_view: float = 90,
        burst: int = 1,
        prefix: int | None = None,
        sample_rate: float | None = None,
        carrier: float | None = None,
    ) -> "Link":
        """Return AFDM with evenly spaced Zadoff-Chu pilots. The defaults are the paper's Table I.

        Arguments that are not listed here are those of `Link`.

        Args:
            n: N, the number of subcarriers.
            pilot_length: The number of pilots.
            pilot_power_db: Each pilot's power over a data symbol's.
            guard: The empty subcarriers on each side of every pilot.
            constellation: The name of the data's alphabet.
            snr_db: A data symbol's power over the noise variance.
        """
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
            antennas=antennas,
            antenna_spacing=antenna_spacing,
            field_of_view=field_of_view,
            burst=burst,
            prefix=prefix,
            sample_rate=sample_rate,
            carrier=carrier,
        )

    @property
    def n(self) -> int:
        """N, the number of subcarriers."""
        return self.waveform.n

    @property
    def doppler_range(self) -> tuple[float, float]:
        """The lowest and highest k of the search box, in bins."""
        return -self.k_max - self.search_margin, self.k_max + self.search_margin

    @property
    def delay_range(self) -> tuple[float, float]:
        """The lowest and highest l of the search box, in samples."""
        return -self.search_margin, self.l_max + self.search_margin

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of a target's columns. With several antennas, the last is its angle."""
        return COLUMNS if self.antennas > 1 else COLUMNS[:4]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one demodulated frame: (N,), or (antennas, N)."""
        return (self.antennas, self.n) if self.antennas > 1 else (self.n,)

    @property
    def period(self) -> float:
        """(N + prefix) / N: the time from frame to frame, in Doppler cycles at k = 1."""
        prefix = min(math.ceil(self.l_max), self.n) if self.prefix is None else self.prefix
        return (self.n + prefix) / self.n

    @property
    def resolution(self) -> Real:
        """The size of a resolution cell in k, in l and, with several antennas, in sin(angle)."""
        duration = 1 + (self.burst - 1) * self.period
        cell = [1 / duration, 1, 1 / (self.antennas * self.antenna_spacing)]
        return np.array(cell[: len(self.columns) - 2])

    def steering(self, angles: ArrayLike) -> Complex:
        """exp(j 2 pi d a sin(angle)) at each antenna a, for degrees: (...) to (..., antennas)."""
        return aperture_of(self).steering(np.sin(np.radians(angles)))

    def grating_lobes(self, angles: ArrayLike) -> Mask:
        """Whether another angle in the field of view gives the antennas the same phases.

        `angles` (...) are in degrees, and the result has their shape.

        Examples:
            >>> Link.paper(antennas=4, antenna_spacing=0.7).grating_lobes([10, 40])
            array([False,  True])
        """
        twin = 1 / self.antenna_spacing - np.abs(np.sin(np.radians(angles)))
        return np.asarray((twin <= np.sin(np.radians(self.field_of_view))) & (self.antennas > 1))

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
        """Return the demodulated pilot after a path of unit gain.

            v(k, l) = A D(k) P(l) A^H pilot        as in equations (41) and (42) of the paper

        Args:
            doppler: k in bins, (...).
            delay: l in samples. It broadcasts against `doppler`.

        Returns:
            v, (..., N). Index its last axis with `observed` to apply the window.
        """
        self.waveform.require_cyclic("the pilot's echo")
        doppler, delay = np.broadcast_arrays(doppler, delay)
        paths = pack_targets(np.ones(doppler.shape), doppler, delay)[..., None, :]
        channel = CyclicChannel(paths, band_of(self))
        return self.waveform.from_time(channel.apply(self.waveform.to_time(self.layout.pilot)))

    def propagate(self, frames: Array, targets: ArrayLike) -> Complex:
        """Send time frames through targets to every antenna, with no noise.

        Every burst starts from the targets' own gain and delay, so with `burst` = 1 the frames are
        independent trials.

        Args:
            frames: Time frames, (F, prefix + N). F is a multiple of `burst`.
            targets: Rows with the link's `columns`, (P, C), or (F, P, C) for one set in each frame.

        Returns:
            Time frames, (F, prefix + N) or (F, antennas, prefix + N).
        """
        waveform, margin, aperture = self.waveform, self.search_margin, aperture_of(self)
        if aperture.size == 1:
            return propagate(
                frames,
                targets,
                waveform,
                self.delay_model,
                rolloff=self.rolloff,
                search_margin=margin,
            )
        width, shape = round(self.period * self.n), np.shape(frames)
        if self.burst > 1 and shape[1:] != (width,):
            raise InputError(
                f"this link's prefix is {width - self.n}, so its bursts are made of frames "
                f"(F, {width}), not {shape}. Set the link's prefix."
            )
        rows = as_targets(targets, len(self.columns))
        received = propagate_over(aperture, frames, rows, waveform, band_of(self), margin)
        return received if self.antennas > 1 else received[:, 0]

    def simulate(
        self, targets: ArrayLike, frames: int, seed: int | np.random.Generator = 0
    ) -> tuple[Complex, Complex]:
        """Send frames of random data through targets, add noise, and demodulate them.

        Args:
            targets: As for `propagate`.
            frames: The number of frames, a multiple of `burst`.
            seed: Fixes the data and the noise.

        Returns:
            The sent frames x, (frames, N), and the received ones y, (frames, *frame_shape).
        """
        if self.noise_variance is None:
            raise InputError("simulating a link needs its noise_variance.")
        if frames < 0:
            raise InputError(f"frames must be at least 0, not {frames}.")
        rng = np.random.default_rng(seed)
        rows = as_targets(targets, len(self.columns))
        prefix = min(math.ceil(np.nan_to_num(rows[..., 3]).max(initial=0)), self.n)
        if self.burst > 1:
            prefix = round(self.period * self.n) - self.n
        layout = self.layout
        sent = layout.frame(layout.constellation.draw(rng, (frames, layout.data_count)))
        echoes = self.propagate(self.waveform.modulate(sent, prefix), rows)
        noise = complex_normal(rng, (frames, *self.frame_shape), self.noise_variance)
        return sent, self.waveform.demodulate(echoes, prefix) + noise


def band_of(link: Link) -> Band:
    """What a delay does to the FFT of this link's frames."""
    return _band(link.n, link.delay_model, link.rolloff)


def aperture_of(link: Link) -> Aperture:
    """The link's antennas and burst."""
    migration = link.sample_rate / link.carrier if link.sample_rate and link.carrier else 0
    return _aperture(link.antennas, link.antenna_spacing, link.burst, link.period, migration)


def one_frame(link: Link) -> Link:
    """The link as one antenna sees it in one frame."""
    return replace(link, antennas=1, burst=1) if link.antennas > 1 or link.burst > 1 else link


def require_one_frame(link: Link, purpose: str, remedy: str) -> None:
    """Refuse `purpose` for a link with several antennas or a burst."""
    if link.antennas > 1 or link.burst > 1:
        raise InputError(
            f"{purpose} is for one antenna and one frame at a time, and this link has antennas = "
            f"{link.antennas} and burst = {link.burst}. {remedy}"
        )


_band = lru_cache(maxsize=16)(Band)
_aperture = lru_cache(maxsize=16)(Aperture)
