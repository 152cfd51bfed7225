import numpy as np
import pytest

from afdmkit._errors import InputError
from afdmkit.estimation import joint
from afdmkit.model import Link
from afdmkit.radio import relative

NONE = [np.nan] * 4
TARGETS = np.array([[[0.5, 0, 0.25, 2], NONE, [0, -1, -0.5, 6]], [NONE] * 3])


@pytest.mark.parametrize("delay", [False, True])
@pytest.mark.parametrize("doppler", [False, True])
def test_each_axis_has_its_own_reference(delay, doppler):
    given = TARGETS.copy()
    result = relative(given, delay=delay, doppler=doppler)
    np.testing.assert_array_equal(result, TARGETS - [0, 0, -0.5 * doppler, 2 * delay])
    np.testing.assert_array_equal(given, TARGETS)


@pytest.mark.parametrize(("pilots", "snr_db"), [(1, 20), (3, 20), (3, -5), (16, 20)])
def test_a_chance_peak_is_not_the_earliest_path(pilots, snr_db):
    link = Link.paper(pilot_length=pilots, snr_db=snr_db)
    _, received = link.simulate([[1, 0, 0.3, 6], [0, 0.6, -0.4, 9]], frames=100)
    targets = joint(received, link, 4).targets
    assert (targets[..., 3].min(axis=1) < 5).mean() > 0.5
    result = relative(
        targets, delay=True, doppler=False, link=link, noise_variance=link.noise_variance
    )
    errors = np.abs(targets[:, 0, 3] - result[:, 0, 3] - 6)
    # Now and then the estimator splits a path into close twins, and the earlier one counts.
    assert np.quantile(errors, 0.95) < 0.2
    assert errors.max() < 1, "twins lie within a bin, and chance peaks anywhere"


def test_the_link_lets_a_weak_path_count():
    targets = [[0.05, 0, 0, 1], [1, 0, 0, 5]]
    assert relative(targets, delay=True, doppler=False)[:, 3].tolist() == [-4, 0]
    link = Link.paper(pilot_length=16)
    assert relative(targets, delay=True, doppler=False, link=link)[:, 3].tolist() == [0, 4]


def test_a_noise_variance_for_other_frames_is_refused():
    with pytest.raises(InputError, match="of shape"):
        relative(TARGETS, delay=True, doppler=False, link=Link.paper(), noise_variance=[1, 1, 1])
