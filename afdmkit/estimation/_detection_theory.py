"""The detection probability that theory gives for one target and known data."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ncfdtr

from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit.estimation._detection import check_false_alarm, detection_level, detection_share
from afdmkit.model._echoes import Echoes, energies, search_box
from afdmkit.model._link import Link, require_one_frame
from afdmkit.model._targets import as_targets, gains

# The threshold and the echo's energy depend a little on the data, and are averaged over frames.
_FRAMES = 32
# SciPy's series fails for much larger noncentralities, which all give a certain detection.
_CERTAIN = 1e6


def detection_probability(targets: ArrayLike, link: Link, false_alarm: float) -> Real:
    """Return the probability that `known_data` finds a scene's one steady target, in closed form.

    The target is found if its echo a takes more than a share t of the energy of the M observed
    samples. With d real unknowns, which are the gain's two and one for each axis that is searched,

        Pd = P[ F'(d, 2M - d; 2 |h|^2 |a|^2 / noise variance) > (2M - d) t / (d (1 - t)) ],

    where F' is a noncentral F variable. This is Marcum's Q function for noise of unknown level. It
    is exact with no search, and with one it takes the peak of the echo as a paraboloid.

    Args:
        targets: One row [Re h, Im h, k, l] for each scene, shape (..., 1, 4).
        link: The waveform, layout, noise variance and search box, for one antenna and one frame.
        false_alarm: The probability that a frame of noise alone gives a target, which sets t.

    Returns:
        Pd for each scene, shape (...).

    Examples:
        >>> from afdmkit.estimation import detection_probability
        >>> from afdmkit.model import Link
        >>> link = Link.paper(pilot_length=0, snr_db=-12)
        >>> float(detection_probability([[1, 0, 0.3, 4]], link, 1e-3).round(1))
        0.8
    """
    require_one_frame(link, "the closed form of Pd", "Measure Pd with the radar flowgraph.")
    rows = as_targets(targets)
    check_false_alarm(false_alarm)
    link.waveform.require_cyclic("the detection probability")
    if rows.shape[-2] != 1 or link.noise_variance is None or false_alarm is None:
        raise InputError(
            "the detection probability needs one target in each scene, a link with a "
            "noise_variance, and a false_alarm."
        )
    echoes, share = _typical_frames(link, false_alarm)
    points = np.nan_to_num(rows[..., 2:]).reshape(-1, 1, 1, 2)
    energy = [energies(echoes.at(point.repeat(_FRAMES, axis=0))).mean() for point in points]
    signal = np.abs(gains(rows[..., 0, :])) ** 2 * np.reshape(energy, rows.shape[:-2])
    with np.errstate(divide="ignore", invalid="ignore"):
        noncentrality = np.minimum(2 * signal / link.noise_variance, _CERTAIN)
    searched_axes = np.count_nonzero(np.ptp(search_box(link), axis=0))
    unknowns = 2 + searched_axes
    others = 2 * int(link.observed.sum()) - unknowns
    threshold = others * share / (unknowns * (1 - share))
    return np.asarray(1 - ncfdtr(unknowns, others, noncentrality, threshold))


@lru_cache(maxsize=16)
def _typical_frames(link: Link, false_alarm: float) -> tuple[Echoes, float]:
    """The echoes of some random frames, and their mean threshold."""
    layout = link.layout
    data = layout.constellation.draw(np.random.default_rng(0), (_FRAMES, layout.data_count))
    echoes = Echoes.of(layout.frame(data), link)
    return echoes, float(detection_share(detection_level(echoes, false_alarm), link, 0).mean())
