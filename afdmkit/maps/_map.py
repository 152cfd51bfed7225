"""The matched filter of a whole burst, on a grid of velocities and ranges."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Indices, Real
from afdmkit._errors import InputError
from afdmkit.maps._filter import BurstFilter
from afdmkit.maps._windows import Window, fast_weights, main_lobe, slow_weights
from afdmkit.model import Link, bin_sizes

MAX_PADDING = 16
# Half a gigabyte in single precision, for the largest array that a map needs on the way.
_MAX_VALUES = 2**26


@dataclass(frozen=True)
class RangeDoppler:
    """Turns each burst of frames into a map of complex gains over velocity and range.

    A target shows as a peak. Each cell is the burst's matched filter for one Doppler k and delay l:

        z(k, l) = sum over frames m of  w_m exp(j 2 pi k T_m / N) (D(k) P(l) W s_m)^H r_m

    r_m is the frame received from time T_m, and s_m is the pilot or the whole sent frame. P(l)
    delays it. D(k) is the Doppler shift within a frame, which tells apart velocities that a plain
    FFT over the frames would alias. z is scaled so that a lone target's peak is its gain h.

    Args:
        link: The link, with a `burst` of at least 2. Metres need its `sample_rate` and `carrier`.
        known_data: Match the whole sent frames, as a monostatic radar can, and not just the pilot.
        range_window: W, on a frame's spectrum: "none", "hann", "hamming" or "blackman". It lowers
            the sidelobes in range, and widens the peak.
        doppler_window: w, over the frames. It does the same in velocity.
        padding: Grid points in a resolution cell along each axis, from 1 to 16.
        remove_clutter: First fit a channel that stands still to the burst, and subtract its echo.
        bistatic: Make the axes the path's length and its rate of growth.

    Examples:
        >>> from afdmkit.model import Link
        >>> link = Link.paper(n=64, k_nu=1, burst=32, sample_rate=15.36e6, carrier=50e9)
        >>> mapper = RangeDoppler(link)
        >>> (cells,) = abs(mapper(link.simulate([[1, 0, 0.2, 4]], 32)[1]))
        >>> row, column = divmod(cells.argmax(), cells.shape[1])
        >>> print(f"{mapper.velocities[row]:.0f} m/s at {mapper.ranges[column]:.0f} m")
        146 m/s at 39 m
    """

    link: Link
    _: KW_ONLY
    known_data: bool = False
    range_window: Window = "hann"
    doppler_window: Window = "hann"
    padding: int = 2
    remove_clutter: bool = False
    bistatic: bool = False

    def __post_init__(self) -> None:
        link = self.link
        link.waveform.require_cyclic("a range-Doppler map")
        main_lobe(self.range_window)
        main_lobe(self.doppler_window)
        if not isinstance(self.padding, int | np.integer) or not 1 <= self.padding <= MAX_PADDING:
            raise InputError(
                f"padding must be a whole number from 1 to {MAX_PADDING}, not {self.padding!r}."
            )
        if link.burst < 2:
            raise InputError(
                "a map needs a burst of frames whose phase is continuous. Set burst, to 64 say."
            )
        if not (self.known_data or link.layout.pilot.any()):
            raise InputError("these frames have no pilot. Make the map from the known data.")
        self._require_room()

    def _require_room(self) -> None:
        """Refuse a map that is too large, by counts that are known before any array is made."""
        link = self.link
        most_ramps = 2 * math.ceil(link.k_max) + 6
        most_rows = (2 * max(link.k_max, 1) * link.period * link.burst + 4) * self.padding
        cells = most_rows * len(self.delays) * link.antennas
        values = most_ramps * max(cells, 4 * link.n)
        if values > _MAX_VALUES:
            raise InputError(
                f"this map needs {values:.3g} values at once, and the limit is {_MAX_VALUES:.3g}. "
                "Lower burst, padding, k_max or l_max."
            )

    @cached_property
    def dopplers(self) -> Real:
        """Each row's k, (K,). They pass +-k_max, and span all that a slow-time FFT tells apart."""
        return self._rows / (self.padding * self.link.burst * self.link.period)

    @cached_property
    def delays(self) -> Real:
        """Each column's l, (L,): from one sample before 0 to one after l_max."""
        return self._columns / self.padding

    @property
    def velocities(self) -> Real:
        """Each row's radial velocity in m/s, (K,). A receding target's is positive."""
        return self.dopplers * self._bin_sizes[0]

    @property
    def ranges(self) -> Real:
        """Each column's range in metres, (L,)."""
        return self.delays * self._bin_sizes[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one map: (K, L), or (antennas, K, L)."""
        return (*self.link.frame_shape[:-1], len(self._rows), len(self._columns))

    def __call__(self, frames: ArrayLike, sent: ArrayLike | None = None) -> Array:
        """Return the map of each burst.

        Args:
            frames: Demodulated frames, (F, N) or (F, antennas, N). F is a multiple of the burst.
            sent: The frames that were sent, (F, N), if `known_data` is set.

        Returns:
            Maps (F / burst, *shape) of complex64. A burst that holds NaN gives a map of NaN.
        """
        link, received = self.link, np.asarray(frames)
        if received.shape[1:] != link.frame_shape or len(received) % link.burst:
            raise InputError(
                f"expected whole bursts of {link.burst} frames, each of shape {link.frame_shape}; "
                f"got {received.shape}."
            )
        if self.known_data != (sent is not None):
            raise InputError("give the sent frames if, and only if, known_data is set.")
        if sent is not None and np.shape(sent) != (len(received), link.n):
            raise InputError(f"sent must be {(len(received), link.n)}, not {np.shape(sent)}.")
        bursts = received.reshape(-1, link.burst, link.antennas, link.n)
        known = None if sent is None else np.reshape(sent, (-1, link.burst, link.n))
        maps = np.empty((len(bursts), *self.shape), np.complex64)
        for place, burst in enumerate(bursts):
            own = None if known is None else known[place]
            usable = np.isfinite(np.vdot(burst, burst)) and (
                own is None or 0 < np.vdot(own, own).real < np.inf
            )
            maps[place] = self._filter(burst, own).reshape(self.shape) if usable else np.nan
        return maps

    @cached_property
    def _rows(self) -> Indices:
        """Each row's place in grid steps from standstill, (K,)."""
        link, repeat = self.link, self.padding * self.link.burst
        last = max(math.ceil(link.k_max * link.period * repeat), repeat // 2) + self.padding
        return np.arange(-last, last + 1)

    @cached_property
    def _columns(self) -> Indices:
        """Each column's place in grid steps from no delay, (L,)."""
        return np.arange(-self.padding, (math.ceil(self.link.l_max) + 1) * self.padding + 1)

    @cached_property
    def _filter(self) -> BurstFilter:
        windows = (
            slow_weights(self.link, self.doppler_window),
            fast_weights(self.link, self.range_window),
        )
        grid = self._rows, self._columns, self.padding
        return BurstFilter(self.link, *grid, *windows, remove_clutter=self.remove_clutter)

    @property
    def _bin_sizes(self) -> tuple[float, float]:
        link = self.link
        if not (link.sample_rate and link.carrier):
            raise InputError("metres need the link's sample_rate and carrier. Set both.")
        return bin_sizes(link.n, link.sample_rate, link.carrier, bistatic=self.bistatic)


def range_angle(maps: ArrayLike, link: Link, angles: ArrayLike) -> Real:
    """Return a picture over angle and range, from the maps of a line of antennas.

        power(angle, l) = max over k of  |b(angle)^H z(k, l) / antennas|^2

    b is the steering vector, and z holds each antenna's map. A lone target's peak is its |h|^2.

    Args:
        maps: Maps from `RangeDoppler`, (..., antennas, K, L).
        link: The link that they were made for.
        angles: The directions to look in, (G,), in degrees from broadside.

    Returns:
        The power, (..., G, L).

    Examples:
        >>> from afdmkit.model import Link
        >>> link = Link.paper(n=64, k_nu=1, burst=8, antennas=4)
        >>> maps = RangeDoppler(link)(link.simulate([[1, 0, 0, 4, 30]], 8)[1])
        >>> range_angle(maps[0], link, [-30, 0, 30]).max(axis=1).round(1).tolist()
        [0.0, 0.0, 1.0]
    """
    cells = np.asarray(maps)
    if link.antennas < 2 or cells.shape[-3:-2] != (link.antennas,):
        raise InputError(
            f"angles need maps (..., antennas, K, L) from several antennas. The link has "
            f"{link.antennas}, and the maps are {cells.shape}."
        )
    beams = link.steering(np.ravel(angles)).conj() / link.antennas
    heights = [abs(np.tensordot(beam, cells, (0, -3))).max(axis=-2) for beam in beams]
    return np.asarray(np.stack(heights, axis=-2) ** 2)
