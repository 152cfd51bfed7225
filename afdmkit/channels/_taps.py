"""A power delay profile, and random channels drawn from it."""

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Indices, Mask, Real
from afdmkit._errors import InputError, unknown
from afdmkit.channels._tables import FIRST_IS_LINE_OF_SIGHT, FIXED, SCALED
from afdmkit.model import MAX_TARGETS
from afdmkit.model._targets import pack_targets

Spectrum = Literal["jakes", "uniform"]

# TR 38.901, section 7.7.2, puts the line of sight at this share of the largest Doppler shift.
LINE_OF_SIGHT_DOPPLER = 0.7
# A delay this near to a whole sample has only been rounded on its way through nanoseconds.
_ROUNDING = 1e-9


class Taps:
    """A fading channel as a tapped delay line: each tap's delay and mean power.

    `Taps.standard` gives the profiles of 3GPP, and `draw` makes random channels. The arguments are
    kept as arrays (P,) of the same names, except that `powers` is linear and adds up to 1.

    Args:
        delays_ns: Each tap's delay in nanoseconds, (P,).
        powers_db: Each tap's mean power in dB, (P,).
        line_of_sight: True for a steady tap, and False for one with Rayleigh fading. Give one
            value, or one for each tap.
        dopplers_hz: A fixed Doppler shift in Hz, or NaN for a random one. A positive shift raises
            the frequency. Give one value, or one for each tap.

    Examples:
        >>> taps = Taps(delays_ns=[0, 200], powers_db=[0, 0])
        >>> taps.powers.tolist(), taps.delay_spread_ns
        ([0.5, 0.5], 100.0)
    """

    def __init__(
        self,
        delays_ns: ArrayLike,
        powers_db: ArrayLike,
        *,
        line_of_sight: ArrayLike = False,
        dopplers_hz: ArrayLike = math.nan,
    ) -> None:
        try:
            delays, levels = np.array([delays_ns, powers_db], float)
            steady = np.broadcast_to(np.array(line_of_sight, float), delays.shape)
            dopplers = np.broadcast_to(np.array(dopplers_hz, float), delays.shape)
        except (ValueError, TypeError):
            raise InputError("taps need lists of real numbers, with one for each tap.") from None
        if delays.ndim != 1 or not 1 <= len(delays) <= MAX_TARGETS:
            raise InputError(f"a profile is a list of 1 to {MAX_TARGETS} taps, not {delays.shape}.")
        if not np.isfinite([delays, levels]).all() or np.isinf(dopplers).any() or delays.min() < 0:
            raise InputError("taps need finite numbers, and delays of at least 0.")
        if not np.isin(steady, (0, 1)).all():
            raise InputError("line_of_sight is 1 for a steady tap and 0 for one that fades.")
        powers = 10 ** ((levels - levels.max()) / 10)
        self.delays_ns: Real = delays
        self.powers: Real = powers / powers.sum()
        self.line_of_sight: Mask = steady == 1
        self.dopplers_hz: Real = dopplers

    @classmethod
    def standard(cls, name: str, delay_spread_ns: float = 100) -> "Taps":
        """Return a profile of 3GPP.

        Args:
            name: "epa", "eva", "etu", or "tdl_a" to "tdl_e".
            delay_spread_ns: The RMS delay spread of a TDL profile. The others have their own.

        Examples:
            >>> round(Taps.standard("eva").delay_spread_ns)
            357
        """
        key = name.lower().replace("-", "_")
        if key not in FIXED | SCALED:
            raise unknown("profile", name, FIXED | SCALED)
        if not 0 <= delay_spread_ns < math.inf:
            raise InputError(f"delay_spread_ns must be finite, from 0, not {delay_spread_ns}.")
        delays, powers_db = np.transpose((FIXED | SCALED)[key])
        steady = (np.arange(len(delays)) == 0) & (key in FIRST_IS_LINE_OF_SIGHT)
        scale = delay_spread_ns if key in SCALED else 1
        return cls(scale * delays, powers_db, line_of_sight=steady)

    @property
    def delay_spread_ns(self) -> float:
        """The RMS delay spread: the delays' standard deviation, weighted by power."""
        return math.sqrt(self.powers @ (self.delays_ns - self.powers @ self.delays_ns) ** 2)

    def draw(
        self,
        rng: np.random.Generator,
        scenes: int,
        *,
        n: int,
        sample_rate: float,
        max_doppler_hz: float = 0,
        spectrum: Spectrum = "jakes",
        rays: int = 1,
    ) -> Real:
        """Return independent random channels, as targets.

        A fading tap is a sum of paths, each with a circular Gaussian gain and its own Doppler
        shift. A line of sight is one path of phase 0, at 0.7 `max_doppler_hz`. Delays are not
        rounded to whole samples.

        Args:
            rng: The source of random numbers.
            scenes: The number of channels.
            n: N, the samples in a frame.
            sample_rate: In Hz.
            max_doppler_hz: The largest Doppler shift.
            spectrum: A path's shift is `max_doppler_hz` times the cosine of a uniform angle for
                "jakes", or times a number from -1 to 1 for "uniform".
            rays: The paths in each fading tap.

        Returns:
            Rows [Re h, Im h, k, l], (scenes, paths, 4).

        Examples:
            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> Taps.standard("eva").draw(rng, 5, n=64, sample_rate=1e6, max_doppler_hz=900).shape
            (5, 9, 4)
        """
        if spectrum not in get_args(Spectrum):
            raise unknown("Doppler spectrum", spectrum, get_args(Spectrum))
        if not (0 < sample_rate < math.inf and 0 <= max_doppler_hz < math.inf):
            raise InputError("sample_rate must be above 0, max_doppler_hz from 0, and both finite.")
        if min(n, rays, scenes + 1) < 1:
            raise InputError("n and rays must be at least 1, and scenes at least 0.")
        counts = np.where(self.line_of_sight, 1, rays)
        if counts.sum() > MAX_TARGETS:
            most = (MAX_TARGETS - self.line_of_sight.sum()) // (~self.line_of_sight).sum()
            raise InputError(
                f"{rays} rays a tap make {counts.sum()} paths, and a scene holds {MAX_TARGETS}. "
                f"This profile takes up to {most}."
            )
        tap = np.arange(len(counts)).repeat(counts)
        steady, shape = self.line_of_sight[tap], (scenes, len(tap))
        fading = rng.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)
        gains = np.where(steady, 1, fading) * np.sqrt(self.powers / counts)[tap]
        evenly = rng.uniform(-1, 1, shape)
        shares = np.cos(np.pi * evenly) if spectrum == "jakes" else evenly
        hertz = self._hertz(max_doppler_hz, shares, tap)
        # Positive k lowers the frequency. Subtracting from zero keeps -0.0 out of the results.
        dopplers = 0 - hertz * n / sample_rate
        return pack_targets(gains, dopplers, np.broadcast_to(self._delays(sample_rate)[tap], shape))

    def extent(self, *, n: int, sample_rate: float, max_doppler_hz: float) -> tuple[float, float]:
        """The largest |k| and l that `draw` can give: the k_max and l_max that a link needs."""
        hertz = self._hertz(max_doppler_hz, np.ones(1), slice(None))
        return float(abs(hertz).max() * n / sample_rate), float(self._delays(sample_rate).max())

    def _hertz(self, largest: float, shares: Real, tap: Indices | slice) -> Real:
        """The Doppler shifts of paths of the taps `tap`, at these `shares` of the `largest`."""
        moving = largest * np.where(self.line_of_sight[tap], LINE_OF_SIGHT_DOPPLER, shares)
        return np.where(np.isnan(self.dopplers_hz[tap]), moving, self.dopplers_hz[tap])

    def _delays(self, sample_rate: float) -> Real:
        """Each tap's delay in samples, (P,)."""
        samples = self.delays_ns * 1e-9 * sample_rate
        return np.where(abs(samples - samples.round()) < _ROUNDING, samples.round(), samples)
