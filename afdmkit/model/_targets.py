"""Targets are real arrays (..., P, C) of rows [Re h, Im h, k, l], and with antennas an angle.

A row is the parameter vector theta_i in equation (6) of the paper.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Complex, Real
from afdmkit._errors import InputError

SPEED_OF_LIGHT = 299_792_458.0
MAX_TARGETS = 64
"""The most targets that a scene may hold, or an estimator seek."""

COLUMNS = ("re", "im", "doppler", "delay", "angle")
"""A target's columns. It has the last, in degrees from broadside, only with several antennas."""

DelayDraw = Literal["distinct", "whole", "fractional"]
Prior = Literal["none", "delay", "doppler_delay"]
"""What the sequential estimator is told of each true target."""


def as_targets(targets: ArrayLike, columns: int = 4) -> Real:
    """`targets` as a float array (..., P, columns), or an error that says what is expected."""
    expected = "targets are rows of four real numbers, [Re h, Im h, k, l]"
    if columns > 4:
        expected = "with antennas, targets are rows of five numbers, [Re h, Im h, k, l, angle]"
    try:
        rows = np.asarray(targets)
    except ValueError:
        raise InputError(f"{expected}; these rows differ in length.") from None
    if rows.dtype.kind not in "iuf" or rows.ndim < 2 or rows.shape[-1] != columns:
        raise InputError(f"{expected}; got {rows.dtype} values of shape {rows.shape}.")
    if not 1 <= rows.shape[-2] <= MAX_TARGETS:
        raise InputError(f"a scene has 1 to {MAX_TARGETS} targets, not {rows.shape[-2]}.")
    if (np.abs(rows[..., 4:]) > 90).any():
        raise InputError("a target's angle is in degrees from broadside, from -90 to 90.")
    return rows.astype(float, copy=False)


def as_paths(targets: ArrayLike, columns: int) -> Real:
    """`as_targets`, where a row that holds NaN becomes a path of no gain."""
    rows = as_targets(targets, columns)
    return np.where(np.isnan(rows).any(axis=-1, keepdims=True), 0.0, rows)


def gains(targets: Array) -> Complex:
    """The complex gains h: (..., C) to (...)."""
    values: Complex = targets[..., 0] + 1j * targets[..., 1]
    return values


def pack_targets(gain: Array, doppler: Array, delay: Array) -> Real:
    """Gains, Dopplers and delays (...) to rows (..., 4)."""
    return np.stack([gain.real, gain.imag, doppler, delay], axis=-1)


def random_targets(
    rng: np.random.Generator,
    scenes: int,
    count: int = 3,
    *,
    k_max: float = 1,
    l_max: float = 10,
    delays: DelayDraw = "distinct",
    max_angle: float | None = None,
) -> Real:
    """Return random scenes, with Rayleigh gains and uniform Doppler shifts and delays.

    Each gain h is circular Gaussian with variance 1 / count, so a scene's mean power is 1.

    Args:
        rng: The source of random numbers.
        scenes: The number of scenes.
        count: The targets in each.
        k_max: Doppler shifts lie within this many bins of 0.
        l_max: Delays lie from 0 to this many samples.
        delays: "distinct" whole numbers, "whole" numbers that may repeat, or "fractional".
        max_angle: If given, rows end in an angle within this many degrees of broadside.

    Returns:
        Rows [Re h, Im h, k, l] and any angle, (scenes, count, 4 or 5).

    Examples:
        >>> import numpy as np
        >>> scenes = random_targets(np.random.default_rng(0), 100, count=3, l_max=2)
        >>> scenes.shape, sorted(scenes[0, :, 3].tolist())
        ((100, 3, 4), [0.0, 1.0, 2.0])
    """
    if not 1 <= count <= MAX_TARGETS:
        raise InputError(f"a scene has 1 to {MAX_TARGETS} targets, not {count}.")
    for name, value in (("scenes", scenes), ("k_max", k_max), ("l_max", l_max)):
        if not 0 <= value < np.inf:
            raise InputError(f"{name} must be finite and at least 0, not {value}.")
    whole_delays = int(l_max) + 1
    if delays == "distinct" and count > whole_delays:
        raise InputError(
            f"{count} targets cannot have distinct whole delays from 0 to l_max = {l_max:g}. "
            "Raise l_max, or choose 'whole' or 'fractional' delays."
        )
    gain = rng.standard_normal((scenes, count, 2)) / np.sqrt(2 * count)
    doppler = rng.uniform(-k_max, k_max, (scenes, count))
    if delays == "distinct":
        delay = rng.random((scenes, whole_delays)).argsort(axis=1)[:, :count].astype(float)
    elif delays == "whole":
        delay = rng.integers(whole_delays, size=(scenes, count)).astype(float)
    elif delays == "fractional":
        delay = rng.uniform(0, l_max, (scenes, count))
    else:
        raise InputError(f"delays must be distinct, whole or fractional, not {delays!r}.")
    places = [doppler, delay]
    if max_angle is not None:
        if not 0 <= max_angle <= 90:
            raise InputError(f"max_angle must be from 0 to 90 degrees, not {max_angle}.")
        places.append(rng.uniform(-max_angle, max_angle, (scenes, count)))
    return np.concatenate([gain, np.stack(places, axis=-1)], axis=-1)


def weakest_path(targets: Array) -> Real:
    """Return the weakest path's power over the strongest's. The paper calls it weak below 0.1.

    Args:
        targets: An array of rows [Re h, Im h, k, l], (..., P, 4).

    Returns:
        The ratio for each scene, (...).

    Examples:
        >>> import numpy as np
        >>> float(weakest_path(np.array([[1, 0, 0.3, 2], [0, 0.5, -0.1, 7]])))
        0.25
    """
    power = np.abs(gains(targets)) ** 2
    with np.errstate(invalid="ignore"):
        ratio: Real = power.min(axis=-1) / power.max(axis=-1)
    return ratio


def bin_sizes(
    n: int, sample_rate: float, carrier: float, *, bistatic: bool = False
) -> tuple[float, float]:
    """Return the metres per second in one Doppler bin, and the metres in one delay bin.

        velocity = k c sample_rate / (2 N carrier),    range = l c / (2 sample_rate)

    c is the speed of light. Positive k is a receding target.

    Args:
        n: N, the number of subcarriers.
        sample_rate: The sample rate in Hz, which is N times the subcarrier spacing.
        carrier: The carrier frequency in Hz.
        bistatic: Give the path's rate of growth and its length, which drops the factors of 2.

    Examples:
        >>> [round(size, 1) for size in bin_sizes(256, sample_rate=15.36e6, carrier=50e9)]
        [179.9, 9.8]
    """
    if not (0 < sample_rate < np.inf and 0 < carrier < np.inf):
        raise InputError(
            f"sample_rate and carrier must be finite and above 0, not {sample_rate} and {carrier}."
        )
    speed = SPEED_OF_LIGHT if bistatic else SPEED_OF_LIGHT / 2
    return speed * sample_rate / (n * carrier), speed / sample_rate
